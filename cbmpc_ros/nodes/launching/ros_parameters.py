"""Tells a run's config keys from the other ROS parameters that reach its nodes."""

import json
import logging
import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args, get_origin

from cbmpc_ros.config.document import Key, read_document
from cbmpc_ros.config.schema import keys
from cbmpc_ros.errors import InputError, nearest

OWN = ("config", "overrides")
# Shipped with every node, by rclpy.
BUILT_IN = ("use_sim_time", "start_type_description_service", "qos_overrides.")
# A robot's other nodes may well have a `vehicle.mass` or a `robot.name`, but seldom these.
_PRIVATE_SECTIONS = ("caution.", "learning.", "ros.")
# difflib's likeness: one slip in a word of six letters, and two in a word of eight.
_MISSPELT = 0.85
_SIMILAR = 0.75
# A shorter key is one slip away from ordinary words, as `seed` is from `speed`.
_DISTINCT_LENGTH = 6
_SECTION = "ros__parameters"

_log = logging.getLogger(__name__)


def misspelt(name: str, valid: list[str]) -> bool:
    return bool(get_close_matches(name.lower(), valid, 1, _MISSPELT))


def ours(name: str, where: str = "", sure: bool = True) -> bool:
    """Whether a parameter is a run's own. One that seems misspelt is refused, or warned of.

    Unless we are `sure` that it was meant for a run, only a dotted near miss is refused.
    """
    if name.startswith(BUILT_IN):
        return False
    valid = [*OWN, *dict(keys())]
    if name in valid or name.startswith(tuple(f"{key}." for key in _containers())):
        return True
    distinct = [key for key in valid if len(key) >= _DISTINCT_LENGTH]
    # A `dry_run` that lacks its section, passed over, would let a real machine move.
    meant = misspelt(name, distinct) or name == "dry_run"
    private = name.startswith(_PRIVATE_SECTIONS)
    if (private and sure) or (meant and (sure or "." in name)):
        raise InputError(f"{where}Unknown parameter '{name}'. {nearest(name, valid)}")
    if name == "dry_run":
        return False
    if meant or private or get_close_matches(name, valid, 1, _SIMILAR):
        _log.warning("%sThe parameter '%s' is not used. %s", where, name, nearest(name, valid))
    return False


def as_overrides(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the config values among a run's own parameters, by dotted key."""
    try:
        values = {**json.loads(str(given.get("overrides", "{}")))}
    except (ValueError, TypeError):
        raise InputError(
            "The parameter 'overrides' must be a JSON object, such as {\"seed\": 1}."
        ) from None
    return values | {name: value for name, value in given.items() if name not in OWN}


def read_parameters(path: Path, nodes: list[str]) -> Iterator[tuple[str, Any, str]]:
    """Yield the name, value and place of each parameter that a ROS file has for these nodes."""
    document = read_document(path)
    for key, value in _leaves(document.data):
        where = f"{document.place(key)}: "
        parts = list(map(str, key))
        if _SECTION not in parts[1:-1]:
            raise InputError(
                f"{where}'{'.'.join(parts)}' is not under a node's `{_SECTION}`. Begin the file "
                f"with `/**:` and `  {_SECTION}:`, or give a task's config as `config:=`."
            )
        split = parts.index(_SECTION)
        name = ".".join(parts[split + 1 :])
        pattern = _pattern("/".join(parts[:split]))
        kinds = {type(item) for item in value} if isinstance(value, list) else set()
        if len(kinds) > 1 or kinds & {list, dict}:
            raise InputError(
                f"{where}ROS cannot read '{name}', since its lists are flat and of one type. "
                "Write 1.0 for 1 among decimals, or put the value in the task's config."
            )
        if any(pattern.fullmatch(node) for node in nodes):
            yield name, value, where


def _containers() -> list[str]:
    """Return the keys that hold further keys, such as `settings` and `robot.reward`."""

    def nests(kind: Any) -> bool:
        return get_origin(kind) is dict or hasattr(kind, "model_fields")

    return [
        name
        for name, field in keys()
        if any(map(nests, [field.annotation, *get_args(field.annotation)]))
    ]


def _leaves(values: Mapping[str, Any], above: Key = ()) -> Iterator[tuple[Key, Any]]:
    for name, value in values.items():
        if isinstance(value, dict):
            yield from _leaves(value, (*above, name))
        else:
            yield (*above, name), value


def _pattern(selector: str) -> re.Pattern[str]:
    """In a parameter file, `*` stands for one part of a node's name, and `**` for any number."""
    wild = {"*": r"/\w+", "**": r"(/\w+)*"}
    parts = filter(None, selector.split("/"))
    return re.compile("".join(wild.get(part, f"/{re.escape(part)}") for part in parts))
