import json
import math
import struct

import numpy as np
import pytest
from log_files import mavlink, write_dataflash, write_tlog
from released.pins import assert_has, assert_shape, write_csv, write_yaml
from support import cbmpc_here_json

UNITS = {
    "m": 1.0,
    "cm": 0.01,
    "mm": 0.001,
    "ft": 0.3048,
    "m/s": 1.0,
    "cm/s": 0.01,
    "mm/s": 0.001,
    "ft/s": 0.3048,
    "km/h": 1 / 3.6,
    "m/s^2": 1.0,
    "g": 9.80665,
    "rad": 1.0,
    "deg": math.pi / 180,
    "rad/s": 1.0,
    "deg/s": math.pi / 180,
    "s": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "ns": 1e-9,
    "min": 60.0,
    "h": 3600.0,
    "cm/s^2": 0.01,
    "mm/s^2": 0.001,
    "ft/s^2": 0.3048,
    "km": 1000.0,
    "in": 0.0254,
    "yd": 0.9144,
    "mph": 0.44704,
    "kn": 1852 / 3600,
    "mrad": 0.001,
    "mrad/s": 0.001,
    "cdeg": math.pi / 18000,
    "cdeg/s": math.pi / 18000,
    "rpm": math.pi / 30,
    "d": 86400.0,
}
ERRORS = {"rmse": float, "unfitted_rmse": float, "coverage_95": float}
FIT = {
    "validation": [
        {
            "log": str,
            "rmse_xy_m": float,
            "unfitted_rmse_xy_m": float,
            "coverage_95": float,
            "horizon_s": float,
            "starts": int,
            "states": {"px": ERRORS},
        }
    ],
    "warnings": [{"kind": str, "message": str}],
    "logs": [{"log": str, "steps": int, "dropped_s": dict, "notes": list, "messages": dict}],
    "delay_s": float,
    "shift_s": float,
    "parameters": {"drag[0]": {"mean": float, "std": float}},
    "undetermined": [str],
    "noise": {"px": {"std": float, "redundancy": float}},
    "task": str,
    "out": str,
    "use": str,
    "plot": str,
}
PRIOR_FILE = ["format", "version", "task", "dt", "mean", "blocks", "noise", "notes", "signature"]
DRONE_SIGNALS = """
    px py pz roll pitch yaw qx qy qz qw vx vy vz wx wy wz roll_rate pitch_rate roll_command
    pitch_command yaw_command qx_command qy_command qz_command qw_command thrust
    vertical_acceleration landed command_smoothing reward
"""
DRONE_OPTIONS = {
    "frame": "enu",
    "velocity": "world",
    "rates": "body",
    "min_height": 0.3,
    "hover_thrust": None,
    "thrust": "body",
    "command_smoothing": 0,
}


def write_ulog(path, times, topics):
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


def flight():
    """Eight seconds of circling while bobbing from 0.25 m to 1.75 m, under the signals' names."""
    t = np.arange(400) / 50
    log = {"t": t, "px": np.sin(t), "py": np.cos(t), "pz": 1 - 0.75 * np.cos(t)}
    log |= {"vx": np.cos(t), "vy": -np.sin(t), "vz": 0.75 * np.sin(t)}
    log |= {"roll": np.cos(t) / 9.81, "pitch": -np.sin(t) / 9.81, "yaw": 0.2 + 0 * t}
    log |= {"wx": -np.sin(t) / 9.81, "wy": -np.cos(t) / 9.81, "wz": 0 * t}
    log |= {"roll_command": np.cos(t + 0.1) / 9.81, "pitch_command": -np.sin(t + 0.1) / 9.81}
    return log | {"thrust": 0.5 * (1 + 0.75 * np.cos(t) / 9.81)}


def fitted(result):
    return [value for entry in result["parameters"].values() for value in entry.values()]


@pytest.mark.slow
def test_a_nanobench_fit_gives_the_released_keys_and_files_and_equals_one_by_own_names(tmp_path):
    log = flight()
    names = {"wx": "wx_vicon", "wy": "wy_vicon", "wz": "wz_vicon"}
    names["thrust"] = "pid_controller_cmd_thrust"
    columns = {names.get(name, name): values for name, values in log.items()}
    columns["pid_controller_roll"] = np.degrees(columns.pop("roll_command"))
    columns["pid_controller_pitch"] = -np.degrees(columns.pop("pitch_command"))
    file = write_csv(tmp_path / "nanobench.csv", columns)
    flags = "--columns", "nanobench", "--validate", file, "--delay", 0.02
    result = cbmpc_here_json("fit", "drone", file, *flags, "--out", tmp_path / "prior.json")
    assert_shape(result, FIT)
    assert (result["task"], result["delay_s"]) == ("flight", 0.02)
    assert_has([warning["kind"] for warning in result["warnings"]], ["undetermined", "validation"])
    assert (tmp_path / "prior.validation.png").is_file()
    prior = json.loads((tmp_path / "prior.json").read_text())
    assert_has(prior, PRIOR_FILE)
    assert prior["format"] == "cbmpc-prior"

    own = {"columns": {name: name for name in log if name != "t"}, "options": {"rates": "world"}}
    file = write_csv(tmp_path / "own.csv", log)
    flags = "--columns", write_yaml(tmp_path / "map.yaml", own), "--delay", 0.02
    assert fitted(cbmpc_here_json("fit", "drone", file, *flags)) == pytest.approx(fitted(result))


def test_the_px4_preset_reads_the_released_topics_of_a_ulog(tmp_path):
    pytest.importorskip("pyulog")
    log = flight()

    def quaternion(roll, pitch):
        q = np.column_stack([np.ones_like(roll), roll / 2, -pitch / 2, 0 * roll])
        return q / np.linalg.norm(q, axis=1, keepdims=True)

    position = {"x": log["px"], "y": -log["py"], "z": -log["pz"]}
    topics = {
        "vehicle_local_position": position | {"vx": log["vx"], "vy": -log["vy"], "vz": -log["vz"]},
        "vehicle_attitude": {"q": quaternion(log["roll"], log["pitch"])},
        "vehicle_attitude_setpoint": {
            "q_d": quaternion(log["roll_command"], log["pitch_command"]),
            "thrust_body": np.outer(log["thrust"], [0, 0, -1]),
        },
    }
    file = write_ulog(tmp_path / "log.ulg", log["t"], topics)
    assert cbmpc_here_json("fit", "flight", file, "--columns", "px4")["logs"][0]["steps"] > 50


def autopilot_rows():
    """Yield the flight's time, and its motion, attitude, command and thrust in NED and FRD."""
    log = flight()
    for k, time in enumerate(5 + log["t"]):
        row = {name: values[k] for name, values in log.items()}
        motion = row["px"], -row["py"], -row["pz"], row["vx"], -row["vy"], -row["vz"]
        attitude = row["roll"], -row["pitch"], 0.0
        command = row["roll_command"], -row["pitch_command"], 0.0
        yield time, motion, attitude, command, row["thrust"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "command_topic"), [("ardupilot", "GUIA"), ("ardupilot-piloted", "CTUN")]
)
def test_a_preset_reads_the_released_messages_of_a_dataflash_log(preset, command_topic, tmp_path):
    layouts = {
        "XKF1": ("QBffffff", "TimeUS,C,PN,PE,PD,VN,VE,VD", "-#------"),
        "ATT": ("Qffffff", "TimeUS,Roll,Pitch,Yaw,DesRoll,DesPitch,DesYaw", "-dddddd"),
        "CTUN": ("Qf", "TimeUS,ThI", "--"),
        "GUIA": ("Qffff", "TimeUS,Roll,Pitch,Yaw,Thrust", "-ddd-"),
    }
    rows = []
    for time, motion, attitude, command, thrust in autopilot_rows():
        us = round(1e6 * time)
        rows += [("XKF1", us, 0, *motion), ("ATT", us, *np.degrees([*attitude, *command]))]
        rows += [("CTUN", us, thrust), ("GUIA", us, *np.degrees(command), thrust)]
    file = write_dataflash(tmp_path / "log.bin", layouts, rows)
    (log,) = cbmpc_here_json("fit", "flight", file, "--columns", preset, "--delay", 0)["logs"]
    assert log["steps"] > 50 and log["messages"][command_topic]["used"] > 0


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "autopilot"), [("px4-tlog", 12), ("ardupilot-tlog", 3)])
def test_a_preset_reads_the_released_messages_of_a_telemetry_log(preset, autopilot, tmp_path):
    mav = mavlink()
    sent = [(5, mav.MAVLink_heartbeat_message(2, autopilot, 0, 0, 0, 3))]
    for time, motion, attitude, (roll, pitch, _), thrust in autopilot_rows():
        ms = round(1e3 * time)
        target = [1, roll / 2, pitch / 2, 0]
        sent += [
            (time, mav.MAVLink_local_position_ned_message(ms, *motion)),
            (time, mav.MAVLink_attitude_message(ms, *attitude, 0, 0, 0)),
            (time, mav.MAVLink_attitude_target_message(ms, 0, target, 0, 0, 0, thrust)),
        ]
    file = write_tlog(tmp_path / "log.tlog", [(1.7e9 + t, (1, 1), own) for t, own in sent])
    (log,) = cbmpc_here_json("fit", "flight", file, "--columns", preset, "--delay", 0)["logs"]
    assert log["steps"] > 50


def test_a_flight_without_its_thrust_is_warned_of_as_missing(tmp_path):
    log = flight()
    del log["thrust"]
    result = cbmpc_here_json("fit", "flight", write_csv(tmp_path / "log.csv", log), "--delay", 0)
    assert "missing" in [warning["kind"] for warning in result["warnings"]]


@pytest.mark.slow
def test_a_drones_map_takes_every_released_signal_and_option_with_its_default(tmp_path):
    file = write_csv(tmp_path / "log.csv", flight())
    columns = {name: {"column": name, "optional": True} for name in DRONE_SIGNALS.split()}

    def fit(**keys):
        column_map = write_yaml(tmp_path / "map.yaml", {"columns": columns, **keys})
        return fitted(cbmpc_here_json("fit", "flight", file, "--columns", column_map, "--delay", 0))

    bare = fit()
    assert fit(options=DRONE_OPTIONS, commands="held", time="t") == bare
    others = {"frame": "ned", "velocity": "body", "min_height": -5.5, "hover_thrust": 0.45}
    others |= {"thrust": "vertical", "command_smoothing": 0.1}
    assert fit(options=others, commands="sampled") != bare


def test_a_map_with_every_released_key_and_unit_gives_the_signals_that_it_states(tmp_path):
    rng, count = np.random.default_rng(0), 80
    valve, levels = rng.normal(size=count), np.zeros((count, len(UNITS)))
    for k in range(count - 1):
        levels[k + 1] = 0.5 * levels[k] + 0.7 * valve[k] + 0.01 * rng.normal(size=len(UNITS))
    states = [f"level{i}" for i in range(len(UNITS))]
    settings = {
        "states": states,
        "inputs": ["valve"],
        "dt": 1.0,
        "steps": 5,
        "A": {"mean": (0.5 * np.eye(len(UNITS))).tolist()},
        "B": {"mean": 0.5, "std": 0.5},
        "noise": 0.01,
        "start": 0,
        "cost": {"stage": {"valve": {"weight": 1}}},
        "bounds": {"valve": {"lower": -5, "upper": 5}},
    }
    config = write_yaml(tmp_path / "tanks.yaml", {"task": "linear", "settings": settings})

    k = np.arange(count)
    log = {"clock": 1000.0 * k, "opening": (0.25 - valve) / 2, "ok": k >= 10, "jumps": k >= 40}
    log |= {f"c{i}": levels[:, i] / factor for i, factor in enumerate(UNITS.values())}
    columns = {states[i]: {"column": f"c{i}", "unit": unit} for i, unit in enumerate(UNITS)}
    columns["valve"] = {"column": ["absent", "opening"], "sign": -1, "scale": 2, "offset": 0.25}
    columns["reward"] = {"column": "absent", "optional": True}
    column_map = {
        "version": 1,
        "time": {"column": "clock", "unit": "ms"},
        "columns": columns,
        "commands": "held",
        "max_gap": 2.5,
        "valid": ["ok"],
        "resets": ["jumps"],
    }
    flags = "--columns", write_yaml(tmp_path / "map.yaml", column_map), "--delay", 0
    result = cbmpc_here_json("fit", config, write_csv(tmp_path / "log.csv", log), *flags)
    means = [entry["mean"] for entry in result["parameters"].values()]
    assert means == pytest.approx([0.7] * len(UNITS), abs=0.005)
    assert max(noise["std"] for noise in result["noise"].values()) < 0.02
    assert 60 < result["logs"][0]["steps"] < 69
