import struct

import numpy as np
import pytest
from recordings import flight, flight_rules, flight_truth
from scipy.spatial.transform import Rotation

from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.recordings import read_log

pytest.importorskip("pyulog")


def write_ulog(path, times, topics):
    """Write topics of float fields in the ULog format."""

    def message(kind, content):
        return struct.pack("<HB", len(content), ord(kind)) + content

    formats, data = [], []
    for number, (topic, fields) in enumerate(topics.items()):
        types = "".join(
            f"float{f'[{v.shape[1]}]' if v.ndim > 1 else ''} {name};" for name, v in fields.items()
        )
        formats.append(message("F", f"{topic}:uint64_t timestamp;{types}".encode()))
        data.append(message("A", struct.pack("<BH", 0, number) + topic.encode()))
        for time, row in zip(times, np.column_stack(list(fields.values())), strict=True):
            head = struct.pack("<HQ", number, round(1e6 * (5 + time)))
            data.append(message("D", head + row.astype("<f4").tobytes()))
    path.write_bytes(b"ULog\x01\x12\x35\x01" + bytes(8) + b"".join(formats + data))
    return path


def test_a_log_with_todays_px4_topics_gives_the_flight_in_enu_above_its_take_off(tmp_path):
    log, truth = flight(), flight_truth()
    ned, frd = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1.0]]), np.diag([1, -1, -1.0])

    def quaternion(rotation):
        return np.roll(Rotation.from_matrix(ned @ rotation.as_matrix() @ frd).as_quat(), 1, axis=1)

    position = {"x": log["py"], "y": log["px"], "z": 7 - log["pz"]}
    position |= {"vx": log["vy"], "vy": log["vx"], "vz": -log["vz"]}
    topics = {
        "vehicle_local_position": position | {"xy_reset_counter": 1.0 * (log["t"] > 20.05)},
        "vehicle_attitude": {"q": quaternion(truth["body"])},
        "vehicle_angular_velocity": {"xyz": np.column_stack([log["wx"], -log["wy"], -log["wz"]])},
        "vehicle_land_detected": {"landed": 1.0 * (log["t"] < 2)},
        "vehicle_attitude_setpoint": {
            "q_d": quaternion(truth["target"]),
            "thrust_body": np.outer(log["thrust"], [0, 0, -1]),
        },
    }
    steps = read_log(write_ulog(tmp_path / "log.ulg", log["t"], topics), flight_rules()).steps
    rows, commands = steps.rows, truth["commands"].reshape(-1, 10, 3).mean(axis=1)
    assert rows.size > 250 and 200 not in rows
    np.testing.assert_allclose(steps.states[rows, :10], truth["states"][::10][rows], atol=1e-4)
    np.testing.assert_allclose(steps.inputs[rows, :2], commands[rows, :2], atol=0.03)
    assert np.corrcoef(steps.inputs[rows, 2], commands[rows, 2])[0, 1] > 0.99


def test_a_log_without_a_position_is_refused_by_the_column(tmp_path):
    path = write_ulog(tmp_path / "log.ulg", [0, 1], {"battery": {"volts": np.ones(2)}})
    with pytest.raises(InputError, match="no column 'vehicle_local_position:x'"):
        read_log(path, flight_rules())
