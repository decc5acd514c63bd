"""The enable switch: a service, a field of any topic, or none."""

import math
from collections.abc import Callable

from cbmpc_ros.config.robot import Robot
from cbmpc_ros.plants.clock import PlantClock
from cbmpc_ros.plants.consent import Consent

# A latched topic replays its history to a new subscriber within this time.
_REPLAY_SECONDS = 0.3


class Switch:
    """`on` says that the robot may be sent anything at all, and `consent` that episodes may run.

    Both begin when the switch is turned on while all is well, so one that was on before the start
    moves nothing. A fault ends the consent alone, which leaves the safe input.

    Args:
        robot: the config's section.
        clock: its steady time is used, since the operator does not live by /clock.
        obstacle: says what is not well, if anything.
        consented: is called at each consent.
    """

    def __init__(
        self,
        robot: Robot,
        clock: PlantClock,
        obstacle: Callable[[], str],
        consented: Callable[[], None],
    ) -> None:
        self._port = robot.switch
        self._clock = clock
        self._obstacle = obstacle
        self._consented = consented
        self._automatic = robot.enable == "always" or robot.dry_run
        self._on = self._automatic
        self._consent = Consent()
        self._turns = 0
        self._position = True
        self._first = math.inf
        self._heard = math.inf

    @property
    def on(self) -> bool:
        timeout = (self._port and self._port.timeout) or math.inf
        self._on = self._on and (self._automatic or self._clock.steady() - self._heard <= timeout)
        return self._on

    @property
    def consent(self) -> bool:
        return self.on and (self._automatic or self._consent.holds(self._turns))

    def withdraw(self) -> None:
        self._consent.withdraw()

    def report(self, position: bool) -> None:
        """Take the switch's position from its topic."""
        if self._automatic:
            return
        now = self._clock.steady()
        self._on = self.on and position
        turned = position and not self._position and now - self._first > _REPLAY_SECONDS
        self._position = position
        self._first = min(self._first, now)
        self._heard = now
        if turned:
            self._turn_on(fit=not self._obstacle())

    def request(self, on: bool) -> tuple[bool, str]:
        """Answer the service. It turns any switch off, but on only if it is the switch."""
        if not on:
            self._on = False
            return True, "Disabled."
        if self._port and not self._automatic:
            return False, "Not enabled: 'robot.switch' is the switch."
        if obstacle := self._obstacle():
            return False, f"Not enabled: {obstacle}"
        if not self.consent:
            self._turn_on(fit=True)
        return True, "Enabled."

    def _turn_on(self, fit: bool) -> None:
        if fit:
            self._consent.offer(self._turns)
        self._turns += 1
        if self._consent.accept(self._turns):
            self._on = True
            self._consented()
