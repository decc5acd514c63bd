"""What the pilot and the trials need of a firmware's simulator."""

from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from sitl.isolation import Helpers
from sitl.job import SetupError

LOOPBACK = "127.0.0.1"
# Where the pilot listens, the package, and a relay between the package and the autopilot (UDP).
PILOT_PORT = 14550
PRODUCT_PORT = 14540
RELAY_PORT = 14541
METRES_A_DEGREE = 111_195.0
# Enough to catch a peak of speed, and few enough to parse cheaply.
TRUTH_HZ = 25
ESTIMATE_HZ = 10
MODE_HZ = 20
STATUS_HZ = 4
# What docs/logs.md asks of a telemetry log.
LOGGED_STREAMS = dict.fromkeys(("LOCAL_POSITION_NED", "ATTITUDE", "ATTITUDE_TARGET"), 25)


class Truth(NamedTuple):
    """The simulator's own state, in degrees, metres and seconds. Velocity is east, north, up."""

    latitude: float
    longitude: float
    altitude: float
    velocity: tuple[float, float, float]
    quaternion: tuple[float, ...]


class Sticks(NamedTuple):
    """Each from -1 to 1, and centred at 0."""

    forward: float = 0.0
    right: float = 0.0
    up: float = 0.0


class Simulator:
    """Modes go by common names: position, altitude, offboard, hold, land and return.

    Methods that return parameters leave it to the pilot to set them. An int is sent as one.
    """

    # Where the binary is in a source tree.
    BINARY: ClassVar[str]
    # The autopilot's `custom_mode`, by common name.
    MODES: ClassVar[dict[str, int]]
    # How far a stick must move to have any effect.
    DEAD_ZONE: ClassVar[Sticks]
    # Whether an integer parameter travels as its bytes, and not as its value.
    BYTEWISE: ClassVar[bool]
    # Rates to ask for on the pilot's link, by message name.
    STREAMS: ClassVar[dict[str, int]] = {}
    # How much faster than the clock it boots, and what ends that.
    BOOT_SPEEDUP: ClassVar[int] = 1
    REAL_TIME: ClassVar[dict[str, float]] = {}
    # How long the estimate is given on the ground, once the autopilot is ready to arm.
    SETTLE_SECONDS: ClassVar[float]

    def __init__(self, binary: Path) -> None:
        self.binary = binary
        # Whether the autopilot writes its log, and sends what a telemetry log needs.
        self.logging = False
        # Where it boots, if not at its usual place.
        self.place: Truth | None = None
        # How the package and MAVROS reach the autopilot.
        self.url = f"udpin:{LOOPBACK}:{PRODUCT_PORT}"
        self.mavros_url = f"udp://{LOOPBACK}:{PRODUCT_PORT}@"

    @classmethod
    def find(cls, given: Path) -> Path:
        """Return the binary, given it or any folder from the source tree down to its own."""
        parts = Path(cls.BINARY).parts
        for path in (given.joinpath(*parts[first:]) for first in range(len(parts), -1, -1)):
            if path.is_file() and path.stat().st_mode & 0o111:
                cls(path.resolve()).data()
                return path.resolve()
        raise SetupError(
            f"{given} is no executable, nor a folder that holds {cls.BINARY} or the end of that "
            "path. Build the simulator, and give its binary, build folder or source tree."
        )

    def data(self) -> Path:
        """Return what else the binary needs to start, or raise SetupError."""
        raise NotImplementedError

    def start(self, helpers: Helpers, link: str, relayed: bool) -> int:
        """Boot a new vehicle, and return the process id."""
        raise NotImplementedError

    def logs(self) -> list[Path]:
        """Return the logs that the autopilot has written, oldest first."""
        raise NotImplementedError

    def truth(self, message: Any) -> Truth | None:
        raise NotImplementedError

    def select(self, mode: str) -> tuple[int, int]:
        """Return the two numbers with which MAV_CMD_DO_SET_MODE asks for a mode."""
        raise NotImplementedError

    def send_sticks(self, mav: Any, sticks: Sticks) -> None:
        raise NotImplementedError

    def gps(self, working: bool) -> dict[str, float]:
        raise NotImplementedError

    def turned_compass(self) -> dict[str, float]:
        """Make the compass read a quarter of a turn off."""
        raise NotImplementedError

    def barometer(self, metres: float) -> dict[str, float]:
        """Make the barometer read so much too high."""
        raise NotImplementedError

    def fence(self, height: float) -> dict[str, float]:
        """Give the autopilot a ceiling of its own, at which it returns to launch."""
        raise NotImplementedError

    def burden(self, share: float) -> dict[str, float]:
        """Make hovering take this share more thrust."""
        raise NotImplementedError
