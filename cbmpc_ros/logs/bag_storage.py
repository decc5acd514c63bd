"""The messages of one file of a bag, in the order in which they were written.

Readers that sort by time would shuffle two recordings together when a simulation's clock restarts.
"""

import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from cbmpc_ros.logs.unpack import head_of, unpacked

MCAP = b"\x89MCAP"
SQLITE = b"SQLite format 3\0"
ROS1 = b"#ROSBAG V2.0"


class Topic(NamedTuple):
    """`definition` is the type's text, if the file has it, and `encoding` that of its messages."""

    name: str
    type: str
    definition: str
    encoding: str


# The nanoseconds at which it was recorded, and its bytes. None only declares the topic.
Message = tuple[Topic, int, bytes | None]


def stored_messages(path: Path, needed: Callable[[str], bool]) -> Iterator[Message]:
    """Yield every message. Those of topics that are not needed may come without their bytes."""
    with unpacked(path) as file:
        head = head_of(file, 16)
        if head.startswith(MCAP):
            yield from _mcap(file)
        elif head.startswith(ROS1):
            yield from _ros1(file)
        elif head.startswith(SQLITE):
            yield from _sqlite(file, needed)
        else:
            raise ValueError("it is neither MCAP nor SQLite")


def _mcap(path: Path) -> Iterator[Message]:
    from mcap import records
    from mcap.exceptions import EndOfFile
    from mcap.stream_reader import StreamReader

    schemas: dict[int, tuple[str, str]] = {}
    topics: dict[int, Topic] = {}
    with path.open("rb") as file:
        reader = StreamReader(file, validate_crcs=True, record_size_limit=path.stat().st_size)
        try:
            for record in reader.records:
                if isinstance(record, records.Message):
                    yield topics[record.channel_id], record.log_time, record.data
                elif isinstance(record, records.Schema):
                    schemas[record.id] = record.name, record.data.decode(errors="replace")
                elif isinstance(record, records.Channel):
                    kind, definition = schemas.get(record.schema_id, ("", ""))
                    topic = Topic(record.topic, kind, definition, record.message_encoding)
                    topics[record.id] = topic
                    yield topic, 0, None
        except EndOfFile:
            raise ValueError("it ends early") from None


def _sqlite(path: Path, needed: Callable[[str], bool]) -> Iterator[Message]:
    journal = path.with_name(f"{path.name}-wal")
    with TemporaryDirectory(prefix="cbmpc-") as folder:
        address = f"{path.resolve().as_uri()}?immutable=1"
        if journal.is_file() and journal.stat().st_size:
            # A recorder that was killed leaves its last messages here. Reading them writes.
            shutil.copyfile(journal, Path(folder) / "bag-wal")
            address = Path(shutil.copyfile(path, Path(folder) / "bag")).as_uri()
        with closing(sqlite3.connect(address, uri=True)) as db:
            tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}
            if not {"topics", "messages"} <= tables:
                raise ValueError("it is an SQLite database, but not a bag's")
            query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
            texts = dict(db.execute(query)) if "message_definitions" in tables else {}
            query = "SELECT id, name, type, serialization_format FROM topics"
            topics = {
                number: Topic(name, kind, texts.get(kind, ""), encoding)
                for number, name, kind, encoding in db.execute(query)
            }
            yield from ((topic, 0, None) for topic in topics.values())
            # A camera's images are never loaded.
            numbers = ",".join(str(int(n)) for n, topic in topics.items() if needed(topic.name))
            data = f"CASE WHEN topic_id IN ({numbers}) THEN data ELSE x'' END"
            query = f"SELECT topic_id, timestamp, {data} FROM messages ORDER BY id"
            for number, recorded, raw in db.execute(query):
                yield topics[number], recorded, raw


def _ros1(path: Path) -> Iterator[Message]:
    """ROS 1's bags can be read only by time."""
    from rosbags.rosbag1 import Reader

    with Reader(path) as reader:
        topics = {
            c.id: Topic(c.topic, c.msgtype, c.msgdef.data, "ros1") for c in reader.connections
        }
        yield from ((topic, 0, None) for topic in topics.values())
        for connection, recorded, raw in reader.messages():
            yield topics[connection.id], recorded, raw
