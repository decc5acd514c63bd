"""A node's ROS parameters, declared from the config's schema."""

import json
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from cbmpc_ros.episodes.setup import Setup, load
from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.config import keys

_OWN = {
    "config": ("drone", "A shipped config's name, or the path of a YAML file"),
    "overrides": ("{}", "A JSON object of config values by dotted key"),
}
# Shipped with every node, by rclpy.
_BUILT_IN = ("use_sim_time", "start_type_description_service", "qos_overrides.")
_OPEN_SECTIONS = ("settings.", "prior.", "truth.", "signals.")

# A parent that forks its nodes puts the setup here, and they need not build it again.
inherited: list[Setup] = []


def load_setup(node: Node) -> Setup:
    """Load the config that the node's parameters name and override, and declare its keys."""
    given = {
        name: parameter.value
        for name, parameter in node.get_parameters_by_prefix("").items()
        if not name.startswith(_BUILT_IN)
    }
    own = {name: str(given.pop(name, default)) for name, (default, _) in _OWN.items()}
    schema = dict(keys())
    for name in given:
        if name not in schema and not name.startswith(_OPEN_SECTIONS):
            raise InputError(f"Unknown parameter '{name}'. {nearest(name, [*_OWN, *schema])}")
    try:
        overrides = {**json.loads(own["overrides"]), **given}
    except (ValueError, TypeError):
        raise InputError(
            "The parameter 'overrides' must be a JSON object, such as {\"seed\": 1}."
        ) from None
    setup = inherited[0] if inherited else load(own["config"], overrides)

    values: dict[str, tuple[Any, str]] = {
        name: (own[name], text) for name, (_, text) in _OWN.items()
    }
    for name, field in schema.items():
        value: Any = setup.config
        for part in name.split("."):
            value = getattr(value, part)
        if isinstance(value, bool | int | float | str):
            values[name] = value, field.description or ""
    for name in values.keys() & node.get_parameters_by_prefix("").keys():
        node.undeclare_parameter(name)
    # Read-only, because a run's episodes all share one config.
    declared = [
        (name, value, ParameterDescriptor(description=text, read_only=True))
        for name, (value, text) in values.items()
    ]
    node.declare_parameters("", declared, ignore_override=True)
    return setup
