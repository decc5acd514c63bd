"""`cbmpc check`."""

from argparse import Namespace
from dataclasses import asdict

import numpy as np

from cbmpc_ros.analysis.theory import check_penalty
from cbmpc_ros.cli.common import Result, overrides
from cbmpc_ros.episodes.learner import Learner
from cbmpc_ros.episodes.setup import Setup, load
from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.sampling import Sample, Stream
from cbmpc_ros.model.kernel import Kernel
from cbmpc_ros.mpc.controller import Controller, backend_name
from cbmpc_ros.mpc.problem import Plan


def main(options: Namespace) -> Result:
    setup = load(options.task, overrides(options))
    model, config = setup.model, setup.config
    start = model.draw_start(setup.generator(Stream.START))
    controller = Controller(model, config)
    controller.begin(Sample.certain(setup.prior.mean), start, config.caution.early_episodes)
    if controller.plan is None:
        raise InputError(
            f"{setup.source}: the solver finds no plan from the start, at the prior mean. Look for "
            "input constraints that no input meets, for values of very different sizes, and for "
            "an expression without a derivative there, such as a square root or a norm of zero."
        )
    warnings = _warnings(setup, controller.plan)
    penalty = check_penalty(setup)
    facts = {
        "task": model.name,
        "states": model.nx,
        "inputs": model.nu,
        "steps": model.steps,
        "parameters": int(setup.prior.mean.size),
        "unknown_parameters": int((setup.prior.std > 0).sum()),
        "state_constraints": model.ng,
        "solver": backend_name(model, config),
    }
    lines = [
        f"{setup.source} is valid.",
        *(f"  {name.replace('_', ' '):<20}{value}" for name, value in facts.items()),
        penalty.sentence(),
    ]
    if not penalty.met:
        lines.append(
            "The controller works all the same, but may trade slack for reward. Raise `caution.c1` "
            "for the bound, or set `caution.two_stage` to rule that trade out."
        )
    lines += [f"Warning: {warning}" for warning in warnings]
    return Result({**facts, "theory": asdict(penalty), "warnings": warnings}, "\n".join(lines))


def _warnings(setup: Setup, plan: Plan) -> list[str]:
    model, found = setup.model, []
    g = model.constraints(plan.states[:1])[0]
    if g.max(initial=0.0) > 1 - setup.config.caution.delta:
        name = model.constraint_names[int(g.argmax())]
        found.append(f"the start lies outside the tightened constraint '{name}'.")
    if plan.max_slack > 1e-4:
        found.append(f"at the prior mean, the first plan needs a slack of {plan.max_slack:.3g}.")
    if model.integrated is not None:
        gap = Kernel([model.x, model.u, model.theta], [model.integrated - model.dynamics])
        posterior, rng = Learner(setup).posterior, setup.generator(Stream.SAMPLE)
        errors = [
            gap.batch(len(plan.inputs), plan.states[:-1], plan.inputs, posterior.sample(rng))[0]
            for _ in range(20)
        ]
        size, noise = np.sqrt(np.square(errors).mean(axis=(0, 1))), setup.prior.noise[:-2]
        worst = int((size - noise).argmax())
        if size[worst] > noise[worst] + 1e-12:
            found.append(
                f"the step that is linear in the parameters misses the continuous dynamics of "
                f"'{model.state_names[worst]}' by {size[worst]:.2g}, more than its noise. Shorten "
                "dt, or move the parameters' nominal values into the known part."
            )
    return found
