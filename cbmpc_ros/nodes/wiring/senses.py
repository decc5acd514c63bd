"""All that is read from a robot, and whether it can be trusted."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cbmpc_ros.config.robot import Sensor
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.sensing import TURN
from cbmpc_ros.nodes.protocol.clock import PlantClock
from cbmpc_ros.nodes.protocol.plant_side import PlantSide
from cbmpc_ros.nodes.wiring.sources import Source, Tap
from cbmpc_ros.nodes.wiring.switch import Switch
from cbmpc_ros.plants.robot.channel import REACH, Channel
from cbmpc_ros.plants.robot.checks import sensors
from cbmpc_ros.plants.robot.fields import Field
from cbmpc_ros.plants.robot.frozen import Frozen
from cbmpc_ros.plants.robot.trial import Instruments

# Stamps that are further off than this are on a clock of their own, and not merely late.
_OTHER_CLOCK_SECONDS = 600.0


class Senses:
    """`after` is called after each message."""

    def __init__(
        self, owner: PlantSide, clock: PlantClock, switch: Switch, after: Callable[[], None]
    ) -> None:
        self._owner = owner
        self._clock = clock
        self._switch = switch
        self._heard: dict[str, float] = {}
        self._channels: dict[str, Channel] = {}
        self._lagging: set[str] = set()
        self._taps = {key: self._tap(key, port) for key, port in sensors(owner.config.robot)}
        topics: dict[str, list[Tap]] = {}
        for tap in self._taps.values():
            topics.setdefault(tap.port.topic, []).append(tap)
        self._sources = {topic: Source(owner, taps, after) for topic, taps in topics.items()}
        group = "measurements" if owner.model.sensors else "states"
        self._readings = [f"{group}.{name}" for name in owner.model.reading_names]
        self._signals = [key for key in self._taps if key.startswith("signals.")]
        self.instruments = Instruments(
            [self._channels[key] for key in self._readings],
            self._channels.get("reward"),
            self._channels.get("terminal_reward"),
        )
        where = [self._taps[key].port.topic for key in self._readings]
        groups = [[i for i, own in enumerate(where) if own == topic] for topic in topics]
        self._frozen = Frozen(owner.setup, self.instruments.readings, groups)
        for index in owner.model.angles:
            self.instruments.readings[index].turn = TURN

    @property
    def settled(self) -> bool:
        """Whether each reading has come twice since `clear`. The first may have been under way."""
        return all(len(channel) > 1 for channel in self.instruments.readings)

    def connect(self) -> str:
        """Subscribe to what has appeared, and name a topic that has not."""
        missing = {topic: source.connect() for topic, source in self._sources.items()}
        # A signal or a switch keeps its value when `ros2 topic pub --once` has gone.
        needed = [t.port.topic for key, t in self._taps.items() if key not in self._heard]
        return next(filter(None, map(missing.get, needed)), "")

    def clear(self) -> None:
        for channel in self._channels.values():
            channel.clear()

    def rebase(self) -> None:
        for channel in self._channels.values():
            channel.rebase()

    def stale(self, now: float) -> str:
        """Name a reading or a signal that is missing or too old."""
        for key in self._readings:
            channel = self._channels[key]
            if now - channel.time > channel.timeout:
                return self._silence(key, channel.timeout, channel.refusal)
        for key in self._signals:
            timeout = self._taps[key].port.timeout or math.inf
            if key not in self._heard or now - self._heard[key] > timeout:
                return self._silence(key, timeout, "")
        return ""

    def other_clock(self) -> str:
        """Name a topic whose stamps do not keep time with the steps."""
        mend = "Unset" if self._clock.simulated else "For a simulator, set"
        for key in {self._taps[key].port.topic: key for key in self._readings}.values():
            stamps = f"the stamps on {self._name(key)}"
            channel = self._channels[key]
            if (pace := channel.pace) != 1:
                return f"{stamps} run at {pace:.2g} times the node's clock. {mend} `use_sim_time`"
            if lag := channel.lag:
                return (
                    f"{stamps} have fallen {lag:.2g} s behind the node's clock, by a backlog or a "
                    f"clock that is slow or was set back. {mend} `use_sim_time`"
                )
        return ""

    def frozen(self, seconds: float, context: Array, inputs: list[Array]) -> str:
        """Name a state that would have moved under each of these inputs, and has not."""
        index = self._frozen.find(seconds, context, inputs)
        if index is None:
            return ""
        return (
            f"{self._name(self._readings[index])} repeats itself, though the state must be moving"
        )

    def doubled(self) -> str:
        """Name a reading that comes from more than one node."""
        for key in self._readings:
            tap = self._taps[key]
            senders = self._sources[tap.port.topic].senders
            # Nodes that share a topic and have different joints are usual.
            if len(senders) > 1 and not (tap.port.shared or (tap.port.joint and tap.absence)):
                return (
                    f"{self._name(key)} is published by {' and '.join(senders)}. Stop all but one "
                    "or, if only one of them sends this value, add `shared: true`"
                )
        return ""

    def too_slow(self) -> str:
        """Name a reading that does not come often enough."""
        model = self._owner.model
        for key in self._readings:
            channel = self._channels[key]
            often = f"{self._name(key)} has a value every {channel.period:.2g} s"
            if len(channel) < 2:
                return self._silence(key, channel.timeout, channel.refusal)
            if channel.period > 2 * REACH * model.dt and not model.sensors:
                return (
                    f"{often}, and a step is {model.dt:g} s. Publish it faster, lengthen the "
                    "task's dt, or state measurements, which may be slower"
                )
            if channel.period > channel.timeout:
                return f"{often}, which counts as stale. Raise 'robot.{key}.timeout'"
        return ""

    def _name(self, key: str) -> str:
        return f"{self._sources[self._taps[key].port.topic].name} ('robot.{key}')"

    def _silence(self, key: str, timeout: float, refusal: str) -> str:
        known = key in self._heard or self._channels.get(key)
        if reason := refusal or (not known and self._taps[key].absence):
            return f"{self._name(key)} is of no use: {reason}"
        if not known:
            return f"nothing has come on {self._name(key)} yet"
        return f"nothing new has come on {self._name(key)} for {timeout:g} s"

    def _tap(self, key: str, port: Sensor) -> Tap:
        if key == "switch" or key.startswith("signals."):
            return Tap(key, port, partial(self._keep, key), keeps=True)
        dt = self._owner.model.dt
        self._channels[key] = Channel(dt, port.timeout or self._owner.config.robot.stale_after(dt))
        return Tap(key, port, partial(self._sample, key), keeps=key.endswith("reward"))

    def _sample(self, key: str, stamp: float | None, value: Any, field: Field) -> None:
        port = self._taps[key].port
        channel = self._channels[key]
        if field.is_angle:
            channel.turn = TURN * abs(port.scale)
            channel.wraps = True
        self._clock.heed(stamp)
        channel.take(self._clock.now(), stamp, port.scale * float(value) + port.offset)
        if stamp and len(channel) == 1 and port.topic not in self._lagging:
            lag = self._clock.stamp() - stamp
            if channel.timeout < lag < _OTHER_CLOCK_SECONDS:
                self._lagging.add(port.topic)
                self._owner.log.warning(
                    f"The stamps on {self._name(key)} are {lag:.2g} s old on arrival. Either its "
                    "clock is behind, which does no harm, or the readings are that late."
                )

    def _keep(self, key: str, _: float | None, value: Any, __: Field) -> None:
        tap = self._taps[key]
        values = tap.port.scale * np.atleast_1d(np.array(value, dtype=float)) + tap.port.offset
        if key == "switch":
            self._heard[key] = self._clock.now()
            self._switch.report(bool(0.5 < values[0] < math.inf))
        elif not (values.size and np.isfinite(values).all()):
            tap.absence = "it is empty, NaN or infinite"
        else:
            self._heard[key] = self._clock.now()
            self._owner.feeds.offer(key.removeprefix("signals."), values)
