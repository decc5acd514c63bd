"""DataFlash and telemetry logs."""

import numpy as np
import pytest
from log_files import (
    EPOCH,
    as_text,
    assert_is_the_tank,
    mavlink,
    read,
    samples,
    telemetry,
    write,
    write_dataflash,
    write_tlog,
)
from recordings import flight, flight_rules, flight_truth, tank
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.column_maps import read_map
from cbmpc_ros.fitting.recordings import read_log

COLUMNS = {"level": "ATTITUDE:roll", "valve": "ATTITUDE_TARGET:thrust"}
NED, FRD = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1.0]]), np.diag([1, -1, -1.0])
SMOOTHING = 0.25


def in_ned(rotation):
    return Rotation.from_matrix(NED @ rotation.as_matrix() @ FRD)


@pytest.fixture(scope="module")
def copter():
    """A flight as an autopilot sees it. `target` trails the command as ArduCopter's does."""
    log, truth, keep = flight(), flight_truth(), np.exp(-0.01 / SMOOTHING)
    trailing = lfilter([0, 1 - keep], [1, -keep], truth["commands"][:, :2], axis=0)
    heading = Rotation.from_rotvec(np.outer(1.0 + 0.5 * log["t"], [0, 0, 1]))
    return {
        "t": 40 + log["t"],
        "motion": np.hstack([truth["states"][:, :3] @ NED, truth["states"][:, 3:6] @ NED]),
        "attitude": in_ned(truth["body"]).as_euler("xyz"),
        "rates": np.column_stack([log["wx"], -log["wy"], -log["wz"]]),
        "command": in_ned(truth["target"]),
        "target": in_ned(Rotation.from_euler("xy", trailing) * heading),
        "thrust": log["thrust"],
        "lift": 0.4 * (1 + truth["commands"][:, 2] / 9.81),
    }


def assert_is_the_flight(log, tilt=2e-3):
    truth, steps = flight_truth(), log.steps
    rows, commands = steps.rows, truth["commands"].reshape(-1, 10, 3).mean(axis=1)
    assert rows.size > 250 and not log.concerns
    np.testing.assert_allclose(steps.states[rows, :10], truth["states"][::10][rows], atol=1e-3)
    errors = steps.inputs[rows] - commands[rows]
    assert errors[:, :2].std() < tilt and errors[:, 2].std() < 0.1


def dataflash(path, copter, guided):
    layouts = {
        "PARM": ("QNf", "TimeUS,Name,Value", "---"),
        "XKF1": ("QBffffff", "TimeUS,C,PN,PE,PD,VN,VE,VD", "-#------"),
        "ATT": ("QccCfff", "TimeUS,Roll,Pitch,Yaw,DesRoll,DesPitch,DesYaw", "-dddddd"),
        "RATE": ("Qfff", "TimeUS,R,P,Y", "----"),
        "CTUN": ("Qf", "TimeUS,ThI", "--"),
        "GUIA": ("Qffff", "TimeUS,Roll,Pitch,Yaw,Thrust", "-ddd-"),
    }
    rows = [("PARM", 1, "ATC_INPUT_TC", SMOOTHING), ("PARM", 1, "ATC_SLEW_YAW", 6000)]
    commands, targets = (copter[key].as_euler("xyz", degrees=True) for key in ("command", "target"))
    for k, us in enumerate(np.round(1e6 * copter["t"]).astype(int)):
        rows += [("GUIA", us, *commands[k], copter["lift"][k])] * bool(k < guided)
        if k % 2 == 0:
            roll, pitch, yaw = np.round(100 * np.degrees(copter["attitude"][k])).astype(int)
            rows += [("XKF1", us, core, *(copter["motion"][k] + core)) for core in (0, 1)]
            rows += [("ATT", us, roll, pitch, yaw % 36000, *targets[k])]
            rows += [("RATE", us, *np.degrees(copter["rates"][k])), ("CTUN", us, copter["lift"][k])]
    return write_dataflash(path, layouts, rows)


def test_a_guided_flight_is_read_by_its_commands_in_binary_and_in_text(tmp_path, copter):
    path = dataflash(tmp_path / "00000001.BIN", copter, guided=3000)
    for log in (read_log(own, flight_rules()) for own in (path, as_text(path))):
        assert log.notes[0] == "columns by ardupilot"
        assert_is_the_flight(log)


def test_a_piloted_flight_gets_its_commands_back_from_the_smoothed_target(tmp_path, copter):
    log = read_log(dataflash(tmp_path / "log.bin", copter, guided=400), flight_rules())
    assert log.notes[0] == "columns by ardupilot-piloted"
    assert_is_the_flight(log, tilt=0.01)


@pytest.mark.parametrize("autopilot", ["px4", "ardupilot"])
def test_a_telemetry_log_is_read_as_its_heartbeat_says(tmp_path, copter, autopilot):
    mav, is_px4 = mavlink(), autopilot == "px4"
    sent = [(0, mav.MAVLink_heartbeat_message(2, 12 if is_px4 else 3, 0, 0, 0, 3))]
    sent += [(0, mav.MAVLink_param_value_message(b"ATC_INPUT_TC", SMOOTHING, 9, 1, 0))]
    targets = np.roll(copter["command" if is_px4 else "target"].as_quat(), 1, axis=1)
    for k in range(0, 3000, 2):
        ms, thrust = round(1e3 * copter["t"][k]), copter["thrust" if is_px4 else "lift"][k]
        sent += [
            (ms, mav.MAVLink_local_position_ned_message(ms, *copter["motion"][k])),
            (ms, mav.MAVLink_attitude_message(ms, *copter["attitude"][k], *copter["rates"][k])),
            (ms, mav.MAVLink_attitude_target_message(ms, 0, targets[k], 0, 0, 0, thrust)),
        ]
    path = write_tlog(tmp_path / "log", [(EPOCH + ms / 1e3, (1, 1), own) for ms, own in sent])
    # The preset for the autopilot's own log stands for the usual one here.
    log = read_log(path, flight_rules(), read_map(autopilot, flight_rules()))
    assert log.notes[0] == f"columns by {autopilot}-tlog"
    assert_is_the_flight(log, tilt=0.015)


@pytest.mark.parametrize(("version", "key"), [(1, None), (2, bytes(range(32)))])
def test_mavlink_1_and_signed_messages_are_read(tmp_path, tank_rules, version, key):
    path = write_tlog(tmp_path / "log.tlog", telemetry(samples(), version=version), version, key)
    assert_is_the_tank(tank_rules, read(tank_rules, path, COLUMNS), least=199)


def test_a_gimbal_is_passed_over_and_a_second_vehicle_must_be_chosen(tmp_path, tank_rules):
    ours, gimbal = telemetry(samples(), (2, 1)), telemetry(samples(tank(1, 300)), (2, 154), 2, 8)
    sent = sorted([*ours, *gimbal], key=lambda message: message[0])
    log = read(tank_rules, write_tlog(tmp_path / "log.tlog", sent), COLUMNS)
    assert_is_the_tank(tank_rules, log, least=199)
    assert log.account.dropped["ATTITUDE"] == {"from other senders": 300}

    sent = sorted([*sent, *telemetry(samples(tank(b=-1)))], key=lambda message: message[0])
    path = write_tlog(tmp_path / "log.tlog", sent)
    with pytest.raises(InputError, match=r"ids 1, 2. .*`system: 1`"):
        read(tank_rules, path, COLUMNS)
    with pytest.raises(InputError, match="no vehicle with the `system` 3"):
        read(tank_rules, path, COLUMNS, system=3)
    assert_is_the_tank(tank_rules, read(tank_rules, path, COLUMNS, system=2), least=199)


@pytest.mark.parametrize("kind", ["bin", "log", "tlog"])
def test_damage_costs_only_its_own_messages_and_is_reported(tmp_path, tank_rules, kind):
    path, columns = write(kind, tmp_path, samples(tank(count=600)))
    content = path.read_bytes()
    middle, junk = len(content) // 2, b"\xa3\x95\x07\xfd\xff\n" * (100 if kind == "tlog" else 5)
    path.write_bytes(content[:middle] + junk + content[middle + 7 : -5])
    log = read(tank_rules, path, columns)
    assert "were skipped" in assert_is_the_tank(tank_rules, log, ["damaged"], least=590)
    assert any("cut off" in note for note in log.notes)


def test_a_message_with_a_wrong_checksum_is_left_out(tmp_path, tank_rules):
    path, columns = write("tlog", tmp_path, samples())
    value = np.float32(tank()["level"][50]).tobytes()
    path.write_bytes(path.read_bytes().replace(value, np.float32(9).tobytes()))
    log = read(tank_rules, path, columns)
    assert_is_the_tank(tank_rules, log)
    assert log.account.dropped["ATTITUDE"] == {"with a wrong checksum": 1}


def test_a_topic_that_was_not_streamed_is_named_and_no_state_is_offered_for_it(
    tmp_path, tank_rules
):
    rows = [row for row in samples() if row.topic == "level"]
    log = read(tank_rules, write_tlog(tmp_path / "log.tlog", telemetry(rows)), COLUMNS)
    assert "It has no topic ATTITUDE_TARGET." in log.concerns[0].message
