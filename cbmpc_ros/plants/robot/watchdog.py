"""The checks that a robot is fit to be controlled."""

import math
from collections.abc import Callable

import numpy as np

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.clock import PlantClock
from cbmpc_ros.plants.robot.drive import Drive
from cbmpc_ros.plants.robot.reset import Reset
from cbmpc_ros.plants.robot.senses import Senses
from cbmpc_ros.plants.status import sentence

# The readings are watched for so long before anything begins, to learn their rate and their clock.
_WATCH_SECONDS = 1.0


class RobotWatchdog:
    """Knows what is wrong with the ties to a robot.

    Attributes:
        judged: a time by which all that had arrived has been read, so silence is no backlog.
        near: the readings that angles are kept near to, shape (ny,).
        unheard: why commands are not heard, if they are not.
        frozen: names readings that no longer follow the robot, if there are any.
    """

    def __init__(
        self,
        setup: Setup,
        clock: PlantClock,
        senses: Senses,
        drive: Drive,
        reset: Reset,
        warn: Callable[[str], None],
    ) -> None:
        self._setup = setup
        self._clock = clock
        self._senses = senses
        self._drive = drive
        self._reset = reset
        self._warn = warn
        self._stale_after = setup.config.robot.stale_after(setup.model.dt)
        self.judged = clock.now()
        self.near = reset.start
        self.unheard = ""
        self.frozen = ""
        self._frozen_at = self.near
        # When the episode under way was first seen.
        self._began = math.inf
        self._problem = "the node is starting"
        self._connected = False
        self._warned_of_clock = False
        self._started = clock.steady()
        self._sound_since = math.inf

    def obstacle(self) -> str:
        """Say why the robot cannot be controlled now, if it cannot."""
        return (
            self._clock.problem() or self._problem or self.frozen or self._senses.stale(self.judged)
        )

    def reading(self) -> Array:
        """Return the newest readings, and NaN for those that are stale."""
        return self._senses.instruments.latest(self.judged, self.near)

    def inspect(self, idle: bool, context: Array) -> None:
        """Connect what has appeared. Raise if the robot has never been sound, for too long."""
        senses = self._senses
        now = self._clock.steady()
        unread = senses.connect()
        self.unheard = self._drive.connect()
        unserved = self._reset.connect()
        if idle:
            senses.rebase()
        self.frozen = self._find_frozen(idle, context)
        self._problem = unread or self.unheard or unserved or senses.doubled()
        self._problem = self._problem or senses.other_clock()
        if not self._warned_of_clock and self._clock.ignored:
            self._warned_of_clock = True
            self._warn(
                "/clock is published, but `use_sim_time` is not set. For a simulator, set it."
            )
        if not self._connected:
            self._await_soundness(now)

    def _await_soundness(self, now: float) -> None:
        self._problem = self._problem or self._senses.too_slow()
        self._sound_since = math.inf if self.obstacle() else min(self._sound_since, now)
        self._connected = now - self._sound_since > _WATCH_SECONDS
        if self._sound_since < math.inf and not self._connected:
            self._problem = "the readings are being timed"
            return
        # A simulator that is paused may stay so for any time.
        if self._clock.still and not self._clock.absent:
            self._started = now
        patience = self._setup.config.ros.node_timeout + self._stale_after
        if not self._connected and now - self._started > patience:
            raise InputError(
                f"{self._setup.source}: {sentence(self.obstacle())} "
                "To wait longer for the robot, raise `ros.node_timeout`."
            )

    def _find_frozen(self, idle: bool, context: Array) -> str:
        """An episode is ended only by readings that no input explains, since friction may hold."""
        drive = self._drive
        reading = self.reading()
        now = self._clock.now()
        self._began = math.inf if idle else min(self._began, now)
        if self.frozen and np.array_equal(reading, self._frozen_at) and drive.active:
            return self.frozen
        seconds = self._stale_after
        inputs = [drive.sent.mean(now - seconds, now)]
        self._frozen_at = reading
        dry_run = self._setup.config.robot.dry_run
        driven = drive.active and now - drive.since > seconds and not dry_run
        if not driven or (idle and np.array_equal(drive.sent.latest, drive.safe.blind)):
            return ""
        # Brakes that the model lacks may have held the robot until its episode began.
        if not idle and now - self._began < seconds:
            return ""
        inputs += [drive.sent.latest] if idle else [drive.safe.blind]
        return self._senses.frozen(seconds, context, inputs)
