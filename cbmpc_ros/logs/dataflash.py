"""ArduPilot's DataFlash logs, binary (.bin) or as text (.log).

pymavlink knows the fields' types, scales and units. The messages are found here, since its own
index ends at the first one of an unknown type, and does not say how much it left out.
"""

import io
import math
import mmap
import re
import struct
from collections import Counter
from collections.abc import Iterator
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

from cbmpc_ros.config.text import encoding_of
from cbmpc_ros.errors import InputError
from cbmpc_ros.logs.streams import Collector, LogStream, Recording, Wanted
from cbmpc_ros.logs.table import LogAccount
from cbmpc_ros.logs.unpack import head_of

_HEAD = b"\xa3\x95"
_FMT = (0x80, "FMT", 89, "BBnNZ", "Type,Length,Name,Format,Columns")
_TEXT = re.compile(r"^FMT, ?\d+, ?\d+, ?\w+, ?\w*,", re.MULTILINE)
_CLOCKS = {"TimeUS": 1e-6, "TimeMS": 1e-3}
_DESCRIBING = ("FMT", "FMTU", "UNIT", "MULT")
# A log on a flash chip ends with the rest of a page. pymavlink allows as many bytes.
_PADDING = 528


def is_dataflash(head: bytes) -> bool:
    text = head.decode(encoding_of(head), errors="replace")
    return head.count(_HEAD + b"\x80") > 1 or head.startswith(_HEAD) or bool(_TEXT.search(text))


def read_dataflash(path: Path, file: Path, wanted: Wanted) -> Recording:
    """Read `file`, which is `path` or its unpacked copy."""
    log = _Log(wanted)
    account = LogAccount(path)
    binary = _HEAD in head_of(file)
    for order, (layout, cells) in enumerate(log.binary(file) if binary else log.text(file)):
        log.take(order, layout, cells, binary)
    streams = [collector.stream(*key) for key, collector in log.collectors.items()]
    streams += [
        LogStream(name, None, count, _fields(log.layouts[name]))
        for name, count in log.passed.items()
    ]
    if not any(_CLOCKS.keys() & layout.columns for layout in log.layouts.values()):
        raise InputError(
            f"{path} is a DataFlash log whose messages have no times: a damaged one, or one of "
            "PX4's sdlog2, which is not supported. Copy it again, or export its data as CSV."
        )
    if log.skipped:
        what = f"{log.skipped} {'bytes' if binary else 'lines'}"
        account.warn("damaged", f"{what} are no sound message, and were skipped. Copy it again.")
    if log.cut:
        account.note("left out the last message, which is cut off")
    return Recording("dataflash", sorted(streams, key=lambda stream: stream.label), account)


class _Log:
    """`passed` counts the messages that are not looked into, by name."""

    def __init__(self, wanted: Wanted) -> None:
        from pymavlink.DFReader import DFFormat

        self._wanted = wanted
        self._format = DFFormat
        self.layouts: dict[str, Any] = {"FMT": DFFormat(*_FMT)}
        self._numbered = {0x80: self.layouts["FMT"]}
        self._labels: dict[str, dict[str, Any]] = {"UNIT": {}, "MULT": {}}
        self.collectors: dict[tuple[str, str | None], Collector] = {}
        self.passed: Counter[str] = Counter()
        self.skipped = 0
        self.cut = False

    def _needed(self, layout: Any) -> bool:
        if self._wanted is None:
            return bool(_instance_field(layout)) or layout.name in _DESCRIBING
        return layout.name in self._wanted or layout.name in _DESCRIBING

    def binary(self, file: Path) -> Iterator[tuple[Any, Any]]:
        with file.open("rb") as own, mmap.mmap(own.fileno(), 0, access=mmap.ACCESS_READ) as data:
            at = 0
            size = len(data)
            while at + 3 <= size:
                layout = self._numbered.get(data[at + 2]) if data[at : at + 2] == _HEAD else None
                end = at + layout.len if layout else at
                if end > size:
                    self.cut = True
                    return
                # There is no checksum, but a sound message is followed by another.
                if layout is None or (data[end : end + 2] != _HEAD and size - end > _PADDING):
                    following = data.find(_HEAD, at + 1)
                    following = size if following < 0 else following
                    self.skipped += (following - at) * (size - at > _PADDING + 255)
                    at = following
                    continue
                if self._needed(layout):
                    yield layout, struct.unpack_from(layout.msg_struct, data, at + 3)
                else:
                    self.passed[layout.name] += 1
                at = end

    def text(self, file: Path) -> Iterator[tuple[Any, Any]]:
        with file.open(encoding=encoding_of(head_of(file)), errors="replace") as lines:
            for line in filter(str.strip, lines):
                layout = self.layouts.get(line.partition(",")[0])
                if not line.endswith("\n"):
                    self.cut = True
                elif layout is None:
                    # What comes before the first format is a title.
                    self.skipped += len(self.layouts) > 1
                elif not self._needed(layout):
                    self.passed[layout.name] += 1
                else:
                    cells = [cell.strip() for cell in line.split(",")[1:]]
                    extra = len(cells) - len(layout.format)
                    # Only text has commas of its own. Otherwise they are decimal commas.
                    if extra < 0 or (extra and layout.format[-1] not in "ZNa"):
                        self.skipped += 1
                    else:
                        yield (
                            layout,
                            [*cells[: len(cells) - extra - 1], ",".join(cells[-extra - 1 :])],
                        )

    def take(self, order: int, layout: Any, cells: Any, binary: bool) -> None:
        if layout.name in _DESCRIBING:
            self.passed[layout.name] += 1
            # A description that makes no sense leaves its messages unknown, and those are counted.
            with suppress(Exception), redirect_stdout(io.StringIO()):
                self._describe(layout.name, dict(zip(layout.columns, cells, strict=False)), binary)
            return
        places = layout.colhash
        field = _instance_field(layout)
        key = layout.name, _text(cells[places[field]]) if field else None
        if key not in self.collectors:
            names = (self._wanted or {}).get(layout.name, [])
            self.collectors[key] = Collector(_fields(layout), names)

        def number(name: str) -> float:
            try:
                # A text log has its numbers scaled already.
                scale = layout.msg_mults[places[name]] if binary else None
                return float(cells[places[name]]) * (scale or 1.0)
            except (KeyError, ValueError, IndexError):
                return math.nan

        stamp = next((number(n) * unit for n, unit in _CLOCKS.items() if n in places), 0.0)
        self.collectors[key].add(order, math.nan, stamp, map(number, self.collectors[key].names))

    def _describe(self, name: str, cells: dict[str, Any], binary: bool) -> None:
        if name == "FMT":
            number = int(cells["Type"])
            length = int(cells["Length"])
            texts = (_text(cells[key]) for key in ("Name", "Format", "Columns"))
            layout = self._format(number, next(texts), length, *texts)
            sound = not binary or length == 3 + struct.calcsize(layout.msg_struct)
            if sound and layout.name != "FMT" and number != 0x80:
                layout.instance_field = getattr(
                    self.layouts.get(layout.name), "instance_field", None
                )
                self.layouts[layout.name] = self._numbered[number] = layout
        elif name == "FMTU":
            layout = self._numbered[int(cells["FmtType"])]
            layout.set_unit_ids(_text(cells["UnitIds"]), self._labels["UNIT"])
            layout.set_mult_ids(_text(cells["MultIds"]), self._labels["MULT"])
        elif name == "UNIT":
            self._labels[name][chr(int(cells["Id"]))] = _text(cells["Label"])
        else:
            self._labels[name][chr(int(cells["Id"]))] = float(f"{float(cells['Mult']):.7g}")


def _instance_field(layout: Any) -> str | None:
    """A parameter is an instance of PARM, as in `PARM[ATC_INPUT_TC]:Value`."""
    field = "Name" if layout.name == "PARM" else layout.instance_field
    return field if field in layout.colhash else None


def _fields(layout: Any) -> dict[str, str]:
    """Return the fields that hold numbers, with their units."""
    kinds = zip(layout.columns, layout.format, strict=False)
    units = {name: layout.get_unit(name) for name, kind in kinds if kind not in "nNZa"}
    return {name: "" if unit in ("UNKNOWN", "instance") else unit for name, unit in units.items()}


def _text(cell: Any) -> str:
    return cell.partition(b"\0")[0].decode("latin-1") if isinstance(cell, bytes) else str(cell)
