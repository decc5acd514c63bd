"""The launch files' shared part: their arguments, and the graph as launch actions."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from launch import LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    LogInfo,
    OpaqueFunction,
    SetEnvironmentVariable,
    Shutdown,
    TimerAction,
)
from launch.substitutions import TextSubstitution
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from cbmpc_ros.episodes.setup import load
from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.model.document import parse_assignments, parse_value
from cbmpc_ros.model.model import Model
from cbmpc_ros.nodes.launching.graph import GRACE_SECONDS, MANAGER, Graph, describe
from cbmpc_ros.tasks.registry import blame

# Name, config key, description. An empty value leaves the config's as it is.
_ARGUMENTS = [
    ("episodes", "episodes", "Episodes to reach in all"),
    ("seed", "seed", "Seed of every random draw"),
    ("method", "method", "thompson, nominal, guarded, adaptive or oracle"),
    ("realtime", "realtime", "true: by the wall clock; false: in lockstep"),
    ("out", "out", "The run's folder"),
    ("resume", "resume", "true: go on with the run in `out`"),
    ("namespace", "ros.namespace", "Namespace of the nodes"),
    ("prior_file", "prior_file", "A prior from `cbmpc fit`"),
    ("start_from", "start_from", "A run whose posterior is this run's prior"),
]
_LEAVING_SECONDS = 5.0
_TEXT = ("out", "namespace", "prior_file", "start_from")


def describe_launch(
    config: str | None, more: Mapping[str, tuple[str, str, str]]
) -> LaunchDescription:
    arguments = [
        (name, key, "true" if name == "realtime" else "", text) for name, key, text in _ARGUMENTS
    ]
    arguments += [(name, *rest) for name, rest in more.items()]
    declared = [
        DeclareLaunchArgument(
            "config", default_value=config, description="A shipped config's name, or a YAML file"
        ),
        *(
            DeclareLaunchArgument(name, default_value=default, description=text)
            for name, _, default, text in arguments
        ),
        DeclareLaunchArgument(
            "set", default_value="", description="Further config values: KEY=VALUE;KEY=VALUE"
        ),
        DeclareLaunchArgument(
            "rviz",
            default_value="auto",
            choices=["auto", "true", "false"],
            description="Open RViz; auto does if RViz and a display exist",
        ),
    ]

    def start(context: Any) -> list[Any]:
        given = context.launch_configurations
        overrides = parse_assignments(part for part in given["set"].split(";") if part.strip())
        for name, key, _, _ in arguments:
            if given[name]:
                overrides[key] = given[name] if name in _TEXT else parse_value(given[name], name)
        graph = describe(load(given["config"], overrides))
        return _actions(graph, given["rviz"])

    return LaunchDescription([*declared, OpaqueFunction(function=start)])


def _actions(graph: Graph, rviz: str) -> list[Any]:
    running = set(graph.executables)

    def on_exit(executable: str) -> Any:
        # This closure also keeps the graph, and with it the claim on its namespace, alive.
        def decide(event: Any, context: Any) -> list[Any]:
            failed = event.returncode != 0 and executable not in graph.optional
            running.discard(executable)
            if context.is_shutdown:
                return []
            if failed:
                # An exception is the one way to make `ros2 launch` exit with a failure.
                after = graph.aftermath(executable)
                raise CbmpcError(f"The {executable} node failed; its message is above.{after}")
            end = Shutdown(reason="the run has ended")
            if not running:
                return [end]
            # The others leave by themselves, and launch misreports one that it signals just then.
            return [TimerAction(period=_LEAVING_SECONDS, actions=[end])] * (executable == MANAGER)

        return decide

    # Typed, or launch_ros would read the text as YAML.
    parameters = {
        name: ParameterValue([TextSubstitution(text=value)], value_type=str)
        for name, value in graph.parameters.items()
    }
    actions = [SetEnvironmentVariable(name, value) for name, value in graph.environment.items()]
    actions += [LogInfo(msg=graph.notice)] if graph.notice else []
    actions += [
        Node(
            package="cbmpc_ros",
            executable=executable,
            namespace=graph.namespace,
            parameters=[parameters],
            output="screen",
            on_exit=on_exit(executable),
            sigterm_timeout=str(GRACE_SECONDS),
        )
        for executable in graph.executables
    ]
    return actions + _viewer(graph, rviz)


def _viewer(graph: Graph, rviz: str) -> list[Any]:
    if rviz == "false":
        return []
    layout = _layout(graph.setup.model)
    if rviz == "true" and not shutil.which("rviz2"):
        raise InputError(
            "`rviz:=true` needs rviz2, which is not installed. Install it, or use `rviz:=false`."
        )
    if rviz == "true" and not layout:
        raise InputError("This task has no RViz layout. Give its scene one, or use `rviz:=false`.")
    display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    possible = shutil.which("rviz2") and display and layout and graph.setup.config.ros.visualiser
    if rviz == "auto" and not possible:
        return []
    return [
        Node(
            executable=shutil.which("rviz2"),
            namespace=graph.namespace,
            arguments=["-d", str(layout)],
            output="log",
        )
    ]


def _layout(model: Model, frame: str = "cbmpc_task") -> Path | None:
    from cbmpc_ros.model.layout import layout_file

    with blame("The task's scene"):
        scene = model.scene(model) if model.scene else None
        missing = scene and scene.layout and not Path(scene.layout).is_file()
        return None if missing else layout_file(scene, frame)
