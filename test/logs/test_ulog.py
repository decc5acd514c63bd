import shutil

import log_files
import numpy as np
import pytest
from recordings import flight, flight_rules, flight_truth
from scipy.spatial.transform import Rotation

from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.recordings import read_log, read_logs

pytest.importorskip("pyulog")


def write_ulog(path, times, topics):
    return log_files.write_ulog(path, [(n, 0, 5 + np.array(times), f) for n, f in topics.items()])


def px4_topics():
    log, truth = flight(), flight_truth()
    ned, frd = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1.0]]), np.diag([1, -1, -1.0])

    def quaternion(rotation):
        return np.roll(Rotation.from_matrix(ned @ rotation.as_matrix() @ frd).as_quat(), 1, axis=1)

    position = {"x": log["py"], "y": log["px"], "z": 7 - log["pz"]}
    position |= {"vx": log["vy"], "vy": log["vx"], "vz": -log["vz"]}
    return {
        "vehicle_local_position": position | {"xy_reset_counter": 1.0 * (log["t"] > 20.05)},
        "vehicle_attitude": {"q": quaternion(truth["body"])},
        "vehicle_angular_velocity": {"xyz": np.column_stack([log["wx"], -log["wy"], -log["wz"]])},
        "vehicle_land_detected": {"landed": 1.0 * (log["t"] < 2)},
        "vehicle_attitude_setpoint": {
            "q_d": quaternion(truth["target"]),
            "thrust_body": np.outer(log["thrust"], [0, 0, -1]),
        },
    }


def assert_is_the_flight(log):
    steps, truth = log.steps, flight_truth()
    rows, commands = steps.rows, truth["commands"].reshape(-1, 10, 3).mean(axis=1)
    assert rows.size > 250 and 200 not in rows
    np.testing.assert_allclose(steps.states[rows, :10], truth["states"][::10][rows], atol=1e-4)
    np.testing.assert_allclose(steps.inputs[rows, :2], commands[rows, :2], atol=0.03)
    assert np.corrcoef(steps.inputs[rows, 2], commands[rows, 2])[0, 1] > 0.99
    assert not log.concerns


def test_a_log_with_todays_px4_topics_gives_the_flight_in_enu_above_its_take_off(tmp_path):
    path = write_ulog(tmp_path / "log.ulg", flight()["t"], px4_topics())
    assert_is_the_flight(read_log(path, flight_rules()))


@pytest.mark.parametrize("unused", [{}, {"q_d": np.zeros((3000, 4))}])
def test_an_old_log_with_euler_angles_and_a_plain_thrust_gives_the_same(tmp_path, unused):
    topics = px4_topics()

    def angles(names, quaternions):
        return dict(
            zip(
                names,
                Rotation.from_quat(np.roll(quaternions, -1, 1)).as_euler("xyz").T,
                strict=True,
            )
        )

    rates = topics.pop("vehicle_angular_velocity")["xyz"].T
    topics["vehicle_attitude"] = angles(["roll", "pitch", "yaw"], topics["vehicle_attitude"]["q"])
    topics["vehicle_attitude"] |= dict(
        zip(["rollspeed", "pitchspeed", "yawspeed"], rates, strict=True)
    )
    setpoints = topics["vehicle_attitude_setpoint"]
    old = angles(["roll_body", "pitch_body", "yaw_body"], setpoints["q_d"]) | unused
    topics["vehicle_attitude_setpoint"] = old | {"thrust": flight()["thrust"]}
    log = read_log(write_ulog(tmp_path / "log.ulg", flight()["t"], topics), flight_rules())
    assert_is_the_flight(log)
    assert log.channels.raw["thrust"].values.min() > 0


@pytest.mark.slow
def test_the_files_of_ulog2csv_are_one_log_however_they_are_named(tmp_path):
    folder = log_files.export_ulog(write_ulog(tmp_path / "a_1.ulg", flight()["t"], px4_topics()))
    files = sorted(folder.iterdir())
    for paths in ([folder], files[-1:], files):
        (log,) = read_logs(paths, flight_rules(), None)
        assert_is_the_flight(log)
    for file in files:
        shutil.copy(file, folder / file.name.replace("a_1_", "a_1_again_"))
    assert len(read_logs(sorted(folder.iterdir()), flight_rules(), None)) == 2
    with pytest.raises(InputError, match="several logs: a_1, a_1_again"):
        read_log(folder, flight_rules())


def test_a_log_without_a_position_is_refused_by_the_column(tmp_path):
    path = write_ulog(tmp_path / "log.ulg", [0, 1], {"battery": {"volts": np.ones(2)}})
    with pytest.raises(InputError, match="no column 'vehicle_local_position:x'"):
        read_log(path, flight_rules())
