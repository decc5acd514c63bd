"""The run file's format, and reading it."""

import json
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cbmpc_ros.episodes.checkpoint import Checkpoint
from cbmpc_ros.episodes.endless_belief import caught_up
from cbmpc_ros.episodes.episode import SCALARS, Episode, Excursion, StepColumn, Trace
from cbmpc_ros.episodes.figures import Figures, Totals
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.binding import Binding
from cbmpc_ros.mpc.command import Status

LATEST_EXCURSION = "excursion"
RUN_FILE = "run.sqlite"
VERSION = 4
APPLICATION_ID = int.from_bytes(b"CBMP", "big")
SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE episodes (
    episode INTEGER PRIMARY KEY, started REAL NOT NULL,
    sample BLOB NOT NULL, mean BLOB NOT NULL, std BLOB NOT NULL, start BLOB NOT NULL,
    outcome TEXT, final_reward REAL, mean_reward REAL,
    reward REAL, penalty REAL, max_slack REAL, margin REAL, checksum INTEGER
);
CREATE TABLE steps (
    episode INTEGER NOT NULL, step INTEGER NOT NULL,
    reward REAL, status INTEGER NOT NULL, solve_time REAL, slack REAL, latency REAL,
    input BLOB NOT NULL, next_state BLOB NOT NULL,
    PRIMARY KEY (episode, step)
);
"""
# Version 2 adds this for a task with measurements or a delay. Any other run stays at version 1,
# which earlier releases can open.
MEASUREMENTS = """
PRAGMA user_version = 2;
CREATE TABLE measurements (
    episode INTEGER NOT NULL, step INTEGER NOT NULL, value BLOB NOT NULL,
    PRIMARY KEY (episode, step)
);
"""
# Version 3 adds this for a task with signals.
SIGNALS = """
PRAGMA user_version = 3;
CREATE TABLE signals (
    episode INTEGER NOT NULL, step INTEGER NOT NULL, value BLOB NOT NULL,
    PRIMARY KEY (episode, step)
);
"""
# Version 4 adds this for a task without an end. A run whose belief was frozen has that version too.
STRETCHES = """
PRAGMA user_version = 4;
CREATE TABLE stretches (
    episode INTEGER PRIMARY KEY, first INTEGER NOT NULL, goes_on INTEGER NOT NULL, figures TEXT
);
"""
# The tables with a row for each state. A run has those whose columns its model names.
BY_STATE = "measurements", "signals"

Self = TypeVar("Self", bound="RunReader")


def blob(array: Array) -> bytes:
    """Return numbers as they are stored: little-endian doubles."""
    return np.asarray(array, dtype="<f8").tobytes()


def unblob(content: bytes) -> Array:
    """Return the numbers of a `blob`."""
    return np.frombuffer(content, dtype="<f8").astype(float)


def bindings_key(episode: int) -> str:
    """Return where `meta` has an episode's bindings, which a reader may do without."""
    return f"bindings {episode}"


def frozen_key(episode: int) -> str:
    """Return where `meta` has an episode's `Trace.frozen`."""
    return f"frozen {episode}"


def excursion_key(episode: int) -> str:
    """Return where `meta` has an episode's `Trace.excursion`. Its margin is the episode's too."""
    return f"excursion {episode}"


def checksum(episode: Episode) -> int:
    """Cover every number of an episode, since SQLite checks only its own structure."""
    trace = episode.trace
    sample = episode.sample
    scalars = [
        trace.final_reward,
        trace.mean_reward,
        episode.reward,
        episode.penalty,
        episode.max_slack,
        episode.margin,
    ]
    numbers = np.concatenate(
        [sample.parameters, sample.mean, sample.std, trace.start, trace.table.ravel(), scalars]
    )
    for values in (trace.measurements, trace.signals):
        numbers = numbers if values is None else np.append(numbers, values)
    # SQLite keeps neither the bits of a NaN nor the sign of a zero.
    return zlib.crc32(blob(np.where(np.isnan(numbers), np.inf, numbers + 0.0)))


def text_checksum(value: Any) -> int:
    """Cover plain values, as JSON writes them."""
    return zlib.crc32(json.dumps(value).encode())


class RunReader:
    """A run's file, which may be read while it is being written.

    Args:
        folder: The run's.
        mode: SQLite's: "ro" to read, or "rw" to write too.
        salvage: Whether to open a file that is cut short.

    Attributes:
        path: The file.
        description: The run's setup, as `Setup.describe` gave it.
        names: Those of the states, inputs, parameters and so on, by kind.
        endless: Whether its task has no end.
    """

    def __init__(self, folder: Path, mode: str = "ro", salvage: bool = False) -> None:
        self.path = folder / RUN_FILE
        if not self.path.is_file():
            raise InputError(
                f"{folder} holds no run: there is no {RUN_FILE} in it. Check the path."
            )
        with self._explained():
            self._db = sqlite3.connect(
                f"{self.path.absolute().as_uri()}?mode={mode}", uri=True, timeout=10
            )
        try:
            if salvage:
                # The one effect of this on a reader is that SQLite opens a file that is cut short.
                self._db.execute("PRAGMA writable_schema = ON")
            self.description, self.names = self._header()
            self.endless = "endlessness" in self.description["model"]
        except CbmpcError:
            self._db.close()
            raise

    def _header(self) -> tuple[dict[str, Any], dict[str, list[str]]]:
        with self._explained():
            if self._db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise InputError(f"{self.path} is not a run file, or is damaged. Check the path.")
            version = self._db.execute("PRAGMA user_version").fetchone()[0]
            if version > VERSION:
                raise InputError(f"{self.path} has format version {version}. Upgrade cbmpc_ros.")
            description = self.get("setup")
            return description, description["model"]["names"]

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the run's database."""
        self._db.close()

    def get(self, key: str, default: Any = None) -> Any:
        """Return a value of the `meta` table."""
        with self._explained():
            row = self._db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
            return default if row is None else json.loads(row[0])

    def count(self) -> int:
        """Return the number of finished episodes."""
        query = (
            "SELECT episode FROM episodes WHERE outcome IS NOT NULL ORDER BY episode DESC LIMIT 1"
        )
        with self._explained():
            row = self._db.execute(query).fetchone()
        return 0 if row is None else row[0] + 1

    def dropped(self) -> Totals:
        """Return the sums over the first episodes, which a file of bounded size no longer holds."""
        with self._explained():
            return Totals(**self.get("dropped", {})) if self.endless else Totals()

    def episodes(self, first: int = 0) -> Iterator[Episode]:
        """Yield the finished episodes in order, as far as the file still holds them."""
        for index in range(max(first, self.dropped().episodes), self.count()):
            try:
                yield self.episode(index)
            except InputError:
                # The writer may just have dropped it.
                if index >= self.dropped().episodes:
                    raise

    def figures(self) -> list[Figures]:
        """Return those of each episode. Without an end, that reads none of the steps."""
        if not self.endless:
            return list(map(Figures.of, self.episodes()))
        query = (
            "SELECT figures, first, sample, mean, std FROM stretches JOIN episodes USING (episode) "
            "WHERE figures IS NOT NULL ORDER BY episode"
        )
        with self._explained():
            return [
                Figures.from_json(
                    json.loads(text), Sample(unblob(drawn), unblob(mean), unblob(std)), first
                )
                for text, first, drawn, mean, std in self._db.execute(query).fetchall()
            ]

    def summaries(self) -> tuple[Totals, list[dict[str, Any]]]:
        """Return `dropped`, and each later stretch's summary, as they were at one moment."""
        query = "SELECT figures FROM stretches WHERE figures IS NOT NULL ORDER BY episode"
        with self._explained(), self._db:
            self._db.execute("BEGIN")
            rows = self._db.execute(query).fetchall()
            return self.dropped(), [json.loads(text)["summary"] for (text,) in rows]

    def checkpoint(self, setup: Setup) -> Checkpoint:
        """Return the belief of a run without an end, after all of its finished stretches."""
        with self._explained():
            stored = self.get("checkpoint")
            last = Checkpoint(setup.prior)
            if stored is not None:
                if stored["checksum"] != text_checksum(stored["value"]):
                    raise ValueError("the checkpoint fails its checksum")
                last = Checkpoint.from_json(setup.model, stored["value"])
        later = ((episode.index, episode.trace) for episode in self.episodes(last.episode))
        return caught_up(setup, last, later)

    def episode(self, index: int) -> Episode:
        """Return a finished episode, checked against its checksum."""
        query = (
            "SELECT outcome, checksum, final_reward, mean_reward, reward, penalty, max_slack, "
            "margin FROM episodes WHERE episode = ?"
        )
        with self._explained():
            outcome, stored, *scalars = self._db.execute(query, (index,)).fetchone()
            final, mean, reward, penalty, slack, margin = np.array(scalars, dtype=float).tolist()
            sample, start, table = self._data(index)
            trace = Trace(start, table, outcome, final, mean, **self._by_state(index, table))
            bindings = tuple(Binding(**own) for own in self.get(bindings_key(index), []))
            episode = Episode(index, reward, penalty, slack, margin, trace, sample, bindings)
            if checksum(episode) != stored:
                raise ValueError(f"episode {index} fails its checksum")
            return episode

    def frozen(self, index: int) -> tuple[int, ...]:
        """Return an episode's `Trace.frozen`."""
        with self._explained():
            return tuple(map(int, self.get(frozen_key(index), [])))

    @property
    def excursion(self) -> Excursion | None:
        """The worst since the last episode was stored. It counts against the next, if one comes."""
        found = self.get(LATEST_EXCURSION)
        return Excursion(*found) if found else None

    def unfinished(self) -> tuple[Sample, Trace] | None:
        """Return what there is of an episode that began and did not end."""
        index = self.count()
        with self._explained():
            if not self._db.execute(
                "SELECT 1 FROM episodes WHERE episode = ?", (index,)
            ).fetchone():
                return None
            sample, start, table = self._data(index)
            return sample, Trace(start, table, "interrupted", **self._by_state(index, table))

    def _by_state(self, index: int, table: Array) -> dict[str, Any]:
        """Return the fields of a trace that only some tasks have."""
        found: dict[str, Any] = {"frozen": self.frozen(index)}
        if excursion := self.get(excursion_key(index)):
            found["excursion"] = Excursion(*excursion)
        if self.endless:
            query = "SELECT first, goes_on FROM stretches WHERE episode = ?"
            first, goes_on = self._db.execute(query, (index,)).fetchone()
            found |= {"first": first, "goes_on": bool(goes_on)}
        for name in (name for name in BY_STATE if name in self.names):
            found[name] = np.full((len(table) + 1, len(self.names[name])), np.nan)
            query = f"SELECT step, value FROM {name} WHERE episode = ?"
            for step, value in self._db.execute(query, (index,)):
                found[name][step] = unblob(value)
        return found

    def _data(self, index: int) -> tuple[Sample, Array, Array]:
        query = "SELECT sample, mean, std, start FROM episodes WHERE episode = ?"
        parameters, mean, std, start = map(unblob, self._db.execute(query, (index,)).fetchone())
        rows = self._db.execute(
            "SELECT step, reward, status, solve_time, slack, latency, input, next_state "
            "FROM steps WHERE episode = ? ORDER BY step",
            (index,),
        ).fetchall()
        length = rows[-1][0] + 1 if rows else 0
        if length >= self.description["model"]["episode length"][0]:
            raise ValueError(f"episode {index} is too long")
        # A step whose message never arrived stays NaN, which the posterior leaves out.
        table = np.full((length, SCALARS + len(self.names["inputs"]) + start.size), np.nan)
        table[:, StepColumn.STATUS] = Status.SOLVED
        for step, *scalars, applied, state in rows:
            table[step] = np.r_[np.array(scalars, dtype=float), unblob(applied), unblob(state)]
        return Sample(parameters, mean, std), start, table

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, ValueError, TypeError, KeyError, IndexError) as error:
            if any(
                word in str(error)
                for word in ("disk is full", "I/O", "readonly", "unable to", "locked")
            ):
                raise CbmpcError(
                    f"Cannot use {self.path}: {error}. What it holds is safe. Check the free "
                    "space and permissions, then go on with `--resume`."
                ) from error
            raise InputError(
                f"{self.path} is damaged ({error}), and was left as it is. Restore a backup, or "
                "save what can be read with `cbmpc export`."
            ) from error


def fold_log(folder: Path) -> None:
    """Fold the write-ahead log into the run's one file, unless another process has it open."""
    with suppress(sqlite3.Error), closing(sqlite3.connect(folder / RUN_FILE, timeout=0)) as db:
        db.execute("PRAGMA journal_mode = DELETE")


def read_episodes(folder: str | Path) -> list[Episode]:
    """Return the finished episodes of a stored run, in order. The run may still be going on.

    Of a run with `max_megabytes`, they are those that its file still holds.

    Args:
        folder: The run's `out` folder, which holds `run.sqlite`.

    Raises:
        InputError: The folder holds no run, or one that is damaged or of a later release.
    """
    with RunReader(Path(folder)) as run:
        return list(run.episodes())
