"""The short form of benchmarks/flights.py, on a simulated clock."""

import numpy as np
import pytest

from cbmpc_ros import Learner


def error(model, trace, theta):
    """Return the RMS position error one second ahead."""
    states, inputs = trace.states, trace.inputs
    ends = [model.rollout(states[k], inputs[k : k + 10], theta)[-1] for k in range(len(inputs) - 9)]
    return np.sqrt(np.mean(np.sum((np.array(ends) - states[10:])[:, :3] ** 2, axis=1)))


@pytest.mark.parametrize(("kind", "guess"), [("px4", 0.5), ("arducopter", 0.3)])
@pytest.mark.slow
def test_from_a_wrong_hover_thrust_the_hummingbird_learns_inside_the_box(rig, kind, guess):
    rig = rig(kind, vehicle__hover_thrust=guess, vehicle__origin=[10, -20, 3])
    simulated, model = rig.setup.config.vehicle.rotorpy, rig.model
    assert (simulated.yaw_degrees, simulated.delay) == (120, 0.04)
    episodes = list(rig.learn(4))
    assert {episode.trace.outcome for episode in episodes} == {"complete"}
    assert ((rig.path > model.state_lower[:3]) & (rig.path < model.state_upper[:3])).all()
    assert max(np.linalg.norm(e.trace.states[-1, 3:6]) for e in episodes) < 0.4
    last = episodes[-1]
    learnt, prior = (error(model, last.trace, e.sample.mean) for e in (last, episodes[0]))
    assert learnt < min(prior / 2, 0.1)
    learner = Learner(rig.setup)
    for episode in episodes:
        learner.learn(episode.trace)
    end = last.trace.states[-1]
    believed = model.final_reward(end, learner.posterior.mean)
    assert believed == pytest.approx(rig.world.reward_at(end[:3]), abs=1.0)
