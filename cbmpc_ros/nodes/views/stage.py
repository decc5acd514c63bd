"""The topics that RViz draws, for the tasks that have a view."""

from builtin_interfaces.msg import Time
from nav_msgs.msg import Odometry, Path
from rclpy.node import Node
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.nodes.interface import latched
from cbmpc_ros.nodes.views.drone import DroneScene
from cbmpc_ros.nodes.views.outlet import Outlet
from cbmpc_ros.nodes.views.shapes import FRAME, Canvas
from cbmpc_ros.nodes.views.thermal import ThermalScene
from cbmpc_ros.nodes.views.watch import Watch

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

SCENES: dict[str, type[DroneScene | ThermalScene]] = {"drone": DroneScene, "thermal": ThermalScene}


class Stage:
    """Everything is in the one frame FRAME, which RViz can draw with no transform at all."""

    def __init__(self, node: Node, setup: Setup) -> None:
        self._scene, self._canvas = SCENES[setup.model.view["kind"]](setup), Canvas()
        flies = isinstance(self._scene, DroneScene)
        # TF has no namespaces, so the frame's name carries this run's.
        self._body = f"{node.get_namespace()}/cbmpc_vehicle".lstrip("/")
        kinds = {"markers": MarkerArray}
        if flies:
            kinds |= {"odometry": Odometry, "flown_path": Path, "planned_path": Path}
        self.outlets = {
            name: Outlet(node, kind, f"cbmpc/view/{name}", latched())
            for name, kind in kinds.items()
        }
        if TFMessage and flies:
            self.outlets["tf"] = Outlet(node, TFMessage, "/tf", 100)

    @property
    def wants_plan(self) -> bool:
        return any(o.viewers for n, o in self.outlets.items() if n in ("markers", "planned_path"))

    def draw(self, watch: Watch, stamp: Time) -> None:
        outlets, version = self.outlets, (watch.run, watch.revision)
        scene = self._scene
        outlets["markers"].show(version, lambda: self._canvas.frame(scene.markers(watch), stamp))
        state = watch.state
        if not isinstance(scene, DroneScene) or state is None:
            return
        motion, header, body = scene.motion, Header(frame_id=FRAME, stamp=stamp), self._body
        flown = [watch.states[step] for step in sorted(watch.states)]
        planned = list(watch.plan.states) if watch.plan else []
        outlets["flown_path"].show(version, lambda: motion.path(flown, header))
        outlets["planned_path"].show(version, lambda: motion.path(planned, header))
        # A pose gets a new stamp only when the plant has spoken.
        outlets["odometry"].show(watch.heard, lambda: motion.odometry(state, header, body))
        if "tf" in outlets:
            outlets["tf"].show(
                watch.heard, lambda: TFMessage(transforms=[motion.transform(state, header, body)])
            )
