"""The topics that RViz draws."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from builtin_interfaces.msg import Time
from nav_msgs.msg import Odometry, Path
from rclpy.node import Node
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.nodes.protocol.messages import latched
from cbmpc_ros.nodes.views import motion
from cbmpc_ros.nodes.views.default_scene import CAMERA, DefaultScene, chartable
from cbmpc_ros.nodes.views.frames import Frames
from cbmpc_ros.nodes.views.lazy_publisher import LazyPublisher
from cbmpc_ros.nodes.views.markers import Canvas, checked_colour
from cbmpc_ros.nodes.views.moment import moment
from cbmpc_ros.nodes.views.panel import ALL_CLEAR, Panel
from cbmpc_ros.nodes.views.watch import Watch
from cbmpc_ros.scene.scene import Scene
from cbmpc_ros.scene.sheet import Sheet
from cbmpc_ros.tasks.registry import blame

# As fast as figures can be read.
_PANEL_HERTZ = 4
# Long enough for a node of low priority on a busy machine to renew it.
_ALL_CLEAR_SECONDS = 5


class SceneTopics:
    """Everything is in the task's frame, which RViz can draw with no transform at all."""

    def __init__(self, node: Node, setup: Setup) -> None:
        self._setup = setup
        self._log = node.get_logger()
        model = setup.model
        ros = setup.config.ros
        self._charts = self._known("ros.charts", ros.charts)
        self._known("ros.units", list(ros.units))
        self._notes: list[str] = []
        self._show(DefaultScene(model, self._charts, ros.units, CAMERA))
        moves = False
        if model.scene:
            with self._forgiving():
                self._show(model.scene(model))
                moves = self.scene.body(model.draw_start(np.random.default_rng(0))) is not None
        self.frames = Frames(node, setup.config, self._sheet)
        self._canvas = Canvas(ros.frame)
        self._panel_canvas = Canvas(ros.frame, {ALL_CLEAR: _ALL_CLEAR_SECONDS})
        kinds = {"markers": MarkerArray, "panel": MarkerArray}
        if moves:
            kinds |= {"odometry": Odometry, "flown_path": Path, "planned_path": Path}
        self.publishers = {
            name: LazyPublisher(node, kind, f"cbmpc/view/{name}", latched())
            for name, kind in kinds.items()
        }
        if moves and (publisher := self.frames.moving()):
            self.publishers["tf"] = publisher

    @property
    def wants_plan(self) -> bool:
        return any(
            o.viewers for n, o in self.publishers.items() if n in ("markers", "planned_path")
        )

    def draw_scene(self, watch: Watch, stamp: Time) -> None:
        with self._forgiving():
            self.publishers["markers"].show(
                (watch.run, watch.revision, self.scene),
                lambda: self._canvas.frame(self.scene.draw(moment(watch)), stamp),
            )
            if "odometry" in self.publishers:
                self._draw_motion(watch, Header(frame_id=self.frames.task, stamp=stamp))

    def draw_panel(self, watch: Watch, stamp: Time) -> None:
        now = time.monotonic()
        self.publishers["panel"].show(
            (int(_PANEL_HERTZ * now), watch.over),
            lambda: self._panel_canvas.frame(self._panel.draw(watch, now, self._notes), stamp),
        )

    def _draw_motion(self, watch: Watch, header: Header) -> None:
        scene = self.scene
        publishers = self.publishers
        version = (watch.run, watch.revision)
        if watch.state is None or not (body := scene.body(watch.state)):
            return
        flown = [watch.states[step] for step in watch.whole_steps()]
        planned = list(watch.plan.states) if watch.plan else []
        publishers["flown_path"].show(version, lambda: motion.path(map(scene.body, flown), header))
        publishers["planned_path"].show(
            version, lambda: motion.path(map(scene.body, planned), header)
        )
        # A pose gets a new stamp only when the plant has spoken.
        frames = self.frames
        publishers["odometry"].show(watch.heard, lambda: motion.odometry(body, header, frames.body))
        if "tf" in publishers:
            publishers["tf"].show(watch.heard, lambda: frames.message(body, header))

    def _show(self, scene: Scene) -> None:
        sheet = Sheet(**scene.camera)
        legend = {meaning: checked_colour(colour) for meaning, colour in scene.legend.items()}
        self.scene = scene
        self._sheet = sheet
        self._panel = Panel(sheet, legend)

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        """A scene is the task's own code, and its failure must not take the rest with it."""
        try:
            with blame("The task's scene"):
                yield
        except InputError as error:
            if self._notes or not self._setup.model.scene:
                raise
            self._log.warning(f"The default scene takes the place of the task's. {error}")
            self._notes = ["The task's scene failed: see the terminal."]
            model = self._setup.model
            units = self._setup.config.ros.units
            self._show(DefaultScene(model, self._charts, units, self.scene.camera))

    def _known(self, key: str, names: list[str]) -> list[str]:
        known = chartable(self._setup.model)
        for name in (name for name in names if name not in known):
            self._log.warning(
                f"`{key}`: no state, input or signal is called '{name}'. {nearest(name, known)}"
            )
        return [name for name in names if name in known]
