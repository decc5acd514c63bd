"""The battery's charge and its voltage, since either can be low while the other looks well."""

import math

from cbmpc_ros.config.vehicle import Vehicle
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.faults import Fault
from cbmpc_ros.plants.vehicle.link import Link

# Volts of a lithium polymer cell: above any full one's, and nearly empty under load. A lone cell
# carries the whole load of a tiny vehicle, and sags further.
_FULL_CELL = 4.4
_LOW_CELL = 3.45
_LOW_LONE_CELL = 2.9
# A climb draws the voltage down for a moment.
_SAG_SECONDS = 1.5


class Battery:
    """The cells are counted from the highest voltage seen, which can only count too few."""

    def __init__(self, config: Vehicle, link: Link) -> None:
        self._config = config
        self._link = link
        self._cells = 0
        self._sound = -math.inf

    @property
    def least(self) -> float:
        """The voltage below which the vehicle lands, or NaN while that is unknown."""
        if self._config.min_voltage is not None:
            return self._config.min_voltage
        return {0: math.nan, 1: _LOW_LONE_CELL}.get(self._cells, _LOW_CELL * self._cells)

    @property
    def assumption(self) -> str:
        """Tell the operator of a guessed count, since a flat pack passes for a smaller full one."""
        if self._config.min_voltage is not None or not self._cells:
            return ""
        return (
            f" It lands below {self.least:.1f} V, taking the pack for {self._cells}S; "
            "`vehicle.min_voltage` sets that."
        )

    def fault(self, now: float) -> Fault | None:
        config = self._config
        charge = self._link.battery
        volts = self._link.voltage
        if charge < config.min_battery:
            return Fault(faults.BATTERY, f"the battery is at {charge:.0%}")
        if not math.isfinite(volts):
            return None
        self._cells = max(self._cells, math.ceil(volts / _FULL_CELL))
        least = self.least
        if volts >= least:
            self._sound = now
        if now - self._sound < _SAG_SECONDS:
            return None
        detail = f"the battery is at {volts:.1f} V, below {least:.1f} V (`vehicle.min_voltage`)"
        return Fault(faults.BATTERY, detail)
