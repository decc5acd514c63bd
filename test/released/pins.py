"""What the tests of the released interface share.

This folder fails if anything that the docs of the releases fca5f45 and cfe5033 describe is
removed, renamed, reordered or given another default. Additions pass. Its lists are written out,
because the docs and the code both change: add to them at a release, and never edit an entry to
make a test pass. It imports only public names, so that it holds while internal modules move.
"""

import csv
import json
import sqlite3
from contextlib import closing

import numpy as np
import yaml
from support import wait_until

SMALL = {"settings.size": 2, "settings.steps": 4}
SMALL_FLAGS = ["--set", "settings.size=2", "--set", "settings.steps=4"]
NUMBER = int, float


def assert_has(found, released):
    missing = [name for name in released if name not in found]
    assert not missing, f"released, and now gone: {missing}"


def assert_shape(found, released, where="the document"):
    """A dict names the keys that must be there, a list each item's shape, and else a type."""
    if isinstance(released, dict):
        assert_has(found, released)
        for key, shape in released.items():
            assert_shape(found[key], shape, f"{where}[{key!r}]")
    elif isinstance(released, list):
        assert isinstance(found, list) and found, where
        for item in found:
            assert_shape(item, released[0], f"an item of {where}")
    else:
        assert type(found) in (released if isinstance(released, tuple) else [released]), where


def write_yaml(path, data):
    path.write_text(yaml.safe_dump(data))
    return path


def write_csv(path, columns):
    rows = np.column_stack(list(columns.values()))
    np.savetxt(path, rows, delimiter=",", header=",".join(columns), comments="")
    return path


def read_csv(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def query(folder, statement):
    with closing(sqlite3.connect(f"{(folder / 'run.sqlite').as_uri()}?mode=ro", uri=True)) as db:
        db.row_factory = sqlite3.Row
        return [dict(row) for row in db.execute(statement)]


def numbers(row, *columns):
    """Join some columns of a row of the run's file, with NaN for NULL."""
    values = [row[column] for column in columns]
    return np.concatenate(
        [np.frombuffer(v, "<f8") if isinstance(v, bytes) else np.array([v], float) for v in values]
    )


def meta(folder, key):
    """Return an entry of a run's `meta` table, once it has been written."""

    def rows():
        try:
            return query(folder, f"SELECT value FROM meta WHERE key = '{key}'")
        except sqlite3.OperationalError:
            return []

    return json.loads(wait_until(rows)[0]["value"])
