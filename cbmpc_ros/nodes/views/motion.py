"""A drone's state as odometry, a transform and paths."""

import math

import numpy as np
from geometry_msgs.msg import Pose, PoseStamped, Quaternion, TransformStamped
from nav_msgs.msg import Odometry, Path
from std_msgs.msg import Header

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.nodes.views.shapes import points, vector


class Motion:
    """The task's frame is ENU at zero yaw, and the body's is x forward, y left and z up."""

    def __init__(self, model: Model) -> None:
        def find(*names: str) -> list[int]:
            return [model.state_names.index(name) for name in names]

        self.position, self._velocity = find("px", "py", "pz"), find("vx", "vy", "vz")
        self._angles, self._rates = find("roll", "pitch"), find("roll_rate", "pitch_rate")

    def pose(self, state: Array) -> Pose:
        roll, pitch = (state[self._angles] / 2).tolist()
        sr, cr, sp, cp = math.sin(roll), math.cos(roll), math.sin(pitch), math.cos(pitch)
        return Pose(
            position=points([state[self.position]])[0],
            orientation=Quaternion(x=sr * cp, y=cr * sp, z=-sr * sp, w=cr * cp),
        )

    def odometry(self, state: Array, header: Header, body: str) -> Odometry:
        """The twist is in the body's frame, as the message defines it."""
        (sr, sp), (cr, cp) = np.sin(state[self._angles]), np.cos(state[self._angles])
        to_body = np.array([[cp, 0, -sp], [sr * sp, cr, sr * cp], [cr * sp, -sr, cr * cp]])
        roll_rate, pitch_rate = state[self._rates]
        message = Odometry(header=header, child_frame_id=body)
        message.pose.pose = self.pose(state)
        message.twist.twist.linear = vector(to_body @ state[self._velocity])
        message.twist.twist.angular = vector((roll_rate, cr * pitch_rate, -sr * pitch_rate))
        return message

    def transform(self, state: Array, header: Header, body: str) -> TransformStamped:
        message = TransformStamped(header=header, child_frame_id=body)
        message.transform.translation = vector(state[self.position])
        message.transform.rotation = self.pose(state).orientation
        return message

    def path(self, states: list[Array], header: Header) -> Path:
        poses = [PoseStamped(header=header, pose=self.pose(state)) for state in states]
        return Path(header=header, poses=poses)
