"""What fitting has to know about a kind of system, beyond its model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.section import Section
from cbmpc_ros.model.series import Series

PRESETS = {path.stem: path for path in sorted(Path(__file__).with_name("columns").glob("*.yaml"))}
ULOG_PRESET = "px4"
# Logs come from real vehicles, so a task that is only ever simulated hands over to its twin.
FITTED_AS = {"drone": "flight"}


@dataclass(frozen=True)
class Converted:
    """A log's signals by the model's names.

    `conditions` are, by the reason for dropping, signals that are positive where the model holds.
    """

    signals: dict[str, Series]
    conditions: dict[str, Series] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class LogRules:
    """The rules for any task: a log's signals are the model's states and inputs as they stand."""

    # The schema of a column map's `options`.
    options: ClassVar[type[Section]] = Section
    # Signals that one mistake of sign or unit affects together.
    groups: ClassVar[list[tuple[str, ...]]] = []
    # Signals that cannot be in degrees.
    not_angles: ClassVar[tuple[str, ...]] = ()
    # The states whose joint error is `rmse_xy_m`.
    plane: ClassVar[tuple[str, ...]] = ()
    # The presets to try on a log that comes without a column map.
    presets: ClassVar[tuple[str, ...]] = ()
    advice_if_empty = ""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.measured, self.commands = list(model.state_names), list(model.input_names)
        # The steps ahead at which predictions are judged.
        self.ahead = min(5, model.steps - 1)

    def convert(self, signals: Mapping[str, Series], options: Any) -> Converted:
        return Converted(dict(signals))

    def drift(self) -> Array:
        """Return the standard deviation by which each parameter changes between recordings."""
        return 0 * self.model.prior.mean
