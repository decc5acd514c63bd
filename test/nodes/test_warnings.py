"""Measurements and warnings in the ROS graph."""

import json
from dataclasses import replace
from unittest.mock import MagicMock

import numpy as np
import pytest
from carts import Cart, Loop, cart_setup
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.node import Node
from rigs import ANGLE_ONLY, NOISE, Motor, motor_config, motor_setup, taught
from support import assert_same_episodes, cbmpc

from cbmpc_ros import load, read_episodes, run
from cbmpc_ros.episodes.plant import SimulatedPlant
from cbmpc_ros.learning.checks.findings import Finding
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.nodes.estimator import EstimatorNode
from cbmpc_ros.nodes.protocol.messages import (
    Directive,
    Malformed,
    Observation,
    Phase,
    Sampled,
    Stored,
    Tag,
    Warned,
)
from cbmpc_ros.nodes.views.diagnostics import statuses
from cbmpc_ros.nodes.views.watch import Watch


def test_the_graph_filters_and_warns_as_the_loop_in_one_process_does(tmp_path, domain):
    # The true gain is far outside the prior.
    gain = {"mean": [[0], [0.3]], "std": [[0], [0.002]]}
    config = motor_config(tmp_path, measurements=ANGLE_ONLY, delay=1, steps=16, B=gain)
    config.write_text(config.read_text() + "truth: {B: [[0], [0.15]]}\nepisodes: 3\n")
    done = cbmpc("run", config, "--out", tmp_path / "run", "--set", "ros.visualiser=false")
    assert done.returncode == 0, done.stderr
    assert "The plant has changed" in done.stderr
    found, expected = read_episodes(tmp_path / "run"), list(run(load(config)))
    assert_same_episodes(found, expected)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours.trace.measurements, theirs.trace.measurements)


def test_an_observation_holds_the_measurement_alone_and_a_viewer_filters_it(tmp_path):
    setup, tag = motor_setup(tmp_path, measurements=ANGLE_ONLY), Tag(1, 1, 0)
    plant, watch = SimulatedPlant(setup), Watch(setup, 1)
    watch.take(Observation(tag, 0, True, plant.reading))
    for number in range(1, 9):
        step = plant.apply(Command(np.ones(1)))
        sent = Observation(tag, number, True, step.reading, step).encode()
        assert not set(sent.data) & set(step.next_state)
        watch.take(Observation.decode(sent, setup.model))
    np.testing.assert_allclose(watch.state, step.next_state, atol=0.08)


def test_excess_noise_reaches_the_controller_exactly_and_leaves_the_numbers_layout(tmp_path):
    setup = motor_setup(tmp_path)
    sample = taught(setup, Motor.drawn(0, noise_scale=4.0), 3).sample()
    np.testing.assert_allclose(sample.excess_noise, 15**0.5 * NOISE, rtol=0.25)
    sent, plain = (
        Sampled(Tag(1, 1, 3), s).encode() for s in (sample, replace(sample, excess_noise=None))
    )
    assert sent.data == plain.data
    received = Sampled.decode(sent, setup.model).sample
    np.testing.assert_array_equal(received.excess_noise, sample.excess_noise)
    for label in ('{"noise": [1, NaN], "delay": 0}', '{"noise": null, "delay": 1e9}', "{}"):
        sent.layout.dim[0].label = label
        with pytest.raises(Malformed, match=r"noise levels|delay"):
            Sampled.decode(sent, setup.model)


def test_a_delay_that_was_found_reaches_the_controller(tmp_path):
    setup = motor_setup(tmp_path)
    sample = taught(setup, Motor.drawn(0, delay=2), 2).sample()
    assert Sampled.decode(Sampled(Tag(1, 1, 2), sample).encode(), setup.model).sample.delay == 2


@pytest.mark.parametrize("sensors", [None, 1e-3])
def test_a_load_reaches_the_controller_so_that_it_plans_as_in_one_process(sensors):
    setup = cart_setup(steps=60, sensors=sensors)
    sent = []

    def second_episode(carry):
        loop, cart = Loop(setup), Cart(load=lambda step, speed: -0.6)
        loop.episode(cart)
        sample = loop.learner.sample()
        assert sample.explanation.load_rates.any()
        sent.append(Sampled(Tag(1, 1, 1), sample).encode())
        loop.learner.sample = lambda: carry(sample)
        return loop.episode(cart)

    np.testing.assert_array_equal(
        second_episode(lambda sample: Sampled.decode(sent[-1], setup.model).sample),
        second_episode(lambda sample: sample),
    )
    label = json.loads(sent[0].layout.dim[0].label)
    for broken in ({"load": [1]}, {"load_rates": [0, -1]}, {"process": [1, 1]}, 3):
        sent[0].layout.dim[0].label = json.dumps(label | {"explanation": broken})
        with pytest.raises(Malformed, match="its explanation"):
            Sampled.decode(sent[0], setup.model)


def test_a_warning_shows_in_the_diagnostics_until_it_is_three_episodes_old(tmp_path):
    setup = motor_setup(tmp_path)
    watch, levels = Watch(setup, 1), []
    for episodes in (5, 7, 8):
        sent = Warned(Tag(1, 1, episodes), 4, [Finding("stuck", "'<ü>' is stuck.", 4)]).encode()
        watch.take(Warned.decode(sent, setup.model))
        (status,) = [s for s in statuses(watch, "/", 0.0) if s.name == "cbmpc: model"]
        values = {value.key: value.value for value in status.values}
        assert values == {"readings left out": "4", "stuck": "'<ü>' is stuck."}
        levels.append(status.level)
    assert levels == [DiagnosticStatus.WARN, DiagnosticStatus.WARN, DiagnosticStatus.OK]
    sent.layout.dim[0].label = "[1]"
    with pytest.raises(Malformed, match="not a JSON list of warnings"):
        Warned.decode(sent, setup.model)


@pytest.mark.parametrize("arrives", [True, False])
def test_the_end_of_a_run_waits_a_while_for_the_last_episodes_warning(tmp_path, arrives):
    gain = {"mean": [[0], [0.3]], "std": [[0], [0.002]]}
    setup = motor_setup(tmp_path, {"episodes": 1, "truth": {"B": [[0], [0.15]]}}, B=gain)
    node = MagicMock(Node)
    estimator = EstimatorNode(node, setup)
    topics = {call.args[1]: call.args[2] for call in node.create_subscription.call_args_list}
    topics[Directive.topic](Directive(Tag(1, 1, 0), Phase.RUN, np.empty(0)).encode())
    topics[Directive.topic](Directive(Tag(1, 2, 1), Phase.DONE, np.empty(0)).encode())
    assert not estimator.done
    if arrives:
        (episode,) = run(setup)
        topics[Stored.topic](Stored(Tag(1, 1, 0), episode.trace).encode())
    else:
        for _ in range(8):
            estimator.repeat()
    logged = [call.args[0] for call in node.get_logger().warning.call_args_list]
    assert estimator.done and not estimator.failure
    assert any("The plant has changed" in text for text in logged) == arrives


def test_the_whole_belief_reaches_an_adaptive_controller_or_the_message_is_refused(tmp_path):
    setup = motor_setup(tmp_path, {"method": "adaptive"})
    sample = taught(setup, Motor.drawn(0), 1).sample()
    sent = Sampled(Tag(1, 1, 1), sample).encode()
    found, exploration = Sampled.decode(sent, setup.model).sample.exploration, sample.exploration
    assert replace(found, belief=None) == replace(exploration, belief=None)
    assert (found.belief.covariance != exploration.belief.covariance).nnz == 0
    sent.data[-1] = -1.0
    with pytest.raises(Malformed, match="negative variance"):
        Sampled.decode(sent, setup.model)
    sent.data.pop()
    with pytest.raises(Malformed, match="broken covariance"):
        Sampled.decode(sent, setup.model)
