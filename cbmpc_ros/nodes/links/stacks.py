"""The link over ROS that a config names."""

from importlib import import_module

from cbmpc_ros.nodes.links.base import Owner, TopicLink

_LINKS = {"ros": "RosLink", "mavros": "MavrosLink", "px4": "Px4Link"}


def topic_link(owner: Owner) -> TopicLink:
    stack = owner.config.vehicle.stack
    link: TopicLink = getattr(import_module(f"cbmpc_ros.nodes.links.{stack}"), _LINKS[stack])(owner)
    return link
