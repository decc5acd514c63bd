"""What a user of plain acados runs: one real-time iteration a step, on the true model.

It shares nothing with the package but the task's expressions. Only what no loop can do without is
timed: setting the state and any signals, the iteration, and reading the input.
"""

import os
import subprocess
import time
from importlib import import_module

import casadi as ca
import numpy as np

from cbmpc_ros.mpc.acados.toolchain import find_acados

# acados wants both bounds on every constraint.
FAR = 1e4


def describe(acados, setup, theta, horizon, is_least_squares):
    """Return the AcadosOcp, with soft limits that keep the package's least margin."""
    task = setup.model
    caution = setup.config.caution
    dynamics = task.dynamics if task.rate is None else task.rate
    parts = [dynamics, task.stage_value, task.terminal_value, task.g]
    dynamics, stage, terminal, g = ca.substitute(parts, [task.theta], [ca.SX(theta)])
    ocp = acados.AcadosOcp()
    model = ocp.model
    model.name = f"plain_{task.name}"
    model.x = task.x
    model.u = task.u
    model.p = task.context
    ocp.parameter_values = task.timeline()[0]
    options = ocp.solver_options
    if task.rate is None:
        model.disc_dyn_expr = dynamics
        options.integrator_type = "DISCRETE"
    else:
        # In steps, so that acados does not scale the costs.
        model.f_expl_expr = task.dt * dynamics
        options.integrator_type = "ERK"
        options.sim_method_num_steps = task.substeps
    ocp.cost.cost_type = ocp.cost.cost_type_e = "EXTERNAL"
    model.cost_expr_ext_cost = -stage
    model.cost_expr_ext_cost_e = -terminal

    limits = ocp.constraints
    limits.x0 = np.zeros(task.nx)
    limits.idxbu = np.arange(task.nu)
    limits.lbu = task.input_lower
    limits.ubu = task.input_upper
    boxed = np.flatnonzero(np.isfinite(task.state_upper - task.state_lower))
    half = (task.state_upper - task.state_lower)[boxed] / 2
    others = [row for row, name in enumerate(task.constraint_names) if "=" not in name]
    slopes = np.r_[1 / half, np.ones(len(others))]
    for end in ("", "_e"):
        setattr(limits, f"idxbx{end}", boxed)
        setattr(limits, f"idxsbx{end}", np.arange(boxed.size))
        setattr(limits, f"lbx{end}", task.state_lower[boxed] + caution.delta * half)
        setattr(limits, f"ubx{end}", task.state_upper[boxed] - caution.delta * half)
        if others:
            setattr(model, f"con_h_expr{end}", g[others])
            setattr(limits, f"idxsh{end}", np.arange(len(others)))
            setattr(limits, f"lh{end}", np.full(len(others), -FAR))
            setattr(limits, f"uh{end}", np.full(len(others), 1 - caution.delta))
        for side in "lu":
            setattr(ocp.cost, f"z{side}{end}", caution.c1 * slopes)
            setattr(ocp.cost, f"Z{side}{end}", 2 * caution.c2 * slopes**2)

    ocp.dims.N = horizon
    options.tf = float(horizon)
    options.nlp_solver_type = "SQP_RTI"
    options.qp_solver = "PARTIAL_CONDENSING_HPIPM"
    options.hpipm_mode = "SPEED"
    options.hessian_approx = "GAUSS_NEWTON" if is_least_squares else "EXACT"
    options.regularize_method = "NO_REGULARIZE" if is_least_squares else "MIRROR"
    return ocp


class PlainLoop:
    """It has a solver for each horizon, made beforehand, as the package has."""

    def __init__(self, setup, theta, folder, is_least_squares):
        found = find_acados()
        os.environ.update(found.environment)
        acados = import_module(found.module)
        self.model = setup.model
        self.horizon = setup.config.horizon or self.model.steps - 1
        self.timeline = self.model.timeline()
        ocp = describe(acados, setup, theta, self.horizon, is_least_squares)
        ocp.code_export_directory = str(folder / "code")
        json_file = str(folder / "plain.json")
        began = time.perf_counter()
        acados.AcadosOcpSolver.generate(ocp, json_file=json_file)
        make = ["make", f"-j{os.cpu_count()}", "ocp_shared_lib"]
        subprocess.run(make, cwd=folder / "code", capture_output=True, check=True)
        self.compile_seconds = time.perf_counter() - began
        self.solvers = {}
        for count in range(1, self.horizon + 1):
            solver = acados.AcadosOcpSolver(ocp, json_file=json_file, build=False, generate=False)
            solver.set_new_time_steps(np.ones(count))
            self.solvers[count] = solver
        self.states = None
        self.inputs = None
        self.failures = 0

    def begin(self, plan):
        """Start from the package's first plan, since a search is no part of a step."""
        self.states = [plan.states[0], *plan.states]
        self.inputs = [plan.inputs[0], *plan.inputs]

    def command(self, step, state):
        """Return the input, and the seconds that it took."""
        count = min(self.horizon, self.model.steps - 1 - step)
        solver = self.solvers[count]
        for field, rows, stages in ("x", self.states, count + 1), ("u", self.inputs, count):
            for stage in range(stages):
                solver.set(stage, field, rows[min(stage + 1, len(rows) - 1)])
        began = time.perf_counter()
        for stage in range(count + 1) if self.model.signals else ():
            solver.set(stage, "p", self.timeline[step + stage])
        solver.set(0, "lbx", state)
        solver.set(0, "ubx", state)
        status = solver.solve()
        applied = solver.get(0, "u")
        seconds = time.perf_counter() - began
        self.failures += status != 0
        self.states = [solver.get(stage, "x") for stage in range(count + 1)]
        self.inputs = [solver.get(stage, "u") for stage in range(count)]
        return self.model.clip(applied), seconds
