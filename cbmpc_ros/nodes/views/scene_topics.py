"""The topics that RViz draws, for the tasks that have a scene."""

import numpy as np
from builtin_interfaces.msg import Time
from nav_msgs.msg import Odometry, Path
from rclpy.node import Node
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from cbmpc_ros.model.scene import Scene
from cbmpc_ros.nodes.protocol.messages import latched
from cbmpc_ros.nodes.views import motion
from cbmpc_ros.nodes.views.markers import FRAME, Canvas
from cbmpc_ros.nodes.views.moment import moment
from cbmpc_ros.nodes.views.outlet import Outlet
from cbmpc_ros.nodes.views.watch import Watch

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None


class SceneTopics:
    """Everything is in the one frame FRAME, which RViz can draw with no transform at all."""

    def __init__(self, node: Node, scene: Scene) -> None:
        self._scene, self._canvas = scene, Canvas()
        moves = scene.body(scene.model.draw_start(np.random.default_rng(0))) is not None
        # TF has no namespaces, so the frame's name carries this run's.
        self._frame = f"{node.get_namespace()}/cbmpc_vehicle".lstrip("/")
        kinds = {"markers": MarkerArray}
        if moves:
            kinds |= {"odometry": Odometry, "flown_path": Path, "planned_path": Path}
        self.outlets = {
            name: Outlet(node, kind, f"cbmpc/view/{name}", latched())
            for name, kind in kinds.items()
        }
        if TFMessage and moves:
            self.outlets["tf"] = Outlet(node, TFMessage, "/tf", 100)

    @property
    def wants_plan(self) -> bool:
        return any(o.viewers for n, o in self.outlets.items() if n in ("markers", "planned_path"))

    def draw(self, watch: Watch, stamp: Time) -> None:
        scene, outlets, version = self._scene, self.outlets, (watch.run, watch.revision)
        outlets["markers"].show(
            version, lambda: self._canvas.frame(scene.draw(moment(watch)), stamp)
        )
        if (
            "odometry" not in outlets
            or watch.state is None
            or not (body := scene.body(watch.state))
        ):
            return
        header, frame = Header(frame_id=FRAME, stamp=stamp), self._frame
        flown = [watch.states[step] for step in sorted(watch.states)]
        planned = list(watch.plan.states) if watch.plan else []
        outlets["flown_path"].show(version, lambda: motion.path(map(scene.body, flown), header))
        outlets["planned_path"].show(version, lambda: motion.path(map(scene.body, planned), header))
        # A pose gets a new stamp only when the plant has spoken.
        outlets["odometry"].show(watch.heard, lambda: motion.odometry(body, header, frame))
        if "tf" in outlets:
            outlets["tf"].show(
                watch.heard, lambda: TFMessage(transforms=[motion.transform(body, header, frame)])
            )
