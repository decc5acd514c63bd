"""The loop's topics: their names, QoS and layouts.

Every message states a whole fact and is repeated until it takes effect, so none has to arrive
once, in order or at all.
"""

import json
import math
from dataclasses import asdict, dataclass, field, replace
from enum import IntEnum
from typing import Any, ClassVar, TypeVar

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from cbmpc_ros.episodes.checkpoint import Checkpoint
from cbmpc_ros.episodes.episode import SCALARS, Excursion, Lag, Step, Trace
from cbmpc_ros.episodes.plant import Boundary
from cbmpc_ros.episodes.writer import Resumption, RunMode
from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.checks.findings import Finding
from cbmpc_ros.learning.explanation import AS_STATED, LONGEST_DELAY, as_plain, from_plain
from cbmpc_ros.learning.methods import ADAPTIVE, GIVEN, GUARDED
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signals import SIGNALS, by_column
from cbmpc_ros.mpc.binding import Binding
from cbmpc_ros.mpc.command import Command, Status
from cbmpc_ros.nodes.protocol.envelope import Message, Tag, given
from cbmpc_ros.nodes.protocol.reader import ANY, Malformed, Reader

PRESENCE = "cbmpc/presence"
START = "cbmpc/start"
PAUSE = "cbmpc/pause"
STOP = "cbmpc/stop"
EXPLORE = "cbmpc/explore"
FREEZE = "cbmpc/freeze"
FILTER = "cbmpc/filter"
REPEAT_SECONDS = 0.2


def latched(depth: int = 1) -> QoSProfile:
    """Reliable, and kept for those who join late."""
    return QoSProfile(
        depth=depth,
        reliability=ReliabilityPolicy.RELIABLE,
        durability=DurabilityPolicy.TRANSIENT_LOCAL,
    )


class Phase(IntEnum):
    PREPARE = 0  # sample, go to the start and plan
    RUN = 1
    ABORT = 2
    DONE = 3


@dataclass(frozen=True)
class Directive(Message):
    """From the manager: the present attempt and its phase, with the solver's hint.

    In a task without an end, the tag's episode is the first stretch that is not stored yet.
    `resumption` is where an attempt begins, and with `pausing` no further stretch is to begin.
    `placement` is the last that a vehicle told in this run.
    """

    topic = "cbmpc/directive"
    phase: Phase
    hint: Array
    mode: RunMode | None = None
    resumption: Resumption | None = None
    pausing: bool = False
    placement: "Placed | None" = None

    @property
    def order(self) -> tuple[int, int, int]:
        return self.tag.attempt, self.phase, self.tag.episode

    def numbers(self) -> list[Array | list[float]]:
        return [[self.phase], self.hint]

    def extras(self) -> dict[str, Any]:
        extras = given(mode=self.mode, pausing=self.pausing)
        if self.placement:
            extras["placement"] = self.placement.extras()
        if self.resumption:
            checkpoint, boundary = self.resumption
            extras |= {"checkpoint": checkpoint.as_json(), "boundary": boundary}
        return extras

    @classmethod
    def read(cls, tag: Tag, reader: Reader, model: Model) -> "Directive":
        extras = reader.extras
        mode = RunMode(*map(bool, extras["mode"])) if "mode" in extras else None
        resumption = None
        if "checkpoint" in extras:
            boundary = None
            if extras["boundary"]:
                step, state, reading, reward = extras["boundary"]
                state = as_array(state, (model.nx,), "Its state")
                reading = as_array(reading, (model.ny,), "Its reading")
                boundary = Boundary(int(step), state, reading, float(reward))
            resumption = Resumption(Checkpoint.from_json(model, extras["checkpoint"]), boundary)
        phase = Phase(*reader.whole(max(Phase)))
        placement = Placed.of(tag, extras["placement"]) if "placement" in extras else None
        return cls(tag, phase, reader.take(), mode, resumption, "pausing" in extras, placement)


@dataclass(frozen=True)
class Strayed(Message):
    """From a vehicle: a constraint that it has broken while it had no episode to hand in."""

    topic = "cbmpc/excursion"
    excursion: Excursion

    def extras(self) -> dict[str, Any]:
        return {"excursion": self.excursion}

    @classmethod
    def read(cls, tag: Tag, reader: Reader, model: Model) -> "Strayed":
        return cls(tag, _read_excursion(reader.extras))


def _read_excursion(extras: dict[str, Any]) -> Excursion:
    limit, margin, stage = extras["excursion"]
    if not -math.inf < margin < 0:
        raise Malformed("its excursion has no negative margin")
    return Excursion(str(limit), float(margin), str(stage))


@dataclass(frozen=True)
class Placed(Message):
    """From a vehicle: where the task's frame lies, so that a resumed run notices if that has moved.

    `origin` is the task's in the autopilot's frame, `stated` what the config said of that, and
    `datum` the latitude, longitude and altitude of the autopilot's own origin, if it tells them.
    """

    topic = "cbmpc/placement"
    origin: Array
    stated: Array
    datum: Array | None

    def extras(self) -> dict[str, Any]:
        datum = None if self.datum is None else self.datum.tolist()
        return {"origin": self.origin.tolist(), "stated": self.stated.tolist(), "datum": datum}

    @classmethod
    def of(cls, tag: Tag, extras: dict[str, Any]) -> "Placed":
        origin, stated = (as_array(extras[key], (3,), "Its origin") for key in ("origin", "stated"))
        datum = extras["datum"] and as_array(extras["datum"], (3,), "Its datum")
        return cls(tag, origin, stated, datum)

    @classmethod
    def read(cls, tag: Tag, reader: Reader, model: Model) -> "Placed":
        return cls.of(tag, reader.extras)


@dataclass(frozen=True)
class Crossed(Message):
    """From the controller of a task without an end: all that it knew as a stretch ended."""

    topic = "cbmpc/checkpoint"
    checkpoint: Checkpoint

    def extras(self) -> dict[str, Any]:
        return self.checkpoint.as_json()

    @classmethod
    def read(cls, tag: Tag, reader: Reader, model: Model) -> "Crossed":
        return cls(tag, Checkpoint.from_json(model, reader.extras))


@dataclass(frozen=True)
class Request(Message):
    """From the estimator: it needs the stored episode that the tag names."""

    topic = "cbmpc/request"


@dataclass(frozen=True)
class Sampled(Message):
    """From the estimator, or for `oracle` from the plant: the episode's parameters.

    Any noise levels, delay and explanation are JSON in the label, which a reader that does not know
    can ignore. For `adaptive`, so are the scalars of its `outlook`, and its noise levels and
    covariance follow.
    """

    topic = "cbmpc/sample"
    sample: Sample

    def numbers(self) -> list[Array | list[float]]:
        sample = self.sample
        columns = sample.spread.shape[1]
        numbers: list[Array | list[float]] = [[columns], sample.parameters, sample.mean, sample.std]
        numbers.append(sample.spread.ravel())
        if sample.exploration:
            entries = sample.exploration.belief.covariance.tocoo()
            numbers += [sample.exploration.belief.noise, entries.row, entries.col, entries.data]
        return numbers

    def text(self) -> str:
        excess = self.sample.excess_noise
        delay = self.sample.delay
        exploration = self.sample.exploration
        levels = self.sample.noise
        explanation = as_plain(self.sample.explanation)
        if excess is None and levels is None and not (delay or exploration or explanation):
            return ""
        label = {"noise": None if excess is None else excess.tolist(), "delay": delay}
        if levels is not None:
            label["levels"] = levels.tolist()
        if explanation:
            label["explanation"] = explanation
        if exploration:
            label["outlook"] = [
                exploration.episodes_done,
                exploration.episodes_ahead,
                exploration.seed,
            ]
        return json.dumps(label)

    @classmethod
    def read(cls, tag: Tag, reader: Reader, model: Model) -> "Sampled":
        size = model.prior.mean.size
        (columns,) = reader.whole(ANY)
        parameters, mean, std = reader.take(3 * size).reshape(3, size)
        spread = reader.take(size * columns).reshape(size, columns)
        excess = None
        levels = None
        delay = 0.0
        exploration = None
        explanation = AS_STATED
        if reader.text.startswith("{"):
            try:
                found = json.loads(reader.text)
                if found["noise"] is not None:
                    excess = as_array(found["noise"], (model.nx,), "Its label")
                if "levels" in found:
                    levels = as_array(found["levels"], (model.nx,), "Its label")
                delay = float(found["delay"])
            except (ValueError, TypeError, KeyError, RecursionError, InputError):
                raise Malformed("its label lacks the states' noise levels or a delay") from None
            if not 0 <= delay <= LONGEST_DELAY:
                raise Malformed("its delay is none that the estimator finds")
            try:
                explanation = from_plain(found.get("explanation", {}), delay, model)
            except ValueError as error:
                raise Malformed(str(error)) from None
            if "outlook" in found:
                exploration = reader.exploration(found["outlook"], mean, model)
        # The released layout names no method: what it carries says how it is to be planned on.
        method = ADAPTIVE if exploration else GUARDED if columns else GIVEN
        sample = Sample(
            parameters, mean, std, spread, excess, delay, exploration, method, levels, explanation
        )
        return cls(tag, sample)


@dataclass(frozen=True)
class Ready(Message):
    """From the controller: it holds the sample and has planned."""

    topic = "cbmpc/ready"
    hint: Array

    def numbers(self) -> list[Array | list[float]]:
        return [self.hint]

    @classmethod
    def read(cls, tag: Tag, reader: Reader, model: Model) -> "Ready":
        return cls(tag, reader.take())


@dataclass(frozen=True)
class Observation(Message):
    """From the plant: the state at a step, and after step 0 the transition that led to it.

    `wants_command` is false while the plant waits at the start, and at an episode's last state.
    For a task with measurements or a delay, the plant's reading stands in the place of the state.
    For one with signals, `signals` has their values at this step and, with topics, at later ones.

    In a task without an end, `first` is the number of the stretch's first step, and step 0 has the
    last transition of the stretch before. What topics have said of this step and of later ones is
    in `news`. A `proposal` that is `stale` is the safe input, which stands in for the real one.
    """

    topic = "cbmpc/observation"
    step: int
    wants_command: bool
    state: Array
    last: Step | None = None
    signals: Array = field(default_factory=lambda: np.empty((1, 0)))
    first: int = 0
    news: dict[str, Array] = field(default_factory=dict)
    proposal: Array | None = None
    stale: bool = False

    @property
    def number(self) -> int:
        """That of the step, counted on through the stretches."""
        return self.first + self.step

    @property
    def present(self) -> Array:
        """The signals at this step."""
        return self.signals[0]

    def numbers(self) -> list[Array | list[float]]:
        last = self.last
        if last and last.measurement is not None:
            last = replace(last, next_state=last.measurement)
        return [
            [self.step, self.wants_command],
            last.row() if last else self.state,
            self.signals.ravel(),
        ]

    def extras(self) -> dict[str, Any]:
        follows = bool(self.last and not self.step)
        extras = given(first=self.first, follows=follows, news=self.news, stale=self.stale)
        if self.last and (lag := self.last.lag):
            rows = [step.row() for step in lag.measured.values()]
            extras |= {"measured": _with_nulls(rows), "pending": lag.pending}
        return extras if self.proposal is None else extras | {"proposal": self.proposal}

    @classmethod
    def read(cls, tag: Tag, reader: Reader, model: Model) -> "Observation":
        step, wants_command = reader.whole(model.steps - 1, 1)
        if wants_command and step == model.steps - 1:
            raise Malformed("it wants a command at the last state")
        extras = reader.extras
        last = None
        if step or "follows" in extras:
            last = Step.from_row(reader.steps(model, 1, model.ny)[0], model.nu)
        if last and "pending" in extras:
            last = replace(last, lag=_read_lag(extras, step, model))
        if last and model.indirect:
            last = replace(last, next_state=np.full(model.nx, np.nan), measurement=last.next_state)
        reading = last.reading if last else reader.take(model.ny)
        found = cls(tag, step, bool(wants_command), reading, last, reader.signals(model))
        if not extras:
            return found
        proposal = extras.get("proposal")
        names = list(model.signals)
        news = by_column(names, extras.get("news", {}))
        return replace(
            found,
            first=reader.count("first"),
            news={names[column - SIGNALS.start]: values for column, values in news.items()},
            proposal=None if proposal is None else as_array(proposal, (model.nu,), "Its proposal"),
            stale="stale" in extras,
        )


def _with_nulls(rows: list[Array]) -> list[list[float | None]]:
    """JSON has no NaN."""
    return [[None if math.isnan(value) else value for value in row.tolist()] for row in rows]


def _read_lag(extras: dict[str, Any], step: int, model: Model) -> Lag:
    pending = np.array(extras["pending"], dtype=float).reshape(-1, model.nu)
    rows = np.array(extras["measured"], dtype=float).reshape(-1, SCALARS + model.nu + model.nx)
    first = step - len(pending) - len(rows)
    if first < 0 or np.isinf(rows).any() or not np.isfinite(pending).all():
        raise Malformed("its measured and pending steps cannot have led to it")
    return Lag({n: Step.from_row(row, model.nu) for n, row in enumerate(rows, first)}, pending)


@dataclass(frozen=True)
class Clearance(Message):
    """From a robot or a vehicle: how far off each state may be."""

    topic = "cbmpc/clearance"
    distances: Array

    def numbers(self) -> list[Array | list[float]]:
        return [self.distances]

    @classmethod
    def read(cls, tag: Tag, reader: Reader, model: Model) -> "Clearance":
        return cls(tag, np.abs(reader.take(model.nx)))


@dataclass(frozen=True)
class Commanded(Message):
    """From the controller: the input for a step."""

    topic = "cbmpc/command"
    step: int
    command: Command

    def numbers(self) -> list[Array | list[float]]:
        command = self.command
        return [[self.step, command.status, command.solve_time, command.slack], command.input]

    @classmethod
    def read(cls, tag: Tag, reader: Reader, model: Model) -> "Commanded":
        step, status = reader.whole(model.steps - 2, max(Status))
        if status == Status.MISSED:
            raise Malformed("its status is one that only a plant gives")
        numbers = reader.take(2 + model.nu)
        return cls(tag, step, Command(numbers[2:], Status(status), *numbers[:2].tolist()))


@dataclass(frozen=True)
class Planned(Message):
    """From the controller, for viewers: the planned states, and the margins from offset 1 on."""

    topic = "cbmpc/plan"
    step: int
    states: Array
    margins: Array

    def numbers(self) -> list[Array | list[float]]:
        return [
            [self.step, len(self.states), len(self.margins)],
            self.states.ravel(),
            self.margins.ravel(),
        ]

    @classmethod
    def read(cls, tag: Tag, reader: Reader, model: Model) -> "Planned":
        step, count, ahead = reader.whole(model.steps, ANY, ANY)
        states = reader.take(count * model.nx).reshape(count, model.nx)
        return cls(tag, step, states, reader.take(ahead * model.ng).reshape(ahead, model.ng))


@dataclass(frozen=True)
class HeldBack(Message):
    """From the controller: the episode's bindings so far, as JSON in the label."""

    topic = "cbmpc/bindings"
    bindings: tuple[Binding, ...]

    def text(self) -> str:
        return json.dumps([asdict(binding) for binding in self.bindings])

    @classmethod
    def read(cls, tag: Tag, reader: Reader, model: Model) -> "HeldBack":
        return cls(tag, reader.bindings())


@dataclass(frozen=True)
class Record(Message):
    """From the plant: a whole episode. The outcome is the label of the layout's first dimension.

    For a task with measurements or a delay, the readings follow, and the states may be NaN.
    Any signals come last. `continues` says that the plant is already in the next stretch.
    """

    topic = "cbmpc/record"
    gaps: ClassVar[bool] = False
    trace: Trace
    continues: bool = False

    def numbers(self) -> list[Array | list[float]]:
        trace = self.trace
        return [
            [len(trace.table), trace.final_reward, trace.mean_reward],
            trace.start,
            trace.table.ravel(),
            [] if trace.measurements is None else trace.measurements.ravel(),
            [] if trace.signals is None else trace.signals.ravel(),
        ]

    def text(self) -> str:
        return self.trace.outcome

    def extras(self) -> dict[str, Any]:
        trace = self.trace
        extras = given(first=trace.first, goes_on=trace.goes_on, frozen=trace.frozen)
        return extras | given(continues=self.continues, excursion=trace.excursion)

    @classmethod
    def read(cls: type["R"], tag: Tag, reader: Reader, model: Model) -> "R":
        (count,) = reader.whole(model.steps - 1)
        rewards = reader.take(2, finite=False).tolist()
        if not reader.text or any(map(math.isinf, rewards)):
            raise Malformed("it has no outcome, or an infinite reward")
        start = reader.take(model.nx, finite=not model.indirect)
        table = reader.steps(model, count, model.nx, cls.gaps or model.indirect)
        trace = Trace(start, table, reader.text, *rewards)
        if model.indirect:
            values = reader.take((count + 1) * model.ny, finite=not (cls.gaps or reader.lossy))
            trace = replace(trace, measurements=values.reshape(count + 1, model.ny))
        if model.signals:
            values = reader.take((count + 1) * len(model.signals), finite=not cls.gaps)
            trace = replace(trace, signals=values.reshape(count + 1, -1))
        extras = reader.extras
        trace = replace(trace, first=reader.count("first"), goes_on="goes_on" in extras)
        trace = replace(
            trace, frozen=tuple(sorted(max(int(k), 0) for k in extras.get("frozen", ())))
        )
        if "excursion" in extras:
            trace = replace(trace, excursion=_read_excursion(extras))
        return cls(tag, trace, "continues" in extras)


R = TypeVar("R", bound=Record)


@dataclass(frozen=True)
class Stored(Record):
    """From the manager: an episode as the run's file holds it. Only these are learnt from."""

    topic = "cbmpc/episode"
    gaps = True


@dataclass(frozen=True)
class Warned(Message):
    """From the estimator: its warnings after so many episodes as the tag says, as a JSON label."""

    topic = "cbmpc/warnings"
    left_out: int
    warnings: list[Finding]

    def numbers(self) -> list[Array | list[float]]:
        return [[self.left_out]]

    def text(self) -> str:
        return json.dumps([asdict(warning) for warning in self.warnings])

    @classmethod
    def read(cls, tag: Tag, reader: Reader, model: Model) -> "Warned":
        try:
            entries = json.loads(reader.text)
            warnings = [Finding(str(e["kind"]), str(e["text"]), int(e["episode"])) for e in entries]
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
            raise Malformed("its label is not a JSON list of warnings") from None
        return cls(tag, reader.whole(ANY)[0], warnings)
