"""Signals through the graph, and from topics."""

import numpy as np
from rclpy.qos import qos_profile_sensor_data
from rigs import follower_config
from std_msgs.msg import Float32, Float64MultiArray, MultiArrayDimension
from std_srvs.srv import Trigger
from support import assert_same_episodes, cbmpc, steps_stored

from cbmpc_ros import load, read_episodes, run
from cbmpc_ros.nodes.protocol.messages import latched


def test_the_graph_equals_the_loop_on_a_task_with_signals_and_rates(tmp_path, domain):
    config = follower_config(tmp_path, wind={"values": list(range(30)), "advance": 4})
    values = {"method": "adaptive", "episodes": 3, "horizon": 4, "settings.cost.change.u": 0.1}
    done = cbmpc(
        "run", config, "--out", tmp_path / "run", *(f"--set={k}={v}" for k, v in values.items())
    )
    assert done.returncode == 0, done.stderr
    found, expected = read_episodes(tmp_path / "run"), list(run(load(config, values)))
    assert_same_episodes(found, expected)
    assert found[2].trace.signals[:, 0].tolist() == list(range(8, 17))


def test_topics_of_any_number_type_and_qos_replace_signals_within_an_episode(
    tmp_path, processes, probe
):
    sources = {name: {"values": 0, "topic": name} for name in ("wind", "goal")}
    config, folder = follower_config(tmp_path, steps=60, **sources), tmp_path / "run"
    forecast = probe.node.create_publisher(Float64MultiArray, "wind", latched())
    forecast.publish(Float64MultiArray(data=[3.0, 2.0, 1.0]))
    goal = probe.node.create_publisher(Float32, "goal", qos_profile_sensor_data)
    flags = "--realtime", "--episodes", 1, "--out", folder, "--set", "ros.autostart=false"
    process = processes.cbmpc("run", config, *flags, "--set", "ros.max_misses=60")
    probe.spin_until(lambda: forecast.get_subscription_count() and goal.get_subscription_count())
    probe.spin_for(1.0)
    goal.publish(Float32(data=float("nan")))
    assert probe.call(Trigger, "cbmpc/start").success
    probe.spin_until(lambda: steps_stored(folder) >= 5)
    probe.spin_until(lambda: goal.publish(Float32(data=2.0)) or process.poll() is not None)
    assert process.returncode == 0 and "Ignored a message on /goal" in process.output
    (episode,) = read_episodes(folder)
    wind, goals = episode.trace.signals.T
    assert wind.tolist() == [3, 2, *[1] * 58] and set(goals[:5]) == {0} and goals[-1] == 2
    answered = (episode.trace.statuses == 0) & (goals[:-1] == goals[1:])
    np.testing.assert_allclose(episode.trace.states[1:, 0][answered], goals[1:][answered], atol=0.6)


def test_a_vector_comes_in_one_message_and_its_forecast_outlasts_a_stretch(
    tmp_path, processes, probe
):
    (tmp_path / "pair.py").write_text(
        "from cbmpc_ros import Task\n"
        "def build():\n"
        "    task = Task('pair', states=['x'], inputs=['u'], dt=1.0, steps=None)\n"
        "    goal = task.signal('goal', [0, 0], shape=2)\n"
        "    task.set_dynamics(task.u, noise=1e-6)\n"
        "    task.set_cost(stage=(task.x - goal[0] - goal[1]) ** 2)\n"
        "    task.bound('u', -100, 100)\n"
        "    task.set_start(0)\n"
        "    return task\n"
    )
    config = tmp_path / "pair.yaml"
    config.write_text("{task: pair.py, horizon: 3, stretch: 10, signals: {goal: {topic: goal}}}")
    goal = probe.node.create_publisher(Float64MultiArray, "goal", latched())
    goal.publish(Float64MultiArray(data=[1.0, 2.0, 3.0, 4.0]))
    flags = "--episodes", 3, "--out", tmp_path / "run", "--set", "ros.autostart=false"
    process = processes.cbmpc("run", config, *flags)
    probe.spin_until(lambda: "it has 4 numbers, which is not the shape" in process.output)
    forecast = np.column_stack([np.arange(25.0), np.full(25, 0.5)])
    message = Float64MultiArray(data=forecast.ravel().tolist())
    message.layout.dim = [MultiArrayDimension(size=size) for size in forecast.shape]
    goal.publish(message)
    probe.spin_for(1.0)
    assert probe.call(Trigger, "cbmpc/start").success and process.wait(60) == 0
    traces = [episode.trace for episode in read_episodes(tmp_path / "run")]
    signals = np.vstack([trace.signals[:-1] for trace in traces])
    np.testing.assert_array_equal(signals, forecast[np.minimum(np.arange(30), 24)])
    states = np.concatenate([trace.states[:-1, 0] for trace in traces])
    np.testing.assert_allclose(states[1:], signals[1:].sum(axis=1), atol=1e-3)
