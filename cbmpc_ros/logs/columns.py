"""Column maps: which of a log's columns hold which signals, and in what units."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import Field, PositiveFloat, field_validator, model_validator

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.section import Section

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
UNITS = {
    **TIME_UNITS,
    **dict.fromkeys(("m", "m/s", "m/s^2", "rad", "rad/s"), 1.0),
    **dict.fromkeys(("deg", "deg/s"), math.pi / 180),
    **{"cm": 0.01, "cm/s": 0.01, "mm": 1e-3, "mm/s": 1e-3, "ft": 0.3048, "ft/s": 0.3048},
    **{"km/h": 1 / 3.6, "g": 9.80665},
}


class Column(Section):
    """signal = sign·scale·unit·(the first of the named columns that the log has) + offset."""

    column: list[str] = Field(min_length=1)
    unit: str | None = None
    sign: Literal[1, -1] = 1
    scale: float = 1.0
    offset: float = 0.0
    optional: bool = False

    @model_validator(mode="before")
    @classmethod
    def _a_name_is_enough(cls, value: Any) -> Any:
        value = value if isinstance(value, dict) else {"column": value}
        named = value.get("column")
        if named is None and len(value) == 1 and "column" in value:
            raise ValueError("it should name a column of the log, or be left out")
        return {**value, "column": [named]} if isinstance(named, str | int) else value

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        if unit is not None and unit not in UNITS:
            raise ValueError(f"it should be one of {', '.join(UNITS)}, or give `scale`")
        return unit

    @property
    def factor(self) -> float:
        return self.sign * self.scale * UNITS[self.unit or "m"]


class MapFile(Section):
    version: Literal[1] = 1
    time: Column = Column(column=["t", "time", "timestamp"])
    columns: dict[str, Column] = Field(min_length=1)
    commands: Literal["held", "sampled"] = "held"
    max_gap: PositiveFloat | None = None
    valid: list[str] = Field([])
    resets: list[str] = Field([])
    options: dict[str, Any] | None = None


@dataclass(frozen=True)
class ColumnMap:
    name: str
    file: MapFile
    options: Section

    @property
    def wanted(self) -> list[str]:
        """The names of all the columns to read, the time's aside."""
        named = [name for column in self.file.columns.values() for name in column.column]
        return list(dict.fromkeys([*named, *self.file.valid, *self.file.resets]))

    @property
    def has_topics(self) -> bool:
        return any(":" in name for name in self.wanted)


@dataclass(frozen=True)
class Table:
    """What a reader found: (seconds, values) by wanted name, and the names that there are."""

    columns: dict[str, tuple[Array, Array]]
    available: list[str]
    notes: list[str] = field(default_factory=list)
