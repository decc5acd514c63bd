"""The battery's charge and its voltage, since either can be low while the other looks well."""

import math

from cbmpc_ros.model.vehicle import Vehicle
from cbmpc_ros.vehicles import faults
from cbmpc_ros.vehicles.faults import Fault
from cbmpc_ros.vehicles.link import Link

# Volts of a lithium polymer cell: above any full one's, and nearly empty under load. A lone cell
# carries the whole load of a tiny vehicle, and sags further.
_FULL_CELL, _LOW_CELL, _LOW_LONE_CELL = 4.4, 3.45, 2.9
# A climb draws the voltage down for a moment.
_SAG_SECONDS = 1.5


class Battery:
    """The cells are counted from the highest voltage seen, which can only count too few."""

    def __init__(self, config: Vehicle, link: Link) -> None:
        self._config, self._link = config, link
        self._cells, self._sound = 0, -math.inf

    def fault(self, now: float) -> Fault | None:
        config, charge, volts = self._config, self._link.battery, self._link.voltage
        if charge < config.min_battery:
            return Fault(faults.BATTERY, f"the battery is at {charge:.0%}")
        if not math.isfinite(volts):
            return None
        self._cells = max(self._cells, math.ceil(volts / _FULL_CELL))
        least = _LOW_CELL * self._cells if self._cells > 1 else _LOW_LONE_CELL
        least = least if config.min_voltage is None else config.min_voltage
        if volts >= least:
            self._sound = now
        if now - self._sound < _SAG_SECONDS:
            return None
        detail = f"the battery is at {volts:.1f} V, below {least:.1f} V (`vehicle.min_voltage`)"
        return Fault(faults.BATTERY, detail)
