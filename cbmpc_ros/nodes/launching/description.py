"""The launch files' shared part: their arguments, kept apart from those of an including file."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from launch import Condition, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.logging import get_logger

from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.nodes.launching.nesting import declared, find_nesting, including_context, visited
from cbmpc_ros.nodes.launching.orders import LaunchRequest
from cbmpc_ros.nodes.launching.supervision import Run, fail

# Name, config key, default, description. An empty value leaves the config's as it is.
_ARGUMENTS = [
    ("episodes", "episodes", "", "Episodes to reach in all"),
    ("seed", "seed", "", "Seed of every random draw"),
    ("method", "method", "", "thompson, nominal, guarded, adaptive or oracle"),
    ("realtime", "realtime", "true", "true: by the wall clock; false: in lockstep"),
    ("out", "out", "", "The run's folder"),
    ("resume", "resume", "", "true: go on with the run in `out`"),
    ("namespace", "ros.namespace", "", "Namespace of the nodes"),
    ("prior_file", "prior_file", "", "A prior from `cbmpc fit`"),
    ("start_from", "start_from", "", "A run whose posterior is this run's prior"),
]
# Name, default, description.
_OTHER_ARGUMENTS = [
    ("set", "", "Further config values: KEY=VALUE;KEY=VALUE"),
    ("params_file", "", "A file of ROS parameters, for every node and RViz"),
    ("use_sim_time", "", "true: every node and RViz take their time from /clock"),
    ("rviz", "auto", "true, false, or auto, which opens RViz if it and a display exist"),
]
_READ_BY_LAUNCH = {
    "launch-prefix",
    "launch-prefix-filter",
    "sigterm_timeout",
    "sigkill_timeout",
    "emulate_tty",
}
_DRY_RUN = re.compile(r"\bdry_run\s*[:=]\s*['\"]?(true|1|yes|on)\b", re.IGNORECASE)


def _is_true(value: Any) -> bool:
    return str(value).lower() in ("true", "1", "yes", "on")


def _asks_for_dry_run(values: Mapping[str, Any]) -> bool:
    """Look wherever a user may have said so, also in what the run does not otherwise use."""
    parameters = values.get("global_params", [])
    pairs = [*values.items(), *(pair for pair in parameters if not isinstance(pair, str))]
    texts = [values.get("set", "")]
    for name in (values.get("params_file", ""), *(p for p in parameters if isinstance(p, str))):
        with suppress(OSError, ValueError):
            lines = Path(name).expanduser().read_text().splitlines()
            texts += [line.partition("#")[0] for line in lines]
    named = (value for name, value in pairs if str(name).rpartition(".")[2] == "dry_run")
    return any(map(_is_true, named)) or any(map(_DRY_RUN.search, texts))


class RunDescription(LaunchDescription):
    """A run. Included in another file, it neither takes that file's arguments nor changes them."""

    def __init__(self, config: str | None, more: Mapping[str, tuple[str, str, str]]) -> None:
        keyed = [*_ARGUMENTS, *((name, *rest) for name, rest in more.items())]
        arguments = [
            ("config", config, "A shipped config's name, or a YAML file"),
            *((name, default, text) for name, _, default, text in keyed),
            *(argument for argument in _OTHER_ARGUMENTS if argument[0] not in more),
        ]
        self._keys = {name: key for name, key, _, _ in keyed}
        self._defaults = {name: default or "" for name, default, _ in arguments}
        self._before_include: dict[str, str] | None = None
        self._dry_run = False
        # launch ends everything over a missing argument, unless its declaration is conditional.
        configured = Condition(predicate=lambda context: "config" in context.launch_configurations)
        declarations = [
            DeclareLaunchArgument(
                name,
                default_value=default,
                description=text,
                condition=configured if default is None else None,
            )
            for name, default, text in arguments
        ]
        super().__init__([*declarations, OpaqueFunction(function=self._start)])
        self._own_entities = list(self.entities)

    def get_launch_arguments_with_include_launch_description_actions(
        self, *arguments: Any, **options: Any
    ) -> Any:
        """An include asks this just before its arguments overwrite its parent's."""
        if context := including_context():
            self._before_include = dict(context.launch_configurations)
        ask = super().get_launch_arguments_with_include_launch_description_actions
        return ask(*arguments, **options)

    def visit(self, context: Any) -> list[Any]:
        entities = super().visit(context)
        path = visited()
        nesting = find_nesting(path, context)
        values = context.launch_configurations
        before = dict(values) if self._before_include is None else self._before_include
        self._before_include = None
        # Only an include's own `dry_run` overrules its parent's.
        self._dry_run = any(map(_asks_for_dry_run, (values, before | {"dry_run": ""})))
        if nesting.alone:
            return entities
        if nesting.passed is not None:
            inherited = {name for name in self._defaults if name in values} - set(nesting.passed)
            # What `ros2 launch --show-args` offers on our behalf is meant for us.
            if offered := inherited & nesting.passed_above:
                inherited -= offered - declared(path, apart_from=RunDescription)
            self._hide(inherited, values)

        def restore(context: Any) -> None:
            for name in self._defaults:
                context.launch_configurations.pop(name, None)
                if name in before:
                    context.launch_configurations[name] = before[name]

        return [*entities, OpaqueFunction(function=restore)]

    def _hide(self, names: set[str], values: dict[str, str]) -> None:
        # A whole system shares its clock, and to overlook a dry run or a simulated plant would
        # move a real machine.
        names = names - {"use_sim_time"}
        if values.get("plant") in ("simulation", "rotorpy"):
            names -= {"plant"}
        if _is_true(values.get("dry_run")):
            names -= {"dry_run"}
        unused = [name for name in sorted(names) if values.pop(name) != self._defaults[name]]
        if unused:
            get_logger("cbmpc_ros").info(
                f"The run does not use the including file's {', '.join(map(repr, unused))}. "
                "To hand one on, pass it as an argument of the include."
            )

    def _start(self, context: Any) -> list[Any]:
        path = visited()[:-1]
        values = context.launch_configurations
        nesting = find_nesting(path, context)
        passed = nesting.passed or []
        # Actions that a user has added may read any argument.
        only_ours = bool(path) and path[-1] is self and self.entities == self._own_entities
        strangers = set(passed) - self._defaults.keys() - _READ_BY_LAUNCH if only_ours else set()
        request = LaunchRequest(
            given={
                name: values[name]
                for name, default in self._defaults.items()
                if values.get(name) and (name in passed or values[name] != default)
            },
            # An argument that is passed empty sets its default aside too.
            defaults={name: text * bool(values.get(name)) for name, text in self._defaults.items()},
            keys=self._keys,
            strangers=sorted(strangers - {"dry_run"}),
            dry_run=self._dry_run,
            inherited=values.get("global_params", []),
            outer_namespace=values.get("ros_namespace") or "",
            alone=nesting.alone,
        )
        try:
            return Run(request, context).actions()
        except CbmpcError as error:
            fail(str(error), nesting.alone)
            return []
