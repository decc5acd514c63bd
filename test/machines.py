"""Machines whose steps are large enough to be handed to acados as expansions."""

import casadi as ca
import numpy as np

from cbmpc_ros import Task


def leg(joints=2, steps=61, stage=None, delay=0.0, substeps=1):
    """Point masses on links of 0.4 m swing towards a wall. `stage` makes a cost of (task, a)."""
    angles, speeds, torques = ([f"{kind}{i}" for i in range(joints)] for kind in "qvu")
    task = Task("leg", states=angles + speeds, inputs=torques, dt=0.02, steps=steps)
    q, v = ca.vertsplit(task.x, joints)
    foot = task.parameter("foot", mean=1.0, std=0.3, positive=True)
    friction = task.parameter("friction", joints, mean=0.5, std=0.2)
    inertia, torque, point = 0.05 * ca.SX.eye(joints), task.u - friction * v, ca.SX(2, 1)
    for i in range(joints):
        point += 0.4 * ca.vertcat(ca.sin(ca.sum1(q[: i + 1])), -ca.cos(ca.sum1(q[: i + 1])))
        slopes, mass = ca.jacobian(point, q), foot if i == joints - 1 else 1.0
        inertia += mass * slopes.T @ slopes
        torque -= mass * slopes.T @ (ca.jacobian(slopes @ v, q) @ v + ca.DM([0, 9.81]))
    a = ca.solve(inertia, torque)
    noise = np.repeat([2e-4, 5e-3], joints)
    task.set_dynamics(ca.vertcat(v, a), noise=noise, continuous=True, substeps=substeps)
    task.set_delay(delay)
    effort = 0.02 * ca.sumsqr(v) + 1e-3 * ca.sumsqr(task.u)
    task.set_cost(stage=stage(task, a) if stage else ca.sumsqr(q - 0.5) + effort)
    task.constrain(point[0], upper=0.2 * joints, scale=0.2, name="wall")
    for speed, name in zip(speeds, torques, strict=True):
        task.bound(speed, -2, 2)
        task.bound(name, -8 * joints, 8 * joints)
    task.set_start(0.0)
    return task


def car():
    """A single-track car swerves towards a lane beyond the road, on tyres that saturate."""
    states = ["offset", "heading", "speed", "drift", "turn"]
    task = Task("car", states=states, inputs=["steering", "drive"], dt=0.05, steps=60)
    offset, heading, speed, drift, turn = ca.vertsplit(task.x)
    steering, drive = ca.vertsplit(task.u)
    grip = task.parameter("grip", mean=0.9, std=0.15, positive=True)
    slips = steering - ca.atan2(drift + 1.2 * turn, speed), ca.atan2(1.4 * turn - drift, speed)
    front, rear = (5 * grip * ca.sin(1.4 * ca.atan(6 * slip)) for slip in slips)
    rates = ca.vertcat(
        speed * ca.sin(heading) + drift * ca.cos(heading),
        turn,
        drive - front * ca.sin(steering) + drift * turn,
        front * ca.cos(steering) + rear - speed * turn,
        0.75 * front * ca.cos(steering) - 0.9 * rear,
    )
    task.set_dynamics(rates, noise=0.004, continuous=True, substeps=3)
    lane = task.signal("lane", np.repeat([0.0, 2.2, -1.0], [10, 30, 20]))
    effort = 0.5 * steering**2 + 0.01 * drive**2
    task.set_cost(stage=(offset - lane) ** 2 + 0.1 * (speed - 12) ** 2 + effort)
    for name, *limits in ("offset", -2, 2), ("speed", 4, 14), ("steering", -0.4, 0.4):
        task.bound(name, *limits)
    task.bound("drive", -5, 3)
    task.set_start([0, 0, 10, 0, 0])
    return task
