"""The base of wheels.py, as a ROS 2 node. It stands for a robot, and knows nothing of cbmpc_ros.

It obeys `cmd_vel`, and publishes `odom` and `obstacles`. It says so if it touches anything.
"""

import time
from contextlib import suppress

import numpy as np
import rclpy
from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from rclpy.time import Time
from std_msgs.msg import Float64MultiArray
from wheels import OBSTACLES, TICK, Wheels

# Seconds between two odometry messages, and between two lists of obstacles.
PERIOD = 0.02
SCAN = 0.2


class Base:
    def __init__(self, node: Node) -> None:
        self.log = node.get_logger()
        self.wheels = Wheels(np.random.default_rng(0))
        self.wanted = 0.0, 0.0
        self.began = time.monotonic()
        self.epoch = time.time()
        self.ticks = 0
        self.odometry = node.create_publisher(Odometry, "odom", qos_profile_sensor_data)
        self.obstacles = node.create_publisher(Float64MultiArray, "obstacles", 1)
        node.create_subscription(Twist, "cmd_vel", self.command, 1)
        node.create_timer(PERIOD, self.report)
        node.create_timer(SCAN, self.scan)

    def command(self, message: Twist) -> None:
        self.catch_up()
        self.wanted = message.linear.x, message.angular.z

    def catch_up(self) -> None:
        due = int((time.monotonic() - self.began) / TICK)
        self.wheels.drive(*self.wanted, (due - self.ticks) * TICK)
        self.ticks = due
        if self.wheels.clearance() < 0:
            self.log.error("The base has hit something.", throttle_duration_sec=1.0)

    def report(self) -> None:
        self.catch_up()
        x, y, heading, speed, turn = self.wheels.odometry().tolist()
        message = Odometry(child_frame_id="base_link")
        message.header.frame_id = "odom"
        message.header.stamp = Time(seconds=self.epoch + self.ticks * TICK).to_msg()
        pose = message.pose.pose
        pose.position.x = x
        pose.position.y = y
        pose.orientation.z = np.sin(heading / 2)
        pose.orientation.w = np.cos(heading / 2)
        message.twist.twist.linear.x = speed
        message.twist.twist.angular.z = turn
        self.odometry.publish(message)

    def scan(self) -> None:
        self.obstacles.publish(Float64MultiArray(data=OBSTACLES.ravel().tolist()))


if __name__ == "__main__":
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node("base")
    base = Base(node)
    with suppress(KeyboardInterrupt):
        rclpy.spin(node)
