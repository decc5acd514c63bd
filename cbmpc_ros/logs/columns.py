"""Column maps: which of a log's columns hold which signals, and in what units."""

from dataclasses import dataclass
from typing import Any, Literal

from pydantic import Field, PositiveFloat, field_validator, model_validator

from cbmpc_ros.config.section import Section
from cbmpc_ros.logs.units import UNITS


class Column(Section):
    """signal = sign·scale·unit·(the first of the named columns that the log has) + offset.

    `lookup` first turns codes into values, and leaves out the codes that it lacks. `otherwise` is
    for a log that has none of the columns.
    """

    column: list[str] = Field(min_length=1)
    unit: str | None = None
    sign: Literal[1, -1] = 1
    scale: float = 1.0
    offset: float = 0.0
    optional: bool = False
    lookup: dict[float, float] | None = None
    otherwise: "Column | None" = None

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

    @property
    def is_scaled(self) -> bool:
        """Whether the map says what the unit is, so that the log's word on it is not needed."""
        return self.unit is not None or "scale" in self.model_fields_set or bool(self.lookup)

    @property
    def choices(self) -> list[tuple[str, "Column"]]:
        """Each column that may hold the signal, in order, with how it is to be read."""
        own = [(name, self) for name in self.column]
        return own + (self.otherwise.choices if self.otherwise else [])

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.choices]


class MapFile(Section):
    version: Literal[1] = 1
    time: Column = Column(column=["t", "time", "timestamp"])
    columns: dict[str, Column] = Field(min_length=1)
    commands: Literal["held", "sampled"] = "held"
    max_gap: PositiveFloat | None = None
    clock: Literal["auto", "stamps", "recorded"] = "auto"
    system: int | None = Field(None, ge=1, le=255)
    valid: list[str] = Field([])
    resets: list[str] = Field([])
    options: dict[str, Any] | None = None

    @field_validator("columns", mode="before")
    @classmethod
    def _not_a_bare_draft(cls, value: Any) -> Any:
        if value is None:
            raise ValueError("it should have a line such as `x: COLUMN` for each signal, with no #")
        return value


@dataclass(frozen=True)
class ColumnMap:
    name: str
    file: MapFile
    options: Section

    @property
    def wanted(self) -> list[str]:
        """The names of all the columns to read, the time's aside."""
        named = [name for column in self.file.columns.values() for name in column.names]
        return list(dict.fromkeys([*named, *self.file.valid, *self.file.resets]))

    @property
    def has_topics(self) -> bool:
        return any(":" in name for name in self.wanted)
