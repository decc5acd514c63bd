"""One trial's world: the simulator, the pilot, the package, and the clock that drives them."""

import math
import os
import select
import shlex
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cbmpc_ros import load
from sitl import isolation
from sitl.arducopter import ArduCopter
from sitl.console import Console
from sitl.job import Job, UnmetError
from sitl.pilot import Pilot
from sitl.product import CONFIG, Product
from sitl.px4 import Px4
from sitl.record import Record, Sample
from sitl.relay import Relay, Station
from sitl.simulator import TRUTH_HZ, Simulator
from sitl.sites import SITES

SIMULATORS: dict[str, type[Simulator]] = {"px4": Px4, "arducopter": ArduCopter}
# Where PX4 looks for the agent, and where the agent is if a relay stands there.
_AGENT_PORT = 8888
_RELAYED_AGENT_PORT = 8889
_BOOT_SECONDS = 90.0
# What the sensor reads at each site, unless a trial wants the vehicle at one of them. The spread is
# the prior's, so that the search has something to find.
_READINGS = 3.0, 6.0, 2.0, 4.0, 5.0, 1.0, 7.0, 4.0, 9.0


class Rig:
    """Nothing happens between calls of `wait`, `until` and `within`, so no trial needs a lock."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.site = SITES[job.firmware]
        self.folder = Path(job.folder)
        self.settings = self.site.settings | job.overrides
        if job.link == "mavros":
            self.settings = self.site.through_mavros | self.settings
        setup = load(CONFIG, self.settings)
        self.task = setup.settings
        self.fence_margin: float = setup.config.vehicle.fence_margin
        self.readings = np.resize(_READINGS, len(self.task["sites"]))
        self.record = Record(np.array([self.task["box_lower"], self.task["box_upper"]], float))
        self._began = time.monotonic()
        self._sampled = -math.inf
        self.helpers = isolation.Helpers(self.folder)
        self.simulator = SIMULATORS[job.firmware](Path(job.simulator))
        self.product = Product(self.folder, self.helpers, lambda: self.now)
        self.console = Console(setup.config.ros.namespace, self.note)
        self.relay: Relay | None = None
        self.pilot = Pilot(self.simulator, self.note)
        self._agent = 0
        # What the operator read off the autopilot when the package was first started.
        self.origin: np.ndarray | None = None
        # When the pilot has offered the package the vehicle.
        self.switches: list[float] = []
        self._clocks: tuple[float, float] | None = None

    @property
    def now(self) -> float:
        return time.monotonic() - self._began

    @property
    def speed(self) -> float:
        return float(np.linalg.norm(self.pilot.velocity))

    def note(self, event: str) -> None:
        self.record.events.append((self.now, event))

    def boot(self, ground: float = 0.0, relayed: bool = False) -> None:
        """Bring up a vehicle that is ready to arm, on ground of this height in the task's frame."""
        job = self.job
        self.pilot.ground = ground
        if job.link == "px4":
            port = _RELAYED_AGENT_PORT if relayed else _AGENT_PORT
            self.relay = Relay(lambda: self.now, job.repeat, _AGENT_PORT, port) if relayed else None
            command = [str(job.agent), "udp4", "--port", str(port)]
            self._agent = self.helpers.start("agent", command, self.folder)
        elif relayed:
            self.relay = Station(lambda: self.now, job.repeat)
        self._power_on()
        if job.link == "mavros":
            command = shlex.split(str(job.mavros).replace("{url}", self.simulator.mavros_url))
            mavros = self.helpers.start("mavros", command, self.folder)
        self._settle()
        if job.link == "mavros":
            # It is part of the link, and by then it has started its threads.
            self.until(lambda: self.console.sees("/mavros/setpoint_raw"), _BOOT_SECONDS, "MAVROS")
            isolation.hurry(mavros, isolation.PILOT_PRIORITY)

    def reboot(self) -> None:
        """Switch the landed vehicle off and on again, where it stands."""
        pilot = self.pilot
        self.note("the autopilot is switched off")
        self.helpers.end("firmware")
        self.wait(1.0)
        self.simulator.place = pilot.place
        pilot.forget_autopilot()
        self._power_on()
        self._settle()

    def _power_on(self) -> None:
        simulator = self.simulator
        pilot = self.pilot
        firmware = simulator.start(self.helpers, self.job.link, self.relay is not None)
        self.until(lambda: pilot.mode, _BOOT_SECONDS, "a heartbeat")

        def ready() -> bool:
            return pilot.can_arm and pilot.mode == "position" and np.isfinite(pilot.estimate).all()

        def prompt() -> None:
            pilot.ask_for_streams(simulator.BOOT_SPEEDUP)
            if pilot.mode != "position":
                pilot.select("position")

        self.insist(prompt, ready, _BOOT_SECONDS, "the autopilot to be ready to arm")
        self.set(simulator.REAL_TIME)
        pilot.ask_for_streams()
        # Only now, since a fast boot at this priority would starve the trials beside this one.
        self.record.report(
            realtime_priority=isolation.hurry(firmware, isolation.SIMULATOR_PRIORITY)
        )
        isolation.hurry(os.getpid(), isolation.PILOT_PRIORITY)
        if self._agent:
            # PX4 makes its topics only after 500 prompt answers to its clock's questions.
            isolation.hurry(self._agent, isolation.PILOT_PRIORITY)
            last = "/fmu/in/vehicle_command"
            self.until(lambda: self.console.sees(last), _BOOT_SECONDS, "PX4's topics")

    def _settle(self) -> None:
        pilot = self.pilot
        self.wait(self.simulator.SETTLE_SECONDS)
        pilot.origin = (pilot.origin + pilot.estimate[:3] - pilot.position).round(2)
        self._clocks = self.now, pilot.clock

    def start(self, settings: dict[str, Any], resume: bool = False, launch: bool = False) -> None:
        """Start the package, with what docs/flying.md asks for and the trial's own settings."""
        link = {"plant": "vehicle", "vehicle.stack": self.job.link}
        if self.job.link == "mavlink":
            link["vehicle.url"] = self.simulator.url
        self.console.stage = ""
        self.origin = self.pilot.origin if self.origin is None else self.origin
        link["vehicle.origin"] = self.origin.tolist()
        ros2 = self.job.ros2 if launch else None
        self.product.start(
            {"seed": self.job.repeat} | link | self.settings | settings, resume, ros2
        )

    def set(self, parameters: dict[str, float]) -> None:
        self.pilot.set(parameters)
        self.until(lambda: not self.pilot.unconfirmed, 3, f"the autopilot to set {parameters}")

    def within(self, seconds: float, condition: Callable[[], Any]) -> float:
        """Go on until the condition holds. Return how long that took, or infinity."""
        began = self.now
        while not condition():
            if self.now - began > seconds:
                return math.inf
            self._tick()
        return self.now - began

    def wait(self, seconds: float) -> None:
        self.within(seconds, lambda: False)

    def until(self, condition: Callable[[], Any], seconds: float, what: str) -> None:
        if self.within(seconds, condition) > seconds + 1:
            raise UnmetError(f"waited {seconds:g} s in vain for {what}")

    def insist(
        self, act: Callable[[], None], condition: Callable[[], Any], seconds: float, what: str
    ) -> None:
        """Do something twice a second until it has had its effect."""
        for _ in range(int(2 * seconds)):
            act()
            if math.isfinite(self.within(0.5, condition)):
                return
        raise UnmetError(f"waited {seconds:g} s in vain for {what}")

    def finish(self) -> None:
        """Make the checks that hold in every trial, and write the logs."""
        self.product.read()
        for words in ("Not ready: .", "Traceback (most recent call last)"):
            self.record.check(not self.product.said(words), f"the log has '{words}'")
        if self._clocks:
            pace = (self.pilot.clock - self._clocks[1]) / max(self.now - self._clocks[0], 1e-3)
            self.record.report(switches=len(self.switches), simulator_pace=pace)
        self.record.write(self.folder, self.product.lines)

    def _tick(self) -> None:
        pilot = self.pilot
        relay = self.relay
        sources = [pilot.socket, self.product.pipe, *(relay.sockets if relay else ())]
        due = relay.next_due - self.now if relay else math.inf
        readable = select.select(sources, [], [], min(max(due, 0.0), 1 / TRUTH_HZ))[0]
        if relay:
            relay.read()
        if pilot.socket in readable:
            pilot.read()
        if self.product.pipe in readable:
            self.product.read()
        now = self.now
        self.console.tick(now, self._sense)
        if now - self._sampled >= 0.8 / TRUTH_HZ:
            self._sampled = now
            pilot.tick(now)
            state = pilot.position, pilot.velocity, pilot.estimate, pilot.mode, pilot.armed
            self.record.samples.append(Sample(now, *state, self.console.stage))
            if ended := self.helpers.ended():
                raise UnmetError(ended)

    def _sense(self) -> float:
        squares = np.square(self.pilot.position - self.task["sites"]).sum(axis=1)
        return float(self.readings @ np.exp(-squares / (2 * self.task["site_width"] ** 2)))
