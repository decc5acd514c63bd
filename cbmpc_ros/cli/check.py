"""`cbmpc check`."""

from argparse import Namespace
from dataclasses import asdict

from cbmpc_ros.analysis.review import review
from cbmpc_ros.analysis.theory import check_penalty
from cbmpc_ros.cli.common import Result, overrides
from cbmpc_ros.episodes.loading import load
from cbmpc_ros.mpc.backends import backend_name
from cbmpc_ros.plants.robot.checks import check_robot


def main(options: Namespace) -> Result:
    setup = load(options.task, overrides(options))
    if setup.config.plant == "robot":
        check_robot(setup)
    model = setup.model
    config = setup.config
    warnings, spot_check = review(setup)
    penalty = check_penalty(setup)
    facts = {
        "task": model.name,
        "states": model.nx,
        "inputs": model.nu,
        "steps": None if model.endless else model.steps,
        "parameters": int(setup.prior.mean.size),
        "unknown_parameters": int((setup.prior.std > 0).sum()),
        "state_constraints": model.ng,
        "solver": backend_name(model, config),
    }
    if model.integrator:
        facts["integrator"] = model.integrator
    stretches = f"no end, in stretches of {model.steps - 1}"
    shown = facts | {"steps": facts["steps"] or stretches}
    lines = [
        f"{setup.source} is valid.",
        *(f"  {name.replace('_', ' '):<20}{value}" for name, value in shown.items()),
    ]
    if spot_check:
        lines.append(spot_check.sentence(setup))
    method = setup.method
    # Without a constraint there is no slack, and the other methods raise c₁ by themselves.
    # The paper's bound is for episodes.
    is_raised = method.guards or method.knows_truth or config.caution.two_stage
    if model.ng and not (is_raised or model.endless):
        lines.append(penalty.sentence())
        if not penalty.met:
            lines.append(
                "The controller works all the same, but may trade slack for reward. Raise "
                "`caution.c1` for the bound, or rule that trade out with `guarded` or `adaptive`."
            )
    lines += [f"Warning: {warning}" for warning in warnings]
    simulated = asdict(spot_check) if spot_check else None
    data = {**facts, "theory": asdict(penalty), "simulated": simulated, "warnings": warnings}
    return Result(data, "\n".join(lines))
