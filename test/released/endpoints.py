"""Checks on a live graph's publishers and subscriptions."""

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

LATCHED = ReliabilityPolicy.RELIABLE, DurabilityPolicy.TRANSIENT_LOCAL
RELIABLE = ReliabilityPolicy.RELIABLE, DurabilityPolicy.VOLATILE
BEST_EFFORT = ReliabilityPolicy.BEST_EFFORT, DurabilityPolicy.VOLATILE


def qos(policies, depth=1000):
    return QoSProfile(depth=depth, reliability=policies[0], durability=policies[1])


def spin_until_none(probe, missing):
    """Wait until a list of what is missing is empty, and fail with that list."""
    try:
        probe.spin_until(lambda: not missing())
    except AssertionError:
        assert not missing(), f"released, and now gone: {missing()}"


def assert_endpoints(probe, released, namespace="/"):
    """Each is (node, "in" or "out", topic, type, QoS policies), as DDS's discovery reports it."""
    look = {
        "in": probe.node.get_subscriptions_info_by_topic,
        "out": probe.node.get_publishers_info_by_topic,
    }

    def exists(node, way, topic, kind, policies):
        name = topic if topic.startswith("/") else f"{namespace.rstrip('/')}/{topic}"
        return any(
            (end.node_namespace, end.node_name, end.topic_type) == (namespace, node, kind)
            and (end.qos_profile.reliability, end.qos_profile.durability) == policies
            for end in look[way](name)
        )

    spin_until_none(probe, lambda: [endpoint for endpoint in released if not exists(*endpoint)])


def loop_endpoints(node, subscribes, publishes):
    return [
        (node, way, f"cbmpc/{topic}", f"std_msgs/msg/{kind}", LATCHED)
        for way, topics in (("in", subscribes), ("out", publishes))
        for topic in topics
        for kind in ["String" if topic == "presence" else "Float64MultiArray"]
    ]
