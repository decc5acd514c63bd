"""Giving the vehicle back to its autopilot."""

from cbmpc_ros.model.vehicle import Handover
from cbmpc_ros.vehicles.link import Link

PATIENCE_SECONDS = 4.0
_ANSWER_SECONDS = 0.5
_TRIES_BEFORE_LANDING = 2


class HandoverRequest:
    """Asks for hold or land, and for land if hold is refused, as it is without a position fix.

    It asks again only on a fresh report that nothing has changed. A blind repeat could take the
    vehicle from a pilot who has stepped in meanwhile.
    """

    def __init__(self, link: Link, action: Handover, now: float) -> None:
        self._link, self.action, self._tries = link, action, 0
        self.deadline = now + PATIENCE_SECONDS
        self._ask(now)

    def insist(self, now: float) -> None:
        if now - self._asked < _ANSWER_SECONDS:
            self._reports = self._link.reports
        elif self._link.reports > self._reports:
            if self._tries >= _TRIES_BEFORE_LANDING:
                self.action = "land"
            self._ask(now)

    def _ask(self, now: float) -> None:
        self._link.request(self.action)
        self._asked, self._reports, self._tries = now, self._link.reports, self._tries + 1
