"""The config keys of a vehicle."""

from operator import le
from typing import Literal

from pydantic import Field, NonNegativeFloat, field_validator

from cbmpc_ros.config.section import Section

Handover = Literal["hold", "land"]


class Rotorpy(Section):
    """The keys under `vehicle.rotorpy`: the simulated vehicle. Each field describes itself."""

    airframe: Literal["hummingbird", "crazyflie"] = Field(
        "hummingbird", description="rotorpy's parameter set"
    )
    autopilot: Literal["px4", "arducopter"] = Field(
        "px4", description="Whose rules the emulator follows with `stack: mavlink`"
    )
    yaw_degrees: float = Field(120.0, description="The heading, anticlockwise from east")
    delay: float = Field(
        0.04, ge=0, le=0.5, description="Seconds of delay, half in sensing and half in commands"
    )
    loss: float = Field(0.0, ge=0, lt=1, description="The share of messages lost, each way")
    noise: float = Field(1.0, ge=0, le=100, description="A factor on the sensors' noise")
    wind: list[tuple[float, float, float]] = Field(
        [(0.0, 0.0, 0.0), (1.5, 1.0, -0.5), (3.0, 2.0, 1.0)],
        min_length=1,
        description="Rows of height (m), wind to the east and to the north (m/s), interpolated",
    )


class Vehicle(Section):
    """The keys under `vehicle`: the link and the flight's limits. Each field describes itself."""

    stack: Literal["mavlink", "mavros", "px4", "ros"] = Field(
        "ros", description="The link to the autopilot"
    )
    dry_run: bool = Field(
        False, description="Compute everything, but send no setpoint and no mode change"
    )
    url: str = Field(
        "udpin:127.0.0.1:14540",
        description="`mavlink`: udpin:HOST:PORT, udpout:HOST:PORT, tcp:HOST:PORT or /dev/NAME,BAUD",
    )
    system_id: int = Field(1, ge=1, le=255, description="`mavlink`: the autopilot's system id")
    prefix: str | None = Field(
        None,
        pattern=r"^/?[A-Za-z]\w*(/[A-Za-z]\w*)*$",
        description="Start of the stack's topic names; by default /mavros, /fmu or vehicle",
    )
    axes: Literal["enu", "ned"] = Field(
        "enu", description="`ros`: `enu` with a forward-left-up body, `ned` with forward-right-down"
    )
    linear_twist: Literal["body", "world"] = Field(
        "body", description="`ros`: the frame of the odometry's velocity"
    )
    angular_twist: Literal["body", "world", "euler"] = Field(
        "body", description="`ros`: the frame of the odometry's rates, or `euler` for Euler rates"
    )
    origin: tuple[float, float, float] = Field(
        (0.0, 0.0, 0.0), description="The task's origin in the stack's frame: east, north, up (m)"
    )
    earth_origin: tuple[float, ...] | None = Field(
        None,
        description="Latitude and longitude (degrees), and optionally altitude (m), from which "
        "`origin` is measured in place of the stack's own origin",
    )
    round_trip: float | None = Field(
        None, ge=0, le=10, description="Seconds to the autopilot and back; by default as measured"
    )
    hover_thrust: float | None = Field(
        None,
        ge=0.05,
        le=0.9,
        description="First guess of the thrust that hovers; by default the autopilot's, or 0.5",
    )
    setpoint_rate: float = Field(50.0, ge=10, le=200, description="Setpoints a second")
    transit_speed: float = Field(
        1.2, gt=0, le=10, description="Speed on the way to the start (m/s)"
    )
    start_tolerance: float = Field(
        0.2, gt=0, description="Distance (m) and speed (m/s) from the start, beyond the accuracy"
    )
    fence_margin: float = Field(
        0.3, gt=0, description="How far the hard geofence lies outside the flight box (m)"
    )
    odometry_timeout: float = Field(
        0.3,
        gt=0,
        le=10,
        description="Seconds without odometry that are ridden out; a round trip may be 0.1 more",
    )
    max_jump: float = Field(
        0.3, gt=0, description="A step in position that aborts the flight, beyond the motion (m)"
    )
    min_battery: float = Field(
        0.25, ge=0, lt=1, description="The charge, from 0 to 1, below which the vehicle lands"
    )
    min_voltage: float | None = Field(
        None, ge=0, description="The volts below which it lands; by default 3.45 a cell. 0 is off"
    )
    use_gps: bool = Field(
        True, description="False if the estimate does not rest on GPS, so that the fix is ignored"
    )
    accuracy: tuple[NonNegativeFloat, NonNegativeFloat] | None = Field(
        None,
        description="The estimate's horizontal and vertical std (m); by default as reported",
    )
    accuracy_margin: float = Field(
        3.0, ge=0, le=10, description="How many of those the flight keeps from the box's faces"
    )
    max_missed: float = Field(
        0.2, ge=0, le=1, description="The share of an episode's deadlines whose miss aborts it"
    )
    standby_setpoints: bool = Field(
        True, description="`ros`: send setpoints before the switch, for a stack that wants them"
    )
    handover: Handover = Field(
        "hold", description="What the autopilot is asked to do after an abort and at the end"
    )
    reward_timeout: float = Field(
        1.0, gt=0, le=60, description="Seconds to wait at an episode's end for the sensor's reward"
    )
    rotorpy: Rotorpy = Rotorpy.model_validate({})

    @field_validator("earth_origin")
    @classmethod
    def _on_earth(cls, place: tuple[float, ...] | None) -> tuple[float, ...] | None:
        # East and north mean nothing at a pole, and no vehicle starts above the highest mountain.
        most = 89, 180, 9000
        if place is None or (len(place) in (2, 3) and all(map(le, map(abs, place), most))):
            return place
        raise ValueError(
            "it should be a latitude and a longitude in degrees, like [47.3977, 8.5456], with an "
            "altitude in metres as the third if you like"
        )

    @field_validator("url")
    @classmethod
    def _only_a_connection(cls, url: str) -> str:
        # pymavlink would also take a file's path, and replay or even execute the file.
        kind, *address = url.split(":")
        if kind in ("udpin", "udpout", "tcp") and len(address) == 2:
            if address[0] and address[1].isdecimal() and 0 < int(address[1]) < 65536:
                return url
        elif url.startswith("/dev/") and ".." not in url and not address:
            device, _, baud = url.partition(",")
            if baud.isdecimal() and not device.startswith("/dev/shm"):
                return url
        raise ValueError(
            "it should be like udpin:127.0.0.1:14540, udpout:127.0.0.1:14580, "
            "tcp:127.0.0.1:5762 or /dev/ttyACM0,921600"
        )
