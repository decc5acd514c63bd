"""A run's frames in TF. It gives a parent to its own frames, and never to one of the user's."""

import math
from collections.abc import Iterable

from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from scipy.spatial.transform import Rotation
from std_msgs.msg import Header

from cbmpc_ros.config.schema import TASK_FRAME, VEHICLES, Config
from cbmpc_ros.nodes.protocol.messages import latched
from cbmpc_ros.nodes.views import motion
from cbmpc_ros.nodes.views.lazy_publisher import LazyPublisher
from cbmpc_ros.scene.scene import Body
from cbmpc_ros.scene.sheet import Sheet

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

_ENU_IN_NED = math.sqrt(0.5), math.sqrt(0.5), 0.0, 0.0


class Frames:
    """PARENT → the task's frame → the body and the panel. `static` holds the fixed transforms.

    The panel's frame also makes the task's known to RViz, which else warns of its fixed frame.
    """

    def __init__(self, node: Node, config: Config, sheet: Sheet) -> None:
        self._node = node
        self._config = config
        self.task = config.ros.frame
        # TF has no namespaces, so the frames' names carry this run's.
        self._prefix = f"{node.get_namespace()}/".lstrip("/")
        self.body = f"{self._prefix}cbmpc_vehicle"
        self.static: dict[str, TransformStamped] = {}
        self._publisher = TFMessage and node.create_publisher(TFMessage, "/tf_static", latched())
        turn = Rotation.from_matrix(sheet.axes.T).as_quat()
        self._fix(self.task, f"{self._prefix}cbmpc_panel", Body(sheet.corner, turn))

        vehicle = config.plant in VEHICLES
        self._config = config
        self._parent = ""
        self._place = Body((0, 0, 0), (0, 0, 0, 1))
        if vehicle:
            self.move_to(config.vehicle.origin)
        parent = config.ros.parent_frame
        # Runs in different namespaces share the default name, which may have only one parent.
        own = self.task != TASK_FRAME or not self._prefix
        if not own and (parent or vehicle):
            node.get_logger().warning(
                f"The frame {TASK_FRAME} is not tied into TF, since other runs may share it. Set "
                f"`ros.frame` to a name of this run's own, such as {self._prefix}{TASK_FRAME}."
            )
        # Whether the parent is that of the stack's odometry, and has yet to be heard.
        self.wants_odometry = own and vehicle and not parent
        if own and parent:
            self._tie(parent)
        elif self.wants_odometry and config.vehicle.stack in ("mavlink", "px4"):
            self._tie("")

    def on_odometry(self, odometry: Odometry) -> None:
        if self.wants_odometry:
            self._tie(odometry.header.frame_id.lstrip("/"))

    def move_to(self, origin: Iterable[float]) -> None:
        """Take the task's origin in a vehicle's frame, which moves if it is fixed to the Earth."""
        east, north, up = map(float, origin)
        self._place = Body((east, north, up), (0, 0, 0, 1))
        if self._config.vehicle.stack == "ros" and self._config.vehicle.axes == "ned":
            self._place = Body((north, east, -up), _ENU_IN_NED)
        if self._parent:
            self._tie(self._parent)

    def moving(self) -> LazyPublisher | None:
        """Return a publisher for the body's transform, if TF's messages are installed."""
        return LazyPublisher(self._node, TFMessage, "/tf", 100) if TFMessage else None

    def message(self, body: Body, header: Header) -> "TFMessage":
        return TFMessage(transforms=[motion.transform(body, header, self.body)])

    def _tie(self, parent: str) -> None:
        # An autopilot's local frame has no drift but may jump, which REP 105 calls `map`.
        parent = self._parent = parent or f"{self._prefix}map"
        self.wants_odometry = False
        if parent != self.task:
            self._fix(parent, self.task, self._place)

    def _fix(self, parent: str, child: str, place: Body) -> None:
        header = Header(frame_id=parent, stamp=self._node.get_clock().now().to_msg())
        self.static[child] = motion.transform(place, header, child)
        # All in one message, since a late listener gets only the last.
        if self._publisher:
            self._publisher.publish(TFMessage(transforms=list(self.static.values())))
