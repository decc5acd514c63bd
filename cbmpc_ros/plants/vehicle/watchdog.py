"""The checks that a vehicle is fit to be flown, whoever flies it."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from cbmpc_ros.config.vehicle import Vehicle
from cbmpc_ros.plants.stalls import StallTimer
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.battery import Battery
from cbmpc_ros.plants.vehicle.continuity import Continuity, unexplained
from cbmpc_ros.plants.vehicle.estimate import EstimateMonitor, overdue
from cbmpc_ros.plants.vehicle.faults import Fault, Sight
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.link import Link
from cbmpc_ros.plants.vehicle.placement import Placement
from cbmpc_ros.plants.vehicle.receiver import ReceiverCheck
from cbmpc_ros.plants.vehicle.reconciler import Reconciler

# How long an event keeps the vehicle from being taken again.
_QUARANTINE_SECONDS = 1.0
_RATE_INTERVALS = 8
# The seconds for which a report of the mode may be acted on.
_REPORT_LIFETIME = 0.15
# After a pause of this process, what it reads at first may be old.
_PAUSE_SECONDS = 0.2
_BACKLOG_SECONDS = 0.15
# No autopilot reboots, and has an estimate again, in less than this.
_REBOOT_SECONDS = 3.0


def stall_seconds(config: Vehicle) -> float:
    """Return the pause after which the vehicle node counts as gone: within PX4's own second."""
    return config.odometry_timeout + _PAUSE_SECONDS


class Watchdog:
    """`odometry` is the latest sample, in the task's frame, and `rate` its samples a second.

    `informed` is false from a stall until the next new report of the mode.
    """

    def __init__(self, config: Vehicle, link: Link, least_rate: float = 0.0) -> None:
        self._config = config
        self._link = link
        self._least_rate = least_rate
        self.estimate = EstimateMonitor(config, link)
        self.battery = Battery(config, link)
        self.placement = Placement(config, link)
        self._continuity = Continuity(config, link.mismatch_advice)
        self._receiver = ReceiverCheck(config, link)
        self.odometry: Odometry | None = None
        self._raw: Odometry | None = None
        self._reconciler = Reconciler()
        self.informed = True
        self.rate = math.nan
        self.stalls = StallTimer()
        self._measured = self._reported = self._fresh = self._woke = self._event_time = -math.inf
        self._reports = 0
        self._lacking = ""
        self._event = Fault("")
        self._intervals: deque[float] = deque(maxlen=_RATE_INTERVALS)

    @property
    def knows_mode(self) -> bool:
        """Whether the last report of the mode is new enough to command a change on."""
        return self._link.now - self._fresh <= _REPORT_LIFETIME

    @property
    def hears_mode(self) -> bool:
        link = self._link
        patience = max(link.report_timeout, self._config.odometry_timeout)
        # Reports come once a second at least. Only where setpoints do no harm in the pilot's mode
        # may the silence last for as long as chance could make it.
        patience = max(patience, link.gated * link.gauge.tries())
        return link.now - self._reported <= patience

    @property
    def hears_odometry(self) -> bool:
        return self._link.now - self._measured <= self._config.odometry_timeout

    @property
    def coherent(self) -> bool:
        """Whether the velocity agrees well enough with the position to judge the wind by."""
        return self._continuity.is_coherent(self.estimate.accuracy.horizontal)

    def listen(self, now: float) -> list[Odometry]:
        """Poll the link, and return its new samples, each to be given to `accept`."""
        link = self._link
        pause = self.stalls.pause(now)
        self._lacking = link.poll(now)
        if pause > _PAUSE_SECONDS:
            # The others' silence meanwhile is no fault of theirs.
            self._measured = min(self._measured + pause, now)
            self._reported = min(self._reported + pause, now)
            link.gauge.heard = min(link.gauge.heard + pause, now)
            self.doubt_backlog(now)
        if pause > stall_seconds(self._config):
            detail = f"this process did not run for {pause:.1f} s; see `ros.priority`"
            self.note(Fault(faults.STALLED, detail))
            self.informed = False
        if link.reports != self._reports:
            self._reports = link.reports
            self._reported = now
            if now - self._woke >= _BACKLOG_SECONDS:
                self._fresh = now
                self.informed = True
        if moved := self.placement.follow():
            self._restart(moved)
        return link.take()

    def doubt_backlog(self, now: float) -> None:
        """Take the reports that are waiting to be read as old."""
        self._woke = now
        self._fresh = -math.inf

    def forgive(self) -> None:
        """Count no silence so far as a fault."""
        self._measured = self._reported = self._link.now

    def note(self, event: Fault) -> None:
        """Take a fault that is over as soon as it is found, but must still be acted on."""
        is_explained = self._event.cause == faults.FRAME and event.cause == faults.JUMP
        if is_explained and self._link.now - self._event_time < _QUARANTINE_SECONDS:
            return
        self._event = event
        self._event_time = self._link.now
        if event.cause in (faults.HEADING, faults.ESTIMATE):
            self.placement.doubt(event.detail)

    def accept(self, sample: Odometry) -> Odometry | None:
        """Take a sample, and return it as it is to be used, unless it is a repeat or overtaken."""
        last = self._raw
        if last and -self._config.odometry_timeout <= sample.stamp - last.stamp <= 0:
            return None
        silence = self._link.now - self._measured
        self._measured = self._link.now
        self._raw = sample
        sample = self._follow(last, sample, silence) if last else sample
        if dispute := self._receiver.dispute(sample, self.estimate.accuracy):
            self.note(Fault(faults.ESTIMATE, dispute, Sight.RECKONED))
        self.odometry = replace(sample, position=sample.position - self.placement.origin)
        return self.odometry

    def fault(self) -> Fault | None:
        """Return the first reason not to fly, with the worst sight of them all.

        The link comes first, since a poor one makes all that crosses it look bad.
        """
        link = self._link
        now = self._link.now
        lacking = Fault(faults.LINK, self._lacking) if self._lacking else None
        event = self._event if now - self._event_time < _QUARANTINE_SECONDS else None
        estimate = self.estimate.fault(now) if self.odometry else None
        ordered = [link.gauge.verdict(), lacking, event, self._stale(), self._mode_fault()]
        ordered += [link.gauge.silence(now), self._slow(), estimate, self.placement.fault()]
        ordered += [self.battery.fault(now)]
        found = [fault for fault in (*ordered, self._grounded(), self._overruled()) if fault]
        return found[0]._replace(sight=max(fault.sight for fault in found)) if found else None

    def unheard(self) -> Fault | None:
        """Return what keeps even a dry run from going on."""
        return Fault(faults.LINK, self._lacking) if self._lacking else self._stale()

    def _follow(self, last: Odometry, new: Odometry, silence: float) -> Odometry:
        """Check a sample against the one before, and return it corrected."""
        timeout = self._config.odometry_timeout
        accuracy = self.estimate.accuracy.horizontal
        on_barometer = self._link.autopilot.barometer is not None
        stamped = new.stamp - last.stamp
        dt = stamped if stamped > 0 else silence
        if silence > max(_REBOOT_SECONDS, timeout):
            self.placement.broke_off(f"the odometry was away for {silence:.0f} s, as in a reboot")
        if event := self._continuity.compare(last, new, dt, accuracy):
            if event.cause == faults.JUMP:
                self.placement.jumped(unexplained(last, new, dt))
            self._restart(event)
            return new
        if stamped < 0:
            self._restart(Fault(faults.STALE, f"the odometry's clock stepped by {stamped:.2f} s"))
            return new
        if dt > timeout:
            # A backlog with a hole in it is the stall's doing.
            if self.informed:
                self.note(Fault(faults.STALE, f"the odometry had a gap of {dt:.2f} s"))
            return self._reconciler.correct(new, np.zeros(3), 0.0, accuracy, on_barometer)
        self._intervals.append(dt)
        if len(self._intervals) == _RATE_INTERVALS:
            # One gap is ridden out, and makes no slow stream.
            self.rate = (_RATE_INTERVALS - 1) / (sum(self._intervals) - max(self._intervals))
        return self._reconciler.correct(new, unexplained(last, new, dt), dt, accuracy, on_barometer)

    def _restart(self, event: Fault) -> None:
        self._reconciler.reset()
        self._receiver.reset()
        self.note(event)

    def _stale(self) -> Fault | None:
        if self.hears_odometry:
            return None
        link = self._link
        unanswered = link.now - link.gauge.heard
        if self._config.odometry_timeout / 2 < unanswered < math.inf:
            return Fault(faults.LINK, f"nothing is coming from {link.source}")
        return Fault(faults.STALE, f"no valid odometry is coming from {link.source}")

    def _mode_fault(self) -> Fault | None:
        if not self.hears_mode:
            return Fault(faults.LINK, "the autopilot is not reporting its mode")
        return None if self.informed else self._event

    def _slow(self) -> Fault | None:
        if self.rate >= self._least_rate or not self._least_rate:
            return None
        rate = "an unknown rate" if math.isnan(self.rate) else f"{self.rate:.1f} Hz"
        return Fault(
            faults.SLOW,
            f"odometry comes at {rate}, and the task needs {self._least_rate:.0f} Hz; look for "
            "a slow link, or a ground station that sets the rates",
        )

    def _grounded(self) -> Fault | None:
        link = self._link
        flag = self._link.airborne
        if not link.armed:
            return Fault(faults.GROUNDED, "the vehicle is not armed")
        if flag.value is False:
            return Fault(faults.GROUNDED, "the vehicle is on the ground; take off first")
        if (flag.required and not flag.value) or overdue(flag, link, self._config.odometry_timeout):
            return Fault(faults.LINK, f"nothing is coming from {flag.source}")
        return None

    def _overruled(self) -> Fault | None:
        """Find an autopilot that has plans of its own."""
        link = self._link
        name = link.autopilot.name
        if link.now - link.breached < _QUARANTINE_SECONDS:
            return Fault(faults.AUTOPILOT_FENCE, f"{name} is outside its own geofence")
        if link.failsafe:
            return Fault(faults.FAILSAFE, f"{name} is in a failsafe")
        if any(link.mode == mode.name for mode in link.autopilot.leaving):
            return Fault(faults.FAILSAFE, f"{name} is in {link.mode}; hover in another mode first")
        return None
