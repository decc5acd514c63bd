"""A node's ROS parameters, declared from the config's schema."""

from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from cbmpc_ros.config.schema import VEHICLES, Config, keys
from cbmpc_ros.episodes.loading import load
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.methods import METHODS
from cbmpc_ros.nodes.launching.orders import RESOLVED
from cbmpc_ros.nodes.launching.ros_parameters import BUILT_IN, as_overrides, ours

_OWN = {
    "config": ("drone", "A shipped config's name, or the path of a YAML file"),
    "overrides": ("{}", "A JSON object of config values by dotted key"),
}

# A parent that forks its nodes puts the setup here, and they need not build it again.
inherited: list[Setup] = []


def load_setup(node: Node) -> Setup:
    """Load the config that the node's parameters name and override, and declare its keys."""
    received = {
        name: parameter.value
        for name, parameter in node.get_parameters_by_prefix("").items()
        if not name.startswith(BUILT_IN)
    }
    if RESOLVED + "config" in received:
        given = {name: received[RESOLVED + name] for name in _OWN}
    else:
        given = {name: value for name, value in received.items() if ours(name)}
    own = {name: str(given.get(name, default)) for name, (default, _) in _OWN.items()}
    setup = inherited[0] if inherited else load(own["config"], as_overrides(given))

    for name in received:
        node.undeclare_parameter(name)
    values = {name: (own[name], text) for name, (_, text) in _OWN.items()} | listed(setup.config)
    # Read-only, because a run's episodes all share one config.
    declared = [
        (name, value, ParameterDescriptor(description=text, read_only=True))
        for name, (value, text) in values.items()
    ]
    node.declare_parameters("", declared, ignore_override=True)
    return setup


def listed(config: Config) -> dict[str, tuple[Any, str]]:
    """Return the value and the description of each scalar key that bears on this run."""
    idle = _idle(config)
    values = {}
    for name, field in keys():
        if name.startswith(idle):
            continue
        value: Any = config
        for part in name.split("."):
            value = getattr(value, part)
        if name == "learning.checks":
            value = config.checks
        if isinstance(value, bool | int | float | str):
            values[name] = value, field.description or ""
    return values


def _idle(config: Config) -> tuple[str, ...]:
    """Return the keys, and the sections with a dot, that have no effect on this run."""
    plant = config.plant
    stack = config.vehicle.stack
    needs = {
        ("vehicle.",): plant in VEHICLES,
        ("vehicle.rotorpy.",): plant == "rotorpy",
        ("vehicle.url", "vehicle.system_id"): stack == "mavlink",
        ("vehicle.axes", "vehicle.linear_twist", "vehicle.angular_twist"): stack == "ros",
        ("vehicle.standby_setpoints",): stack == "ros",
        ("robot.",): plant == "robot",
        ("ros.deadline", "ros.max_misses", "ros.priority"): not config.lockstep,
        ("caution.risk", "caution.max_margin", "caution.reserve"): METHODS[config.method].guards,
        ("learning.probe",): METHODS[config.method].adapts,
    }
    return tuple(name for names, needed in needs.items() if not needed for name in names)
