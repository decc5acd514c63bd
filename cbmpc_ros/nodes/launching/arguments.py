"""A launch's config and overrides, from its arguments and the ROS parameters around it.

Each of these overrides the one before: the arguments' defaults, an including file's parameters,
`params_file`, `set`, and the other arguments.
"""

import logging
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from cbmpc_ros.config.document import parse_assignments, parse_value, read_document
from cbmpc_ros.config.schema import Config, keys
from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.nodes.launching.orders import MANAGER, LaunchRequest
from cbmpc_ros.nodes.launching.places import isolation_hides, within
from cbmpc_ros.nodes.launching.ros_parameters import (
    OWN,
    as_overrides,
    misspelt,
    ours,
    read_parameters,
)
from cbmpc_ros.tasks.registry import find_config

_TEXT = ("out", "namespace", "prior_file", "start_from")
_SWITCHES = {"true": True, "1": True, "false": False, "0": False}
_NODES = (MANAGER, "controller", "estimator", "plant", "vehicle", "rotorpy", "robot", "visualiser")

_log = logging.getLogger(__name__)


def resolve(request: LaunchRequest) -> tuple[str, dict[str, Any]]:
    _name_strangers(request)
    defaults = _by_key(request, request.defaults)
    assignments = _text(request, "set").split(";")
    stated = parse_assignments(filter(str.strip, assignments)) | _by_key(request, request.given)
    config = request.given.get("config") or request.defaults["config"]
    namespace = within(request.outer_namespace, _namespace(config, defaults | stated))
    nodes = [within(namespace, name) for name in _NODES]
    inherited = _inherited(request, nodes)
    filed = _filed(request, nodes)
    config = request.given.get("config") or str(filed.get("config", config))
    if not config:
        raise InputError("The argument 'config' is missing. Add `config:=FILE`.")
    overrides = defaults | inherited | as_overrides(filed) | stated
    if not request.alone and isolation_hides() and "ros.network" not in overrides:
        _log.warning(
            "On Humble the including file's nodes cannot hear an isolated run, so it is open to "
            "the network as they are. Export ROS_LOCALHOST_ONLY=1 to keep all on this machine."
        )
        overrides["ros.network"] = True
    return config, overrides


def switch(request: LaunchRequest, name: str, unset: str = "") -> bool | None:
    text = _text(request, name)
    if text.lower() not in ("", unset, *_SWITCHES):
        choices = f"true, false or {unset}" if unset else "true or false"
        raise InputError(f"The argument '{name}' is '{text}'. Choose {choices}.")
    return _SWITCHES.get(text.lower())


def params_file(request: LaunchRequest) -> str:
    text = _text(request, "params_file")
    return text and str(Path(text).expanduser().absolute())


def _text(request: LaunchRequest, name: str) -> str:
    """Return an argument, unless a user's launch file has made it stand for a config key."""
    return "" if name in request.keys else request.given.get(name, "")


def _by_key(request: LaunchRequest, texts: dict[str, str]) -> dict[str, Any]:
    return {
        key: texts[name] if name in _TEXT else parse_value(texts[name], name)
        for name, key in request.keys.items()
        if texts.get(name)
    }


def _name_strangers(request: LaunchRequest) -> None:
    """Refuse an argument that was surely meant for us. Some files pass theirs to every include."""
    valid = list(request.defaults)
    for name in request.strangers:
        if name in dict(keys()) or name.partition(".")[0] in Config.model_fields:
            raise InputError(f"'{name}' is no launch argument. Write `set:=\"{name}=VALUE\"`.")
        if misspelt(name, valid):
            raise InputError(f"Unknown launch argument '{name}'. {nearest(name, valid)}")
        _log.warning("The launch argument '%s' is not used. %s", name, nearest(name, valid))


def _namespace(config: str, overrides: dict[str, Any]) -> str:
    """Return the namespace by which the sections of parameter files are chosen."""
    ros = read_document(find_config(config)).data.get("ros") if config else None
    written = ros.get("namespace") if isinstance(ros, dict) else None
    return str(overrides.get("ros.namespace", written) or "")


def _filed(request: LaunchRequest, nodes: list[str]) -> dict[str, Any]:
    if not (path := params_file(request)):
        return {}
    found = list(read_parameters(Path(path), nodes))
    if not found:
        _log.warning("%s has nothing for nodes such as %s. `/**:` selects all.", path, nodes[0])
    return {name: value for name, value, where in found if ours(name, where)}


def _inherited(request: LaunchRequest, nodes: list[str]) -> dict[str, Any]:
    """Return the config values among the parameters that an including file gives all its nodes."""
    found: dict[str, Any] = {}
    for source in request.inherited:
        if isinstance(source, str):
            try:
                found |= {name: value for name, value, _ in read_parameters(Path(source), nodes)}
            except InputError as error:
                _log.warning("The run takes no config values from this file. %s", error)
        else:
            found[source[0]] = source[1]
    values = {}
    for name, value in found.items():
        if not ours(name, sure=False):
            continue
        if "." in name or _fits(name, value):
            values[name] = value
        else:
            _log.warning("The including file's parameter '%s' is not used by the run.", name)
    return values


def _fits(name: str, value: Any) -> bool:
    """Whether a parameter with a common name, such as `method`, can be meant as our key."""
    if name in (*OWN, "task"):
        return False
    try:
        Config.model_validate({"task": "", name: value})
    except ValidationError as error:
        return all(problem["loc"][:1] != (name,) for problem in error.errors())
    return True
