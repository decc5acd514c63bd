import shutil
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest
from recordings import flight, flight_rules, flight_truth, read, write_yaml
from rigs import ANGLE_ONLY, follower_config, motor_setup

from cbmpc_ros.episodes.loading import load
from cbmpc_ros.episodes.plant import SimulatedPlant
from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.column_maps import read_map
from cbmpc_ros.fitting.fit import fit
from cbmpc_ros.fitting.recordings import read_log
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.tasks.log_rules import rules_for

rosbag2 = pytest.importorskip("rosbags.rosbag2")
STORAGES = ["MCAP", "SQLITE3"]


def write_bag(path, storage, recorded):
    """Store (topic, type, nanoseconds, bytes) as a recorder does: serialised by ROS itself."""
    from rosbags.typesys import Stores, get_typestore

    store, connections = get_typestore(Stores.ROS2_JAZZY), {}
    with rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage]) as bag:
        for topic, kind, stamp, raw in recorded:
            if topic not in connections:
                connections[topic] = bag.add_connection(topic, kind, typestore=store)
            bag.write(connections[topic], stamp, raw)
    return path


@pytest.mark.parametrize("whole", [True, False])
def test_a_bag_of_a_task_with_measurements_gives_those_and_no_state(tmp_path, whole):
    from rclpy.serialization import serialize_message

    from cbmpc_ros.nodes.protocol.messages import Observation, Record, Tag

    setup, tag = motor_setup(tmp_path, measurements=ANGLE_ONLY, delay=1), Tag(1, 1, 0)
    plant = SimulatedPlant(setup)
    sent = [Observation(tag, 0, True, plant.reading)]
    for number in range(1, 9):
        step = plant.apply(Command(np.ones(1)))
        sent.append(Observation(tag, number, True, step.reading, step))
    trace = plant.finish("stopped")
    recorded = [
        (f"/{m.topic}", "std_msgs/msg/Float64MultiArray", stamp, serialize_message(m.encode()))
        for stamp, m in enumerate([Record(tag, trace)] if whole else sent)
    ]
    log = read_log(write_bag(tmp_path / "bag", "MCAP", recorded), rules_for(setup.model))
    np.testing.assert_array_equal(log.steps.states, trace.measurements)


def test_a_bag_of_a_live_run_recovers_its_true_parameters(tmp_path, processes, probe):
    from std_msgs.msg import Float64MultiArray
    from std_srvs.srv import Trigger

    from cbmpc_ros.nodes.protocol import messages as interface

    recorded, subscriptions = [], []
    for kind in ("Directive", "Sampled", "Observation", "Commanded", "Record", "Stored"):
        topic = "/tests/" + getattr(interface, kind).topic

        def keep(raw, topic=topic):
            recorded.append((topic, "std_msgs/msg/Float64MultiArray", time.time_ns(), raw))

        qos = interface.latched(1000)
        subscriptions.append(
            probe.node.create_subscription(Float64MultiArray, topic, keep, qos, raw=True)
        )
    settings = ["--set", "ros.namespace=tests", "--set", "ros.visualiser=false"]
    settings += ["--set", "ros.autostart=false"]
    run = processes.cbmpc("run", "flight", "--episodes", 8, "--out", tmp_path / "run", *settings)
    probe.spin_until(lambda: all(s.get_publisher_count() for s in subscriptions), 240)
    assert probe.call(Trigger, "/tests/" + interface.START).success
    probe.spin_until(lambda: run.poll() is not None, 240)
    probe.spin_for(0.2)
    assert run.returncode == 0, run.output

    setup = load("flight")
    rules, model = rules_for(setup.model), setup.model
    stored = read_log(tmp_path / "run", rules).steps.transitions()
    true_steps = {
        row.tobytes() for row in np.hstack([stored.states, stored.inputs, stored.next_states])
    }
    observations = [message for message in recorded if message[0].endswith("observation")]
    for name, storage, messages in (
        ("mcap", "MCAP", recorded),
        ("sqlite", "SQLITE3", recorded),
        ("observed", "MCAP", observations),
    ):
        log = read_log(write_bag(tmp_path / name, storage, messages), rules)
        data = log.steps.transitions()
        steps = [row.tobytes() for row in np.hstack([data.states, data.inputs, data.next_states])]
        # A busy recorder can miss messages, but must invent or repeat nothing.
        assert len(true_steps) / 2 < len(steps) == len(set(steps) & true_steps)
        prior = fit(rules, setup.prior, [log]).prior
        scores = np.abs(prior.mean - setup.truth()) / prior.std
        assert np.mean(scores < 1.96) >= 0.88 and scores.max() < 4
        assert np.median(prior.std / setup.prior.std) < 0.5
        np.testing.assert_allclose(prior.noise[:10], model.prior.noise[:10], rtol=0.2)
    with pytest.raises(InputError, match="other states or inputs"):
        read_log(tmp_path / "mcap", rules_for(load("drone").model))


@pytest.fixture(scope="module")
def odometry():
    """A flight as Odometry, with its twist in the body frame, and commands on a second topic."""
    from geometry_msgs.msg import Vector3Stamped
    from nav_msgs.msg import Odometry
    from rclpy.serialization import serialize_message

    log, truth, recorded = flight(), flight_truth(), []
    velocity = truth["body"].inv().apply(truth["states"][:, 3:6])
    quaternions, rng = truth["body"].as_quat(), np.random.default_rng(0)
    for k in range(1000):
        state, command = Odometry(), Vector3Stamped()
        for vector, values in (
            (state.pose.pose.position, truth["states"][k, :3]),
            (state.pose.pose.orientation, quaternions[k]),
            (state.twist.twist.linear, velocity[k]),
            (state.twist.twist.angular, [log[name][k] for name in ("wx", "wy", "wz")]),
            (
                command.vector,
                [log[name][k] for name in ("roll_command", "pitch_command", "thrust")],
            ),
        ):
            for axis, value in zip("xyzw", values, strict=False):
                setattr(vector, axis, float(value))
        stamp = 1_700_000_000 * 10**9 + k * 10**7
        for topic, kind, message in (
            ("/odom", "nav_msgs/msg/Odometry", state),
            ("/cmd", "geometry_msgs/msg/Vector3Stamped", command),
        ):
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp, 10**9)
            late = int(rng.integers(10**6, 9 * 10**6))
            recorded.append((topic, kind, stamp + late, serialize_message(message)))
    return sorted(recorded, key=lambda message: message[2])


def odometry_map(folder, **changes):
    parts = {"p": "pose.pose.position", "v": "twist.twist.linear", "w": "twist.twist.angular"}
    columns = {f"{k}{a}": f"/odom:{part}.{a}" for k, part in parts.items() for a in "xyz"}
    columns |= {f"q{a}": f"/odom:pose.pose.orientation.{a}" for a in "xyzw"}
    columns |= {"roll_command": "/cmd:vector.x", "pitch_command": "/cmd:vector.y"}
    columns |= {"thrust": "cmd:vector.z", **changes}
    path = write_yaml(folder / "bag.yaml", {"columns": columns, "options": {"velocity": "body"}})
    return read_map(str(path), flight_rules())


@pytest.mark.slow
@pytest.mark.parametrize("storage", STORAGES)
def test_standard_messages_give_the_steps_of_the_same_flight_as_csv(tmp_path, odometry, storage):
    bag, columns = write_bag(tmp_path / "bag", storage, odometry), odometry_map(tmp_path)
    plain = {name: values[:1000] for name, values in flight().items() if name != "yaw_command"}
    expected = read(tmp_path, plain).steps.transitions()
    for path in (bag, next(bag.glob("bag*"))):
        data = read_log(path, flight_rules(), columns).steps.transitions()
        np.testing.assert_allclose(data.states, expected.states, atol=1e-4)
        np.testing.assert_allclose(data.inputs, expected.inputs, atol=1e-4)


def test_a_bag_without_message_definitions_is_read_by_the_standard_ones(tmp_path, odometry):
    bag = write_bag(tmp_path / "bag", "SQLITE3", odometry)
    expected = read_log(bag, flight_rules(), odometry_map(tmp_path)).steps.states
    old = shutil.copy(next(bag.glob("*.db3")), tmp_path / "humble.db3")
    with closing(sqlite3.connect(old)) as db, db:
        db.execute("UPDATE schema SET schema_version = 3")
        db.execute("DROP TABLE message_definitions")
    states = read_log(old, flight_rules(), odometry_map(tmp_path)).steps.states
    np.testing.assert_array_equal(states, expected)


def test_a_bag_that_cannot_be_used_says_why(tmp_path, odometry):
    bag = write_bag(tmp_path / "bag", "MCAP", odometry[:200])
    with pytest.raises(InputError, match=r"--columns.*/cmd, /odom"):
        read_log(bag, flight_rules())
    with pytest.raises(InputError, match=r"Did you mean '/odom:pose\.pose\.position\.x'"):
        read_log(bag, flight_rules(), odometry_map(tmp_path, px="/odom:pose.position.x"))
    file = next(bag.glob("*.mcap"))
    file.write_bytes(file.read_bytes()[:5000])
    with pytest.raises(InputError, match="Cannot read the bag"):
        read_log(bag, flight_rules(), odometry_map(tmp_path))


@pytest.mark.parametrize("whole", [True, False])
def test_a_bag_of_a_task_with_signals_gives_those_that_held_and_no_forecast(tmp_path, whole):
    from rclpy.serialization import serialize_message

    from cbmpc_ros.nodes.protocol.messages import Observation, Record, Tag

    setup, tag = load(follower_config(tmp_path, wind=list(range(9)))), Tag(1, 1, 0)
    plant = SimulatedPlant(setup)
    sent = [Observation(tag, 0, True, plant.reading, None, plant.timeline[:, 2:])]
    for number in range(1, 9):
        step = plant.apply(Command(np.ones(1)))
        sent.append(
            Observation(tag, number, number < 8, step.reading, step, plant.timeline[number:, 2:])
        )
    trace = plant.finish("complete")
    recorded = [
        (
            f"/{message.topic}",
            "std_msgs/msg/Float64MultiArray",
            stamp,
            serialize_message(message.encode()),
        )
        for stamp, message in enumerate([Record(tag, trace)] if whole else sent)
    ]
    steps = read_log(write_bag(tmp_path / "bag", "MCAP", recorded), rules_for(setup.model)).steps
    np.testing.assert_array_equal(steps.states, trace.states)
    assert steps.signals.tolist() == [[wind, 1] for wind in range(9)]


def test_a_bag_of_a_task_without_an_end_has_each_step_once_and_by_its_number(tmp_path):
    from endless import STRETCH, endless_setup
    from rclpy.serialization import serialize_message

    from cbmpc_ros import run
    from cbmpc_ros.episodes.episode import Step
    from cbmpc_ros.nodes.protocol.messages import Observation, Tag

    setup = endless_setup({"episodes": 2, "method": "nominal"})
    traces = [episode.trace for episode in run(setup)]
    sent = []
    last = None
    for index, trace in enumerate(traces):
        for step, state in enumerate(trace.states):
            last = Step.from_row(trace.table[step - 1], 1) if step else last
            signals = trace.signals[step : step + 1]
            sent.append(
                Observation(Tag(1, 1, index), step, False, state, last, signals, trace.first)
            )
    recorded = [
        (f"/{m.topic}", "std_msgs/msg/Float64MultiArray", stamp, serialize_message(m.encode()))
        for stamp, m in enumerate(sent)
    ]
    steps = read_log(write_bag(tmp_path / "bag", "MCAP", recorded), rules_for(setup.model)).steps
    assert steps.numbers[steps.rows].tolist() == list(range(2 * STRETCH))
    np.testing.assert_array_equal(steps.states, np.vstack([trace.states for trace in traces]))
