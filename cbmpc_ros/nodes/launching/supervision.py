"""A run's nodes as launch actions, and their ending. Only a run that is alone ends its launch."""

import json
import subprocess
from dataclasses import asdict
from functools import partial
from typing import Any

from ament_index_python.packages import PackageNotFoundError
from launch.actions import (
    EmitEvent,
    LogInfo,
    OpaqueFunction,
    SetEnvironmentVariable,
    Shutdown,
    TimerAction,
)
from launch.events import matches_action
from launch.events.process import ShutdownProcess
from launch.logging import get_logger
from launch.substitutions import SubstitutionFailure, TextSubstitution
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue
from launch_ros.substitutions import ExecutableInPackage
from rclpy.exceptions import InvalidNamespaceException
from rclpy.validate_namespace import validate_namespace

from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.nodes.launching.orders import (
    GRACE_SECONDS,
    MANAGER,
    NETWORKED,
    PREPARE,
    RESOLVED,
    LaunchRequest,
    Orders,
)
from cbmpc_ros.nodes.launching.places import take_place

_PACKAGE = "cbmpc_ros"
_VIEWER = "rviz2"
# The others leave by themselves after the manager, and launch misreports one that it signals then.
_LEAVING_SECONDS = 5.0


def fail(reason: str, alone: bool) -> None:
    """Report a failure. An exception ends all of `ros2 launch`, and makes it exit with 1."""
    if alone:
        raise CbmpcError(reason)
    get_logger(_PACKAGE).error(f"{reason} The run is over, and the rest of the launch goes on.")


class Run:
    """Whatever could go wrong in starting the nodes is raised here, before launch starts any."""

    def __init__(self, request: LaunchRequest, context: Any) -> None:
        self._alone = request.alone
        self._orders = orders = _prepare(request, context)
        for executable in orders.aftermaths:
            _find(executable, context)
        try:
            validate_namespace(orders.namespace)
        except InvalidNamespaceException:
            raise InputError(
                f"ROS refuses the namespace '{orders.namespace}'. Use A to Z, digits and _."
            ) from None
        # On another domain, the including file's nodes would not hear the run.
        self._place = take_place(
            orders.namespace,
            network=orders.network,
            movable=orders.movable,
            keep_domain=not request.alone,
        )
        self._running: dict[str, Any] = {}
        self._stopping = False
        self._deadline: Any = None

    def actions(self) -> list[Any]:
        orders = self._orders
        place = self._place
        # Typed, or launch_ros would read the text as YAML.
        resolved = {
            RESOLVED + name: ParameterValue([TextSubstitution(text=value)], value_type=str)
            for name, value in orders.parameters.items()
        }
        shared = [source for source in (orders.params_file, orders.shared) if source]
        environment = {**place.environment, NETWORKED: str(int(orders.network))}
        node = partial(Node, namespace=place.namespace, additional_env=environment)
        for executable in orders.aftermaths:
            self._running[executable] = node(
                package=_PACKAGE,
                executable=executable,
                parameters=[*shared, resolved],
                output="screen",
                on_exit=partial(self._on_exit, executable),
                sigterm_timeout=str(GRACE_SECONDS),
            )
        if orders.viewer:
            self._running[_VIEWER] = node(
                executable=orders.viewer[0],
                arguments=orders.viewer[1:],
                parameters=shared or None,
                output="log",
                on_exit=partial(self._on_exit, _VIEWER),
            )
        # Nodes that a user adds to the description go wherever the run does.
        exported = place.environment if self._alone else {}
        return [
            *(SetEnvironmentVariable(name, value) for name, value in exported.items()),
            *([LogInfo(msg=place.notice)] if place.notice else []),
            *self._running.values(),
        ]

    def _on_exit(self, name: str, event: Any, context: Any) -> list[Any]:
        del self._running[name]
        over = self._running.keys() <= {_VIEWER}
        if over:
            self._place.claim.close()
            if self._deadline:
                self._deadline.cancel()
        if context.is_shutdown:
            return []
        vital = name != _VIEWER and name not in self._orders.optional
        if event.returncode and vital and not self._stopping:
            after = self._orders.aftermaths[name]
            fail(f"The {name} node failed; its message is above.{after}", self._alone)
            return self._stop(viewer=True)
        if not self._running:
            return [Shutdown(reason="the run has ended")] if self._alone else []
        if over:
            return [LogInfo(msg="The run has ended. RViz stays open until you close it.")]
        if name == MANAGER and not self._stopping:
            stop = OpaqueFunction(function=lambda _: self._stop(viewer=False))
            self._deadline = TimerAction(period=_LEAVING_SECONDS, actions=[stop])
            return [self._deadline]
        return []

    def _stop(self, viewer: bool) -> list[Any]:
        """End this run's processes as a shutdown would, with time for a vehicle's handback."""
        self._stopping = True
        return [
            EmitEvent(event=ShutdownProcess(process_matcher=matches_action(action)))
            for name, action in self._running.items()
            if viewer or name != _VIEWER
        ]


def _find(executable: str, context: Any) -> str:
    try:
        return str(ExecutableInPackage(executable, _PACKAGE).perform(context))
    except (PackageNotFoundError, SubstitutionFailure):
        raise CbmpcError(
            f"The executable '{executable}' of {_PACKAGE} was not found. Build the package with "
            "colcon, and source the workspace's install/setup.bash."
        ) from None


def _prepare(request: LaunchRequest, context: Any) -> Orders:
    manager = _find(MANAGER, context)
    try:
        done = subprocess.run(
            [manager, PREPARE],
            input=json.dumps(asdict(request), default=str),
            capture_output=True,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise CbmpcError(
            f"Cannot run {manager}: {error.strerror}. If the Python that built it has gone, "
            "build the package again."
        ) from None
    for line in done.stderr.splitlines():
        get_logger(_PACKAGE).warning(line)
    try:
        answer = json.loads(done.stdout)
    except ValueError:
        raise CbmpcError(
            f"Loading the task ended with status {done.returncode}. `cbmpc doctor` checks the "
            "installation, and `cbmpc check` the task."
        ) from None
    if "error" in answer:
        raise CbmpcError(answer["error"])
    return Orders(**answer)
