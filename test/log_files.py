"""One plant's record in every format, by other people's writers where there are any.

The plant is that of `tank_config`: level⁺ = 0.7·level + 0.5·valve, with noise 0.05, at 1 s.
"""

import functools
import io
import struct
from contextlib import redirect_stdout
from typing import NamedTuple

import numpy as np
import pytest
from recordings import tank, write_yaml

from cbmpc_ros.fitting.column_maps import read_map
from cbmpc_ros.fitting.fit import fit
from cbmpc_ros.fitting.recordings import read_log

BOOT, EPOCH = 100.0, 1.7e9
# Formats with a recorder's clock beside the sender's, and those with the sender's alone.
TWO_CLOCKS = ["mcap", "db3", "tlog"]
FORMATS = [*TWO_CLOCKS, "ulog", "ulog2csv", "bin", "log"]


class Sample(NamedTuple):
    """`topic` is `level` or `valve`. A `stamp` of None is one that the sender did not set."""

    topic: str
    stamp: float | None
    recorded: float
    value: float
    instance: int = 0


def samples(log=None, stamps=lambda topic, t: BOOT + t, recorded=lambda t: EPOCH + t):
    log = log or tank()
    return [
        Sample(topic, stamps(topic, t), recorded(t), log[topic][k])
        for k, t in enumerate(log["t"])
        for topic in ("level", "valve")
    ]


@functools.cache
def jazzy():
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores.ROS2_JAZZY)


def write_bag(path, rows, storage="MCAP", compression=None):
    rosbag2 = pytest.importorskip("rosbags.rosbag2")
    store, kind = jazzy(), "geometry_msgs/msg/PointStamped"
    types, connections = store.types, {}
    bag = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
    if compression:
        bag.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with bag:
        for row in rows:
            stamp = types["builtin_interfaces/msg/Time"](
                *divmod(round(1e9 * (row.stamp or 0)), 10**9)
            )
            own = "rosgraph_msgs/msg/Clock" if row.topic == "clock" else kind
            point = types["geometry_msgs/msg/Point"](row.value, 0.0, 0.0)
            parts = [types["std_msgs/msg/Header"](stamp, ""), point] if own == kind else [stamp]
            if row.topic not in connections:
                connections[row.topic] = bag.add_connection(f"/{row.topic}", own, typestore=store)
            raw = store.serialize_cdr(types[own](*parts), own)
            bag.write(connections[row.topic], round(1e9 * row.recorded), raw)
    return path


def write_ulog(path, topics):
    """Write (name, instance, seconds, float fields) in the ULog format."""

    def message(kind, content):
        return struct.pack("<HB", len(content), ord(kind)) + content

    formats, data = {}, []
    for number, (topic, instance, times, fields) in enumerate(topics):
        types = "".join(
            f"float{f'[{v.shape[1]}]' if v.ndim > 1 else ''} {name};" for name, v in fields.items()
        )
        formats[topic] = message("F", f"{topic}:uint64_t timestamp;{types}".encode())
        data.append(message("A", struct.pack("<BH", instance, number) + topic.encode()))
        for time, row in zip(times, np.column_stack(list(fields.values())), strict=True):
            head = struct.pack("<HQ", number, round(1e6 * time))
            data.append(message("D", head + row.astype("<f4").tobytes()))
    path.write_bytes(b"ULog\x01\x12\x35\x01" + bytes(8) + b"".join([*formats.values(), *data]))
    return path


def export_ulog(path):
    from pyulog.ulog2csv import convert_ulog2csv

    folder = path.with_name("exported")
    folder.mkdir(exist_ok=True)
    with redirect_stdout(io.StringIO()):
        convert_ulog2csv(str(path), None, str(folder), ",", None, None)
    return folder


def write_dataflash(path, layouts, rows):
    """Write rows of (name, *cells), given each name's format, columns and ids of units."""
    reader = pytest.importorskip("pymavlink.DFReader")
    described = {
        "FMT": ("BBnNZ", "Type,Length,Name,Format,Columns", ""),
        "UNIT": ("QbZ", "TimeUS,Id,Label", ""),
        "FMTU": ("QBNN", "TimeUS,FmtType,UnitIds,MultIds", ""),
        **layouts,
    }
    numbers = {name: 128 + i for i, name in enumerate(described)}
    codes = {n: reader.DFFormat(0, n, 0, *own[:2]).msg_struct for n, own in described.items()}
    head = [
        ("FMT", numbers[n], 3 + struct.calcsize(codes[n]), n, *o[:2]) for n, o in described.items()
    ]
    head += [("UNIT", 0, ord(key), label) for key, label in (("d", "deg"), ("#", "instance"))]
    head += [("FMTU", 0, numbers[n], o[2], "-" * len(o[2])) for n, o in layouts.items()]
    with path.open("wb") as file:
        for name, *cells in (*head, *rows):
            cells = [cell.encode() if isinstance(cell, str) else cell for cell in cells]
            file.write(bytes([0xA3, 0x95, numbers[name]]) + struct.pack(codes[name], *cells))
    return path


def as_text(path):
    """Convert a binary DataFlash log as ground stations do, with pymavlink's reader."""
    from pymavlink.DFReader import DFReader_binary

    reader, text = DFReader_binary(str(path)), path.with_suffix(".log")
    with text.open("w", newline="\r\n") as file:
        while message := reader.recv_msg():
            cells = (str(getattr(message, name)) for name in message.get_fieldnames())
            print(message.get_type(), *cells, sep=", ", file=file)
    reader.close()
    return text


def mavlink(version=2):
    return pytest.importorskip(f"pymavlink.dialects.v{version}0.common")


def write_tlog(path, messages, version=2, key=None):
    """Write (seconds, (system, component), message), signed if there is a key."""
    link = mavlink(version).MAVLink(None)
    link.signing.secret_key, link.signing.sign_outgoing = key, bool(key)
    with path.open("wb") as file:
        for recorded, (link.srcSystem, link.srcComponent), message in messages:
            file.write(struct.pack(">Q", round(1e6 * recorded)) + message.pack(link))
    return path


def telemetry(rows, sender=(1, 1), version=2, autopilot=12):
    """The level as a roll angle, and the valve as a thrust or, without a stamp, a climb rate."""
    mav = mavlink(version)
    yield rows[0].recorded, sender, mav.MAVLink_heartbeat_message(2, autopilot, 0, 0, 0, 3)
    for row in rows:
        ms = round(1e3 * (row.stamp or 0))
        if row.topic == "level":
            message = mav.MAVLink_attitude_message(ms, row.value, 0, 0, 0, 0, 0)
        elif row.stamp is None:
            message = mav.MAVLink_vfr_hud_message(0, 0, 0, 0, 0, row.value)
        else:
            message = mav.MAVLink_attitude_target_message(ms, 0, [1, 0, 0, 0], 0, 0, 0, row.value)
        yield row.recorded, sender, message


def write(kind, folder, rows):
    """Return the log and the columns of its map."""
    if kind in ("mcap", "db3"):
        path = write_bag(folder / "bag", rows, {"mcap": "MCAP", "db3": "SQLITE3"}[kind])
        return path, {"level": "/level:point.x", "valve": "/valve:point.x"}
    if kind == "tlog":
        columns = {"level": "ATTITUDE:roll", "valve": ["ATTITUDE_TARGET:thrust", "VFR_HUD:climb"]}
        columns["valve"] = {"column": columns["valve"]}
        return write_tlog(folder / "log.tlog", telemetry(rows)), columns
    if kind in ("bin", "log"):
        layouts = dict.fromkeys(("LEVE", "VALV"), ("QBf", "TimeUS,I,V", "-#-"))
        cells = [(r.topic[:4].upper(), round(1e6 * r.stamp), r.instance, r.value) for r in rows]
        path = write_dataflash(folder / "log.bin", layouts, cells)
        return as_text(path) if kind == "log" else path, {"level": "LEVE:V", "valve": "VALV:V"}
    pytest.importorskip("pyulog")
    topics = []
    for key in sorted({(row.topic, row.instance) for row in rows}):
        own = [row for row in rows if (row.topic, row.instance) == key]
        topics.append((*key, [row.stamp for row in own], {"v": np.array([r.value for r in own])}))
    path = write_ulog(folder / "my_log.ulg", topics)
    return export_ulog(path) if kind == "ulog2csv" else path, {
        "level": "level:v",
        "valve": "valve:v",
    }


def read(rules, path, columns, **keys):
    column_map = write_yaml(path.parent / "map.yaml", {"columns": columns, **keys})
    return read_log(path, rules, read_map(str(column_map), rules))


def assert_is_the_tank(rules, log, warnings=(), least=190):
    """Fit a log, and return its warnings' text."""
    result = fit(rules, rules.model.prior, [log])
    np.testing.assert_allclose(result.prior.mean, [0.7, 0.5], atol=0.02)
    assert result.prior.noise[0] == pytest.approx(0.05, rel=0.2)
    assert {concern.kind for concern in result.concerns} == set(warnings)
    assert log.steps.rows.size >= least
    return " ".join(concern.message for concern in result.concerns)
