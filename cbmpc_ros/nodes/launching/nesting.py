"""Where a launch description stands among the files that include it.

launch keeps no record of this: `ros2 launch` itself includes the file that it is given, and an
include's arguments land among its parent's. But it visits entities recursively, so the call stack
holds the path from the root.
"""

import inspect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import FrameType
from typing import Any

from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription
from launch.utilities import (
    normalize_to_list_of_substitutions,
    perform_substitutions,
    visit_all_entities_and_collect_futures,
)


@dataclass(frozen=True)
class Nesting:
    """`passed` names the arguments of the include that holds the description, if one does.

    `passed_above` names those of the includes further out, the command line among them.
    """

    alone: bool
    passed: list[str] | None
    passed_above: set[str]


def visited() -> list[Any]:
    """Return the entities that launch is in the middle of visiting, from the outermost."""
    code = visit_all_entities_and_collect_futures.__code__
    return [frame.f_locals["entity"] for frame in _frames() if frame.f_code is code][::-1]


def including_context() -> Any:
    """Return the launch context, if an include is executing and has yet to set its arguments."""
    for frame in _frames():
        if frame.f_code is IncludeLaunchDescription.execute.__code__:
            return frame.f_locals["context"]
    return None


def find_nesting(path: Sequence[Any], context: Any) -> Nesting:
    """Describe the place of the last entity of a path from `visited`."""
    includes = [entity for entity in path if isinstance(entity, IncludeLaunchDescription)]
    names = [
        [
            perform_substitutions(context, normalize_to_list_of_substitutions(name))
            for name, _ in include.launch_arguments
        ]
        for include in includes
    ]
    held = bool(includes) and path[-2] is includes[-1]
    root: Any = getattr(context.get_locals_as_dict().get("event"), "launch_description", None)
    wrapped = held and len(path) > 2 and path[-3] is root and len(root.entities) == 1
    passed = names.pop() if held else None
    return Nesting(
        alone=wrapped or (bool(path) and path[-1] is root),
        passed=passed,
        passed_above={name for outer in names for name in outer},
    )


def declared(entities: Sequence[Any], apart_from: type) -> set[str]:
    """Name the arguments that are declared among or below entities, as far as launch can tell."""
    names = set()
    for entity in entities:
        if isinstance(entity, DeclareLaunchArgument):
            names.add(entity.name)
        elif not isinstance(entity, apart_from):
            names |= declared(entity.describe_sub_entities(), apart_from)
            for _, below in entity.describe_conditional_sub_entities():
                names |= declared(list(below), apart_from)
    return names


def _frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    frame = frame.f_back if frame else None
    while frame:
        yield frame
        frame = frame.f_back
