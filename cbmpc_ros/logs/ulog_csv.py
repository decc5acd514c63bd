"""The files that ulog2csv writes, `LOG_TOPIC_INSTANCE.csv`, read as the ULog that they were."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

from cbmpc_ros.config.text import encoding_of
from cbmpc_ros.errors import InputError
from cbmpc_ros.logs.csv_log import read_cells, survey
from cbmpc_ros.logs.streams import LogStream, Recording, Wanted
from cbmpc_ros.logs.table import LogAccount, listing
from cbmpc_ros.logs.unpack import head_of

_NAME = re.compile(r"(.+_.+)_(\d)\.csv")
_TIME = "timestamp"


def is_export(folder: Path) -> bool:
    return any(map(is_topic_file, folder.iterdir()))


def has_topics(path: Path, topics: Iterable[str]) -> bool:
    """Say whether a file lies beside those of some topics, since its own name proves little."""
    return bool(_prefixes(path, topics))


def files_of(path: Path, topics: Iterable[str] | None) -> dict[Path, tuple[str, str]]:
    """Return the topic and instance of each file of the export that `path` is in, or holds."""
    files = _candidates(path)
    # A log's name and a topic's may both have underscores, so known topics tell them apart.
    votes = _prefixes(path, topics or ())
    best = sorted(prefix for prefix, count in votes.items() if count == max(votes.values()))
    if path.is_dir() and len(best) > 1:
        raise InputError(
            f"{path} holds the exports of several logs: {listing([p[:-1] for p in best])}. "
            "Name a file of each."
        )
    shared = zip(*(stem.split("_")[:-1] for stem, _ in files.values()), strict=False)
    words = "".join(f"{own[0]}_" for own in takewhile(lambda own: len(set(own)) == 1, shared))
    prefix = best[-1] if best else words.removesuffix("vehicle_")
    # The export of `flight_2` also begins with `flight_`.
    longer = tuple(other for other in _prefixes(path.parent, topics or ()) if other != prefix)
    longer = tuple(other for other in longer if other.startswith(prefix) and path.is_file())
    return {
        file: (stem.removeprefix(prefix), instance)
        for file, (stem, instance) in files.items()
        if stem.startswith(prefix) and not stem.startswith(longer)
    }


def read_export(path: Path, wanted: Wanted) -> Recording:
    files = files_of(path, wanted)
    account = LogAccount(path)
    streams = []
    for file, (topic, instance) in files.items():
        header, _, count = survey(file)
        names = header.names
        stream = LogStream(topic, instance, count, dict.fromkeys(names, ""))
        if own := [name for name in (wanted or {}).get(topic, []) if name in names]:
            rows = LogAccount(file)
            stamps, *values = read_cells(file, [_TIME, *own], rows).T
            stream.count = stamps.size
            stream.stamps = stamps / 1e6
            stream.values = dict(zip(own, values, strict=True))
            account.notes += [f"{file.name}: {note}" for note in rows.notes]
        streams.append(stream)
    account.note(f"read as one ULog, from the {len(files)} files that ulog2csv made of it")
    return Recording("ulog", streams, account)


def is_topic_file(path: Path) -> bool:
    if not (_NAME.fullmatch(path.name) and path.is_file()):
        return False
    head = head_of(path, 64)
    return bool(re.match(rf'"?{_TIME}\b', head.decode(encoding_of(head), errors="replace")))


def _candidates(path: Path) -> dict[Path, tuple[str, str]]:
    files = sorted((path if path.is_dir() else path.parent).iterdir())
    named = ((file, _NAME.fullmatch(file.name)) for file in files if is_topic_file(file))
    return {file: (match[1], match[2]) for file, match in named if match}


def _prefixes(path: Path, topics: Iterable[str]) -> Counter[str]:
    """Count, for each log's name that fits the path, how many of the topics it has."""
    stems = {stem for stem, _ in _candidates(path).values()}
    found = (stem[: -len(t)] for t in topics for stem in stems if t and stem.endswith(f"_{t}"))
    return Counter(prefix for prefix in found if path.is_dir() or path.name.startswith(prefix))
