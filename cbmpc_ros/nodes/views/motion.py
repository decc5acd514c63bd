"""A scene's body as odometry, a transform and paths."""

from collections.abc import Iterable

from geometry_msgs.msg import PoseStamped, TransformStamped
from nav_msgs.msg import Odometry, Path
from std_msgs.msg import Header

from cbmpc_ros.nodes.views.markers import pose, vector
from cbmpc_ros.scene.scene import Body


def odometry(body: Body, header: Header, frame: str) -> Odometry:
    message = Odometry(header=header, child_frame_id=frame)
    message.pose.pose = pose(body.position, body.orientation)
    message.twist.twist.linear = vector(body.velocity)
    message.twist.twist.angular = vector(body.angular_velocity)
    return message


def transform(body: Body, header: Header, frame: str) -> TransformStamped:
    message = TransformStamped(header=header, child_frame_id=frame)
    message.transform.translation = vector(body.position)
    message.transform.rotation = pose(body.position, body.orientation).orientation
    return message


def path(bodies: Iterable[Body | None], header: Header) -> Path:
    poses = [pose(body.position, body.orientation) for body in bodies if body]
    return Path(header=header, poses=[PoseStamped(header=header, pose=each) for each in poses])
