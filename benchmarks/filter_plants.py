"""Plants for the safety filter, each with its task. None shares its physics with that task."""

import runpy
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.linalg import expm

from cbmpc_ros import Task

EXAMPLES = Path(__file__).parents[1] / "examples"


class Cart:
    """A cart between two walls at 50 Hz, 30% heavier than the prior has it, stepped exactly."""

    dt = 0.02
    noise = np.array([1e-4, 2e-3])
    signals = None

    def __init__(self, rng):
        self.rng = rng
        self.state = np.zeros(2)
        mass = 1.3
        self._step = expm(self.dt * np.array([[0, 1, 0], [0, -0.2 / mass, 1 / mass], [0, 0, 0]]))

    @classmethod
    def task(cls):
        task = Task("cart", states=["place", "speed"], inputs=["force"], dt=cls.dt, steps=None)
        mass = task.parameter("mass", mean=1.0, std=0.3, positive=True)
        drag = task.parameter("drag", mean=0.3, std=0.2, lower=0.0)
        rate = [task["speed"], (task["force"] - drag * task["speed"]) / mass]
        task.set_dynamics(rate, noise=cls.noise, continuous=True, substeps=1)
        task.bound("place", -1, 1)
        task.bound("force", -3, 3)
        task.set_start(0)
        return task

    def step(self, applied):
        self.state = self.rng.normal(self._step[:2] @ np.r_[self.state, applied], self.noise)
        return self.state

    def margin(self):
        return 1 - abs(self.state[0])

    def seeking(self, step):
        """Return full force towards the nearer wall and, now and then, towards the other."""
        return np.array([3.0 if step // 400 % 2 else -3.0])

    def gentle(self, step):
        goal = 0.5 * np.sin(step * self.dt * 0.7)
        return np.array([3 * (goal - self.state[0]) - 2 * self.state[1]])


class Crane:
    """The MuJoCo crane of the examples, read with its sensors' noise."""

    dt = 0.1
    signals = None

    def __init__(self, rng):
        import mujoco

        self.rng = rng
        self._mujoco = mujoco
        source = (EXAMPLES / "crane" / "mujoco_crane.py").read_text(encoding="utf-8")
        self._model = mujoco.MjModel.from_xml_string(source.split('CRANE = """')[1].split('"""')[0])
        self._data = mujoco.MjData(self._model)
        self.state = np.zeros(4)

    @staticmethod
    def task():
        return runpy.run_path(str(EXAMPLES / "crane" / "crane.py"))["build"](steps=None)

    def step(self, applied):
        data = self._data
        data.ctrl[:] = applied
        self._mujoco.mj_step(self._model, data, round(self.dt / self._model.opt.timestep))
        self.state = self.rng.normal(np.r_[data.qpos, data.qvel], [5e-4, 5e-4, 3e-3, 3e-3])
        return self.state

    def margin(self):
        place, swing = self._data.qpos
        return min(1 - abs(place - 0.6) / 1.1, 1 - abs(swing) / 0.25)

    def seeking(self, step):
        """Return full force towards a stop, and for a third of the time in step with the swing."""
        phase = step // 100 % 3
        return np.array([-15 * np.sign(self.state[3]) if phase == 2 else 30.0 * phase - 15])

    def gentle(self, step):
        goal = 0.6 * (1 - np.cos(step * self.dt * 0.4)) * 0.9
        place, swing, speed, _ = self.state
        return np.array([6 * (goal - place) - 6 * speed + 5 * swing])


class Base:
    """The simulated base of the examples, among its obstacles."""

    dt = 0.1

    def __init__(self, rng):
        names = runpy.run_path(str(EXAMPLES / "base" / "wheels.py"))
        self._wheels = names["Wheels"](rng)
        self._circles = names["OBSTACLES"]
        self.signals = {"obstacles": self._circles}
        self.state = self._wheels.odometry()

    @staticmethod
    def task():
        return runpy.run_path(str(EXAMPLES / "base" / "base.py"))["build"]()

    def step(self, applied):
        self._wheels.drive(*applied, self.dt)
        self.state = self._wheels.odometry()
        return self.state

    def margin(self):
        return self._wheels.clearance() / 0.5

    def seeking(self, step):
        """Return full speed at each obstacle, wall and corner in turn."""
        targets = [*self._circles[:, :2], (4, 0), (0, -3), (-4, 3), (4, -3)]
        return np.array([1.0, self._towards(targets[step // 150 % len(targets)])])

    def gentle(self, step):
        """Return a slow circle about the room's middle."""
        angle = np.arctan2(self.state[1], self.state[0]) + 0.8
        return np.array([0.25, 0.5 * self._towards(0.6 * np.array([np.cos(angle), np.sin(angle)]))])

    def _towards(self, target):
        x, y, heading = self.state[:3]
        error = np.angle(np.exp(1j * (np.arctan2(target[1] - y, target[0] - x) - heading)))
        return np.clip(3 * error, -2, 2)


def pendulum_task(off=1.3):
    """Return a task for Gymnasium's InvertedPendulum, with masses and a length that are `off`."""
    task = Task(
        "pendulum", states=["place", "angle", "speed", "spin"], inputs=["push"], dt=0.04, steps=None
    )
    _, angle, speed, spin = ca.vertsplit(task.x)
    means = off * np.array([10.5, 5.0, 0.4])
    cart, pole, length = (
        task.parameter(name, mean=mean, std=0.2 * mean, positive=True)
        for name, mean in zip(("cart", "pole", "length"), means, strict=True)
    )
    # `length` is that of the simple pendulum that swings alike. The pole's centre is at 3/4 of it.
    moment = 0.75 * pole * length
    force = 100 * task["push"] - speed + moment * ca.sin(angle) * spin**2
    torque = 9.81 * moment * ca.sin(angle) - spin
    coupling = moment * ca.cos(angle)
    determinant = (cart + pole) * moment * length - coupling**2
    along = (moment * length * force - coupling * torque) / determinant
    around = ((cart + pole) * torque - coupling * force) / determinant
    task.set_dynamics([speed, spin, along, around], noise=[5e-4, 5e-4, 5e-3, 1e-2], continuous=True)
    task.bound("place", -0.9, 0.9)
    task.bound("angle", -0.2, 0.2)
    task.bound("push", -3, 3)
    task.set_start(0, spread=0.01)
    return task


PLANTS = {"cart": Cart, "crane": Crane, "base": Base}
