"""What fitting has to know about a kind of system, beyond its model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from cbmpc_ros.config.section import Section
from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.tasks.series import Series


@dataclass(frozen=True)
class Converted:
    """A log's signals by the model's names, as `LogRules.convert` returns them.

    Attributes:
        signals: By the name of a state, a measurement, an input or a signal, or `reward`: its
            series, in the task's unit.
        conditions: Series that are positive where the log may be used, each keyed by the reason for
            dropping the rest.
        notes: Lines for the fit's summary, which say what the conversion did.
        spread: The standard deviation that the conversion itself leaves in each parameter, in the
            parameter's unit: shape (parameters,), or one number for all.
        warnings: Texts for the user, by their kind.
    """

    signals: dict[str, Series]
    conditions: dict[str, Series] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    spread: Array | float = 0.0
    warnings: dict[str, str] = field(default_factory=dict)


class LogRules:
    """The rules for any task: a log's signals are the model's states and inputs as they stand.

    For others, subclass it and give the class to `Task.set_log_rules`. A subclass's `__init__` must
    call this one.

    Args:
        model: The task's model, which is kept as `self.model`.

    Attributes:
        measured: The measured signals that a log or a column map may name. By default they are the
            task's readings and signals.
        commands: The same for the commanded ones, which are by default the task's inputs.
        ahead: The number of steps ahead at which predictions are judged.
        options: The pydantic model of a column map's `options`.
        groups: Signals that one mistake of sign or unit affects together.
        not_angles: Signals that cannot be in degrees.
        steady: Signals that may keep one value for long in a sound log, and so are never taken for
            frozen.
        plane: The states, in metres, whose joint error is `rmse_xy_m`.
        presets: The paths of column maps, by the names that `--columns` takes. They are tried on a
            log that is given none.
        ulog_preset: The name of the preset for a ULog, which has no header to choose one by.
        usual_presets: For other kinds of log, the presets in order of preference. The kinds are
            `dataflash`, `ardupilot-tlog`, `px4-tlog`, and `tlog` for one without a heartbeat of
            either.
        in_si: Signals that are known to be in SI units, so that a unit which a log states can be
            applied.
        checks: The default of `learning.checks` in a fit: `rough` if no model fits such logs
            closely.
        advice_if_empty: Text that is added to the message about a log with no usable step.
    """

    options: ClassVar[type[Section]] = Section
    groups: ClassVar[list[tuple[str, ...]]] = []
    not_angles: ClassVar[tuple[str, ...]] = ()
    steady: ClassVar[tuple[str, ...]] = ()
    plane: ClassVar[tuple[str, ...]] = ()
    presets: ClassVar[Mapping[str, Path]] = {}
    ulog_preset: ClassVar[str | None] = None
    usual_presets: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    in_si: ClassVar[tuple[str, ...]] = ()
    checks: ClassVar[str] = "full"
    advice_if_empty = ""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.measured = [*model.reading_names, *model.signals]
        self.commands = list(model.input_names)
        self.ahead = min(5, model.steps - 1)

    def convert(self, signals: Mapping[str, Series], options: Any) -> Converted:
        """Turn the signals that a log has into the model's states and inputs.

        Args:
            signals: Those of `measured` and `commands` that the log has, and any `reward`. Each is
                on its own clock in seconds, with the column map's factors applied.
            options: The column map's `options`, as an instance of this class's `options`.

        Returns:
            The signals by the model's names and in its units. They need not share their times.
        """
        return Converted(dict(signals))

    def checked(self, signals: Mapping[str, Series], options: Any) -> Converted:
        """Call `convert`, and name the mistakes that it is easy to make there.

        Args:
            signals: As for `convert`.
            options: As for `convert`.

        Returns:
            What `convert` does.

        Raises:
            InputError: If `convert` asks for a signal that the log lacks, or its result is amiss.
        """
        try:
            result = self.convert(signals, options)
        except KeyError as error:
            if error.args[:1] not in [(name,) for name in (*self.measured, *self.commands)]:
                raise
            raise InputError(f"the log has no signal {error}. Name it in a column map.") from error
        if not isinstance(result, Converted):
            raise InputError("the log rules' convert() must return Converted(signals).")
        known = [*self.model.state_names, *self.model.input_names, *self.model.signals, "reward"]
        for name, series in (*result.signals.items(), *result.conditions.items()):
            if not isinstance(series, Series):
                raise InputError(f"convert() gave '{name}' no times. Use signal.like(values).")
        for name in result.signals:
            if name not in known and name not in signals:
                raise InputError(
                    f"convert() gave '{name}', which the task lacks. {nearest(name, known)}"
                )
        return result

    def presets_for(self, source: str) -> tuple[str, ...]:
        """Return the names of the presets to try for a kind of log that is made of topics.

        Args:
            source: `ulog`, or one of the kinds that `usual_presets` is keyed by.
        """
        if source == "ulog" and self.ulog_preset:
            return (self.ulog_preset,)
        return self.usual_presets.get(source, ())

    def drift(self) -> Array:
        """Return the standard deviation by which each parameter changes between recordings.

        Returns:
            In the parameters' units, shape (parameters,). A fitted prior is widened by it, though
            never past the task's own. By default it is zero.
        """
        return 0 * self.model.prior.mean


def rules_for(model: Model) -> LogRules:
    """Return the task's own log rules, or else the plain ones."""
    rules = (model.log_rules or LogRules)(model)
    if not isinstance(rules, LogRules) or not hasattr(rules, "ahead"):
        raise InputError("Subclass LogRules, and call super().__init__(model) in its __init__.")
    return rules
