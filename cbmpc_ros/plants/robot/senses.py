"""All that is read from a robot, and whether it can be trusted."""

import math

import numpy as np

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.sensing import TURN
from cbmpc_ros.plants.clock import PlantClock
from cbmpc_ros.plants.robot.channel import REACH, Channel
from cbmpc_ros.plants.robot.checks import sensors
from cbmpc_ros.plants.robot.episode import Instruments
from cbmpc_ros.plants.robot.frozen import FrozenTopics
from cbmpc_ros.plants.robot.ports import FieldValue, ReadingPort, RobotListener
from cbmpc_ros.plants.robot.switch import Switch

# Stamps that are further off than this are on a clock of their own, and not merely late.
_OTHER_CLOCK_SECONDS = 600.0


class Senses:
    """Readings and rewards are kept as samples in time. Signals and the switch are passed on.
    Of a proposal, only the latest counts.

    Everything is known by its key in the `robot` section, such as `states.heading`.
    """

    def __init__(
        self,
        setup: Setup,
        clock: PlantClock,
        port: ReadingPort,
        switch: Switch,
        listener: RobotListener,
    ) -> None:
        self._model = model = setup.model
        self._clock = clock
        self._port = port
        self._switch = switch
        self._listener = listener
        self._sensors = dict(sensors(setup.config.robot))
        self._topics = list(dict.fromkeys(sensor.topic for sensor in self._sensors.values()))
        group = "measurements" if model.sensors else "states"
        self._readings = [f"{group}.{name}" for name in model.reading_names]
        self._signals = [key for key in self._sensors if key.startswith("signals.")]
        proposed = [name for name in model.input_names if name in setup.config.robot.proposal]
        self._proposed = {f"proposal.{name}": math.nan for name in proposed}
        self._stale_after = stale_after = setup.config.robot.stale_after(model.dt)
        self._channels = {
            key: Channel(model.dt, sensor.timeout or stale_after)
            for key, sensor in self._sensors.items()
            if key not in ("switch", *self._signals, *self._proposed)
        }
        self._missing: dict[str, str] = {}
        # When each value that is held last came, and why a message last lacked a key's value.
        self._heard: dict[str, float] = {}
        self._absences: dict[str, str] = {}
        self._lagging: set[str] = set()
        self.instruments = Instruments(
            [self._channels[key] for key in self._readings],
            self._channels.get("reward"),
            self._channels.get("terminal_reward"),
        )
        where = [self._sensors[key].topic for key in self._readings]
        groups = [[i for i, own in enumerate(where) if own == topic] for topic in self._topics]
        self._frozen = FrozenTopics(setup, self.instruments.readings, groups)
        for index in model.angles:
            self.instruments.readings[index].turn = TURN

    @property
    def settled(self) -> bool:
        """Whether each reading has come twice since `clear`. The first may have been under way."""
        return all(len(channel) > 1 for channel in self.instruments.readings)

    def connect(self) -> str:
        """Subscribe to what has appeared, and name a topic that has not."""
        self._missing = {topic: self._port.connect(topic) for topic in self._topics}
        # A signal or a switch keeps its value when `ros2 topic pub --once` has gone, and whatever
        # makes the proposals may come and go.
        spared = {*self._heard, *self._proposed}
        needed = [sensor.topic for key, sensor in self._sensors.items() if key not in spared]
        return next(filter(None, map(self._missing.get, needed)), "")

    def proposal(self) -> tuple[Array, str]:
        """Return the latest, and why it is not to be used if it is not."""
        values = np.array(list(self._proposed.values()))
        for key, value in self._proposed.items():
            sensor = self._sensors[key]
            timeout = sensor.timeout or self._stale_after
            if key not in self._heard:
                return values, self._missing.get(sensor.topic) or self._silence(key, timeout, "")
            if self._clock.now() - self._heard[key] > timeout:
                return values, self._silence(key, timeout, "")
            if not math.isfinite(value):
                return values, self._silence(key, timeout, "it is NaN or infinite")
        return values, ""

    @property
    def was_proposed_to(self) -> bool:
        return self._proposed.keys() <= self._heard.keys()

    def take(self, stamp: float | None, field: FieldValue) -> None:
        """Take a field of a message, with the message's stamp if it has one."""
        key = field.key
        if field.absence:
            self._absences[key] = field.absence
            # A switch that a message lacks is off, unless the message is of other joints.
            if key == "switch" and self._sensors[key].joint is None:
                self._hold(field._replace(value=math.nan))
        elif key in self._channels:
            self._sample(stamp, field)
        else:
            self._hold(field)

    def clear(self) -> None:
        for channel in self._channels.values():
            channel.clear()
        # After a jump of the clock, an old one might pass for new.
        self._heard |= dict.fromkeys(self._proposed.keys() & self._heard.keys(), -math.inf)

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
            timeout = self._sensors[key].timeout or math.inf
            if key not in self._heard or now - self._heard[key] > timeout:
                return self._silence(key, timeout, "")
        return ""

    def other_clock(self) -> str:
        """Name a topic whose stamps do not keep time with the steps."""
        mend = "Unset" if self._clock.simulated else "For a simulator, set"
        for key in {self._sensors[key].topic: key for key in self._readings}.values():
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
            sensor = self._sensors[key]
            senders = self._port.senders(sensor.topic)
            # Nodes that share a topic and have different joints are usual.
            if len(senders) > 1 and not (sensor.shared or (sensor.joint and key in self._absences)):
                return (
                    f"{self._name(key)} is published by {' and '.join(senders)}. Stop all but one "
                    "or, if only one of them sends this value, add `shared: true`"
                )
        return ""

    def too_slow(self) -> str:
        """Name a reading that does not come often enough."""
        model = self._model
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
        return f"{self._port.name(self._sensors[key].topic)} ('robot.{key}')"

    def _silence(self, key: str, timeout: float, refusal: str) -> str:
        known = key in self._heard or self._channels.get(key)
        if reason := refusal or (not known and self._absences.get(key)):
            return f"{self._name(key)} is of no use: {reason}"
        if not known:
            return f"nothing has come on {self._name(key)} yet"
        return f"nothing new has come on {self._name(key)} for {timeout:g} s"

    def _sample(self, stamp: float | None, field: FieldValue) -> None:
        sensor = self._sensors[field.key]
        channel = self._channels[field.key]
        if field.is_angle:
            channel.turn = TURN * abs(sensor.scale)
            channel.wraps = True
        self._clock.heed(stamp)
        channel.take(self._clock.now(), stamp, sensor.scale * float(field.value) + sensor.offset)
        if stamp and len(channel) == 1 and sensor.topic not in self._lagging:
            lag = self._clock.stamp() - stamp
            if channel.timeout < lag < _OTHER_CLOCK_SECONDS:
                self._lagging.add(sensor.topic)
                self._listener.warn(
                    f"The stamps on {self._name(field.key)} are {lag:.2g} s old on arrival. Either "
                    "its clock is behind, which does no harm, or the readings are that late."
                )

    def _hold(self, field: FieldValue) -> None:
        """Pass on a value that holds until the next message."""
        key = field.key
        sensor = self._sensors[key]
        values = sensor.scale * np.atleast_1d(np.array(field.value, dtype=float)) + sensor.offset
        if key == "switch":
            self._heard[key] = self._clock.now()
            self._switch.report(bool(0.5 < values[0] < math.inf))
        elif key in self._proposed:
            self._heard[key] = self._clock.now()
            self._proposed[key] = float(values[0])
        elif fault := self._listener.offer_signal(key.removeprefix("signals."), values):
            if fault != self._absences.get(key) and key in self._heard:
                self._listener.warn(f"Ignored a message on {self._name(key)}: {fault}.")
            self._absences[key] = fault
        else:
            self._heard[key] = self._clock.now()
            self._absences.pop(key, None)
