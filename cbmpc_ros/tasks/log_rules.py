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
    """A log's signals by the model's names.

    `conditions` are, by the reason for dropping, signals that are positive where the model holds.
    `spread` is the standard deviation that the conversion itself leaves in each parameter.
    `warnings` are texts by their kind.
    """

    signals: dict[str, Series]
    conditions: dict[str, Series] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    spread: Array | float = 0.0
    warnings: dict[str, str] = field(default_factory=dict)


class LogRules:
    """The rules for any task: a log's signals are the model's states and inputs as they stand.

    For others, subclass it and give the class to `Task.set_log_rules`. `measured` and `commands`
    are the signals that a column map may name.
    """

    # The schema of a column map's `options`.
    options: ClassVar[type[Section]] = Section
    # Signals that one mistake of sign or unit affects together.
    groups: ClassVar[list[tuple[str, ...]]] = []
    # Signals that cannot be in degrees.
    not_angles: ClassVar[tuple[str, ...]] = ()
    # Signals that may keep one value for long in a sound log, and so are never taken for frozen.
    steady: ClassVar[tuple[str, ...]] = ()
    # The states whose joint error is `rmse_xy_m`.
    plane: ClassVar[tuple[str, ...]] = ()
    # Column maps by the names that `--columns` takes. They are tried on a log that is given none.
    presets: ClassVar[Mapping[str, Path]] = {}
    # The preset for a ULog, which has no header to choose one by.
    ulog_preset: ClassVar[str | None] = None
    # For other kinds of log, the presets in order of preference. The kinds are `dataflash`,
    # `ardupilot-tlog`, `px4-tlog`, and `tlog` for one without a heartbeat of either.
    usual_presets: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    # Signals that are known to be in SI units, so that a unit which a log states can be applied.
    in_si: ClassVar[tuple[str, ...]] = ()
    # Added to the message about a log with no usable step.
    advice_if_empty = ""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.measured = [*model.reading_names, *model.signals]
        self.commands = list(model.input_names)
        # The steps ahead at which predictions are judged.
        self.ahead = min(5, model.steps - 1)

    def convert(self, signals: Mapping[str, Series], options: Any) -> Converted:
        """Turn the signals that a log has into the model's states and inputs."""
        return Converted(dict(signals))

    def checked(self, signals: Mapping[str, Series], options: Any) -> Converted:
        """Call `convert`, and name the mistakes that it is easy to make there."""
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
        for name in result.signals.keys() - {*known, *signals}:
            raise InputError(
                f"convert() gave '{name}', which the task lacks. {nearest(name, known)}"
            )
        return result

    def presets_for(self, source: str) -> tuple[str, ...]:
        """Return the presets for a kind of log that is made of topics."""
        if source == "ulog" and self.ulog_preset:
            return (self.ulog_preset,)
        return self.usual_presets.get(source, ())

    def drift(self) -> Array:
        """Return the standard deviation by which each parameter changes between recordings."""
        return 0 * self.model.prior.mean


def rules_for(model: Model) -> LogRules:
    rules = (model.log_rules or LogRules)(model)
    if not isinstance(rules, LogRules) or not hasattr(rules, "ahead"):
        raise InputError("Subclass LogRules, and call super().__init__(model) in its __init__.")
    return rules
