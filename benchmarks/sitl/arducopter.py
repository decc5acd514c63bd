"""ArduCopter with its own SITL physics, as the default quadrotor."""

from pathlib import Path
from typing import Any, ClassVar

from sitl import simulator as common
from sitl.isolation import SCRATCH, Helpers
from sitl.job import SetupError
from sitl.simulator import LOOPBACK, METRES_A_DEGREE, Simulator, Sticks, Truth

_DEFAULTS = "Tools/autotest/default_params/copter.parm"
# Any place will do. The heading is off every axis, so that a mistake of frames shows.
_HOME = 47.4, 8.5
_ALTITUDE = 100
_HEADING = 330
# Of its enumeration of rotations.
_YAW_90 = 2
_SERIAL1_PORT = 5762
_GRAVITY = 9.80665
_FOR_EVER_MS = 3_600_000
_PARAMETERS = {
    # As docs/flying.md asks.
    "GUID_OPTIONS": 8,
    "GUID_TIMEOUT": 0.5,
    # No flight log.
    "LOG_BACKEND_TYPE": 0,
}


class ArduCopter(Simulator):
    BINARY = "build/sitl/bin/arducopter"
    MODES: ClassVar = {
        "altitude": 2,
        "position": 5,
        "offboard": 4,
        "hold": 17,
        "land": 9,
        "return": 6,
    }
    DEAD_ZONE = Sticks(0.04, 0.04, 0.2)
    BYTEWISE = False
    STREAMS: ClassVar = {
        "SIM_STATE": common.TRUTH_HZ,
        "LOCAL_POSITION_NED": common.ESTIMATE_HZ,
        "HEARTBEAT": common.MODE_HZ,
        "SYS_STATUS": common.STATUS_HZ,
        "EXTENDED_SYS_STATE": common.STATUS_HZ,
    }
    # The estimator needs some 40 simulated seconds before it takes the GPS.
    BOOT_SPEEDUP = 25
    REAL_TIME: ClassVar = {"SIM_SPEEDUP": 1}
    SETTLE_SECONDS = 0.5

    def data(self) -> Path:
        for folder in self.binary.parents:
            if (folder / _DEFAULTS).is_file():
                return folder / _DEFAULTS
        raise SetupError(
            f"No folder above {self.binary} holds {_DEFAULTS}, without which ArduCopter has no "
            "airframe. Leave the binary in its source tree."
        )

    def start(self, helpers: Helpers, link: str, relayed: bool) -> int:
        work = SCRATCH / "arducopter"
        work.mkdir(exist_ok=True)
        parameters = _PARAMETERS | ({"LOG_BACKEND_TYPE": 1} if self.logging else {})
        lines = [f"{name} {value}\n" for name, value in parameters.items()]
        (work / "trial.parm").write_text("".join(lines))
        home = [*(self.place or _HOME)[:2], _ALTITUDE, _HEADING]
        command = [
            str(self.binary),
            "--model",
            "quad",
            "--wipe",
            "--home",
            ",".join(map(str, home)),
        ]
        command += ["--speedup", str(self.BOOT_SPEEDUP), "--defaults", f"{self.data()},trial.parm"]
        command += ["--serial0", f"udpclient:{LOOPBACK}:{common.PILOT_PORT}"]
        if relayed:
            command += ["--serial1", f"udpclient:{LOOPBACK}:{common.RELAY_PORT}"]
        else:
            self.url = f"tcp:{LOOPBACK}:{_SERIAL1_PORT}"
            self.mavros_url = f"tcp://{LOOPBACK}:{_SERIAL1_PORT}"
        return helpers.start("firmware", command, work)

    def logs(self) -> list[Path]:
        return sorted(SCRATCH.glob("arducopter/logs/*.BIN"))

    def truth(self, message: Any) -> Truth | None:
        if message.get_type() != "SIM_STATE":
            return None
        m = message
        quaternion = m.q1, m.q2, m.q3, m.q4
        return Truth(m.lat_int / 1e7, m.lon_int / 1e7, m.alt, (m.ve, m.vn, -m.vd), quaternion)

    def select(self, mode: str) -> tuple[int, int]:
        return self.MODES[mode], 0

    def send_sticks(self, mav: Any, sticks: Sticks) -> None:
        channels = sticks.right, -sticks.forward, sticks.up, 0.0
        mav.rc_channels_override_send(1, 1, *(int(1500 + 500 * c) for c in channels), 0, 0, 0, 0)

    def gps(self, working: bool) -> dict[str, float]:
        return {"SIM_GPS1_ENABLE": int(working)}

    def turned_compass(self) -> dict[str, float]:
        return {f"SIM_MAG{number}_ORIENT": _YAW_90 for number in (1, 2, 3)}

    def barometer(self, metres: float) -> dict[str, float]:
        return {"SIM_BARO_GLITCH": metres, "SIM_BAR2_GLITCH": metres}

    def fence(self, height: float) -> dict[str, float]:
        # Or it would keep the pilot's hover that margin under the ceiling.
        gentle = {"FENCE_MARGIN": 0.1, "AVOID_ENABLE": 0}
        return gentle | {"FENCE_TYPE": 1, "FENCE_ALT_MAX": height, "FENCE_ENABLE": 1}

    @staticmethod
    def glitch(north: float) -> dict[str, float]:
        """Move the GPS fix by so many metres."""
        return {"SIM_GPS1_GLTCH_X": north / METRES_A_DEGREE}

    def burden(self, share: float) -> dict[str, float]:
        # A push against the thrust. SIM_ENGINE_MUL acts on the pulse width, so its share of the
        # thrust would depend on the motors' curve.
        return {"SIM_SHOVE_Z": share * _GRAVITY, "SIM_SHOVE_TIME": _FOR_EVER_MS}

    @staticmethod
    def wind(speed: float, rise_seconds: float) -> dict[str, float]:
        """Blow from the west, at every height alike; by default it fades near the ground."""
        return {
            "SIM_WIND_T": 1,
            "SIM_WIND_DIR": 270,
            "SIM_WIND_TC": rise_seconds,
            "SIM_WIND_SPD": speed,
        }
