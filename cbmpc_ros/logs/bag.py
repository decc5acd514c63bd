"""ROS bags. A column is `topic:field`, such as `/odom:pose.pose.position.x`."""

from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.logs import bag_types
from cbmpc_ros.logs.bag_files import bag_files
from cbmpc_ros.logs.bag_storage import Message, stored_messages
from cbmpc_ros.logs.streams import Collector, LogStream, Recording, Wanted, number_at, steps_to
from cbmpc_ros.logs.table import LogAccount

UNDECODED = "that cannot be decoded"
_MEND = "If its recording was cut short, mend it with `mcap recover` or SQLite's `.recover`."


class Bag:
    """`counts` has the messages of each topic, once they have all been gone through."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.account = LogAccount(path)
        self.files = bag_files(path, self.account)
        self.counts: Counter[str] = Counter()
        self.undecoded: Counter[str] = Counter()

    def messages(
        self, needed: Callable[[str], bool], strict: Callable[[str], bool] | None = None
    ) -> Iterator[tuple[str, int, int, Any]]:
        """Yield the topic, the place in the bag, the nanoseconds of recording, and the message.

        A needed topic of an unknown type is an error, unless `strict` says otherwise.
        """
        for order, (topic, recorded, raw) in enumerate(self._stored(needed)):
            self.counts[topic.name] += raw is not None
            if raw is None or not needed(topic.name):
                continue
            decode = bag_types.decoder(topic)
            if isinstance(decode, str):
                if strict is None or strict(topic.name):
                    raise InputError(f"{self.path}: {topic.name} {decode}.")
                self.account.note(f"{topic.name} {decode}")
                continue
            try:
                message = decode(raw)
            except ImportError:
                raise
            except Exception:
                # Damage shows as any of a dozen exceptions.
                self.undecoded[topic.name] += 1
                continue
            yield topic.name, order, recorded, message
        for name, count in self.undecoded.items():
            self.account.warn(
                "damaged",
                f"{count} of the {self.counts[name]} messages of {name} do not match their type, "
                "and are left out. Record with `--storage mcap`, which stores the types.",
            )

    def _stored(self, needed: Callable[[str], bool]) -> Iterator[Message]:
        """Read each file as far as it is sound."""
        faults = []
        for file in self.files:
            try:
                yield from stored_messages(file, needed)
            except (ImportError, PermissionError):
                raise
            except Exception as error:
                # Each storage format, and each kind of damage, has an exception of its own.
                reason = str(error).rstrip(".") or type(error).__name__
                faults.append(reason if isinstance(error, CbmpcError) else f"{file.name}: {reason}")
        if faults and not any(self.counts.values()):
            raise InputError(f"Cannot read the bag {self.path} ({faults[0]}). {_MEND}")
        for fault in faults:
            self.account.warn(
                "damaged", f"a file is read only as far as it is sound ({fault}). {_MEND}"
            )


def read_topics(bag: Bag, wanted: Wanted) -> Recording:
    """Read the wanted fields, and the simulation's clock. Without any, list the fields."""
    asked = wanted or {}
    steps = {topic: list(map(steps_to, names)) for topic, names in asked.items()}
    found: dict[str, dict[str | None, Collector]] = {}

    def is_asked(topic: str) -> bool:
        return topic.lstrip("/") in asked

    def needed(topic: str) -> bool:
        if wanted is None:
            # Only a topic with instances has more to show than its first message does.
            return topic not in found or None not in found[topic]
        return is_asked(topic) or topic == "/clock"

    for topic, order, recorded, message in bag.messages(needed, is_asked):
        instances = found.setdefault(topic, {})
        instance = bag_types.instance_of(message)
        if instance not in instances:
            fields = dict.fromkeys(bag_types.fields_of(message), "")
            instances[instance] = Collector(fields, asked.get(topic.lstrip("/"), []))
        values = (number_at(message, own) for own in steps.get(topic.lstrip("/"), []))
        instances[instance].add(order, recorded / 1e9, bag_types.stamp_of(message), values)

    streams = []
    for topic, count in sorted(bag.counts.items()):
        own = [collector.stream(topic, key) for key, collector in found.get(topic, {}).items()]
        if wanted is None and len(own) == 1:
            own[0].count = count
        streams += own or [LogStream(topic, None, count - bag.undecoded[topic])]
        bag.account.read[topic] += bag.undecoded[topic]
        bag.account.drop(topic, UNDECODED, bag.undecoded[topic])
    return Recording("bag", streams, bag.account)
