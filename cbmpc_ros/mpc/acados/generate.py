"""Has acados write a solver's C code into the current folder.

It runs as a process of its own, because acados prints, changes folder and imports a great deal.
Its argument names acados' Python interface, and it reads ocp.casadi and ocp.json.
"""

import inspect
import json
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

# acados wants both bounds on every constraint.
NO_BOUND = 1e5
# The solver is created anew for each horizon, so the one at generation does not matter.
STAGES = 2


def describe(acados: Any, function: ca.Function, description: dict[str, Any]) -> Any:
    """Return the AcadosOcp. Slack weights and state bounds are placeholders, set at run time."""
    ocp = acados.AcadosOcp()
    model = ocp.model
    limits = ocp.constraints
    cost = ocp.cost
    options = ocp.solver_options
    model.name = "cbmpc"
    # From 0.6 the problem's name, not the model's, is the prefix of the generated symbols.
    if isinstance(getattr(type(ocp), "name", None), property) and type(ocp).name.fset:
        ocp.name = model.name
    model.x = ca.SX.sym("x", function.size1_in(0))
    model.u = ca.SX.sym("u", function.size1_in(1))
    model.p = ca.SX.sym("p", function.size1_in(2))
    dynamics, stage, terminal, soft, hard = function(model.x, model.u, model.p)
    model.disc_dyn_expr = dynamics
    cost.cost_type = cost.cost_type_e = "EXTERNAL"
    model.cost_expr_ext_cost = stage
    model.cost_expr_ext_cost_e = terminal
    ocp.parameter_values = np.zeros(model.p.numel())

    limits.x0 = np.zeros(model.x.numel())
    limits.idxbu = np.arange(model.u.numel())
    limits.lbu = np.array(description["input_lower"])
    limits.ubu = np.array(description["input_upper"])
    bounded = np.array(description["bounded_states"], dtype=int)
    slacks = bounded.size + soft.numel()
    # acados' names end in "_0" for the first stage, in "_e" for the last, and else in nothing.
    general = {"": ca.vertcat(soft, hard), "_e": soft}
    # The wheel applies the path constraints to the first stage too; upstream has its own for it.
    if hasattr(model, "con_h_expr_0"):
        general["_0"] = hard
    for suffix, rows in general.items():
        if rows.numel():
            setattr(model, f"con_h_expr{suffix}", rows)
            setattr(limits, f"lh{suffix}", np.full(rows.numel(), -NO_BOUND))
            setattr(limits, f"uh{suffix}", np.zeros(rows.numel()))
    for suffix in ("", "_e"):
        if bounded.size:
            setattr(limits, f"idxbx{suffix}", bounded)
            setattr(limits, f"idxsbx{suffix}", np.arange(bounded.size))
            setattr(limits, f"lbx{suffix}", -np.ones(bounded.size))
            setattr(limits, f"ubx{suffix}", np.ones(bounded.size))
        if soft.numel():
            setattr(limits, f"idxsh{suffix}", np.arange(soft.numel()))
        if slacks:
            for weight in ("zl", "zu", "Zl", "Zu"):
                setattr(cost, weight + suffix, np.ones(slacks))

    if hasattr(options, "N_horizon"):
        options.N_horizon = STAGES
    else:
        ocp.dims.N = STAGES
    # Costs are scaled by the time step, which this makes 1.
    options.tf = float(STAGES)
    options.integrator_type = "DISCRETE"
    options.nlp_solver_type = "SQP_RTI"
    options.hessian_approx = "EXACT"
    # The bridge mirrors the Hessian's eigenvalues at a part of the cost, if it may reach them.
    mirrors = not (description["convex"] or description["internals"])
    options.regularize_method = "MIRROR" if mirrors else "NO_REGULARIZE"
    options.qp_solver = "PARTIAL_CONDENSING_HPIPM"
    options.qp_solver_iter_max = 100
    # Condensing by square roots loses the gradient where the Hessian is singular.
    options.qp_solver_cond_ric_alg = 0 if description["convex"] else 1
    # A convex task gets one QP, often an LP, and needs HPIPM's iterative refinement for it.
    options.hpipm_mode = "BALANCE" if description["convex"] else "SPEED"
    return ocp


def main(module: str) -> None:
    """Generate the code with the Python interface of this name."""
    acados = import_module(module)
    # From 0.6, acados would download a newer renderer. Starting a controller fetches nothing.
    vars(import_module(f"{module}.utils"))["get_tera"] = lambda *_, **__: os.environ["TERA_PATH"]
    description = json.loads(Path("ocp.json").read_text())
    ocp = describe(acados, ca.Function.load("ocp.casadi"), description)
    # Every version writes below the current folder by default, so none is told where to.
    generate = acados.AcadosOcpSolver.generate
    if "json_file" in inspect.signature(generate).parameters:
        generate(ocp, json_file=str(Path("solver.json").absolute()))
    else:
        generate(ocp)


if __name__ == "__main__":
    main(sys.argv[1])
