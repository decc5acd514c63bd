"""What an episode was worth: its reward, its penalty and its distance to the constraints."""

from dataclasses import replace

import numpy as np

from cbmpc_ros.config.robot import Robot
from cbmpc_ros.config.schema import Caution
from cbmpc_ros.episodes.episode import Episode, Trace
from cbmpc_ros.learning.observer import Observer
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signals import SIGNALS
from cbmpc_ros.model.timeline import EndlessTimeline, Timeline
from cbmpc_ros.mpc.margins.tightening import slack

# The g of a constraint that cannot be evaluated, and so has not been shown to hold.
_BROKEN = 2.0


def known_states(model: Model, trace: Trace) -> Array:
    """Return an episode's states or, if the plant knew none of them, an estimate."""
    if trace.measurements is None or np.isfinite(trace.states).any():
        return trace.states
    if not model.sensors:
        return np.hstack([trace.measurements, remembered_inputs(model, trace)])
    prior = model.prior
    readings = trace.measurements
    observer = Observer(model)
    observer.timeline = timeline_of(model, trace)
    first = observer.begin(Sample(prior.mean, prior.mean, prior.std), trace.first, readings[0])
    steps = trace.first + np.arange(1, len(readings))
    return np.array([first, *map(observer.state, steps.tolist(), readings[1:], trace.inputs)])


def remembered_inputs(model: Model, trace: Trace) -> Array:
    """Return those of each state. A stretch that follows another lacks the first few."""
    memory = model.delay.memory(trace.inputs)
    if trace.first:
        memory[: model.delay.length] = np.nan
    return memory


def timeline_of(model: Model, trace: Trace) -> Timeline:
    """Return a trace's contexts, by the numbers of its steps."""
    if not model.endless:
        return trace.contexts()
    # A lost step has no signals, and no reading either.
    values = np.nan_to_num(trace.contexts()[:, SIGNALS]).T
    signals = dict(zip(model.signals, values, strict=True))
    return EndlessTimeline(model.signals).with_signals(signals, trace.first)


def score(
    model: Model,
    caution: Caution,
    index: int,
    trace: Trace,
    sample: Sample,
    truths: Array | None = None,
) -> Episode:
    """Judge a trace. Steps that were lost, and so are NaN, count for nothing.

    Costs and constraints with parameters are taken at the `truths`, which have a row for each
    state, or else at the belief's mean.
    """
    states = known_states(model, trace)
    count = len(trace.table)
    at = trace.contexts()
    thetas = np.broadcast_to(sample.mean, (len(at), sample.mean.size))
    thetas = thetas if truths is None else truths[: len(at)]
    _, stage_costs = model.stage.batch(count, at[:-1], states[:-1], trace.inputs, thetas[:-1])
    cost = np.nansum(stage_costs)
    if trace.is_final:
        _, (terminal_cost,) = model.terminal(at[-1], states[-1], thetas[-1])
        cost += terminal_cost
    measured = np.nansum(np.append(trace.rewards, trace.final_reward))
    reward = trace.mean_reward if np.isfinite(trace.mean_reward) else measured
    # Without a step, as in a dry run, the plant is wherever its operator has put it.
    visited = np.isfinite(np.hstack([states, at])).all(axis=1) & (count > 0)
    g = model.constraints(states[visited], thetas[visited], at[visited])
    g = np.where(np.isnan(g), _BROKEN, g)
    rho = slack(g, caution.delta)
    margin = float(1 - g.max()) if g.size else 1.0
    return Episode(
        index=index,
        reward=float(reward - cost),
        penalty=float(caution.c1 * rho.sum() + caution.c2 * np.vdot(rho, rho)),
        max_slack=float(rho.max(initial=0.0)),
        margin=min(margin, trace.excursion.margin) if trace.excursion else margin,
        trace=trace,
        sample=sample,
    )


def with_unmeasured(model: Model, robot: Robot, theta: Array, trace: Trace) -> Trace:
    """Count a reward that none of a robot's sensors measures as the model has it."""
    stage = robot.reward is None and not model.stage_reward.is_zero()
    final = robot.terminal_reward is None and not model.terminal_reward.is_zero()
    final = final and trace.is_final
    count = len(trace.table)
    if not count or not (stage or final):
        return trace
    states = known_states(model, trace)
    at = trace.contexts()
    earned = [*trace.rewards, trace.final_reward]
    if stage:
        earned += model.stage.batch(count, at[:-1], states[:-1], trace.inputs, theta)[0].flat
    if final:
        earned.append(model.final_reward(states[-1], theta, at[-1]))
    return replace(trace, mean_reward=float(np.nansum(earned)))
