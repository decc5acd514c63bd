"""PX4 ULog files. A column is `topic:field`, of the topic's first instance."""

import io
from contextlib import redirect_stdout
from pathlib import Path

from cbmpc_ros.errors import InputError
from cbmpc_ros.logs.columns import ColumnMap, Table
from cbmpc_ros.model.arrays import Array

MAGIC = b"ULog\x01\x12\x35"


def read_ulog(path: Path, columns: ColumnMap) -> Table:
    from pyulog import ULog

    topics = sorted({name.partition(":")[0] for name in columns.wanted})
    try:
        # pyulog prints its complaints, and raises whatever its parsing runs into.
        with redirect_stdout(io.StringIO()), path.open("rb") as file:
            log = ULog(file, topics)
    except Exception as error:
        raise InputError(f"{path} is a damaged ULog file ({error}). Download it again.") from error
    if log.file_corruption and not log.data_list:
        raise InputError(f"{path} is a damaged ULog file. Download it again.")
    found: dict[str, tuple[Array, Array]] = {}
    for topic in sorted(log.data_list, key=lambda topic: -topic.multi_id):
        times = topic.data["timestamp"] / 1e6
        found |= {f"{topic.name}:{key}": (times, values) for key, values in topic.data.items()}
    notes = ["parts of the file are corrupt, and were skipped"] if log.file_corruption else []
    wanted = {name: found[name] for name in columns.wanted if name in found}
    return Table({name: (t, v.astype(float)) for name, (t, v) in wanted.items()}, [*found], notes)
