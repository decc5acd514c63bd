"""Writing a run, as it happens."""

import base64
import json
import logging
import secrets
import sqlite3
import tempfile
import time
import zlib
from collections.abc import Iterable
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cbmpc_ros.episodes.checkpoint import Checkpoint
from cbmpc_ros.episodes.episode import SCALARS, Episode, Excursion, Step, switched
from cbmpc_ros.episodes.figures import Figures
from cbmpc_ros.episodes.plant import Boundary
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.episodes.store import (
    BY_STATE,
    LATEST_EXCURSION,
    MEASUREMENTS,
    RUN_FILE,
    SCHEMA,
    SIGNALS,
    STRETCHES,
    RunReader,
    bindings_key,
    blob,
    checksum,
    excursion_key,
    fold_log,
    frozen_key,
    text_checksum,
    unblob,
)
from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array, plain
from cbmpc_ros.system import FolderLock

_log = logging.getLogger(__name__)
_NONE = np.empty(0)
_PUT = "INSERT OR REPLACE INTO meta VALUES (?, ?)"
_PUT_STEP = "INSERT OR REPLACE INTO steps VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
_PUT_STRETCH = "INSERT OR REPLACE INTO stretches VALUES (?, ?, ?, ?)"
# A checkpoint may have to catch up with the stretch that it was taken in, and the next.
_FEWEST_KEPT = 2
# Each table and each index may need a new page at the same time.
_SPLIT_PAGES = 10


class RunMode(NamedTuple):
    """What the services have last asked of a run, or else its config."""

    exploring: bool
    frozen: bool


class Resumption(NamedTuple):
    """Where a run without an end goes on: the belief and, in lockstep, the plant."""

    checkpoint: Checkpoint
    boundary: Boundary | None


class RunWriter(RunReader):
    """The one writer of a run. It creates the run, or with `resume` goes on with it.

    A step is committed when it is added, and outlives a killed process. A finished episode is
    also flushed to the disk, and outlives a power cut.
    """

    def __init__(self, setup: Setup, folder: Path) -> None:
        self._setup = setup
        self._has_warned = False
        self._lock = FolderLock(folder)
        try:
            existed = (folder / RUN_FILE).exists()
            if existed and not setup.config.resume:
                raise InputError(
                    f"{folder} already holds a run. Go on with it (`--resume`, or `resume:=true`), "
                    "or choose another folder."
                )
            if not existed:
                _create(setup, folder)
            super().__init__(folder, "rw")
            with self._explained():
                if existed:
                    self._check()
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.execute("PRAGMA synchronous = NORMAL")
                # A small cache and log keep memory and time flat over a long run.
                self._db.execute("PRAGMA cache_size = -500")
        except CbmpcError:
            if hasattr(self, "_db"):
                self._db.close()
            self._lock.release()
            raise

    def close(self) -> None:
        """Close the database, fold its log into the one file, and release the run's lock."""
        super().close()
        fold_log(self.path.parent)
        self._lock.release()

    def put(self, key: str, value: Any) -> None:
        """Set a value of the `meta` table."""
        with self._explained(), self._db:
            self._db.execute(_PUT, (key, json.dumps(value)))

    @property
    def hint(self) -> Array:
        """The solver's hint from the last finished episode."""
        packed = self.get("hint")
        try:
            return unblob(zlib.decompress(base64.b64decode(packed))) if packed else np.empty(0)
        except (zlib.error, ValueError):
            return np.empty(0)

    @property
    def attempt(self) -> dict[str, Any]:
        """The latest try at an episode: its `number`, its `nodes`, and whether in `lockstep`."""
        return self.get("attempt", {"number": 0, "nodes": {}, "lockstep": True})

    @property
    def mode(self) -> RunMode:
        """Whether the run explores, and whether its belief is frozen. It outlives a resume."""
        learning = self._setup.config.learning
        return RunMode(*self.get("mode", [learning.explore, learning.frozen]))

    def mode_notice(self) -> str:
        """Say so if a resumed run is not in its config's mode."""
        learning = self._setup.config.learning
        mode = self.mode
        changes = [f"exploration {'on' if mode.exploring else 'off'}"] * (
            mode.exploring != learning.explore
        )
        changes += [f"its belief {'frozen' if mode.frozen else 'learning'}"] * (
            mode.frozen != learning.frozen
        )
        return f"The run goes on with {' and '.join(changes)}, as a service left it." * bool(
            changes
        )

    def resumption(self) -> Resumption:
        """Return where a run without an end goes on."""
        checkpoint = self.checkpoint(self._setup)
        last = self.count() - 1
        is_exact = self._setup.config.lockstep and checkpoint.memory and checkpoint.episode == last
        boundary = Boundary.after(self.episode(last).trace) if is_exact else None
        return Resumption(checkpoint, boundary)

    def put_checkpoint(self, checkpoint: Checkpoint) -> None:
        """Keep a belief in place of the last."""
        with self._explained(), self._db:
            self._put_checkpoint(checkpoint)

    def freeze(self, index: int, step: int, is_frozen: bool) -> None:
        """Keep an open episode's steps from this one on out of all learning, or no longer."""
        with self._explained(), self._db:
            self._put_frozen(index, switched(self.frozen(index), step, is_frozen))

    def keep_excursion(self, excursion: Excursion) -> None:
        """Keep one that came with no episode."""
        self.put(LATEST_EXCURSION, Excursion.worst(excursion, self.excursion))

    def new_attempt(self, nodes: dict[str, str | None]) -> int:
        """Start another try, and drop what an earlier one left open: an open episode is running."""
        number = self.attempt["number"] + 1
        value = {"number": number, "nodes": nodes, "lockstep": self._setup.config.lockstep}
        with self._explained(), self._db:
            index = self.count()
            self._drop(index)
            self._db.execute(_PUT, ("attempt", json.dumps(value)))
        return number

    def begin(
        self, index: int, sample: Sample, start: Array, signals: Array = _NONE, first: int = 0
    ) -> None:
        """Open an episode, in place of any earlier try at it. `start` is the plant's reading."""
        model = self._setup.model
        state = np.full(model.nx, np.nan) if model.indirect else start
        arrays = map(blob, (sample.parameters, sample.mean, sample.std, state))
        with self._explained(), self._db:
            self._drop_steps(index)
            self._db.execute(
                "INSERT OR REPLACE INTO episodes (episode, started, sample, mean, std, start) "
                "VALUES (?, ?, ?, ?, ?, ?)",
                (index, time.time(), *arrays),
            )
            if self.endless:
                self._db.execute(_PUT_STRETCH, (index, first, False, None))
            self._put_by_state(index, 0, [start], [signals])

    def set_start(self, index: int, start: Array, signals: Array = _NONE) -> None:
        """Correct an open episode's first state: a vehicle drifts while the plan is made."""
        with self._explained(), self._db:
            self._put_by_state(index, 0, [start], [signals])
            if not self._setup.model.indirect:
                query = "UPDATE episodes SET start = ? WHERE episode = ?"
                self._db.execute(query, (blob(start), index))

    def add(self, index: int, number: int, step: Step, signals: Array = _NONE) -> None:
        """Store a step, with the signals at its end. Storing it again changes nothing."""
        with self._explained(), self._db:
            self._db.execute(_PUT_STEP, self._columns(index, number, step.row()))
            self._put_by_state(index, number + 1, [step.reading], [signals])

    def finish(self, episode: Episode, hint: Array, checkpoint: Checkpoint | None = None) -> None:
        """Close an episode with its whole trace, and any belief after it, in one transaction."""
        trace = episode.trace
        index = episode.index
        rows = [self._columns(index, number, row) for number, row in enumerate(trace.table)]
        scores = episode.reward, episode.penalty, episode.max_slack, episode.margin
        packed = base64.b64encode(zlib.compress(blob(hint), 1)).decode()
        with self._explained():
            self._db.execute("PRAGMA synchronous = FULL")
            with self._db:
                self._drop_steps(index)
                self._db.executemany(_PUT_STEP, rows)
                self._put_by_state(index, 0, trace.measurements, trace.signals)
                self._db.execute(
                    "UPDATE episodes SET start = ?, outcome = ?, final_reward = ?, "
                    "mean_reward = ?, reward = ?, penalty = ?, max_slack = ?, margin = ?, "
                    "checksum = ? WHERE episode = ?",
                    (
                        blob(trace.start),
                        trace.outcome,
                        trace.final_reward,
                        trace.mean_reward,
                        *scores,
                        checksum(episode),
                        index,
                    ),
                )
                self._db.execute(_PUT, ("hint", json.dumps(packed)))
                if episode.bindings:
                    bindings = json.dumps([asdict(binding) for binding in episode.bindings])
                    self._db.execute(_PUT, (bindings_key(index), bindings))
                if trace.excursion:
                    self._db.execute(_PUT, (excursion_key(index), json.dumps(trace.excursion)))
                    self._db.execute("DELETE FROM meta WHERE key = ?", (LATEST_EXCURSION,))
                self._put_frozen(index, trace.frozen)
                if checkpoint:
                    self._put_checkpoint(checkpoint)
                if self.endless:
                    figures = json.dumps(Figures.of(episode).as_json())
                    self._db.execute(_PUT_STRETCH, (index, trace.first, trace.goes_on, figures))
                    self._keep_small(index)
            self._db.execute("PRAGMA synchronous = NORMAL")

    def keep_unfinished(self) -> Episode | None:
        """Close an interrupted episode with its steps, unless it has none or can be redone."""
        found = None if self.attempt["lockstep"] else self.unfinished()
        if found is None or not len(found[1].table):
            return None
        sample, trace = found
        episode = self._setup.score(self.count(), trace, sample)
        self.finish(episode, self.hint)
        return episode

    def _put_checkpoint(self, checkpoint: Checkpoint) -> None:
        value = checkpoint.as_json()
        stored = {"value": value, "checksum": text_checksum(value)}
        self._db.execute(_PUT, ("checkpoint", json.dumps(stored)))

    def _put_frozen(self, index: int, frozen: tuple[int, ...]) -> None:
        if frozen:
            # An earlier release would learn those steps.
            self._db.execute("PRAGMA user_version = 4")
            self._db.execute(_PUT, (frozen_key(index), json.dumps(frozen)))

    def _keep_small(self, latest: int) -> None:
        """Drop the oldest stretches, until there is room for another. SQLite reuses their pages."""
        most = self._setup.config.max_megabytes
        dropped = self.dropped()
        while most and self._megabytes_with_another(latest + 1 - dropped.episodes) > most:
            if latest + 1 - dropped.episodes <= _FEWEST_KEPT:
                self._warn_of_size()
                break
            query = "SELECT figures FROM stretches WHERE episode = ?"
            (figures,) = self._db.execute(query, (dropped.episodes,)).fetchone()
            self._drop(dropped.episodes)
            dropped = dropped.plus([json.loads(figures)["summary"]])
            self._db.execute(_PUT, ("dropped", json.dumps(asdict(dropped))))

    def _megabytes_with_another(self, kept: int) -> float:
        size, pages, free = (
            self._db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_size", "page_count", "freelist_count")
        )
        return float(size * ((pages - free) * (kept + 1) / kept + _SPLIT_PAGES) / 1e6)

    def _warn_of_size(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            _log.warning(
                "%s will outgrow 'max_megabytes', since it must hold %d stretches. Raise that "
                "key, or start a run with a shorter `stretch`.",
                self.path,
                _FEWEST_KEPT + 1,
            )

    def _drop(self, index: int) -> None:
        self._drop_steps(index)
        for table in ["episodes"] + ["stretches"] * self.endless:
            self._db.execute(f"DELETE FROM {table} WHERE episode = ?", (index,))
        keys = bindings_key(index), excursion_key(index), frozen_key(index)
        self._db.execute("DELETE FROM meta WHERE key IN (?, ?, ?)", keys)

    def _drop_steps(self, index: int) -> None:
        self._db.execute("DELETE FROM steps WHERE episode = ?", (index,))
        for name in (name for name in BY_STATE if name in self.names):
            self._db.execute(f"DELETE FROM {name} WHERE episode = ?", (index,))

    def _put_by_state(self, index: int, first: int, *tables: Iterable[Array] | None) -> None:
        """Store measurements and signals from a step on, as far as the run has them."""
        for name, values in zip(BY_STATE, tables, strict=True):
            if name in self.names and values is not None:
                rows = ((index, step, blob(value)) for step, value in enumerate(values, first))
                self._db.executemany(f"INSERT OR REPLACE INTO {name} VALUES (?, ?, ?)", rows)

    def _columns(self, index: int, number: int, row: Array) -> tuple[Any, ...]:
        split = SCALARS + self._setup.model.nu
        return index, number, *row[:SCALARS].tolist(), blob(row[SCALARS:split]), blob(row[split:])

    def _check(self) -> None:
        """A run without an end needs only its last stretch, and must not wait for the others."""
        verdict = "ok" if self.endless else self._db.execute("PRAGMA quick_check(1)").fetchone()[0]
        if verdict != "ok":
            raise ValueError(verdict.splitlines()[-1])
        if changes := self._setup.differences(self.description):
            raise InputError(
                f"Cannot resume {self.path.parent} with {self._setup.source}: "
                f"{'; '.join(changes)}. "
                "Undo the change, or start a new run; `start_from` carries the posterior over."
            )
        count = self.count()
        for index in range(max(count - 1, 0) if self.endless else 0, count):
            self.episode(index)


def _create(setup: Setup, folder: Path) -> None:
    """Build the file aside, so that a run that exists is always one that opens."""
    meta = {"setup": setup.describe(), "run": secrets.randbits(48)}
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as aside:
            draft = Path(aside) / RUN_FILE
            with closing(sqlite3.connect(draft)) as db, db:
                more = MEASUREMENTS * setup.model.indirect + SIGNALS * bool(setup.model.signals)
                more += STRETCHES * setup.model.endless
                db.executescript(f"BEGIN; {SCHEMA}{more}")
                db.executemany(_PUT, [(k, json.dumps(v, default=plain)) for k, v in meta.items()])
            draft.rename(folder / RUN_FILE)
    except (OSError, sqlite3.Error) as error:
        raise CbmpcError(
            f"Cannot create a run in {folder}: {error}. Check the free space and permissions."
        ) from error
