"""What a launch is to start, decided from its arguments and parameters. It needs no ROS."""

import os
import shutil
from pathlib import Path

from cbmpc_ros.episodes.loading import load
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.model import Model
from cbmpc_ros.nodes.launching import graph
from cbmpc_ros.nodes.launching.arguments import params_file, resolve, switch
from cbmpc_ros.nodes.launching.orders import LaunchRequest, Orders
from cbmpc_ros.nodes.launching.places import within
from cbmpc_ros.scene.layout import layout_file
from cbmpc_ros.tasks.registry import blame


def decide(request: LaunchRequest) -> Orders:
    rviz = switch(request, "rviz", unset="auto")
    sim_time = switch(request, "use_sim_time")
    source, overrides = resolve(request)
    if sim_time is not None:
        overrides["ros.use_sim_time"] = sim_time
    setup = load(source, overrides)
    if request.dry_run and (plant := setup.config.plant) in ("robot", "vehicle"):
        setup = load(source, overrides | {f"{plant}.dry_run": True})
    setup = setup.with_folder()
    config = setup.config
    # RViz reads no config, and must keep the nodes' time.
    sim_time = config.ros.use_sim_time or sim_time
    return Orders(
        aftermaths={name: graph.aftermath(config, name) for name in graph.executables(setup)},
        optional=list(graph.OPTIONAL),
        namespace=within(request.outer_namespace, config.ros.namespace),
        network=config.ros.network,
        movable=graph.movable(config),
        parameters=graph.parameters(setup),
        shared={} if sim_time is None else {"use_sim_time": sim_time},
        params_file=params_file(request),
        viewer=_viewer(setup, rviz),
    )


def _viewer(setup: Setup, wanted: bool | None) -> list[str]:
    """Return RViz's command. If `wanted` is None, do so only where it can show the run."""
    if wanted is False:
        return []
    layout = _layout(setup.model, setup.config.ros.frame)
    rviz = shutil.which("rviz2")
    if wanted and not rviz:
        raise InputError(
            "`rviz:=true` needs rviz2, which is not installed. Install it, or use `rviz:=false`."
        )
    if wanted and not layout:
        raise InputError("This task has no RViz layout. Give its scene one, or use `rviz:=false`.")
    display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if rviz and layout and (wanted or (display and setup.config.ros.visualiser)):
        return [rviz, "-d", str(layout)]
    return []


def _layout(model: Model, frame: str) -> Path | None:
    with blame("The task's scene"):
        scene = model.scene(model) if model.scene else None
        missing = scene and scene.layout and not Path(scene.layout).is_file()
        return None if missing else layout_file(scene, frame)
