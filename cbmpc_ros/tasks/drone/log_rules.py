"""A multirotor's log, turned into the drone's states and inputs: ENU, at zero yaw."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.tasks.drone.hover import GRAVITY, INPUTS, STATES
from cbmpc_ros.tasks.drone.log_attitude import (
    SPIN,
    Attitude,
    Channels,
    Options,
    dead_gyro,
    stacked,
    tilt_rates,
    to_enu,
)
from cbmpc_ros.tasks.log_rules import Converted, LogRules
from cbmpc_ros.tasks.series import Series

POSITION = ("px", "py", "pz")
VELOCITY = ("vx", "vy", "vz")
EULER = ("roll", "pitch", "yaw")
QUATERNION = ("qx", "qy", "qz", "qw")
_PRESETS = "nanobench", "px4", "px4-tlog", "ardupilot", "ardupilot-piloted", "ardupilot-tlog"


def _commanded(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"{name}_command" for name in names)


class DroneRules(LogRules):
    options = Options
    groups: ClassVar[list[tuple[str, ...]]] = [
        *((angle, f"{angle}_command") for angle in EULER[:2]),
        *(("roll", "roll_rate", "wx"), ("pitch", "pitch_rate", "wy")),
        ("roll", "roll_rate", "wx", "roll_command"),
        ("pitch", "pitch_rate", "wy", "pitch_command"),
        *zip(POSITION, VELOCITY, strict=True),
        *(EULER, _commanded(EULER), (*SPIN, "roll_rate", "pitch_rate")),
        (*EULER, *_commanded(EULER)),
        (*EULER, *_commanded(EULER), *SPIN, "roll_rate", "pitch_rate"),
    ]
    not_angles = (
        *POSITION,
        *VELOCITY,
        *QUATERNION,
        *_commanded(QUATERNION),
        "thrust",
        INPUTS[2],
        "command_smoothing",
        "landed",
    )
    steady = ("landed", "yaw", "wz", "yaw_command", "command_smoothing")
    plane = ("px", "py")
    presets: ClassVar[Mapping[str, Path]] = {
        name: Path(__file__).with_name("columns") / f"{name}.yaml" for name in _PRESETS
    }
    ulog_preset = "px4"
    usual_presets: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "dataflash": ("ardupilot", "ardupilot-piloted"),
        "ardupilot-tlog": ("ardupilot-tlog",),
        "px4-tlog": ("px4-tlog",),
    }
    in_si = (*STATES, *INPUTS, "yaw", "yaw_command", *SPIN, "command_smoothing")
    checks = "rough"
    advice_if_empty = (
        " Height is `pz`, upwards: check `frame` and `min_height` under the column map's `options`."
    )

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.measured = [*STATES, "yaw", *QUATERNION, *SPIN, "landed", "command_smoothing"]
        self.commands = [*INPUTS, "yaw_command", *_commanded(QUATERNION), "thrust"]
        self.ahead = max(1, round(0.5 / model.dt))

    def convert(self, signals: Channels, options: Options) -> Converted:
        attitude = Attitude.of(signals, QUATERNION, EULER, None, options)
        if attitude is None or not all(name in signals for name in POSITION):
            raise InputError(
                "a flight log needs px, py and pz, and either roll and pitch or qx, qy, qz and qw. "
                "Name their columns in the column map."
            )
        result = Converted({name: signals[name] for name in ("reward",) if name in signals})
        found = result.signals
        clock = signals["px"]
        position = to_enu(stacked(signals, POSITION, clock.times), options)
        if "landed" in signals:
            position[:, 2] -= _ground_level(clock.like(position[:, 2]), signals["landed"])
            result.conditions["landed"] = signals["landed"].like(0.5 - signals["landed"].values)
        found |= dict(zip(POSITION, map(clock.like, position.T), strict=True))
        airborne = clock.like(position[:, 2] - options.min_height)
        result.conditions[f"on the ground or below {options.min_height:g} m"] = airborne

        if all(name in signals for name in VELOCITY):
            clock = signals["vx"]
            velocity = stacked(signals, VELOCITY, clock.times)
            velocity = attitude.to_world(velocity, clock.times, options.velocity)
            found |= dict(zip(VELOCITY, map(clock.like, velocity.T), strict=True))
        else:
            found |= {v: found[p].rate() for p, v in zip(POSITION, VELOCITY, strict=True)}
            result.notes.append("the velocity is the position's derivative")

        found["roll"], found["pitch"] = attitude.tilt()
        rates = tilt_rates(signals, attitude, options)
        if rates and (dead := dead_gyro(signals, attitude)):
            result.warnings["stuck"] = (
                f"'{dead}' keeps one value while the vehicle turns about that axis, so the "
                "attitude's derivative is used in its place. Check the gyro or the logger."
            )
            rates = None
        if rates is None:
            rates = found["roll"].rate(), found["pitch"].rate()
            result.notes.append("the rates are the attitude's derivative")
        found["roll_rate"], found["pitch_rate"] = rates

        target = Attitude.of(signals, _commanded(QUATERNION), _commanded(EULER), attitude, options)
        if target is not None:
            smoothing = _smoothing(result, signals, options)
            tilts = (_unsmoothed(tilt, smoothing) for tilt in target.tilt())
            found["roll_command"], found["pitch_command"] = tilts
            result = replace(result, spread=self._blur() * (smoothing > 0))
        elif options.frame == "enu" and np.mean(np.abs(attitude.yaw().values) < 0.15) > 0.95:
            # With no heading to turn through, one tilt command means something by itself.
            found |= {name: signals[name] for name in INPUTS[:2] if name in signals}
        if "vertical_acceleration" in signals:
            climb = signals["vertical_acceleration"]
            found[INPUTS[2]] = climb.like(-climb.values) if options.frame == "ned" else climb
        elif "thrust" in signals:
            _add_thrust(result, signals["thrust"], target or attitude, airborne, options)
        return result

    def drift(self) -> Array:
        """Between flights, expect a degree of levelling error or as much wind, and 1% of thrust."""
        degree = np.radians(1.0)
        spread = self.model.unpack(super().drift())
        if "bias" in spread:
            spread["bias"][:] = GRAVITY * np.array([degree, degree, 0.01])
        for name in {"roll_response", "pitch_response"} & spread.keys():
            # The trim that holds the angle a degree off: about a third of it closes in a step.
            spread[name][:, 3] = degree * np.array([0.3, 3.0])
        return self.model.pack(spread, super().drift())

    def _blur(self) -> Array:
        """Recovered commands have lost their steps, on which the fast attitude response rests.

        Fits of one flight's true and recovered commands differ by about the prior's width there.
        """
        nothing = super().drift()
        spread, stated = (self.model.unpack(v) for v in (nothing, self.model.prior.std))
        for name in {"roll_response", "pitch_response"} & spread.keys():
            spread[name][:, :3] = 0.75 * stated[name][:, :3]
        return self.model.pack(spread, nothing)


def _smoothing(result: Converted, signals: Channels, options: Options) -> float:
    """Return the time constant with which the logged attitude target follows the command."""
    logged = signals.get("command_smoothing")
    seconds = float(logged.values[-1]) if logged else options.command_smoothing
    if seconds > 0:
        source = "as the log says" if logged else "by the map's `command_smoothing`"
        result.notes.append(f"the attitude target's smoothing is undone: {seconds:.3g} s, {source}")
    return seconds


def _unsmoothed(target: Series, seconds: float) -> Series:
    """Return command = target + seconds·d(target)/dt, midway between the samples."""
    if seconds <= 0 or len(target) < 3:
        return target
    pauses = np.diff(target.times)
    changes = np.diff(target.values)
    values = target.values[:-1] + changes / 2 + seconds * changes / pauses
    values = np.where(target.gaps > 0, np.nan, values)
    return Series(target.times[:-1] + pauses / 2, values, target.patience)


def _add_thrust(
    result: Converted, thrust: Series, attitude: Attitude, airborne: Series, options: Options
) -> None:
    """Take lift as proportional to thrust. What is not, `thrust_gain` learns."""
    lift = thrust.values
    if options.thrust == "body":
        lift = lift * attitude.at(attitude.axis[:, 2:], thrust.times)[:, 0]
    flying = lift[(airborne.at(thrust.times) > 0) & np.isfinite(lift)]
    # Over a flight the vertical acceleration averages to nothing, so the usual lift is hover's.
    hover = options.hover_thrust or (float(np.median(flying)) if flying.size else 0.0)
    if hover:
        result.signals[INPUTS[2]] = thrust.like(GRAVITY * (lift / hover - 1))
        if not options.hover_thrust:
            result.notes.append(f"the hover thrust is taken as {hover:.5g}")


def _ground_level(height: Series, landed: Series) -> float:
    """Return the height just before the first take-off."""
    down = landed.latest(height.times) > 0.5
    take_offs = np.flatnonzero(down[:-1] & ~down[1:])
    return float(height.values[take_offs[0]]) if take_offs.size else 0.0
