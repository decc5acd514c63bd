"""PX4 ULog files."""

import io
from contextlib import redirect_stdout
from pathlib import Path

from cbmpc_ros.errors import InputError
from cbmpc_ros.logs.streams import LogStream, Recording, Wanted
from cbmpc_ros.logs.table import LogAccount

MAGIC = b"ULog\x01\x12\x35"


def read_ulog(path: Path, file: Path, wanted: Wanted) -> Recording:
    """Read `file`, which is `path` or its unpacked copy."""
    from pyulog import ULog

    try:
        # pyulog prints its complaints, and raises whatever its parsing runs into.
        with redirect_stdout(io.StringIO()), file.open("rb") as content:
            log = ULog(content)
    except Exception as error:
        raise InputError(f"{path} is a damaged ULog file ({error}). Download it again.") from error
    if log.file_corruption and not log.data_list:
        raise InputError(f"{path} is a damaged ULog file. Download it again.")
    account = LogAccount(path)
    streams = []
    if log.file_corruption:
        account.warn("damaged", "parts of the file are corrupt, and were skipped. Copy it again.")
    if lost := sum(dropout.duration for dropout in log.dropouts):
        account.note(
            f"the logger says that it lost {lost / 1e3:g} s, in {len(log.dropouts)} places"
        )
    for topic in (topic for topic in log.data_list if "timestamp" in topic.data):
        data = topic.data
        names = (wanted or {}).get(topic.name, [])
        streams.append(
            LogStream(
                topic.name,
                str(topic.multi_id),
                len(data["timestamp"]),
                {name: "" for name in data if "_padding" not in name},
                {name: data[name].astype(float) for name in names if name in data},
                stamps=data["timestamp"] / 1e6 if names else None,
            )
        )
    return Recording("ulog", streams, account)
