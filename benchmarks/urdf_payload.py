"""A UR5e in MuJoCo learns its payload in three moves, under each kind of command.

    python benchmarks/urdf_payload.py PATH/urdf/ur.urdf.xacro

PATH is a checkout of Universal Robots' ROS 2 description.
"""

import sys
from pathlib import Path

import numpy as np
from mujoco_urdf import MujocoRobot, mujoco_spec

from cbmpc_ros import Agent, Mechanism, load

ARGUMENTS = {"name": "ur", "ur_type": "ur5e"}
START = [0, -1.2, 1.4, -1.8, -1.57, 0]
GOALS = (
    [2.5, -0.6, 0.5, -0.5, -0.5, 2],
    [-1, -2, 2.5, -2.5, -2, -2],
    [0.8, -0.3, 0.3, -1.5, 1, 1],
)
EFFORTS = np.array([150, 150, 150, 28, 28, 28])
GAINS = np.array([300, 300, 200, 50, 50, 20])
DRIVES = {
    "Efforts": ("effort", {}),
    "Velocities, P controller": ("velocity", {"gains": GAINS}),
    "Velocities, PI controller": ("velocity", {"gains": GAINS, "integral": 30}),
    "Positions, PD controller": ("position", {"gains": [6 * GAINS, 1.2 * GAINS]}),
}


def three_moves(path, command, drive, payload):
    """Return the payload's error, the nearest that a limit came, and the median step's seconds."""
    task = Mechanism(
        path,
        arguments=ARGUMENTS,
        dt=0.02,
        steps=101,
        command=command,
        tool="tool0",
        start=START,
        unknown=["payload"],
    )
    task.move_to(task.signal("goal", START, shape=6))
    setup = load(task, {"method": "adaptive", "horizon": 15})
    agent = Agent(setup, log=None)
    robot = MujocoRobot(
        mujoco_spec(path, ARGUMENTS), task.joints, command, ("tool0", payload), **drive
    )
    times = []
    for goal in GOALS:
        robot.reset(START)
        for _ in range(100):
            sent = agent.step(robot.read().ravel()[: setup.model.ny], signals={"goal": goal})
            robot.advance(sent.input, task.dt, np.pi, EFFORTS)
            times.append(sent.solve_time)
        agent.end_episode(robot.read().ravel()[: setup.model.ny])
    learnt = setup.model.unpack(agent.posterior.mean)["payload"]
    return abs(learnt / payload - 1), robot.worst.max(), np.median(times)


if __name__ == "__main__":
    print("| Commands | Error at 1, 2.5 and 5 kg | Nearest to a limit | Median step |")
    print("|---|---|---|---|")
    for name, (command, drive) in DRIVES.items():
        runs = [three_moves(Path(sys.argv[1]).absolute(), command, drive, kg) for kg in (1, 2.5, 5)]
        errors, nearest, seconds = np.array(runs).T
        shown = ", ".join(f"{error:.1%}" for error in errors)
        print(f"| {name} | {shown} | {nearest.max():.0%} | {1e3 * np.median(seconds):.1f} ms |")
