"""PX4 with its own SIH physics, as a quadrotor with the stock sensor noise."""

import os
import subprocess
from pathlib import Path
from typing import Any, ClassVar

from sitl import simulator as common
from sitl.isolation import SCRATCH, Helpers
from sitl.job import SetupError
from sitl.simulator import Simulator, Sticks, Truth

_AIRFRAME = "10040"
# No flight log. All else is stock.
_PARAMETERS = {"SDLOG_MODE": -1}
# From arming on, and with a real vehicle's topics and rates. The simulator's default has more.
_LOGGING = {"SDLOG_MODE": 0, "SDLOG_PROFILE": 1}
_MASS = 1.0  # SIH_MASS by default
_SATELLITES = 10  # SIM_GPS_USED by default; under 4 there is no fix
_LEVEL_FIELD = 0.215  # gauss, at SIH's usual place
_PASCALS_A_METRE = 11.4
_RETURN = 3  # of GF_ACTION
_PILOT_SIDE = 18570
_PRODUCT_SIDE = 14580
_STREAMS = {
    "HIL_STATE_QUATERNION": common.TRUTH_HZ,
    "ODOMETRY": common.ESTIMATE_HZ,
    "HEARTBEAT": common.MODE_HZ,
    "SYS_STATUS": common.STATUS_HZ,
    "EXTENDED_SYS_STATE": common.STATUS_HZ,
}


def _mode(main: int, sub: int = 0) -> int:
    return main << 16 | sub << 24


class Px4(Simulator):
    BINARY = "build/px4_sitl_default/bin/px4"
    MODES: ClassVar = {
        "altitude": _mode(2),
        "position": _mode(3),
        "offboard": _mode(6),
        "hold": _mode(4, 3),
        "land": _mode(4, 6),
        "return": _mode(4, 5),
    }
    DEAD_ZONE = Sticks(0.1, 0.1, 0.2)
    BYTEWISE = True
    # The height starts from one GPS sample, which has 0.5 m of noise.
    SETTLE_SECONDS = 3.0

    def data(self) -> Path:
        build = self.binary.parent.parent
        if not list(build.glob(f"etc/init.d-posix/airframes/{_AIRFRAME}_*")):
            raise SetupError(
                f"{build} has no airframe {_AIRFRAME} under etc/init.d-posix. Leave the binary in "
                "the build folder of PX4's px4_sitl_default."
            )
        return build

    def start(self, helpers: Helpers, link: str, relayed: bool) -> int:
        build = SCRATCH / "px4-build"
        work = SCRATCH / "px4"
        work.mkdir(exist_ok=True)
        # PX4's lock and socket have fixed names in /tmp, so it gets a /tmp of its own, which must
        # not hide its build.
        if not build.exists():
            build.mkdir()
            subprocess.run(["mount", "--bind", str(self.data()), str(build)], check=True)
        private = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs tmpfs /tmp && exec "$@"', "sh"]

        # PX4 looks for these two scripts on the PATH before it takes its own.
        parameters = _PARAMETERS | (_LOGGING if self.logging else {})
        lines = [f"param set {name} {value}\n" for name, value in parameters.items()]
        (work / "px4-rc.params").write_text("".join(lines))
        (work / "px4-rc.mavlink").write_text("\n".join([*_links(link, relayed), ""]))
        environment = {"PX4_SYS_AUTOSTART": _AIRFRAME, "PATH": f"{work}:{os.environ['PATH']}"}
        if self.place:
            environment["PX4_HOME_LAT"] = f"{self.place.latitude:.7f}"
            environment["PX4_HOME_LON"] = f"{self.place.longitude:.7f}"
        command = [str(build / "bin" / self.binary.name), "-d", str(build / "etc")]
        return helpers.start("firmware", private + command, work, environment)

    def logs(self) -> list[Path]:
        return sorted(SCRATCH.glob("px4/log/*/*.ulg"))

    def truth(self, message: Any) -> Truth | None:
        if message.get_type() != "HIL_STATE_QUATERNION":
            return None
        m = message
        velocity = m.vy / 100, m.vx / 100, -m.vz / 100
        return Truth(m.lat / 1e7, m.lon / 1e7, m.alt / 1e3, velocity, m.attitude_quaternion)

    def select(self, mode: str) -> tuple[int, int]:
        return self.MODES[mode] >> 16 & 0xFF, self.MODES[mode] >> 24

    def send_sticks(self, mav: Any, sticks: Sticks) -> None:
        forward, right, up = sticks
        mav.manual_control_send(
            1, int(1000 * forward), int(1000 * right), int(500 + 500 * up), 0, 0
        )

    def gps(self, working: bool) -> dict[str, float]:
        return {"SIM_GPS_USED": _SATELLITES if working else 0}

    def turned_compass(self) -> dict[str, float]:
        # The offsets are in the body's axes, and the vehicle keeps facing north.
        return {"SIM_MAG_OFFSET_X": -_LEVEL_FIELD, "SIM_MAG_OFFSET_Y": _LEVEL_FIELD}

    def barometer(self, metres: float) -> dict[str, float]:
        return {"SIM_BARO_OFF_P": -_PASCALS_A_METRE * metres}

    def fence(self, height: float) -> dict[str, float]:
        return {"GF_MAX_VER_DIST": height, "GF_ACTION": _RETURN}

    def burden(self, share: float) -> dict[str, float]:
        return {"SIH_MASS": _MASS * (1 + share)}


def _links(link: str, relayed: bool) -> list[str]:
    """Return the commands that open the links, two in place of the stock five."""
    start = "mavlink start -x -r 4000000"
    lines = [f"{start} -u {_PILOT_SIDE} -o {common.PILOT_PORT} -m custom"]
    lines += [f"mavlink stream -u {_PILOT_SIDE} -s {name} -r {hz}" for name, hz in _STREAMS.items()]
    if link == "px4":
        return lines
    port = common.RELAY_PORT if relayed else common.PRODUCT_PORT
    return [*lines, f"{start} -u {_PRODUCT_SIDE} -o {port} -m onboard"]
