"""Links over ROS, on the node of a test's probe."""

import numpy as np
from rclpy.qos import qos_profile_sensor_data
from vehicles.rig import constant, steady

from cbmpc_ros import load
from cbmpc_ros.nodes.protocol.node import GraphNode
from cbmpc_ros.plants.vehicle.supervisor import Stage


def member(probe, **vehicle):
    return GraphNode(probe.node, load("flight", {f"vehicle.{k}": v for k, v in vehicle.items()}))


class Bridge:
    """The base of a stack's side of a link, between the emulated autopilot and real topics."""

    def __init__(self, probe, rig):
        self.probe = probe
        self.node = probe.node
        self.autopilot = rig.autopilot
        self.member = GraphNode(probe.node, rig.setup)
        self._publishers = {}

    def send(self, topic, message, delay=0.0):
        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(
                type(message), topic, qos_profile_sensor_data
            )
        self.carry(self._publishers[topic].publish, message, delay)

    def carry(self, deliver, message, delay=0.0):
        self.autopilot.radio.carry(lambda: deliver(message), delay)

    def listen(self, kind, topic, callback):
        return self.node.create_subscription(
            kind, topic, lambda message: self.carry(callback, message), qos_profile_sensor_data
        )

    def receive(self):
        # Within one process DDS delivers at once, and each turn runs one callback.
        for _ in range(8):
            self.probe.executor.spin_once(0)
        if self.member.failure:
            raise self.member.failure

    def close(self):
        pass


def assert_flies_and_hands_over(rig):
    """Reach the start, lean to the north-east and climb, then land for a low battery."""
    rig.policy = constant(-0.1, 0.2, 0.5)
    rig.begin(8)
    assert np.linalg.norm(rig.at_start[:3] - rig.start[:3]) < 0.2
    east, north, up = rig.airframe.state["v"]
    assert east > 1 and 0.4 < north < 1 and up > 0
    rig.policy = steady(rig.model)
    rig.airframe.battery = 0.1
    rig.until(lambda: rig.supervisor.stage is Stage.WAITING, 6)
    assert (rig.traces[0].outcome, rig.autopilot.mode) == ("low battery", "land")


def assert_gives_up_without_gps(rig):
    rig.policy = steady(rig.model)
    rig.begin(3)
    rig.autopilot.estimator.gps = False
    rig.until(lambda: rig.autopilot.mode == "hold", 3)
    assert (rig.traces[0].outcome, len(rig.traces[0].table)) == ("bad estimate", 0)


def assert_measures_a_poor_link_and_brakes_after_a_dropout(rig):
    rig.radio.round_trip, rig.radio.loss = 0.16, 0.1
    rig.policy = constant(0, 0.15, 0)
    rig.begin(12)
    gauge = rig.link.gauge
    assert 0.19 < gauge.round_trip < 0.26 and 0.02 < gauge.loss < 0.25
    rig.radio.drop_out(0.5)
    rig.until(lambda: rig.autopilot.mode == "hold", 6)
    assert rig.traces[0].outcome == "link lost" and np.abs(rig.path).max() < 3.2
    assert np.linalg.norm(rig.airframe.state["v"]) < 0.3


def assert_minds_a_new_origin(rig):
    rig.policy = steady(rig.model)
    rig.begin(3)
    rig.estimator.move_origin(np.array([0, 1.0, 0]))
    rig.until(lambda: rig.supervisor.stage is Stage.WAITING, 4)
    rig.prepare()
    rig.wait(2)
    assert rig.traces[0].outcome in ("frame moved", "position jump")
    assert "confirm_frame" in rig.supervisor.advice


def assert_names_the_autopilots_geofence(rig):
    rig.policy = steady(rig.model)
    rig.begin(3)
    rig.autopilot.ceiling = 1.0
    rig.until(lambda: rig.traces, 2)
    rig.autopilot.ceiling = np.inf
    rig.prepare()
    rig.wait(2.5)
    assert (rig.traces[0].outcome, rig.supervisor.stage) == ("autopilot geofence", Stage.WAITING)
