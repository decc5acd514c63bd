"""Two robots of real size at 50 Hz: a quadrotor on its motors, and a six-joint arm in MuJoCo."""

import casadi as ca
import numpy as np

from cbmpc_ros import Task

DT = 0.02
GRAVITY = np.array([0, 0, 9.81])

QUADROTOR_HORIZON = 25
QUADROTOR_TRUTH = {"thrust": 0.95, "rotor_drag": [0.3, 0.3, 0.05], "body_drag": [0.08] * 3}


def quadrotor():
    """It follows a circle of 5 m ever faster, up to 8 m/s. It weighs 1 kg, and a motor has 20 N."""
    states = ["x", "y", "z", "qw", "qx", "qy", "qz", "vx", "vy", "vz", "wx", "wy", "wz"]
    task = Task("quadrotor", states=states, inputs=["m1", "m2", "m3", "m4"], dt=DT, steps=501)
    place, real, axis, speed, spin = ca.vertsplit(task.x, [0, 3, 4, 7, 10, 13])
    thrusts = 20 * task.parameter("thrust", mean=1, std=0.1) * task.u
    to_world = (real**2 - ca.sumsqr(axis)) * ca.SX.eye(3) + 2 * axis @ axis.T
    to_world += 2 * real * ca.skew(axis)
    air = to_world.T @ speed
    drag = task.parameter("rotor_drag", 3, std=0.3) * air
    drag += task.parameter("body_drag", 3, std=0.1) * air * ca.hypot(air, 0.1)
    levers = np.array([[-1, -1, 1, 1], [-1, 1, 1, -1], [-1, 1, -1, 1]]) * [[0.17], [0.17], [0.013]]
    inertia = np.array([0.03, 0.03, 0.06])
    rates = ca.vertcat(
        speed,
        -ca.dot(axis, spin) / 2,
        (real * spin + ca.cross(axis, spin)) / 2,
        to_world @ (ca.vertcat(0, 0, ca.sum1(thrusts)) - drag) - GRAVITY,
        (levers @ thrusts - ca.cross(spin, inertia * spin)) / inertia,
    )
    noise = np.repeat([1e-4, 1e-3, 5e-3], [7, 3, 3])
    task.set_dynamics(rates, noise=noise, continuous=True, substeps=1)

    angles = 0.08 * (DT * np.arange(task.steps)) ** 2
    goal = task.signal("goal", 5 * np.column_stack([np.cos(angles), np.sin(angles)]), shape=2)
    hover = GRAVITY[2] / 80
    error = ca.sumsqr(place - ca.vertcat(goal, 1))
    effort = 0.1 * ca.sumsqr(task.u - hover) + 0.01 * ca.sumsqr(spin) + 0.1 * axis[2] ** 2
    task.set_cost(stage=10 * error + effort)
    for motor in task.inputs:
        task.bound(motor, 0, 1)
    task.bound("z", 0.2, 3)
    task.set_start([5, 0, 1, 1, *[0] * 9])
    task.set_safe_input([hover] * 4)
    return task


# By link: its joint's place in the link before and its axis, then its mass, its centre of mass and
# its principal inertias. The arm is stretched out along x when all angles are 0.
LINKS = [
    ([0, 0, 0.16], [0, 0, 1], 4.0, [0, 0.02, 0], [0.012, 0.012, 0.008]),
    ([0, 0.14, 0], [0, 1, 0], 8.0, [0.21, 0, 0], [0.016, 0.14, 0.14]),
    ([0.43, -0.13, 0], [0, 1, 0], 2.5, [0.19, 0, 0], [0.004, 0.033, 0.033]),
    ([0.4, 0, 0], [0, 1, 0], 1.2, [0, 0.11, 0], [0.003, 0.002, 0.003]),
    ([0, 0.13, 0], [0, 0, 1], 1.2, [0, 0, -0.09], [0.003, 0.003, 0.002]),
    ([0, 0, -0.1], [0, 1, 0], 0.3, [0, 0.07, 0], [2e-4, 3e-4, 2e-4]),
]
TOOL = [0.02, 0.15, 0]
ARMATURE = 0.1
TORQUES = np.array([150.0, 150, 150, 28, 28, 28])
TOP_SPEED = 2.0
WALL = 0.55
TABLE = 0.1
PICK = np.array([-1.3, -1.2, 1.8, -2.1, -1.5, 0])
PLACE = np.array([0.9, -1.2, 1.8, -2.1, -1.5, 1])
# MuJoCo's time step, in seconds.
TICK = 0.00025
ARM_HORIZON = 20
ARM_PRIOR = {"payload": 2.5, "viscous": np.repeat([4.0, 1], 3), "dry": np.repeat([2.0, 0.4], 3)}
ARM_TRUTH = {
    "payload": 3.1,
    "viscous": [3.2, 4.9, 4.4, 0.7, 1.3, 1.0],
    "dry": [2.6, 1.5, 2.2, 0.5, 0.3, 0.45],
}


def inverse_dynamics(angles, speeds, accelerations, payload):
    """Return the joints' torques by Newton and Euler's recursion, and where the tool is."""
    spin = ca.SX(3, 1)
    spin_rate = ca.SX(3, 1)
    # That of the link's origin, with gravity as an acceleration of the base.
    origin_rate = ca.SX(GRAVITY)
    frames = []
    wrenches = []

    def rate_at(point):
        return origin_rate + ca.cross(spin_rate, point) + ca.cross(spin, ca.cross(spin, point))

    for joint, link in enumerate(LINKS):
        offset, axis, mass, centre, inertia = (ca.sparsify(ca.DM(part)) for part in link)
        along = axis @ axis.T
        across = ca.sparsify(ca.DM.eye(3) - along)
        turn = along + ca.cos(angles[joint]) * across + ca.sin(angles[joint]) * ca.skew(axis)
        origin_rate = turn.T @ rate_at(offset)
        carried = turn.T @ spin
        spin = carried + speeds[joint] * axis
        spin_rate = turn.T @ spin_rate + accelerations[joint] * axis + ca.cross(carried, spin)
        force = mass * rate_at(centre)
        moment = inertia * spin_rate + ca.cross(spin, inertia * spin) + ca.cross(centre, force)
        frames.append((offset, axis, turn))
        wrenches.append((force, moment))

    tool = ca.SX(TOOL)
    force = payload * rate_at(tool)
    moment = ca.cross(tool, force)
    torques = ARMATURE * ca.SX(accelerations)
    for joint in reversed(range(len(LINKS))):
        offset, axis, turn = frames[joint]
        moment += wrenches[joint][1]
        torques[joint] += ca.dot(axis, moment)
        force = turn @ (force + wrenches[joint][0])
        moment = turn @ moment + ca.cross(offset, force)
        tool = offset + turn @ tool
    return torques, tool


def arm(effort=0.1):
    """It carries a part of unknown mass past a wall, in 1.5 s, against unknown friction.

    `effort` weighs its torques beyond those that hold it. At 0.1, it starts at full torque.
    """
    angles, speeds, torques = ([f"{kind}{joint}" for joint in range(6)] for kind in "qvu")
    task = Task("arm", states=angles + speeds, inputs=torques, dt=DT, steps=76)
    q, v = ca.vertsplit(task.x, 6)
    payload, viscous, dry = (
        task.parameter(name, np.shape(mean), mean=mean, std=0.35 * mean, lower=0)
        for name, mean in ARM_PRIOR.items()
    )
    driving = task.u - viscous * v - dry * ca.tanh(v / 0.1)
    a = task.solve(lambda a: inverse_dynamics(q, v, a, payload)[0] - driving, guess=np.zeros(6))
    task.set_dynamics(
        ca.vertcat(v, a), noise=np.repeat([3e-4, 2e-2], 6), continuous=True, substeps=1
    )

    error = ca.sumsqr(q - PLACE)
    rest = np.zeros(6)
    holding, _ = inverse_dynamics(PLACE, rest, rest, ARM_PRIOR["payload"])
    strain = effort * ca.sumsqr((task.u - holding) / TORQUES)
    task.set_cost(
        stage=error + 0.01 * ca.sumsqr(v) + strain, terminal=10 * error + 0.1 * ca.sumsqr(v)
    )
    for angle, speed, torque, most in zip(angles, speeds, torques, TORQUES, strict=True):
        task.bound(angle, -np.pi, np.pi)
        task.bound(speed, -TOP_SPEED, TOP_SPEED)
        task.bound(torque, -most, most)
    _, tool = inverse_dynamics(q, rest, rest, 0)
    task.constrain(tool[0], upper=WALL, scale=0.2, name="wall")
    task.constrain(TABLE - tool[2], scale=0.2, name="table")
    task.set_start([*PICK, *[0] * 6])
    return task


class MujocoArm:
    """The same arm in other people's physics, with stiction in place of the task's smooth friction.

    Attributes:
        worst: How far it has gone towards any limit, where 1 is the limit itself.
    """

    def __init__(self):
        import mujoco

        def words(values):
            return " ".join(map(str, values))

        payload, viscous, dry = ARM_TRUTH.values()
        body = f"""<body name="tool" pos="{words(TOOL)}">
            <inertial pos="0 0 0" mass="{payload}" diaginertia="1e-9 1e-9 1e-9"/></body>"""
        for joint, (offset, axis, mass, centre, inertia) in reversed(list(enumerate(LINKS))):
            body = f"""<body pos="{words(offset)}">
                <joint axis="{words(axis)}" armature="{ARMATURE}"
                    damping="{viscous[joint]}" frictionloss="{dry[joint]}"/>
                <inertial pos="{words(centre)}" mass="{mass}" diaginertia="{words(inertia)}"/>
                {body}</body>"""
        option = f'<option timestep="{TICK}" integrator="implicitfast"/>'
        self._mujoco = mujoco
        self.model = mujoco.MjModel.from_xml_string(
            f"<mujoco>{option}<worldbody>{body}</worldbody></mujoco>"
        )
        self.data = mujoco.MjData(self.model)
        self.worst = -np.inf
        self.reset()

    @property
    def state(self):
        return np.r_[self.data.qpos, self.data.qvel]

    def reset(self):
        self._mujoco.mj_resetData(self.model, self.data)
        self.data.qpos = PICK

    def advance(self, torques, ticks):
        self.data.qfrc_applied = torques
        self._mujoco.mj_step(self.model, self.data, ticks)
        self._mujoco.mj_kinematics(self.model, self.data)
        x, _, z = self.data.body("tool").xpos
        speed = np.abs(self.data.qvel).max() / TOP_SPEED
        self.worst = max(self.worst, speed, 1 + (x - WALL) / 0.2, 1 + (TABLE - z) / 0.2)
