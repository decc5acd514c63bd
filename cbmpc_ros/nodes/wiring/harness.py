"""All of the robot node's ties to a robot, and what is wrong with them."""

import math
import time
from collections.abc import Callable

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.nodes.protocol.clock import PlantClock
from cbmpc_ros.nodes.protocol.plant_side import PlantSide
from cbmpc_ros.nodes.wiring.drive import Drive
from cbmpc_ros.nodes.wiring.reset import Reset
from cbmpc_ros.nodes.wiring.senses import Senses
from cbmpc_ros.nodes.wiring.switch import Switch
from cbmpc_ros.nodes.wiring.topics import sentence

# The readings are watched for so long before anything begins, to learn their rate and their clock.
_WATCH_SECONDS = 1.0


class Harness:
    """`judged` is a time by which all that had arrived has been read, so silence is no backlog.

    `near` has the readings that angles are kept near to, and `unheard` why commands are not heard.
    """

    def __init__(self, owner: PlantSide, after_message: Callable[[], None]) -> None:
        self._owner, self.clock = owner, PlantClock(owner.node)
        self.reset, self.drive = Reset(owner), Drive(owner, self.clock)
        self.switch = Switch(owner.config.robot, self.obstacle, self.reset.confirm)
        self.senses = Senses(owner, self.clock, self.switch, after_message)
        self.judged, self.near = self.clock.now(), self.reset.start
        self.unheard, self._problem, self._connected = "", "the node is starting", False
        self._started, self._sound_since = time.monotonic(), math.inf

    def obstacle(self) -> str:
        """Say why the robot cannot be controlled now, if it cannot."""
        return self.clock.problem() or self._problem or self.senses.stale(self.judged)

    def reading(self) -> Array:
        return self.senses.instruments.latest(self.judged, self.near)

    def safe_input(self, context: Array) -> Array:
        return self.drive.safe.at(self.reading(), context)

    def inspect(self, idle: bool) -> None:
        """Connect what has appeared. Raise if the robot has never been sound, for too long."""
        senses, now = self.senses, time.monotonic()
        unread, self.unheard, unserved = (
            senses.connect(),
            self.drive.connect(),
            self.reset.connect(),
        )
        if idle:
            senses.rebase()
        self._problem = unread or self.unheard or unserved or senses.other_clock()
        if self._connected:
            return
        self._problem = self._problem or senses.too_slow()
        self._sound_since = math.inf if self.obstacle() else min(self._sound_since, now)
        self._connected = now - self._sound_since > _WATCH_SECONDS
        if self._sound_since < math.inf and not self._connected:
            self._problem = "the readings are being timed"
            return
        if self.clock.still and not self.clock.absent:
            self._started = now
        config = self._owner.config
        patience = config.ros.node_timeout + config.robot.stale_after(self._owner.model.dt)
        if not self._connected and now - self._started > patience:
            raise InputError(
                f"{self._owner.setup.source}: {sentence(self.obstacle())} "
                "To wait longer for the robot, raise `ros.node_timeout`."
            )
