"""YAML as people write it, with the line of every key kept for error messages."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError

from cbmpc_ros import limits
from cbmpc_ros.config.schema import PATH_KEYS
from cbmpc_ros.config.text import read_text
from cbmpc_ros.errors import InputError, nearest

Key = tuple[str | int, ...]
Schema = TypeVar("Schema", bound=BaseModel)

# YAML 1.2's numbers. PyYAML follows 1.1, where 1e-3 is text, 010 is 8 and 1:30 is 90.
_INTEGER = re.compile(r"[-+]?[0-9]{1,40}")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9.]+,[0-9]+([eE][-+]?[0-9]+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}


@dataclass
class Document:
    """Nested values, and where each came from.

    Attributes:
        source: What messages call the whole, such as a file's path.
        data: The values, as plain dicts, lists, numbers and text.
        places: By a key's path from the top, its file and line.
    """

    source: str
    data: Any = None
    places: dict[Key, str] = field(default_factory=dict)

    def place(self, key: Key) -> str:
        """Return the file and line of a key, or of the nearest key around it."""
        while key and key not in self.places:
            key = key[:-1]
        return self.places.get(key, self.source) if key else self.source

    def override(self, values: Mapping[str, Any]) -> None:
        """Replace the values of dotted keys."""
        for dotted, value in values.items():
            key = tuple(dotted.split("."))
            section = self.data
            for depth, name in enumerate(key[:-1], start=1):
                if section.get(name) is None:
                    section[name] = {}
                    self.places[key[:depth]] = f"{self.source}, as overridden"
                section = section[name]
                if not isinstance(section, dict):
                    raise InputError(f"Cannot set '{dotted}': '{name}' holds a value, not keys.")
            section[key[-1]] = value
            self.places[key] = f"{self.source}, as overridden"

    def validate(self, schema: type[Schema], under: Key = ()) -> Schema:
        """Check the values under a key against a schema."""
        values = self.data
        for name in under:
            values = values.get(name) or {}
        try:
            return schema.model_validate(values)
        except ValidationError as error:
            # A misspelt key also shows up as a missing one, and is the more useful of the two.
            problems = sorted(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
            lines = [self._explain(schema, under, problem) for problem in problems[:5]]
            raise InputError("\n".join(lines)) from None

    def _explain(self, schema: type[BaseModel], under: Key, problem: Any) -> str:
        key = (*under, *problem["loc"])
        name = ".".join(map(str, key))
        place = self.place(key)
        if problem["type"] == "extra_forbidden":
            valid = _keys_at(schema, problem["loc"][:-1])
            elsewhere = [path for path in _paths(schema) if path.endswith(f".{key[-1]}")]
            hint = f"Did you mean '{elsewhere[0]}'?" if elsewhere else nearest(str(key[-1]), valid)
            return f"{place}: unknown key '{name}'. {hint}"
        if problem["type"] == "missing":
            return f"{place}: the key '{name}' is missing. Add it."
        reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        reason = re.sub(r"a valid dictionary.*", "indented `key: value` lines", reason)
        shown = "" if isinstance(problem["input"], dict) else f" is {problem['input']!r:.60}"
        return f"{place}: '{name}'{shown}: {reason}."


def read_document(path: Path) -> Document:
    """Read a YAML file whose top level is a mapping."""
    document = parse(read_text(path), str(path))
    if not isinstance(document.data, dict):
        raise InputError(f"{path} holds no keys. It should have `key: value` lines.")
    return document


def parse(text: str, source: str) -> Document:
    """Parse YAML text. Tags are refused, and aliases count towards the limit on values."""
    document = Document(source)
    try:
        builder = _Builder(
            document, yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        )
        builder.run()
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = mark.line if mark else text.count("\n", 0, getattr(error, "position", 0))
        if "\t" in "".join(text.split("\n")[line : line + 1]):
            reason = "YAML does not allow a tab here. Indent with spaces"
        else:
            problem = getattr(error, "problem", None) or getattr(error, "reason", "")
            reason = f"this is not valid YAML ({problem}). Check indents, colons and brackets"
        raise InputError(f"{source}, line {line + 1}: {reason}.") from None
    return document


def parse_value(text: str, name: str) -> Any:
    """Parse one value of a command line as YAML."""
    return parse(text, f"The value of '{name}'").data


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Parse `KEY=VALUE` texts. A path is taken as it stands."""
    values = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not key or not equals:
            raise InputError(
                f"'{assignment}' sets nothing. Write KEY=VALUE, such as caution.c1=500."
            )
        values[key] = text if key in PATH_KEYS else parse_value(text, key)
    return values


class _Builder:
    """Builds values from parser events, so that limits bite before the work is done."""

    def __init__(self, document: Document, events: Iterator[Any]) -> None:
        self.document = document
        self.events = events
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.count = 0

    def run(self) -> None:
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                if self.count:
                    raise self.error(event, "a second document starts here. Remove the `---`")
                self.document.data = self.value(next(self.events), ())

    def error(self, event: Any, reason: str) -> InputError:
        return InputError(f"{self.place(event)}: {reason}.")

    def place(self, event: Any) -> str:
        return f"{self.document.source}, line {event.start_mark.line + 1}"

    def value(self, event: Any, key: Key) -> Any:
        before = self.count
        if len(key) > limits.NESTING:
            raise self.error(event, f"values nest deeper than the limit of {limits.NESTING}")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(event, f"*{event.anchor} refers to no finished anchor")
            value, size = self.anchors[event.anchor]
            self.tally(event, size)
            return value
        self.tally(event, 1)
        if event.tag:
            raise self.error(event, f"the tag {event.tag} is not supported. Remove it")
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style else self.scalar(event, key)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self.sequence(key)
        else:
            value = self.mapping(key)
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - before
        return value

    def tally(self, event: Any, size: int) -> None:
        self.count += size
        if self.count > limits.VALUES:
            raise self.error(event, f"the file has more than the limit of {limits.VALUES:,} values")

    def scalar(self, event: Any, key: Key) -> Any:
        text = event.value
        if _INTEGER.fullmatch(text):
            return int(text)
        if _FLOAT.fullmatch(text):
            return float(text)
        if _DECIMAL_COMMA.fullmatch(text):
            raise self.comma(event, key, text)
        return _WORDS.get(text.lower(), text)

    def comma(self, event: Any, key: Key, text: str) -> InputError:
        return self.error(
            event,
            f"the number {text}{f' of {key[-1]!r}' if key else ''} has a comma. "
            "Use a decimal point, and a space after each comma that separates values",
        )

    def sequence(self, key: Key) -> list[Any]:
        items: list[Any] = []
        tight = None
        spaced = False
        last = None
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            items.append(self.value(event, (*key, len(items))))
            if isinstance(last, yaml.ScalarEvent) and isinstance(event, yaml.ScalarEvent):
                if self.splits_number(last, event):
                    tight = tight or (last, f"{last.value},{event.value}")
                else:
                    spaced = spaced or _gap(last, event) > 1
            last = event
        # [1,2,3] is a plain list, but in [0,5, 1,5] the tight commas are decimal ones.
        if tight and spaced:
            raise self.comma(tight[0], key, tight[1])
        return items

    def mapping(self, key: Key) -> dict[str, Any]:
        values: dict[str, Any] = {}
        last = None
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self.error(event, "a key must be plain text")
            if isinstance(last, yaml.ScalarEvent) and self.splits_number(last, event):
                raise self.comma(last, (*key, list(values)[-1]), f"{last.value},{event.value}")
            inner = (*key, event.value)
            if event.value in values:
                first = self.document.places[inner].rpartition(", ")[2]
                raise self.error(event, f"the key '{event.value}' is also on {first}. Keep one")
            self.document.places[inner] = self.place(event)
            last = next(self.events)
            values[event.value] = self.value(last, inner)
        return values

    @staticmethod
    def splits_number(left: Any, right: Any) -> bool:
        return bool(
            _gap(left, right) == 1 and _INTEGER.fullmatch(left.value) and right.value[:1].isdigit()
        )


def _gap(left: Any, right: Any) -> int:
    return right.start_mark.index - left.end_mark.index


def _inner_schema(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and not get_args(annotation):
        return annotation if issubclass(annotation, BaseModel) else None
    return next(filter(None, map(_inner_schema, get_args(annotation))), None)


def _keys_at(schema: type[BaseModel], key: Key) -> list[str]:
    for name in key:
        if isinstance(name, str) and name in schema.model_fields:
            schema = _inner_schema(schema.model_fields[name].annotation) or schema
    return list(schema.model_fields)


def _paths(schema: type[BaseModel]) -> list[str]:
    """List the keys one section down, to point out a key that lost its indent."""
    return [
        f"{name}.{inner}"
        for name, info in schema.model_fields.items()
        if (section := _inner_schema(info.annotation)) is info.annotation and section
        for inner in section.model_fields
    ]
