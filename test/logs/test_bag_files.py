"""Bags as recorders, converters and crashes leave them."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import yaml
from log_files import assert_is_the_tank, read, samples, write_bag

from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.column_maps import read_map
from cbmpc_ros.fitting.recordings import read_logs
from cbmpc_ros.logs.contents import contents_of

pytest.importorskip("mcap")
COLUMNS = {"level": "/level:point.x", "valve": "/valve:point.x"}
STORAGES = {"MCAP": ".mcap", "SQLITE3": ".db3"}


def edit_metadata(bag, **changes):
    data = yaml.safe_load((bag / "metadata.yaml").read_text())
    data["rosbag2_bagfile_information"] |= changes
    (bag / "metadata.yaml").write_text(yaml.safe_dump(data))


@pytest.fixture(params=STORAGES)
def split(request, tmp_path):
    """A bag of twelve files, so that the names' order is not the numbers'."""
    bag, rows, suffix = tmp_path / "a #1 bag?", samples(), STORAGES[request.param]
    bag.mkdir()
    files = [bag / f"run_{k}{suffix}" for k in range(12)]
    for k, file in enumerate(files):
        part = write_bag(tmp_path / f"part{k}", rows[34 * k : 34 * (k + 1)], request.param)
        shutil.move(next(part.glob(f"*{suffix}")), file)
    shutil.copy(part / "metadata.yaml", bag)
    edit_metadata(bag, relative_file_paths=[f"old/{file.name}" for file in files])
    return bag, files


@pytest.mark.slow
def test_every_file_of_a_split_bag_is_read_whatever_its_metadata_says(split, tank_rules):
    bag, files = split
    for change in (
        lambda: edit_metadata(bag, storage_identifier="", topics_with_message_count=[]),
        lambda: edit_metadata(bag, relative_file_paths=[files[0].name]),
        lambda: (bag / "metadata.yaml").write_text("{"),
        (bag / "metadata.yaml").unlink,
    ):
        change()
        assert_is_the_tank(tank_rules, read(tank_rules, bag, COLUMNS), least=199)


@pytest.mark.slow
def test_files_that_are_missing_damaged_or_strange_are_named(split, tank_rules):
    bag, files = split
    files[3].unlink()
    files[-1].write_bytes(files[-1].read_bytes()[:300])
    shutil.copy(files[0], bag / f"copy{files[0].suffix}")
    text = assert_is_the_tank(tank_rules, read(tank_rules, bag, COLUMNS), ["damaged"], least=160)
    assert all(name in text for name in (files[3].name, files[-1].name, "copy."))


def test_one_file_of_a_split_bag_says_so_and_does_not_count_twice(split, tank_rules):
    bag, files = split
    assert "name the folder" in " ".join(read(tank_rules, files[0], COLUMNS).notes)
    with pytest.raises(InputError, match="given twice"):
        read_logs([bag, files[0]], tank_rules, read_map(str(bag / "map.yaml"), tank_rules))


@pytest.mark.slow
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("mode", ["FILE", "MESSAGE"])
def test_a_compressed_bag_is_read_as_a_folder_and_as_a_file(tmp_path, tank_rules, storage, mode):
    bag = write_bag(tmp_path / "bag", samples(), storage, mode)
    for path in (bag, next(bag.glob("bag*"))):
        assert_is_the_tank(tank_rules, read(tank_rules, path, COLUMNS), least=199)


def test_services_strange_qos_and_undefined_types_matter_only_if_mapped(tmp_path, tank_rules):
    bag = write_bag(tmp_path / "bag", samples(), "SQLITE3")
    with closing(sqlite3.connect(next(bag.glob("*.db3")))) as db, db:
        db.execute("UPDATE topics SET offered_qos_profiles = '- {history: 7'")
        for number, name, kind in (
            (7, "/go/_service_event", "a/srv/Go_Event"),
            (8, "/b", "a/msg/B"),
        ):
            db.execute("INSERT INTO topics VALUES (?, ?, ?, 'cdr', '', '')", (number, name, kind))
            db.execute("INSERT INTO messages VALUES (NULL, ?, 0, x'00010000')", (number,))
        db.execute("INSERT INTO message_definitions VALUES (9, 'a/msg/B', 'unknown', '?!', '')")
    log = read(tank_rules, bag, COLUMNS)
    assert_is_the_tank(tank_rules, log, least=199)
    assert log.account.read.total() == 402 and log.account.used("/b") == 0
    with pytest.raises(InputError, match="/b is of the type a/msg/B"):
        read(tank_rules, bag, COLUMNS | {"valve": "/b:data"})


def test_messages_that_a_killed_recorder_left_in_its_journal_are_read(tmp_path, tank_rules):
    file = next(write_bag(tmp_path / "bag", samples(), "SQLITE3").glob("*.db3"))
    with closing(sqlite3.connect(file, isolation_level=None)) as db:
        late = db.execute("SELECT * FROM messages WHERE id > 100").fetchall()
        db.execute("DELETE FROM messages WHERE id > 100")
        db.execute("UPDATE messages SET data = x'0001' WHERE id = 51")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("BEGIN")
        db.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", late)
        db.execute("COMMIT")
        killed = shutil.copytree(file.parent, tmp_path / "killed")
    log = read(tank_rules, killed, COLUMNS)
    assert "1 of the 200 messages" in assert_is_the_tank(tank_rules, log, ["damaged"], least=197)
    assert log.account.used("/level") == 199


def test_an_mcap_file_that_was_cut_short_is_read_as_far_as_it_goes(tmp_path, tank_rules):
    from mcap.reader import make_reader
    from mcap.writer import Writer

    path = tmp_path / "no suffix"
    with next(write_bag(tmp_path / "bag", samples()).glob("*.mcap")).open("rb") as source:
        writer, channels = Writer(str(path), chunk_size=1000), {}
        writer.start("ros2")
        for schema, channel, message in make_reader(source).iter_messages():
            if channel.topic not in channels:
                number = writer.register_schema(schema.name, schema.encoding, schema.data)
                channels[channel.topic] = writer.register_channel(channel.topic, "cdr", number)
            writer.add_message(channels[channel.topic], message.log_time, message.data, 0)
        writer.finish()
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    log = read(tank_rules, path, COLUMNS)
    assert "mcap recover" in assert_is_the_tank(tank_rules, log, ["damaged"], least=120)


def test_senders_that_share_a_topic_are_instances_in_a_ros_1_bag_too(tmp_path, tank_rules):
    from rosbags.rosbag1 import Writer
    from rosbags.typesys import Stores, get_typestore

    store, kind = get_typestore(Stores.ROS1_NOETIC), "sensor_msgs/msg/JointState"
    types, none = store.types, np.empty(0)
    with Writer(tmp_path / "old.bag") as bag:
        connection = bag.add_connection("/joint_states", kind, typestore=store)
        for row in samples():
            stamp = types["builtin_interfaces/msg/Time"](int(row.stamp), 0)
            header = types["std_msgs/msg/Header"](0, stamp, "")
            message = types[kind](header, [row.topic], np.array([row.value]), none, none)
            bag.write(connection, round(1e9 * row.recorded), store.serialize_ros1(message, kind))
    columns = {name: f"/joint_states[{name}]:position[0]" for name in COLUMNS}
    assert set(columns.values()) < {e.name for e in contents_of(tmp_path / "old.bag").entries}
    assert_is_the_tank(tank_rules, read(tank_rules, tmp_path / "old.bag", columns), least=199)
    vague = read(tank_rules, tmp_path / "old.bag", columns | {"valve": "/joint_states:position[0]"})
    assert [concern.kind for concern in vague.concerns] == ["instances"]
