"""`cbmpc check`."""

from argparse import Namespace
from dataclasses import asdict

import numpy as np
from scipy.integrate import solve_ivp

from cbmpc_ros.analysis.theory import check_penalty
from cbmpc_ros.cli.common import Result, overrides
from cbmpc_ros.episodes.learner import Learner
from cbmpc_ros.episodes.setup import Setup, load
from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.sampling import Sample, Stream
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import Kernel
from cbmpc_ros.mpc.controller import Controller, backend_name
from cbmpc_ros.mpc.problem import Plan


def main(options: Namespace) -> Result:
    setup = load(options.task, overrides(options))
    model, config = setup.model, setup.config
    start = model.draw_start(setup.generator(Stream.START))
    controller = Controller(model, config)
    controller.plan_from(Sample.certain(setup.prior.mean), start, config.caution.early_episodes)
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
    if model.rate is not None:
        own = model.nx - model.delay.length * model.nu
        size, noise = _step_errors(setup, plan)[:own], setup.prior.noise[:own]
        worst = int((size - noise).argmax())
        if size[worst] > noise[worst] + 1e-6:
            found.append(
                f"the model's step misses the continuous dynamics of '{model.state_names[worst]}' "
                f"by {size[worst]:.2g}, more than its noise. Shorten dt, raise `substeps`, or move "
                "the parameters' nominal values into the known part."
            )
    return found


def _step_errors(setup: Setup, plan: Plan) -> Array:
    """Return each state's RMS gap to an ODE solver, along a plan and over the prior."""
    model, posterior, rng = setup.model, Learner(setup).posterior, setup.generator(Stream.SAMPLE)
    rate, errors = Kernel([model.x, model.u, model.theta], [model.rate]), []
    for k in np.linspace(0, len(plan.inputs) - 1, 40).astype(int):
        state, arguments = plan.states[k], (plan.inputs[k], posterior.sample(rng))
        exact = solve_ivp(
            lambda _, *at: rate(*at)[0], (0, model.dt), state, args=arguments, rtol=1e-8, atol=1e-10
        )
        errors.append(model.step(k, state, *arguments)[0] - exact.y[:, -1])
    return np.sqrt(np.square(errors).mean(axis=0))
