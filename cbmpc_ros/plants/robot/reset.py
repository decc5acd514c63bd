"""What brings a robot to an episode's start."""

import math

import numpy as np

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.plants.clock import PlantClock
from cbmpc_ros.plants.robot.ports import ResetPort

# The extremes of so many draws put the middle of a uniform start within a hundredth of its width.
_DRAWS = 200
# Time for the last commands to arrive, or they would act after the reset.
_QUIET_SECONDS = 0.2
# How long a simulator may take to publish again after a reset.
_RECOVERY_SECONDS = 2.0


def usual_start(model: Model) -> Array:
    """Return the readings at the middle of the task's starts."""
    rng = np.random.default_rng(0)
    starts = np.array([model.draw_start(rng) for _ in range(_DRAWS)])
    return model.read((starts.min(axis=0) + starts.max(axis=0)) / 2)


class Reset:
    """The operator's or the service's part before an episode.

    Attributes:
        kind: the config's `reset`, or `none` in a dry run.
        start: the readings at the middle of the task's starts, shape (ny,).
        done: whether that part has been done for the next episode.
    """

    def __init__(self, setup: Setup, clock: PlantClock, port: ResetPort) -> None:
        self._names = setup.model.reading_names
        self._robot = setup.config.robot
        self._clock = clock
        self._port = port
        self.kind = "none" if self._robot.dry_run else self._robot.reset
        self.start = usual_start(setup.model)
        self._needs_no_one = self.kind in ("none", "start")
        self.done = self._needs_no_one
        self._called = -math.inf
        self._requested = False
        self._answered = -math.inf
        self._recovery = _RECOVERY_SECONDS + self._robot.stale_after(setup.model.dt)

    @property
    def is_recent(self) -> bool:
        """Whether the service has answered so lately that the readings may not be back."""
        return self._clock.steady() - self._answered < self._recovery

    def again(self) -> None:
        """Have the next episode wait for a reset of its own."""
        self.done = self._needs_no_one

    def confirm(self) -> None:
        """Take the operator's word that the robot is at the start."""
        self.done = self.done or self.kind == "operator"

    def connect(self) -> str:
        """Find the service, or say that it is not there. A dry run looks for it too."""
        return self._port.connect() if self._robot.reset == "service" else ""

    def call(self) -> None:
        """Begin a call of the service. `answered` sends the request, after a quiet time."""
        self._called = self._clock.steady()
        self._requested = False

    def answered(self) -> bool:
        """Say whether the call has been answered. Raise if it has failed."""
        name = self._port.name
        timeout = self._robot.reset_timeout
        waited = self._clock.steady() - self._called
        if not self._requested and waited > _QUIET_SECONDS:
            self._requested = True
            self._port.call()
        reply = self._port.reply() if self._requested else None
        if reply is None:
            if waited > timeout + _QUIET_SECONDS:
                raise CbmpcError(
                    f"The service {name} has not answered in {timeout:g} s. Look at the robot, "
                    "or raise 'robot.reset_timeout', and resume."
                )
            return False
        if not reply.success:
            reason = reply.reason or "no reason"
            raise CbmpcError(f"The service {name} has failed ({reason}). Mend that, and resume.")
        self.done = True
        self._answered = self._clock.steady()
        return True

    def off_start(self, reading: Array) -> str:
        """Name a reading that is not at the start."""
        for name, tolerance in {} if self._robot.dry_run else self._robot.start_tolerance.items():
            found = reading[self._names.index(name)]
            wanted = self.start[self._names.index(name)]
            if not abs(found - wanted) <= tolerance:
                return f"'{name}' is {found:.3g}, and must come to {wanted:.3g} ± {tolerance:g}"
        return ""
