"""What can be said against a task before it runs."""

from dataclasses import replace

import numpy as np
from scipy.integrate import solve_ivp

from cbmpc_ros.analysis.risk.spot_check import SpotCheck, spot_check
from cbmpc_ros.episodes.learner import Learner
from cbmpc_ros.episodes.setup import Setup, loaded
from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.methods import GUARDED
from cbmpc_ros.learning.sampling import RandomStream, Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.signals import ending
from cbmpc_ros.mpc.backends import has_tail
from cbmpc_ros.mpc.command import Status
from cbmpc_ros.mpc.controller import Controller
from cbmpc_ros.mpc.margins.room import margin_warnings
from cbmpc_ros.mpc.margins.tightening import schedule
from cbmpc_ros.mpc.notices import UNCONVERGED_MEND
from cbmpc_ros.mpc.problem import Plan
from cbmpc_ros.mpc.tail.lengths import tail_warnings

# Enough steps for solves that oscillate to show, and few enough to be quick on any task.
_TRIAL_STEPS = 20


def check(setup: Setup) -> list[str]:
    """Plan from the start, simulate a few episodes, and say what speaks against the task.

    Args:
        setup: What `load` returns.

    Returns:
        The warnings of `cbmpc check`, each as a text that says what to change.

    Raises:
        InputError: There is no plan from the start.
    """
    return review(loaded(setup, "check"))[0]


def review(setup: Setup) -> tuple[list[str], SpotCheck | None]:
    """Return the warnings, and what was simulated if the task has a limit to break."""
    found = _plan_warnings(setup)
    if not setup.model.ng:
        return found, None
    simulated = spot_check(setup)
    return found + simulated.warnings(setup), simulated


def _plan_warnings(setup: Setup) -> list[str]:
    """Say what a plan from the start at the prior mean shows."""
    model = setup.model
    config = setup.config
    theta = model.ranges.clip(setup.prior.mean)
    start = model.draw_start(setup.generator(RandomStream.START))
    controller = Controller(model, config, log=None)
    sample = Sample.certain(theta)
    if setup.method.guards:
        # A spread of zero adds no margin, and has the slack's weights raised as in a run.
        spread = np.zeros((theta.size, 1))
        sample = replace(sample, spread=spread, method=GUARDED, noise=setup.prior.state_noise)
    controller.plan_from(sample, start, config.caution.early_episodes)
    if (plan := controller.plan) is None:
        raise InputError(
            f"{setup.source}: the solver finds no plan from the start, at the prior mean. Look for "
            "input constraints that no input meets, and for an expression that is not defined "
            "near the start, such as the root or the logarithm of a negative number."
        )
    found = model.warnings + margin_warnings(model, config.caution)
    if has_tail(model, config, setup.method):
        found += tail_warnings(model, config)
    # The guard sizes its margins for the noise by itself.
    if not setup.method.guards:
        found += _noise_warnings(setup, plan, theta)
    g = model.constraints(plan.states[:1], theta)[0]
    if g.max(initial=0.0) > 1 - config.caution.delta:
        name = model.constraint_names[int(g.argmax())]
        found.append(f"the start lies outside the tightened constraint '{name}'.")
    if plan.max_slack > 1e-4:
        found.append(f"at the prior mean, the first plan needs a slack of {plan.max_slack:.3g}.")
    if not model.is_convex and (count := _unconverged(setup, controller, sample)):
        found.append(f"{count} of the first steps' solves did not converge. {UNCONVERGED_MEND}")
    if model.rate is not None:
        own = model.nx_task
        size = _step_errors(setup, plan)[:own]
        noise = setup.prior.noise[:own]
        worst = int((size - noise).argmax())
        if size[worst] > noise[worst] + 1e-6:
            found.append(
                f"the model's step misses the continuous dynamics of '{model.state_names[worst]}' "
                f"by {size[worst]:.2g}, more than its noise. Shorten dt, or raise `substeps`."
            )
    return found


def _noise_warnings(setup: Setup, plan: Plan, theta: Array) -> list[str]:
    """Name a constraint that the plan comes up to, and that one step's noise would often cross."""
    model = setup.model
    caution = setup.config.caution
    delta = schedule(caution, 1, caution.early_episodes)[0]
    states = plan.states[1:]
    noise = setup.prior.state_noise
    at = ending(model.rows(1, len(states)))
    g = model.constraints(states, theta, at)
    shifted = (model.constraints(states + move, theta, at) - g for move in np.diag(noise))
    spread = np.sqrt(sum(np.square(change) for change in shifted))
    spread = np.where(g > 1 - 1.01 * caution.delta_max, spread, 0.0).max(axis=0)
    return [
        f"one step's noise moves '{model.constraint_names[row]}' by about {spread[row]:.2g} of its "
        f"scale, and the margin for that step is {delta:.2g}. Raise `caution.delta` or the scale."
        for row in np.flatnonzero(spread > delta / 2)[:1]
    ]


def _unconverged(setup: Setup, controller: Controller, sample: Sample) -> int:
    """Count the solves that stop short at an episode's beginning, if they are more than chance."""
    model = setup.model
    theta = sample.parameters
    rng = setup.generator(RandomStream.NOISE)
    count = 0
    state = model.draw_start(setup.generator(RandomStream.START))
    controller.begin(sample, model.read(state, theta))
    for step in range(min(_TRIAL_STEPS, model.steps - 1)):
        command = controller.command(step, model.read(state, theta, step))
        count += command.status is Status.UNCONVERGED
        mean = model.step(step, state, command.input, theta)[0]
        state = mean + setup.prior.state_noise * rng.standard_normal(model.nx)
    return count if count > 2 else 0


def _step_errors(setup: Setup, plan: Plan) -> Array:
    """Return each state's RMS gap to an ODE solver, along a plan and over the prior."""
    model = setup.model
    posterior = Learner(setup).posterior
    rng = setup.generator(RandomStream.SAMPLE)
    rate = model.kernel(model.rate)
    errors = []
    for k in np.linspace(0, len(plan.inputs) - 1, 40).astype(int).tolist():
        state = plan.states[k]
        arguments = (plan.inputs[k], posterior.sample(rng))
        exact = solve_ivp(
            lambda _, *at, k=k: rate(model.rows(k, 1), *at)[0],
            (0, model.dt),
            state,
            method="Radau" if model.integrator == "implicit" else "RK45",
            args=arguments,
            rtol=1e-8,
            atol=1e-10,
        )
        errors.append(model.step(k, state, *arguments)[0] - exact.y[:, -1])
    return np.sqrt(np.square(errors).mean(axis=0))
