"""A gantry crane in MuJoCo, as a ROS 2 node. It stands for a robot, and knows nothing of cbmpc_ros.

It needs `pip install mujoco`. With `--clock SPEED` it publishes /clock, and runs at that pace.
"""

import argparse
import time
from contextlib import suppress

import mujoco
import numpy as np
import rclpy
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from rclpy.time import Time
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import Trigger

CRANE = """
<mujoco>
  <option timestep="0.002" integrator="RK4"/>
  <worldbody>
    <body name="trolley">
      <joint name="rail" type="slide" axis="1 0 0" damping="2"/>
      <geom type="box" size="0.1 0.05 0.03" mass="2.6"/>
      <body name="load">
        <joint name="cable" axis="0 -1 0" damping="0.002"/>
        <geom type="sphere" pos="0 0 -0.7" size="0.04" mass="1.4"/>
      </body>
    </body>
  </worldbody>
  <actuator><motor joint="rail" ctrlrange="-15 15"/></actuator>
</mujoco>
"""
# Seconds between two joint states, and between two ticks of /clock.
PERIOD = 0.02
TICK = 0.004
POSITION_NOISE = 0.0005
VELOCITY_NOISE = 0.003


class Crane:
    """Like a ros2_control effort controller, it keeps its last command for as long as it runs."""

    def __init__(self, node: Node, speed: float | None) -> None:
        self.model = mujoco.MjModel.from_xml_string(CRANE)
        self.data = mujoco.MjData(self.model)
        self.rng = np.random.default_rng(0)
        self.began = time.monotonic()
        self.elapsed = 0.0
        self.epoch = 1.0 if speed else time.time()
        self.clock = node.create_publisher(Clock, "/clock", 1) if speed else None
        self.joints = node.create_publisher(JointState, "joint_states", qos_profile_sensor_data)
        node.create_subscription(Float64MultiArray, "effort_controller/commands", self.command, 1)
        node.create_service(Trigger, "reset", self.reset)
        node.create_timer(TICK / speed if speed else PERIOD, self.tick)

    def command(self, message: Float64MultiArray) -> None:
        self.catch_up()
        self.data.ctrl[:] = message.data

    def reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self.catch_up()
        mujoco.mj_resetData(self.model, self.data)
        response.success = True
        return response

    def catch_up(self) -> None:
        """By the wall clock, time also passes between messages. By /clock, it is what is ticked."""
        if not self.clock:
            self.advance(time.monotonic() - self.began - self.elapsed)

    def advance(self, seconds: float) -> None:
        count = round(seconds / self.model.opt.timestep)
        mujoco.mj_step(self.model, self.data, count)
        self.elapsed += count * self.model.opt.timestep

    def tick(self) -> None:
        self.catch_up()
        self.advance(TICK if self.clock else 0.0)
        stamp = Time(nanoseconds=round((self.epoch + self.elapsed) * 1e9)).to_msg()
        if self.clock:
            self.clock.publish(Clock(clock=stamp))
            if round(self.elapsed / TICK) % round(PERIOD / TICK):
                return
        message = JointState(name=["cable", "rail"])
        message.header.stamp = stamp
        message.position = self.rng.normal(self.data.qpos[::-1], POSITION_NOISE).tolist()
        message.velocity = self.rng.normal(self.data.qvel[::-1], VELOCITY_NOISE).tolist()
        message.effort = [0.0, float(self.data.ctrl[0])]
        self.joints.publish(message)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clock", type=float, metavar="SPEED")
    options, _ = parser.parse_known_args()
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node("crane")
    crane = Crane(node, options.clock)
    with suppress(KeyboardInterrupt):
        rclpy.spin(node)
