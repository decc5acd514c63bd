"""The checks that a vehicle is fit to be flown, whoever flies it."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from cbmpc_ros.config.vehicle import Vehicle
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.stalls import StallTimer
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.battery import Battery
from cbmpc_ros.plants.vehicle.estimate import EstimateMonitor, overdue
from cbmpc_ros.plants.vehicle.faults import Fault
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.link import Link
from cbmpc_ros.plants.vehicle.reconciler import Reconciler

# How long an event keeps the vehicle from being taken again.
_QUARANTINE_SECONDS = 1.0
# Position less integrated velocity is summed, and fades with this time constant.
_MISMATCH_SECONDS = 1.0
# That sum may also reach so many of the position's standard deviations. PX4's reaches five.
_DEVIATIONS = 8.0
# What a reset may change and still be routine, as the alignment of the heading after take-off is.
_ROUTINE_METRES = 0.03
_ROUTINE_SPEED = 0.3
_ROUTINE_RADIANS = 0.35
# The count of a reset may come a few samples before its effect.
_RESET_SECONDS = 0.1
_RATE_SAMPLES = 9
# After a pause of this process, what it reads at first may be old.
_PAUSE_SECONDS = 0.2
_BACKLOG_SECONDS = 0.15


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
        self.odometry: Odometry | None = None
        self._raw: Odometry | None = None
        self._reconciler = Reconciler()
        self.informed = True
        self.rate = math.nan
        self.stalls = StallTimer()
        self._measured = self._reported = self._fresh = self._woke = self._event_time = -math.inf
        self._reports = 0
        self._lacking = ""
        self._reset = -math.inf
        self._event = Fault("")
        self._mismatch = np.zeros(3)
        self._stamps: deque[float] = deque(maxlen=_RATE_SAMPLES)

    @property
    def knows_mode(self) -> bool:
        """Whether the last report of the mode is new enough to command a change on."""
        return self._link.now - self._fresh <= self._link.report_lifetime

    @property
    def hears_mode(self) -> bool:
        patience = max(self._link.report_timeout, self._config.odometry_timeout)
        return self._link.now - self._reported <= patience

    @property
    def coherent(self) -> bool:
        """Whether the velocity agrees well enough with the position to judge the wind by."""
        spread = _DEVIATIONS * self.estimate.accuracy.horizontal
        return bool(np.linalg.norm(self._mismatch) < (self._config.max_jump + spread) / 2)

    def listen(self, now: float) -> list[Odometry]:
        """Poll the link, and return its new samples, each to be given to `accept`."""
        link = self._link
        pause = self.stalls.pause(now)
        self._lacking = link.poll(now)
        if pause > _PAUSE_SECONDS:
            # The others' silence meanwhile is no fault of theirs.
            self._measured = self._measured + pause
            self._reported = self._reported + pause
            self.doubt_backlog(now)
        if pause > stall_seconds(self._config):
            detail = f"this process did not run for {pause:.1f} s; see `ros.priority`"
            self._event = Fault(faults.STALLED, detail)
            self._event_time = now
            self.informed = False
        if link.reports != self._reports:
            self._reports = link.reports
            self._reported = now
            if now - self._woke >= _BACKLOG_SECONDS:
                self._fresh = now
                self.informed = True
        origin = self._config.origin
        return [replace(sample, position=sample.position - origin) for sample in link.take()]

    def doubt_backlog(self, now: float) -> None:
        """Take the reports that are waiting to be read as old."""
        self._woke = now
        self._fresh = -math.inf

    def forgive(self) -> None:
        """Count no silence so far as a fault."""
        self._measured = self._reported = self._link.now

    def accept(self, sample: Odometry) -> Odometry | None:
        """Take a sample, and return it as it is to be used, unless it is a repeat or overtaken."""
        last = self._raw
        now = self._link.now
        if last and -self._config.odometry_timeout <= sample.stamp - last.stamp <= 0:
            return None
        self.odometry = self._raw = sample
        self._measured = now
        if last:
            dt = sample.stamp - last.stamp
            unexplained = (
                sample.position - last.position - dt * (sample.velocity + last.velocity) / 2
            )
            if event := self._compare(last, sample, unexplained):
                self._restart(event)
            else:
                accuracy = self.estimate.accuracy.horizontal
                self.odometry = self._reconciler.correct(sample, unexplained, dt, accuracy)
        self._stamps.append(sample.stamp)
        if len(self._stamps) == _RATE_SAMPLES:
            self.rate = (_RATE_SAMPLES - 1) / (self._stamps[-1] - self._stamps[0])
        return self.odometry

    def fault(self) -> Fault | None:
        """Return the first reason not to fly. It is `blind` if any of the reasons is."""
        link = self._link
        now = self._link.now
        event = self._event if now - self._event_time < _QUARANTINE_SECONDS else None
        lacking = Fault(faults.LINK, self._lacking) if self._lacking else None
        estimate = self.estimate.fault(now) if self.odometry else None
        ordered = [lacking, event, self._stale(now), self._mode_fault(), estimate]
        ordered += [self._slow(), self.battery.fault(now), self._grounded(now)]
        found = [fault for fault in ordered if fault]
        if link.failsafe:
            found.append(Fault(faults.FAILSAFE, f"{link.autopilot.name} is in a failsafe"))
        return found[0]._replace(blind=any(fault.blind for fault in found)) if found else None

    def unheard(self) -> Fault | None:
        """Return what keeps even a dry run from going on."""
        return Fault(faults.LINK, self._lacking) if self._lacking else self._stale(self._link.now)

    def _restart(self, event: Fault) -> None:
        self._mismatch = np.zeros(3)
        self._stamps.clear()
        self._reconciler.reset()
        # A backlog with a hole in it is the stall's doing.
        if self.informed or event.cause != faults.STALE:
            self._event = event
            self._event_time = self._link.now

    def _stale(self, now: float) -> Fault | None:
        if now - self._measured <= self._config.odometry_timeout:
            return None
        detail = f"no valid odometry is coming from {self._link.source}"
        return Fault(faults.STALE, detail, blind=True)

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

    def _grounded(self, now: float) -> Fault | None:
        link = self._link
        flag = self._link.airborne
        if not link.armed:
            return Fault(faults.GROUNDED, "the vehicle is not armed")
        if flag.value is False:
            return Fault(faults.GROUNDED, "the vehicle is on the ground; take off first")
        if (flag.required and not flag.value) or overdue(flag, now, self._config.odometry_timeout):
            return Fault(faults.LINK, f"nothing is coming from {flag.source}")
        return None

    def _compare(self, last: Odometry, new: Odometry, unexplained: Array) -> Fault | None:
        config = self._config
        dt = new.stamp - last.stamp
        if not 0 < dt <= config.odometry_timeout:
            detail = f"the odometry's time stamps stepped by {dt:.2f} s"
            return Fault(faults.STALE, detail, blind=True)
        size = float(np.linalg.norm(unexplained))
        self._reset = new.stamp if new.resets != last.resets else self._reset
        if 0 <= new.stamp - self._reset < _RESET_SECONDS and not (
            size < _ROUTINE_METRES and _smooth(last, new)
        ):
            return Fault(faults.JUMP, "the autopilot's estimator was reset", blind=True)
        if size > config.max_jump:
            return Fault(faults.JUMP, f"the position jumped by {size:.2f} m", blind=True)
        self._mismatch = self._mismatch * math.exp(-dt / _MISMATCH_SECONDS) + unexplained
        if (
            np.linalg.norm(self._mismatch)
            > 2 * config.max_jump + _DEVIATIONS * self.estimate.accuracy.horizontal
        ):
            detail = "the velocity does not match the change of position; "
            return Fault(faults.MISMATCH, detail + self._link.mismatch_advice, blind=True)
        return None


def _smooth(last: Odometry, new: Odometry) -> bool:
    cosine = (np.trace(last.attitude.T @ new.attitude) - 1) / 2
    steady = np.linalg.norm(new.velocity - last.velocity) < _ROUTINE_SPEED
    return bool(steady and cosine > math.cos(_ROUTINE_RADIANS))
