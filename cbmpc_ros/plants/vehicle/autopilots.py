"""How the autopilots differ: their modes, their parameters and what thrust means to them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from cbmpc_ros.errors import InputError

_QUADROTOR = 2
_HEXAROTOR = 13
_OCTOROTOR = 14
_TRICOPTER = 15
_DODECAROTOR = 29
_DECAROTOR = 35


class Mode(NamedTuple):
    """A flight mode by MAVROS's name, and by the numbers of MAV_CMD_DO_SET_MODE."""

    name: str
    main: int
    sub: int = 0


@dataclass(frozen=True)
class Autopilot:
    """`boosts`: it raises the thrust for tilt. `needs_stream`: setpoints come before the switch.

    `switch` is the parameter, the bit of it that must be set, and what happens otherwise.
    """

    name: str
    engage: str
    boosts: bool = False
    needs_stream: bool = True
    obeying: tuple[Mode, ...] = ()
    handovers: Mapping[str, Mode] = field(default_factory=dict)
    # The modes in which it is on its way home, or down.
    leaving: tuple[Mode, ...] = ()
    hover_parameter: str = ""
    switch: tuple[str, int, str] = ("", 0, "")
    # The MAV_TYPE numbers of the multirotors for which it obeys a MAVLink attitude setpoint.
    airframes: tuple[int, ...] = ()
    # The accuracy of its height (m) if that is a barometer's, and else None for the receiver's.
    barometer: float | None = None
    # That of the sphere on which it turns degrees into metres.
    earth_radius: float = 6_371_000.0

    @property
    def parameters(self) -> tuple[str, str]:
        return self.hover_parameter, self.switch[0]

    @property
    def modes(self) -> tuple[Mode, ...]:
        """All that matter here. In any other, a person is flying or has sent it somewhere."""
        return *self.obeying, *self.handovers.values(), *self.leaving

    def check_airframe(self, kind: int) -> None:
        if kind in self.airframes:
            return
        if kind in ARDUCOPTER.airframes:
            raise InputError(
                f"{self.name} sets no thrust from MAVLink for MAV_TYPE {kind}, so the vehicle "
                f"would fall. Set its MAV_TYPE to {_OCTOROTOR}, or use `vehicle.stack: px4`."
            )
        raise InputError(
            f"{self.name} says that the vehicle is not a multirotor (MAV_TYPE {kind}). Check "
            "`vehicle.system_id`, and the autopilot's airframe."
        )

    def check(self, values: Mapping[str, float]) -> float | None:
        """Refuse parameters under which setpoints are misread. Return a usable hover thrust."""
        name, bit, otherwise = self.switch
        value = int(values[name]) if abs(values[name]) < 2**31 else 0
        if not value & bit:
            raise InputError(
                f"{self.name}'s parameter {name} is {value}, so {otherwise}. "
                f"Set it to {value | bit} on the autopilot."
            )
        hover = values[self.hover_parameter]
        return hover if 0.05 <= hover <= 0.9 else None


PX4 = Autopilot(
    "PX4",
    "switch to OFFBOARD",
    obeying=(Mode("OFFBOARD", 6),),
    handovers={"hold": Mode("AUTO.LOITER", 4, 3), "land": Mode("AUTO.LAND", 4, 6)},
    leaving=(Mode("AUTO.RTL", 4, 5), Mode("AUTO.LAND", 4, 6), Mode("AUTO.PRECLAND", 4, 9)),
    hover_parameter="MPC_THR_HOVER",
    switch=("MAV_FWDEXTSP", 1, "it would drop every setpoint"),
    airframes=(_QUADROTOR, _HEXAROTOR, _OCTOROTOR, _TRICOPTER),
)
ARDUCOPTER = Autopilot(
    "ArduCopter",
    "switch to GUIDED",
    boosts=True,
    needs_stream=False,
    obeying=(Mode("GUIDED", 4), Mode("GUIDED_NOGPS", 20)),
    # Not LOITER, which climbs or sinks with wherever the pilot's throttle stick was left.
    handovers={"hold": Mode("BRAKE", 17), "land": Mode("LAND", 9)},
    leaving=(Mode("RTL", 6), Mode("LAND", 9), Mode("SMART_RTL", 21), Mode("AUTO_RTL", 27)),
    hover_parameter="MOT_THST_HOVER",
    switch=("GUID_OPTIONS", 8, "it would read thrust as a climb rate"),
    airframes=(*PX4.airframes, _DODECAROTOR, _DECAROTOR),
    barometer=0.2,
    earth_radius=6_378_100.0,
)
UNKNOWN = Autopilot("The autopilot", "hand over control")
BY_NAME = {autopilot.name: autopilot for autopilot in (PX4, ARDUCOPTER)}
