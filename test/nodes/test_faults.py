"""Kills and a bad network, against the unbroken run. CBMPC_KILLS sets the number of kills."""

import os
import random
import signal
import time
from collections import Counter

import numpy as np
import psutil
import pytest
from std_msgs.msg import Float64MultiArray
from support import ROLES, alive, assert_same_episodes, finished, steps_stored, wait_until

from cbmpc_ros import load, read_episodes, run
from cbmpc_ros.nodes.protocol import messages
from cbmpc_ros.nodes.protocol.messages import Malformed, Tag, latched

KILLS = int(os.environ.get("CBMPC_KILLS", "8"))
MANY = 100_000


def wait_for_a_random_moment(folder, rng):
    """Mostly in mid-episode, and sometimes while processes are still starting."""
    if rng.random() < 0.8:
        before = steps_stored(folder)
        wait_until(lambda: steps_stored(folder) > before)
        time.sleep(rng.uniform(0, 0.15))
    else:
        time.sleep(rng.uniform(0, 0.5))


def assert_unbroken(folder, task, total):
    assert_same_episodes(read_episodes(folder), list(run(load(task, {"episodes": total}))))
    assert steps_stored(folder) == total * (load(task).model.steps - 1)


def test_nodes_that_are_killed_and_restarted_give_the_unbroken_run(tmp_path, processes):
    rng, overrides = random.Random(1), {"out": tmp_path, "resume": True, "episodes": MANY}
    nodes = {role: processes.node(role, "drone", overrides) for role in ROLES}
    victims = [ROLES[i % 4] for i in range(KILLS // 2)]
    for role in rng.sample(victims, len(victims)):
        wait_for_a_random_moment(tmp_path, rng)
        nodes[role].kill()
        nodes[role].wait()
        nodes[role] = processes.node(role, "drone", overrides)
    before = finished(tmp_path)
    wait_until(lambda: finished(tmp_path) > before + 1)
    nodes["episode_manager"].terminate()
    nodes["episode_manager"].wait(60)
    total = finished(tmp_path) + 2
    assert (
        processes.node("episode_manager", "drone", {**overrides, "episodes": total}).wait(120) == 0
    )
    assert_unbroken(tmp_path, "drone", total)


def test_a_run_that_is_killed_and_resumed_gives_the_unbroken_run(tmp_path, processes):
    rng, arguments = random.Random(2), ["run", "thermal", "--out", tmp_path, "--resume"]
    for kill in range(KILLS // 2):
        process = processes.cbmpc(*arguments, "--episodes", MANY)
        wait_for_a_random_moment(tmp_path, rng)
        children = psutil.Process(process.pid).children()
        needed = [child for child in children if child.cmdline()[0].split()[0] in ROLES]
        if kill % 2 and needed:
            rng.choice(needed).kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)
        assert process.wait(60) in (1, -signal.SIGKILL)
        wait_until(lambda dead=children: not any(map(alive, dead)))
    total = finished(tmp_path) + 2
    assert processes.cbmpc(*arguments, "--episodes", total).wait(120) == 0
    assert_unbroken(tmp_path, "thermal", total)


SENDERS = {
    "episode_manager": [messages.Directive, messages.Stored],
    "estimator": [messages.Request, messages.Sampled],
    "controller": [messages.Ready, messages.Commanded],
    "plant": [messages.Observation, messages.Record],
}


def test_dropped_repeated_late_and_spoilt_messages_change_nothing(tmp_path, processes, probe):
    rng, held, done = random.Random(3), [], Counter()

    def relay(kind):
        publisher = probe.node.create_publisher(Float64MultiArray, kind.topic, latched(10))

        def forward(message):
            fate = rng.choice(["drop", "repeat", "delay", "spoil", "pass", "pass"])
            done[fate] += 1
            if fate == "spoil" and kind not in (
                messages.Directive,
                messages.Ready,
                messages.Stored,
            ):
                numbers = list(message.data)
                for data in (
                    numbers[:-1],
                    [*numbers, 0.0],
                    [*numbers[:-1], np.nan],
                    [*numbers[:-1], np.inf],
                    [],
                ):
                    publisher.publish(Float64MultiArray(layout=message.layout, data=data))
            if fate in ("repeat", "delay"):
                held.append((time.monotonic() + rng.uniform(0, 1.5), publisher, message))
            if fate not in ("drop", "delay"):
                publisher.publish(message)

        probe.node.create_subscription(
            Float64MultiArray, f"{kind.topic}_sent", forward, latched(10)
        )

    overrides = {"settings.size": 2, "settings.steps": 6, "episodes": 4}
    nodes = {}
    for role, kinds in SENDERS.items():
        remaps = [part for kind in kinds for part in ("-r", f"{kind.topic}:={kind.topic}_sent")]
        nodes[role] = processes.node(role, "thermal", {**overrides, "out": tmp_path}, remaps)
        for kind in kinds:
            relay(kind)

    def over():
        for entry in [entry for entry in held if entry[0] < time.monotonic()]:
            held.remove(entry)
            entry[1].publish(entry[2])
        return nodes["episode_manager"].poll() is not None

    probe.spin_until(over, 120)
    assert nodes["episode_manager"].returncode == 0 and min(done.values()) > 5
    assert "Ignored a message" in nodes["controller"].output
    assert_same_episodes(read_episodes(tmp_path), list(run(load("thermal", overrides))))


@pytest.mark.parametrize(
    "kind", [kind for kinds in SENDERS.values() for kind in kinds] + [messages.Planned]
)
def test_random_numbers_either_decode_and_encode_back_or_are_malformed(kind):
    model, rng, refused = load("thermal", {"settings.size": 1}).model, np.random.default_rng(0), 0
    values = [0, 0, 0, 1, 1, 1, 2, 0.5, -1, 1e18, np.nan, np.inf]
    for _ in range(2000):
        message = Float64MultiArray(
            data=[1.0, 5.0, 6.0, 7.0, *rng.choice(values, rng.integers(20)).tolist()]
        )
        try:
            decoded = kind.decode(message, model)
        except Malformed:
            refused += 1
        else:
            assert decoded.tag == Tag(5, 6, 7)
            np.testing.assert_array_equal(decoded.encode().data, message.data)
    assert refused > 1000
