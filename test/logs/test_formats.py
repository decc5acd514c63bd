import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
from log_files import assert_is_the_tank, mavlink, read, samples, telemetry, write
from recordings import tank, write_csv
from scipy.io import savemat

from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.recordings import read_log


def zstd(content):
    return pytest.importorskip("zstandard").compress(content)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "pack"),
    [
        ("csv", gzip.compress),
        ("bin", lzma.compress),
        ("log", bytes),
        ("tlog", bz2.compress),
        ("ulog", zstd),
        ("db3", bytes),
        ("mcap", gzip.compress),
    ],
)
def test_a_format_is_told_by_its_content_even_when_compressed(tmp_path, tank_rules, kind, pack):
    if kind == "csv":
        path, columns = write_csv(tmp_path / "log", tank()), {"level": "level", "valve": "valve"}
    else:
        path, columns = write(kind, tmp_path, samples())
    file = next(path.glob(f"*.{kind}")) if path.is_dir() else path
    misnamed = tmp_path / ("flight.bin" if kind == "csv" else "flight.csv")
    misnamed.write_bytes(pack(file.read_bytes()))
    assert_is_the_tank(tank_rules, read(tank_rules, misnamed, columns), least=199)


def zipped(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("log.csv", "t,level\n0,1\n")


def raw_mavlink(file):
    for _, _, message in telemetry(samples()):
        file.write(message.pack(mavlink().MAVLink(None)))


WRITERS = {
    "a spreadsheet or an archive": zipped,
    "a MATLAB file": lambda file: savemat(file, tank()),
    "a NumPy array": lambda file: np.save(file, np.ones(9)),
    "JSON": lambda file: file.write(b'[{"t": 0, "level": 1}]'),
    "a web page": lambda file: file.write(b"\n<!DOCTYPE html><p>Sign in"),
    "raw MAVLink": raw_mavlink,
    "a binary file of an unknown": lambda file: file.write(np.random.default_rng(0).bytes(9000)),
    "compressed, and cannot be unpacked": lambda file: file.write(gzip.compress(b"t,x\n" * 9)[:-9]),
}


@pytest.mark.parametrize(("name", "writer"), WRITERS.items(), ids=WRITERS)
def test_a_format_that_is_not_supported_is_named(tmp_path, tank_rules, name, writer):
    writer(content := io.BytesIO())
    (tmp_path / "log.csv").write_bytes(content.getvalue())
    with pytest.raises(InputError, match=f"log.csv is {name}"):
        read_log(tmp_path / "log.csv", tank_rules)


def test_a_file_that_unpacks_to_far_too_much_is_refused(tmp_path, tank_rules, monkeypatch):
    monkeypatch.setattr("cbmpc_ros.logs.unpack._ALWAYS_ALLOWED", 0)
    (tmp_path / "log").write_bytes(bz2.compress(b"t,level\n" + b"0,0\n" * 100_000))
    with pytest.raises(InputError, match="unpacks to over"):
        read_log(tmp_path / "log", tank_rules)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mcap", "db3", "tlog", "ulog", "bin", "log"])
def test_random_damage_is_read_or_refused_but_never_a_crash(tmp_path, tank_rules, kind):
    path, columns = write(kind, tmp_path, samples(tank(count=40)))
    file = next(path.glob(f"*.{kind}")) if path.is_dir() else path
    sound, rng, outcomes = file.read_bytes(), np.random.default_rng(0), set()
    for trial in range(20):
        content = bytearray(sound[: rng.integers(1, len(sound))] if trial % 4 == 0 else sound)
        for place in rng.integers(len(content), size=trial):
            content[place] = rng.integers(256)
        file.write_bytes(content if trial else sound[:20])
        try:
            outcomes.add(read(tank_rules, path, columns).steps.rows.size < 50)
        except InputError as error:
            assert path.name in str(error)
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
