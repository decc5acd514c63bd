"""Which format a log has, by its content."""

import re
from enum import Enum
from pathlib import Path

from cbmpc_ros.config.text import encoding_of
from cbmpc_ros.episodes.store import RUN_FILE
from cbmpc_ros.errors import InputError
from cbmpc_ros.logs import bag_files, dataflash, tlog, ulog, ulog_csv
from cbmpc_ros.logs.bag import Bag, read_topics
from cbmpc_ros.logs.streams import Recording, Wanted
from cbmpc_ros.logs.unpack import plain_head, unpacked


class Format(Enum):
    RUN = "a run"
    BAG = "a bag"
    ULOG = "a ULog"
    ULOG_CSV = "an export by ulog2csv"
    DATAFLASH = "a DataFlash log"
    TLOG = "a MAVLink telemetry log"
    CSV = "a CSV file"


_EXPORT = "Export its data as CSV."
_UNSUPPORTED = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": ("a spreadsheet or an archive", "Save or unpack it as CSV."),
    rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18|.{257}ustar": ("an archive", "Unpack it."),
    rb"PAR1": ("a Parquet file", _EXPORT),
    rb"ARROW1|FEA1": ("an Arrow or Feather file", _EXPORT),
    rb"MATLAB \d": ("a MATLAB file", _EXPORT),
    rb"\x89HDF|CDF[\x01\x02\x05]": ("an HDF5 or NetCDF file", _EXPORT),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"\x80[\x02-\x05]": ("a Python pickle", _EXPORT),
    rb"TDSm": ("a LabVIEW TDMS file", _EXPORT),
    rb"MDF {5}|UnFinMF ": ("an ASAM MDF file", _EXPORT),
    rb"H Product:Blackbox": ("a Betaflight or INAV blackbox log", "Run `blackbox_decode` on it."),
    rb"ULogEnc": ("an encrypted ULog", "Decrypt it first."),
    rb"%PDF-|\x89PNG|\xff\xd8\xff": ("a document or a picture", "Check the path."),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the log with `git lfs pull`."),
    rb"\s*<(?i:!doctype|html|\?xml)": (
        "a web page or XML",
        "Download the log itself, or export CSV.",
    ),
    rb'\s*(\[\s*)?\{\s*"': ("JSON", _EXPORT),
}
_SUPPORTED = "CSV files, ULogs, DataFlash logs, MAVLink telemetry logs, ROS bags and runs"


def recognise(path: Path) -> tuple[Format, Path]:
    """Return a log's format and what to open: for a run's or a bag's index, its folder."""
    place = path.parent if path.name in (RUN_FILE, bag_files.METADATA) else path
    path.stat()
    if (place / RUN_FILE).is_file():
        return Format.RUN, place
    if place.is_dir():
        if bag_files.is_bag_folder(place):
            return Format.BAG, place
        if ulog_csv.is_export(place):
            return Format.ULOG_CSV, place
        raise InputError(
            f"{path} is neither a run nor a bag: it has no {RUN_FILE}, {bag_files.METADATA}, "
            "MCAP or SQLite file. Name the log files in it."
        )
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device. Save the log as a file.")
    return _by_content(path, plain_head(path)), path


def read_streams(kind: Format, path: Path, wanted: Wanted, system: int | None = None) -> Recording:
    """Read a log that is made of topics. `system` chooses among a telemetry log's vehicles."""
    if kind is Format.BAG:
        return read_topics(Bag(path), wanted)
    if kind is Format.ULOG_CSV:
        return ulog_csv.read_export(path, wanted)
    with unpacked(path) as file:
        if kind is Format.ULOG:
            return ulog.read_ulog(path, file, wanted)
        if kind is Format.DATAFLASH:
            return dataflash.read_dataflash(path, file, wanted)
        return tlog.read_tlog(path, file, wanted, system)


def _by_content(path: Path, head: bytes) -> Format:
    if head.startswith(ulog.MAGIC):
        return Format.ULOG
    if head.startswith(bag_files.MAGICS):
        return Format.BAG
    for pattern, (name, mend) in _UNSUPPORTED.items():
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"{path} is {name}, which is not supported. {mend}")
    if dataflash.is_dataflash(head):
        return Format.DATAFLASH
    if tlog.is_tlog(head):
        return Format.TLOG
    if tlog.is_tlog(head, timed=False):
        raise InputError(
            f"{path} is raw MAVLink without times, as in an .rlog or .raw file, which is not "
            "supported. Give the .tlog that the ground station wrote beside it."
        )
    if path.suffix.lower() == ".ulg":
        raise InputError(f"{path} does not begin as a ULog file does. Download it again.")
    text = head.decode(encoding_of(head), errors="replace")
    controls = len(re.findall(r"[\x01-\x08\x0e-\x19]", text))
    if controls > len(text) / 100 or (head and not re.search(r"[\s\d]", text) and b"\0" in head):
        raise InputError(
            f"{path} is a binary file of an unknown or damaged format: it begins with "
            f"{head[:8].hex(' ')}. {_SUPPORTED} are supported."
        )
    return Format.CSV
