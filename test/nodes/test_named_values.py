"""States, inputs and parameters by name, over real DDS."""

import numpy as np
from rigs import ANGLE_ONLY, motor_config
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from support import ROOT
from viewing import TAG, Loop, watching

from cbmpc_ros import load
from cbmpc_ros.episodes.episode import Step
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.nodes.protocol.messages import Observation, Sampled, latched
from cbmpc_ros.nodes.views.named import NamedValues


def pairs(message):
    return dict(zip(message.name, message.position, strict=True))


def test_values_come_by_name_with_the_simulated_time_of_their_step(processes, probe):
    config, loop = ROOT / "examples/building.yaml", Loop(probe)
    model = load(config).model
    processes.node("visualiser", config, {}, ["-p", "use_sim_time:=true"])
    clock = probe.node.create_publisher(Clock, "/clock", 1)
    states, inputs, signals = (
        probe.collect(JointState, f"cbmpc/view/{name}", 10) for name in ("state", "input", "signal")
    )

    def say(step, seconds, *values):
        """Repeat the start, as a plant does that waits there, until the clock has been heard."""
        time = Clock()
        time.clock.sec = seconds
        clock.publish(time)
        loop.send(Observation(TAG, step, step > 0, *values, np.array([[5.0 + step, 1e-4, 16]])))

    def started():
        say(0, 900, np.array([20.0]), None)
        probe.spin_for(0.05)
        return states and states[-1].header.stamp.sec == 900

    probe.spin_until(started)
    probe.spin_for(0.2)
    later = np.array([20.5])
    for _ in range(2):
        say(1, 1800, later, Step(np.array([3000.0]), later, 0.0))
    probe.spin_until(lambda: inputs and pairs(states[-1]) == {"inside": 20.5})
    probe.spin_until(lambda: signals and pairs(signals[-1])["outside"] == 6)
    # The clock and the step race each other, as they do in a simulator.
    assert states[-1].header.stamp.sec in (900, 1800)
    assert [(m.header.stamp.sec, pairs(m)) for m in inputs] == [(900, {"heating": 3000.0})]
    assert pairs(signals[-1]) == {"outside": 6.0, "tariff": 1e-4, "comfort": 16.0}

    mean, std = model.prior.mean, model.prior.std
    loop.send(Sampled(TAG, Sample(mean + std, mean, std)))
    for topic, values in (("mean", mean), ("std", std), ("sample", mean + std)):
        seen = probe.collect(JointState, f"cbmpc/view/parameters/{topic}", latched())
        found = pairs(probe.spin_until(lambda seen=seen: seen)[0])
        assert found == dict(zip(model.parameter_names, values, strict=True))


def test_a_measured_task_has_its_readings_beside_the_estimated_state(probe, tmp_path):
    setup = load(motor_config(tmp_path, measurements=ANGLE_ONLY, delay=1))
    values = NamedValues(probe.node, setup.model)
    seen = {name: probe.collect(JointState, f"cbmpc/view/{name}", 10) for name in values.of_steps}
    probe.spin_until(lambda: all(publisher.look() for publisher in values.of_steps.values()))
    observation = Observation(TAG, 0, True, np.array([0.002]))
    watch = watching(setup, observation)
    values.on_observation(watch, observation)
    probe.spin_until(lambda: seen["state"] and seen["measurement"])

    assert list(seen) == ["state", "input", "measurement"]
    assert pairs(seen["measurement"][0]) == {"angle": 0.002}
    assert pairs(seen["state"][0]) == {"angle": watch.state[0], "speed": watch.state[1]}
