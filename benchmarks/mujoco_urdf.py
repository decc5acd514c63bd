"""Any URDF in MuJoCo, which reads the file itself. It knows nothing of the package's own model."""

from xml.etree import ElementTree

import mujoco
import numpy as np

from cbmpc_ros.tasks.urdf_files import expanded

TICK = 0.001


def mujoco_spec(path, arguments=None, pictures=False):
    """Return MuJoCo's reading of a file, with every link a body, and no meshes or contacts."""
    root = expanded(path, arguments or {})
    for link in root.findall("link"):
        for part in link.findall("collision") + link.findall("visual") * (not pictures):
            link.remove(part)
    for part in root.findall("mujoco"):
        root.remove(part)
    options = {"fusestatic": "false", "discardvisual": "false", "inertiafromgeom": "false"}
    ElementTree.SubElement(ElementTree.SubElement(root, "mujoco"), "compiler", options)
    return mujoco.MjSpec.from_string(ElementTree.tostring(root, encoding="unicode"))


class MujocoRobot:
    """A robot with a ball on a link, under one of three kinds of drive.

    Args:
        spec: What `mujoco_spec` returns.
        joints: Their names.
        command: "effort", "velocity" or "position".
        payload: The link's name and the ball's mass.
        gains: For velocities, each drive's gain. For positions, those on position and on speed.
        integral: The rate at which a drive's integrator takes up a load, in 1/s.
        armature: The rotors' inertia.

    Attributes:
        worst: How far any joint has gone towards a limit of its position, its speed and its effort.
    """

    def __init__(self, spec, joints, command, payload, gains=None, integral=0.0, armature=0.0):
        link, mass = payload
        ball = spec.body(link).add_body(name="payload", mass=mass, explicitinertial=True)
        ball.inertia = [0.4 * mass * 0.05**2] * 3
        ball.ipos = [0, 0, 0]
        spec.option.timestep = TICK
        spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICIT
        # So that nothing but the controller keeps the limits.
        spec.option.disableflags |= mujoco.mjtDisableBit.mjDSBL_LIMIT
        for index, name in enumerate(joints):
            spec.joint(name).armature = armature
            motor = spec.add_actuator(target=name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
            if command != "effort":
                own = np.reshape(gains, (-1, len(joints)))[:, index]
                motor.gainprm[0] = own[0]
                motor.biastype = mujoco.mjtBias.mjBIAS_AFFINE
                motor.biasprm[3 - len(own) : 3] = -own
        self.model = spec.compile()
        self.model.jnt_actfrclimited[:] = False
        self.data = mujoco.MjData(self.model)
        self._joints = [self.model.joint(name).id for name in joints]
        self._command = command
        self._integral = integral
        self._sum = np.zeros(len(joints))
        self.worst = np.zeros(3)

    def reset(self, positions):
        mujoco.mj_resetData(self.model, self.data)
        self.data.qpos[self._joints] = positions
        mujoco.mj_forward(self.model, self.data)
        # As the brakes let go, the drives hold the robot.
        holding = self.data.qfrc_bias[self._joints] / self.model.actuator_gainprm[:, 0]
        self.data.ctrl = holding + np.asarray(positions) * (self._command == "position")
        self._sum = holding * (self._integral > 0)
        mujoco.mj_forward(self.model, self.data)

    def read(self):
        """Return the joints' positions, velocities and efforts, a row each."""
        data = self.data
        return np.array([data.qpos[self._joints], data.qvel[self._joints], data.actuator_force])

    def advance(self, commands, seconds, speeds, efforts):
        """Hold some commands, and compare each millisecond with these limits."""
        lower, upper = self.model.jnt_range[self._joints].T
        half = np.where(upper > lower, (upper - lower) / 2, np.inf)
        for _ in range(round(seconds / TICK)):
            followed = self.read()[int(self._command == "velocity")]
            self._sum += TICK * self._integral * (commands - followed)
            self.data.ctrl = commands + self._sum
            mujoco.mj_step(self.model, self.data)
            mujoco.mj_forward(self.model, self.data)
            q, v, effort = self.read()
            shares = (q - (lower + upper) / 2) / half, v / speeds, effort / efforts
            self.worst = np.maximum(self.worst, np.abs(shares).max(axis=1))
