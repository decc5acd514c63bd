"""The arm in MuJoCo, as a ROS 2 node. It stands for a robot, and knows nothing of cbmpc_ros.

It needs `pip install mujoco`. Its cup takes a part that it comes to rest on, and lets go of it over
the tray. Each reset brings the next part. With `--clock SPEED` it publishes /clock, at that pace.
"""

import argparse
import time
from contextlib import suppress
from itertools import cycle
from pathlib import Path

import mujoco
import numpy as np
import rclpy
import xacro
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from rclpy.time import Time
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64, Float64MultiArray
from std_srvs.srv import Trigger

JOINTS = ["waist", "shoulder", "elbow", "wrist"]
HOME = [0, 0.2, 1.3, 1.64]
# Where the parts lie and where they go, in metres, and their masses in kilograms.
PART = np.array([0.337, -0.347, 0.166])
TRAY = np.array([0.337, 0.347, 0.166])
MASSES = 0.8, 0.3, 1.2
# The seconds of a step of the physics, and between two joint states.
TICK = 0.002
PERIOD = 0.01


def arm_with(payload: float) -> mujoco.MjModel:
    """Return the arm, with a part of this mass on its cup, and more damping than is stated."""
    text = xacro.process_file(str(Path(__file__).with_name("arm.urdf.xacro"))).toxml()
    spec = mujoco.MjSpec.from_string(text)
    spec.compiler.fusestatic = False
    spec.option.timestep = TICK
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICIT
    for name in JOINTS:
        spec.joint(name).armature = 0.05
    for body in spec.bodies:
        body.gravcomp = 1.0
    if payload:
        spec.body("cup").add_body().add_geom(size=[0.05, 0, 0], mass=payload, contype=0)
    model = spec.compile()
    model.dof_damping[:] = 0.4, 0.5, 0.3, 0.15
    return model


class Arm:
    """Like a ros2_control forward controller, it keeps its last command for as long as it runs."""

    def __init__(self, node: Node, speed: float | None) -> None:
        self.node = node
        self.empty = self.model = arm_with(0.0)
        self.data = mujoco.MjData(self.model)
        self.data.qpos = HOME
        self.masses = cycle(MASSES)
        self.part: mujoco.MjModel | None = None
        self.rng = np.random.default_rng(0)
        self.epoch = 1.0 if speed else time.time()
        self.clock = node.create_publisher(Clock, "/clock", 1) if speed else None
        self.joints = node.create_publisher(JointState, "joint_states", qos_profile_sensor_data)
        self.holding = node.create_publisher(Float64, "cup/holding", 1)
        topic = "forward_effort_controller/commands"
        node.create_subscription(Float64MultiArray, topic, self.command, 1)
        node.create_service(Trigger, "reset", self.reset)
        node.create_timer(TICK / speed if speed else PERIOD, self.tick)

    def command(self, message: Float64MultiArray) -> None:
        self.run_until_now()
        self.data.qfrc_applied = message.data

    def reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self.become(self.empty)
        self.data.qpos = HOME
        self.data.qvel = self.data.qfrc_applied = 0
        self.part = arm_with(next(self.masses))
        response.success = True
        return response

    def become(self, model: mujoco.MjModel) -> None:
        """Go on with the same motion in a model with or without the part."""
        before = self.data
        self.model = model
        self.data = mujoco.MjData(model)
        for name in "time", "qpos", "qvel", "qfrc_applied":
            setattr(self.data, name, getattr(before, name))

    def run_until_now(self) -> None:
        if not self.clock:
            ticks = round((time.time() - self.epoch - self.data.time) / TICK)
            mujoco.mj_step(self.model, self.data, ticks)

    def work_the_cup(self) -> None:
        mujoco.mj_kinematics(self.model, self.data)
        cup = self.data.body("cup").xpos
        if np.abs(self.data.qvel).max() > 0.1:
            return
        if self.part and np.linalg.norm(cup - PART) < 0.02:
            self.become(self.part)
            self.part = None
        elif self.model is not self.empty and np.linalg.norm(cup - TRAY) < 0.02:
            self.node.get_logger().info(f"Placed a part of {self.model.body_mass[-1]:.1f} kg.")
            self.become(self.empty)

    def tick(self) -> None:
        self.run_until_now()
        mujoco.mj_step(self.model, self.data, int(bool(self.clock)))
        stamp = Time(nanoseconds=round((self.epoch + self.data.time) * 1e9)).to_msg()
        if self.clock:
            self.clock.publish(Clock(clock=stamp))
            if round(self.data.time / TICK) % round(PERIOD / TICK):
                return
        self.work_the_cup()
        self.holding.publish(Float64(data=float(self.model is not self.empty)))
        state = JointState(name=JOINTS)
        state.header.stamp = stamp
        state.position = self.rng.normal(self.data.qpos, 2e-5).tolist()
        state.velocity = self.rng.normal(self.data.qvel, 2e-3).tolist()
        self.joints.publish(state)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--clock", type=float, metavar="SPEED")
    speed = options.parse_known_args()[0].clock
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    arm = Arm(rclpy.create_node("arm"), speed)
    with suppress(KeyboardInterrupt):
        rclpy.spin(arm.node)


if __name__ == "__main__":
    main()
