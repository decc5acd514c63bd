"""All of the robot node's ties to a robot, and what is wrong with them."""

import math
import time
from collections.abc import Callable

import numpy as np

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

    `near` has the readings that angles are kept near to, `unheard` says why commands are not
    heard, and `frozen` names readings that no longer follow the robot.
    """

    def __init__(self, owner: PlantSide, after_message: Callable[[], None]) -> None:
        self._owner = owner
        self.clock = PlantClock(owner.node)
        self.reset = Reset(owner)
        self.drive = Drive(owner, self.clock)
        self.switch = Switch(owner.config.robot, self.obstacle, self.reset.confirm)
        self.senses = Senses(owner, self.clock, self.switch, after_message)
        self.judged = self.clock.now()
        self.near = self.reset.start
        self.unheard = ""
        self._problem = "the node is starting"
        self._connected = False
        self.frozen = ""
        self._frozen_at = self.near
        self._started = time.monotonic()
        self._sound_since = math.inf

    def obstacle(self) -> str:
        """Say why the robot cannot be controlled now, if it cannot."""
        return (
            self.clock.problem() or self._problem or self.frozen or self.senses.stale(self.judged)
        )

    def reading(self) -> Array:
        return self.senses.instruments.latest(self.judged, self.near)

    def inspect(self, idle: bool, context: Array) -> None:
        """Connect what has appeared. Raise if the robot has never been sound, for too long."""
        senses = self.senses
        now = time.monotonic()
        unread = senses.connect()
        self.unheard = self.drive.connect()
        unserved = self.reset.connect()
        if idle:
            senses.rebase()
        self.frozen = self._find_frozen(idle, context)
        self._problem = unread or self.unheard or unserved or senses.doubled()
        self._problem = self._problem or senses.other_clock()
        if not self.clock.simulated and self._owner.node.count_publishers("/clock"):
            self._owner.log.warning(
                "/clock is published, but `use_sim_time` is not set. For a simulator, set it.",
                once=True,
            )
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

    def _find_frozen(self, idle: bool, context: Array) -> str:
        """An episode is ended only by readings that no input explains, since friction may hold."""
        drive = self.drive
        reading = self.reading()
        now = self.clock.now()
        if self.frozen and np.array_equal(reading, self._frozen_at) and drive.active:
            return self.frozen
        seconds = self._owner.config.robot.stale_after(self._owner.model.dt)
        inputs = [drive.sent.mean(now - seconds, now)]
        self._frozen_at = reading
        driven = (
            drive.active and now - drive.since > seconds and not self._owner.config.robot.dry_run
        )
        if not driven or (idle and np.array_equal(drive.sent.latest, drive.safe.blind)):
            return ""
        inputs += [drive.sent.latest] if idle else [drive.safe.blind]
        return self.senses.frozen(seconds, context, inputs)
