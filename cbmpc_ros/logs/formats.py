"""Which format a log has."""

from enum import Enum, auto
from pathlib import Path

from cbmpc_ros.episodes.store import RUN_FILE
from cbmpc_ros.errors import InputError
from cbmpc_ros.logs import bag, ulog


class Format(Enum):
    RUN = auto()
    BAG = auto()
    ULOG = auto()
    CSV = auto()


def recognise(path: Path) -> tuple[Format, Path]:
    """Return a log's format and what to open: for a file in a run or a bag, its folder."""
    place = path.parent if path.name in (RUN_FILE, "metadata.yaml") else path
    path.stat()
    if (place / RUN_FILE).is_file():
        return Format.RUN, place
    if bag.is_bag(place):
        return Format.BAG, place
    if path.is_dir():
        raise InputError(
            f"{path} is neither a run nor a bag: it has no {RUN_FILE} or metadata.yaml. "
            "Name the log files in it."
        )
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device. Save the log as a file.")
    with path.open("rb") as file:
        if file.read(len(ulog.MAGIC)) == ulog.MAGIC:
            return Format.ULOG, path
    if path.suffix.lower() == ".ulg":
        raise InputError(f"{path} does not begin as a ULog file does. Download it again.")
    return Format.CSV, path
