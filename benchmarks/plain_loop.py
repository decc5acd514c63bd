"""The plain way to use acados: its Python class, SQP to convergence, and a call for each stage.

It has the package's formulation and starts, and a solver for each horizon, made beforehand.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import CDLL
from importlib import import_module
from pathlib import Path

import numpy as np

from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.acados.formulation import Formulation
from cbmpc_ros.mpc.acados.generate import describe
from cbmpc_ros.mpc.acados.starts import starts
from cbmpc_ros.mpc.acados.toolchain import find_acados
from cbmpc_ros.mpc.problem import Plan, Problem


@contextmanager
def hushed() -> Iterator[None]:
    """Send what acados prints, from Python and from C, nowhere."""
    sys.stdout.flush()
    saved, nowhere = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
        os.close(nowhere)


class PlainBackend:
    def __init__(self, model: Model, c1: float, c2: float, folder: Path) -> None:
        self.model, self.form, self.solvers = model, Formulation(model), {}
        found = find_acados()
        os.environ.update(found.environment)
        acados = import_module(found.module)
        ocp = describe(acados, self.form.function, self.form.description | {"internals": False})
        ocp.model.name, ocp.code_export_directory = "plain", str(folder / "code")
        options, scales = ocp.solver_options, self.form.slack_scales
        options.nlp_solver_type, options.nlp_solver_max_iter = "SQP", 15
        options.tol, options.hpipm_mode = 1e-4, "BALANCE"
        for name in ("zl", "zu", "zl_e", "zu_e"):
            setattr(ocp.cost, name, c1 * scales)
            setattr(ocp.cost, name.capitalize(), 2 * c2 * scales**2)
        json_file = str(folder / "plain.json")
        acados.AcadosOcpSolver.generate(ocp, json_file=json_file)
        subprocess.run(
            ["make", "ocp_shared_lib"], cwd=folder / "code", capture_output=True, check=True
        )
        for count in range(1, model.steps):
            solver = acados.AcadosOcpSolver(ocp, json_file=json_file, build=False, generate=False)
            solver.set_new_time_steps(np.ones(count))
            self.solvers[count] = solver

    def search(self, problem: Problem, hint: object = None) -> Plan | None:
        plans = [self.improve(problem, start.guess) for start in starts(self.model, problem)]
        return max(
            filter(None, plans), key=lambda plan: self.objective(problem, plan), default=None
        )

    def objective(self, problem: Problem, plan: Plan) -> float:
        states = self.model.rollout(problem.state, plan.inputs, problem.parameters)
        return problem.objective(self.model, states, plan.inputs)

    def improve(self, problem: Problem, guess: Plan, converge: bool = False) -> Plan | None:
        form, count = self.form, problem.horizon
        solver, p = self.solvers[count], np.zeros(form.size)
        p[: form.context.start], p[form.weight] = problem.parameters, 1.0
        lower, upper = form.lower.bounds(problem.margins), form.upper.bounds(problem.margins)
        for k in range(count + 1):
            p[form.context] = problem.contexts[k]
            solver.set(k, "p", p)
            solver.set(k, "x", guess.states[k])
            solver.set(k, "lbx", lower[k - 1] if k else problem.state)
            solver.set(k, "ubx", upper[k - 1] if k else problem.state)
            if k < count:
                solver.set(k, "u", guess.inputs[k])
        if solver.solve() not in (0, 2):
            solver.reset()
            return None
        states = np.array([solver.get(k, "x") for k in range(count + 1)])
        inputs = np.array([solver.get(k, "u") for k in range(count)])
        return Plan(problem.step, states, self.model.clip(inputs))

    def hint(self) -> np.ndarray:
        return np.empty(0)

    def prepare(self, problem: Problem, guess: Plan) -> None:
        """The plain loop does nothing between steps."""

    def reset(self) -> None:
        """A failed solve has reset its own solver."""
