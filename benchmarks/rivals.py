"""IPOPT and Fatrop through CasADi, on the problems that run.py sends, one JSON line each.

Runs in a process of its own. Both get multiple shooting in expanded SX with exact Hessians,
one slack for each bounded quantity, a solver for each horizon made beforehand, and their own last
solution, shifted, as the start. IPOPT also gets its multipliers.
"""

import json
import sys
import time

import casadi as ca
import numpy as np

OPTIONS = {
    "ipopt": {
        "ipopt": {
            "print_level": 0,
            "sb": "yes",
            "tol": 1e-6,
            "warm_start_init_point": "yes",
            "mu_init": 1e-4,
            "warm_start_bound_push": 1e-6,
            "warm_start_slack_bound_push": 1e-6,
            "warm_start_mult_bound_push": 1e-6,
        }
    },
    "fatrop": {
        "structure_detection": "auto",
        "fatrop": {"print_level": 0, "tol": 1e-6, "mu_init": 1e-4},
    },
}


class Rival:
    """Variables come stage by stage as (x, u, slack), the order that Fatrop needs."""

    def __init__(self, name: str, task: dict) -> None:
        self.name, self.task = name, task
        self.stage = ca.Function.deserialize(task["function"])
        self.nx, self.nu = self.stage.size1_in(1), self.stage.size1_in(2)
        self.slots = task["slack_of_row"]
        self.ns = max(self.slots) + 1
        self.solvers = {count: self.build(count) for count in range(1, task["horizon"] + 1)}
        self.first: dict = {}

    def build(self, count: int) -> tuple:
        task, ng = self.task, len(self.slots)
        theta, start = ca.SX.sym("p", self.stage.size1_in(3)), ca.SX.sym("s", self.nx)
        step = ca.SX.sym("t")
        xs = [ca.SX.sym("x", self.nx) for _ in range(count + 1)]
        variables, lower, upper, rows, equal, cost = [], [], [], [], [], 0
        for k, x in enumerate(xs):
            u, rho = ca.SX.sym("u", self.nu * (k < count)), ca.SX.sym("r", self.ns * (k > 0))
            following, value, final, g = self.stage(step + k, x, u if k < count else 0, theta)
            variables += [x, u, rho]
            lower += [-np.inf] * self.nx + task["lower"][: u.numel()] + [0] * rho.numel()
            upper += [np.inf] * self.nx + task["upper"][: u.numel()] + [np.inf] * rho.numel()
            cost += task["c1"] * ca.sum1(rho) + task["c2"] * ca.sumsqr(rho)
            cost -= value if k < count else final
            if k < count:
                rows.append(xs[k + 1] - following)
                equal += [True] * self.nx
            rows.append(g - 1 + task["delta"][k - 1] - rho[self.slots] if k else x - start)
            equal += [False] * ng if k else [True] * self.nx
        problem = {
            "x": ca.vertcat(*variables),
            "p": ca.vertcat(step, start, theta),
            "f": cost,
            "g": ca.vertcat(*rows),
        }
        options = {
            **OPTIONS[self.name],
            "print_time": False,
            "equality": equal,
            "calc_lam_p": False,
        }
        bounds = {
            "lbx": ca.DM(lower),
            "ubx": ca.DM(upper),
            "lbg": ca.DM(np.where(equal, 0, -np.inf)),
            "ubg": 0,
        }
        return ca.nlpsol("rival", self.name, problem, options), bounds

    def shifted(self, last: dict) -> dict:
        """Drop the first stage, and what the second has and a first has not."""
        head, ng = self.nx + self.nu, len(self.slots)

        def columns(z: np.ndarray) -> np.ndarray:
            return np.r_[z[head : 2 * head], z[2 * head + self.ns :]]

        lam = last["lam_g0"]
        rows = np.r_[lam[2 * self.nx : 3 * self.nx], -lam[: self.nx], lam[3 * self.nx + ng :]]
        return {"x0": columns(last["x0"]), "lam_x0": columns(last["lam_x0"]), "lam_g0": rows}

    def episode(self, request: dict) -> dict:
        """Solve an episode's problems. The first starts from `guess`, or from the last episode."""
        times, plans, failures = [], [], 0
        start = self.first
        if request["guess"]:
            states, inputs = (np.array(part) for part in request["guess"])
            z = [
                np.r_[x, u, np.zeros(self.ns * (k > 0))]
                for k, (x, u) in enumerate(zip(states, [*inputs, []], strict=True))
            ]
            start = {"x0": np.concatenate(z)}
        for step, state in enumerate(request["states"]):
            count = self.task["horizon"] - step
            solver, bounds = self.solvers[count]
            began = time.perf_counter()
            start = self.shifted(start) if step else start
            result = solver(p=np.r_[step, state, request["parameters"]], **bounds, **start)
            start = {f"{key}0": result[key].full().ravel() for key in ("x", "lam_x", "lam_g")}
            times.append(time.perf_counter() - began)
            failures += not solver.stats()["success"]
            self.first = self.first if step else start
            width = self.nx + self.nu + self.ns
            at = [self.nx + k * width - self.ns * (k > 0) for k in range(count)]
            plans.append([start["x0"][i : i + self.nu].tolist() for i in at])
        return {"times": times, "plans": plans, "failures": failures}


def main() -> None:
    rivals = {}
    with open(sys.argv[1], "w") as answers:
        for line in sys.stdin:
            request = json.loads(line)
            if "function" in request:
                rivals = {name: Rival(name, request) for name in request["solvers"]}
                answer = {"casadi": ca.__version__}
            else:
                answer = {name: rival.episode(request) for name, rival in rivals.items()}
            print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main()
