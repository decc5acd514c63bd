"""What the operator is told of a vehicle."""

import math

from cbmpc_ros.plants.status import OperatorStatus, sentence
from cbmpc_ros.plants.vehicle.faults import place
from cbmpc_ros.plants.vehicle.link import Link
from cbmpc_ros.plants.vehicle.supervisor import FlightSupervisor, Stage


def flight_status(supervisor: FlightSupervisor, link: Link, dry_run: bool) -> OperatorStatus:
    stage = supervisor.stage
    facts = _facts(supervisor, link)
    if stage is Stage.WAITING:
        line = sentence(f"Not ready: {supervisor.advice}")
    elif stage is Stage.STANDBY:
        assumptions = supervisor.watchdog.battery.assumption + link.gauge.assumption
        line = f"Ready: {supervisor.advice}.{assumptions}"
    elif dry_run:
        line = "Dry run: " + "; ".join(f"{key} {value}" for key, value in facts.items() if value)
    else:
        line = ""
    return OperatorStatus(stage.value, stage is Stage.WAITING, facts, line)


def _facts(supervisor: FlightSupervisor, link: Link) -> dict[str, str]:
    odometry = supervisor.odometry
    accuracy = supervisor.watchdog.estimate.accuracy
    facts = {"advice": supervisor.advice}
    if odometry:
        roll, pitch, _, thrust = supervisor.steering.setpoint
        facts |= {
            "position": place(odometry.position),
            "velocity": place(odometry.velocity),
            "yaw": f"{math.degrees(odometry.yaw):.0f}",
            "command": f"roll {math.degrees(roll):.1f}, pitch {math.degrees(pitch):.1f}",
            "thrust": f"{thrust:.3f}",
            "odometry_rate": _known(supervisor.watchdog.rate, ".0f"),
            "accuracy": f"{accuracy.horizontal:.2f} across, {accuracy.vertical:.2f} up",
        }
    if link.gauge.is_known:
        facts |= {"round_trip": f"{link.gauge.round_trip:.3f}", "loss": f"{link.gauge.loss:.2f}"}
    if link.datum:
        facts["autopilot_origin"] = str(link.datum)
    return facts | {
        "hover_thrust": f"{supervisor.thrust.hover:.3f}",
        "battery": _known(link.battery, ".2f"),
        "voltage": _known(link.voltage, ".1f"),
        "min_voltage": _known(supervisor.watchdog.battery.least, ".1f"),
    }


def _known(value: float, form: str) -> str:
    return "unknown" if math.isnan(value) else format(value, form)
