"""The vehicle's and rotorpy's nodes, over real DDS."""

import json

import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseStamped, QuaternionStamped, Vector3Stamped
from released.endpoints import (
    BEST_EFFORT,
    LATCHED,
    RELIABLE,
    assert_endpoints,
    loop_endpoints,
    qos,
    spin_until_none,
)
from std_msgs.msg import Bool, Float64MultiArray, String

pytestmark = pytest.mark.slow

# A busy machine must not look like a fault.
PATIENT = {"vehicle.odometry_timeout": 10, "ros.node_timeout": 600}
OWN = [
    ("vehicle", "in", "vehicle/reward", "std_msgs/msg/Float64", BEST_EFFORT),
    ("vehicle", "out", "vehicle/status", "diagnostic_msgs/msg/DiagnosticStatus", RELIABLE),
    *loop_endpoints(
        "vehicle", ["directive", "command"], ["presence", "observation", "record", "clearance"]
    ),
]
ROTORPY = [
    ("rotorpy", "out", "rotorpy/pose", "geometry_msgs/msg/PoseStamped", BEST_EFFORT),
    ("rotorpy", "out", "vehicle/reward", "std_msgs/msg/Float64", BEST_EFFORT),
    *loop_endpoints("rotorpy", [], ["presence"]),
]
STATUS = ["advice", "position", "velocity", "yaw", "command", "thrust", "hover_thrust", "battery"]
STATUS += ["odometry_rate", "accuracy", "voltage"]
ROS = [
    ("in", "odometry", "nav_msgs/msg/Odometry"),
    ("in", "enabled", "std_msgs/msg/Bool"),
    ("in", "airborne", "std_msgs/msg/Bool"),
    ("in", "healthy", "std_msgs/msg/Bool"),
    ("in", "battery", "sensor_msgs/msg/BatteryState"),
    ("out", "attitude", "geometry_msgs/msg/QuaternionStamped"),
    ("out", "thrust", "geometry_msgs/msg/Vector3Stamped"),
    ("out", "handover", "std_msgs/msg/String"),
]
MAVROS = [
    ("in", "local_position/odom", "nav_msgs/msg/Odometry"),
    ("in", "state", "mavros_msgs/msg/State"),
    ("in", "battery", "sensor_msgs/msg/BatteryState"),
    ("in", "extended_state", "mavros_msgs/msg/ExtendedState"),
    ("in", "estimator_status", "mavros_msgs/msg/EstimatorStatus"),
    ("in", "global_position/raw/fix", "sensor_msgs/msg/NavSatFix"),
    ("out", "setpoint_raw/local", "mavros_msgs/msg/PositionTarget"),
    ("out", "setpoint_raw/attitude", "mavros_msgs/msg/AttitudeTarget"),
]
MAVROS_SERVICES = {
    "/mavros/set_mode": "mavros_msgs/srv/SetMode",
    "/mavros/set_message_interval": "mavros_msgs/srv/MessageInterval",
    "/mavros/param/get_parameters": "rcl_interfaces/srv/GetParameters",
    "/mavros/setpoint_raw/get_parameters": "rcl_interfaces/srv/GetParameters",
}
PX4 = [
    ("in", "out/vehicle_odometry", "VehicleOdometry"),
    ("in", "out/vehicle_status", "VehicleStatus"),
    ("in", "out/battery_status", "BatteryStatus"),
    ("in", "out/failsafe_flags", "FailsafeFlags"),
    ("in", "out/vehicle_gps_position", "SensorGps"),
    ("in", "out/vehicle_land_detected", "VehicleLandDetected"),
    ("in", "out/estimator_status_flags", "EstimatorStatusFlags"),
    ("out", "in/offboard_control_mode", "OffboardControlMode"),
    ("out", "in/vehicle_attitude_setpoint", "VehicleAttitudeSetpoint"),
    ("out", "in/vehicle_command", "VehicleCommand"),
]


def link(prefix, topics):
    return [
        ("vehicle", way, f"{prefix}/{topic}", kind, BEST_EFFORT if way == "in" else RELIABLE)
        for way, topic, kind in topics
    ]


def test_a_vehicle_on_rotorpy_has_the_released_topics_stages_and_status_keys(processes, probe):
    pytest.importorskip("rotorpy")
    overrides = {**PATIENT, "plant": "rotorpy"}
    vehicle = processes.node("vehicle", "crazyflie", overrides)
    # The node leaves as soon as its last request is obeyed, and a listener that was held up may
    # then hear of its leaving first, and drop the request. So the test is the adapter, which passes
    # the request on to the emulator: the node waits for that.
    processes.node("rotorpy", "crazyflie", overrides, ["-r", "vehicle/handover:=relayed"])
    relay = probe.node.create_publisher(String, "relayed", qos(RELIABLE))
    handovers = []

    def hand_over(request):
        handovers.append(request.data)
        relay.publish(String(data="hold"))

    probe.node.create_subscription(String, "vehicle/handover", hand_over, qos(RELIABLE))
    statuses = probe.collect(DiagnosticStatus, "vehicle/status", qos(RELIABLE))
    poses = probe.collect(PoseStamped, "rotorpy/pose", qos(BEST_EFFORT))
    attitudes = probe.collect(QuaternionStamped, "vehicle/attitude", qos(RELIABLE))
    thrusts = probe.collect(Vector3Stamped, "vehicle/thrust", qos(RELIABLE))
    presence = probe.collect(String, "cbmpc/presence", qos(LATCHED))
    assert_endpoints(probe, [*OWN, *ROTORPY, *link("vehicle", ROS)])
    spin_until_none(
        probe, lambda: {"plant", "rotorpy"} - {json.loads(m.data)["role"] for m in presence}
    )
    probe.spin_until(lambda: statuses and poses and relay.get_subscription_count())
    assert statuses[0].message == "waiting" and poses[0].header.frame_id == "cbmpc_task"

    directives = probe.node.create_publisher(Float64MultiArray, "cbmpc/directive", qos(LATCHED, 1))
    directives.publish(Float64MultiArray(data=[1.0, 7.0, 1.0, 0.0, 0.0]))
    probe.spin_until(lambda: statuses[-1].message in ("transit", "settling"))
    assert "standby" in [status.message for status in statuses]
    spin_until_none(probe, lambda: set(STATUS) - {value.key for value in statuses[-1].values})
    probe.spin_until(lambda: attitudes and attitudes[-1].header in [m.header for m in thrusts])
    assert 0 < thrusts[-1].vector.z <= 1

    healthy = probe.node.create_publisher(Bool, "vehicle/healthy", qos(BEST_EFFORT))
    fault = probe.node.create_timer(0.005, lambda: healthy.publish(Bool(data=False)))
    assert probe.spin_until(lambda: handovers)[0] == "hold"
    fault.cancel()

    # The emulated operator switches again, and then the run ends.
    statuses.clear()
    probe.spin_until(lambda: {"handover", "waiting", "standby"} & {s.message for s in statuses})
    probe.spin_until(lambda: statuses[-1].message in ("transit", "settling"))
    handovers.clear()
    directives.publish(Float64MultiArray(data=[1.0, 7.0, 2.0, 0.0, 3.0]))
    assert probe.spin_until(lambda: handovers)[0] == "hold"
    probe.spin_until(lambda: vehicle.poll() is not None)
    # The guardian would ask for the same mode, had the node left without doing so.
    assert vehicle.returncode == 0 and "TAKE OVER" not in vehicle.output


def test_a_prefix_moves_the_links_topics_and_not_the_vehicles_own(processes, probe):
    overrides = {**PATIENT, "plant": "vehicle", "vehicle.prefix": "uav"}
    processes.node("vehicle", "flight", overrides, ["-r", "__ns:=/lab"])
    assert_endpoints(probe, [*OWN, *link("uav", ROS)], "/lab")


def test_the_mavros_link_has_the_released_topics_and_service_clients(processes, probe):
    pytest.importorskip("mavros_msgs.msg")
    processes.node("vehicle", "flight", {**PATIENT, "plant": "vehicle", "vehicle.stack": "mavros"})
    assert_endpoints(probe, [*OWN, *link("/mavros", MAVROS)])

    def missing():
        clients = probe.node.get_client_names_and_types_by_node("vehicle", "/")
        return MAVROS_SERVICES.items() - {(name, kinds[0]) for name, kinds in clients}

    spin_until_none(probe, missing)


def test_the_px4_link_has_the_released_topics_in_the_installed_versions(processes, probe):
    messages = pytest.importorskip("px4_msgs.msg")
    processes.node("vehicle", "flight", {**PATIENT, "plant": "vehicle", "vehicle.stack": "px4"})
    topics = [
        (way, f"{topic}_v{version}" if version else topic, f"px4_msgs/msg/{kind}")
        for way, topic, kind in PX4
        for version in [getattr(getattr(messages, kind), "MESSAGE_VERSION", 0)]
    ]
    assert_endpoints(probe, [*OWN, *link("/fmu", topics)])
