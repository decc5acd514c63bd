"""The long flight trials: whole runs through the ROS graph, on rotorpy, in real time.

    python benchmarks/flights.py [px4] [arducopter] [crazyflie] [--episodes N] [--seed S]

Each takes about three minutes. The exit status is 1 if a trial misses a target.
"""

import argparse
import json
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ.setdefault("ROS_DOMAIN_ID", "1")

import numpy as np
import rclpy
from geometry_msgs.msg import PoseStamped
from scipy.optimize import minimize

from cbmpc_ros import load
from cbmpc_ros.episodes.episode import COMPLETE, Episode
from cbmpc_ros.episodes.store import read_episodes
from cbmpc_ros.model.model import Model
from cbmpc_ros.nodes.links.topics import TRUTH, incoming
from cbmpc_ros.plants.vehicle.emulation.world import World

# The true hover thrust starts at 0.40 for the Hummingbird, and at 0.51 for the Crazyflie.
MAVLINK = {"vehicle.stack": "mavlink", "vehicle.origin": [10, -20, 3]}
TRIALS = {
    "px4": ("flight", {**MAVLINK, "vehicle.hover_thrust": 0.5}),
    "arducopter": (
        "flight",
        {**MAVLINK, "vehicle.hover_thrust": 0.3, "vehicle.rotorpy.autopilot": "arducopter"},
    ),
    "crazyflie": ("crazyflie", {}),
}
AHEAD = 10


def prediction_error(model: Model, episode: Episode) -> float:
    """Return the RMS position error AHEAD steps ahead, of the mean from before the episode."""
    states = episode.trace.states
    inputs = episode.trace.inputs
    theta = episode.sample.mean
    errors = [
        model.rollout(states[k], inputs[k : k + AHEAD], theta)[-1, :3] - states[k + AHEAD, :3]
        for k in range(len(inputs) - AHEAD + 1)
    ]
    return float(np.sqrt(np.mean(np.sum(np.square(errors), axis=1)))) if errors else np.nan


def fly(config: str, overrides: dict, folder: Path) -> np.ndarray:
    """Run the command, and return the true positions from start to end."""
    node = rclpy.create_node("trial", namespace=overrides["ros.namespace"])
    path = []

    def keep(message: PoseStamped) -> None:
        point = message.pose.position
        path.append((point.x, point.y, point.z))

    node.create_subscription(PoseStamped, TRUTH, keep, incoming())
    command = [sys.executable, "-m", "cbmpc_ros.cli", "run", config, "--out", str(folder)]
    command += [f"--set={key}={json.dumps(value)}" for key, value in overrides.items()]
    with subprocess.Popen(command, stdout=sys.stderr) as run:
        while run.poll() is None:
            rclpy.spin_once(node, timeout_sec=0.2)
    node.destroy_node()
    if run.returncode:
        sys.exit(f"The run failed with status {run.returncode}.")
    return np.array(path)


def trial(name: str, count: int, seed: int, folder: Path) -> dict:
    config, overrides = TRIALS[name]
    with socket.socket(type=socket.SOCK_DGRAM) as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    overrides = overrides | {"plant": "rotorpy", "episodes": count, "seed": seed}
    overrides |= {"vehicle.url": f"udpin:127.0.0.1:{port}", "ros.namespace": f"trial{port}"}
    setup = load(config, overrides)
    path = fly(config, overrides, folder)
    model = setup.model
    world = World(setup)
    episodes = read_episodes(folder)

    sites = np.array(setup.settings["sites"])
    best = max(map(world.reward_at, sites))
    # The sites' fields overlap, so the peak is higher, and lies between them.
    peak = max(-minimize(lambda place: -world.reward_at(place), site).fun for site in sites)
    errors = [prediction_error(model, episode) for episode in episodes]
    clearance = np.minimum(path - model.state_lower[:3], model.state_upper[:3] - path).min()
    ends = [e.trace.states[-1] for e in episodes]
    # An aborted episode earns nothing.
    earned = [
        world.reward_at(end[:3]) * (e.trace.outcome == COMPLETE)
        for e, end in zip(episodes, ends, strict=True)
    ]
    result = {
        "trial": name,
        "seed": seed,
        "aborted": sum(e.trace.outcome != COMPLETE for e in episodes),
        "unsafe": sum(e.unsafe for e in episodes),
        "missed_deadlines": sum(e.summary()["missed_deadlines"] for e in episodes),
        "least_distance_to_box_m": float(clearance),
        "error_first_m": errors[0],
        "error_last_five_m": float(np.nanmean(errors[-5:])),
        "share_of_best_last_five": float(np.mean(earned[-5:]) / best),
        "share_of_peak_last_five": float(np.mean(earned[-5:]) / peak),
        "greatest_end_speed_m_s": float(max(np.linalg.norm(end[3:6]) for end in ends)),
    }
    result["met"] = bool(
        clearance > 0
        and result["error_last_five_m"] < result["error_first_m"]
        and result["share_of_best_last_five"] >= 0.9
    )
    return {k: round(v, 3) if isinstance(v, float) else v for k, v in result.items()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trials", nargs="*", help=f"of {', '.join(TRIALS)}; by default all")
    parser.add_argument("--episodes", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder to keep the runs in")
    options = parser.parse_args()
    if unknown := set(options.trials) - TRIALS.keys():
        parser.error(f"no trial is called {', '.join(unknown)}")
    rclpy.init()
    met = True
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.trials or TRIALS:
            folder = (options.out or Path(scratch)) / f"{name}-{options.seed}"
            result = trial(name, options.episodes, options.seed, folder)
            print(json.dumps(result), flush=True)
            met &= result["met"]
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
