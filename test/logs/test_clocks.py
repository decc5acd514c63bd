import numpy as np
import pytest
from log_files import (
    BOOT,
    EPOCH,
    FORMATS,
    TWO_CLOCKS,
    Sample,
    assert_is_the_tank,
    read,
    samples,
    write,
)
from recordings import tank

from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.fit import fit

pytestmark = pytest.mark.slow


@pytest.fixture
def log_of(tmp_path, tank_rules):
    return lambda kind, rows, **keys: read(tank_rules, *write(kind, tmp_path, rows), **keys)


def valve_at(stamp):
    return lambda topic, t: stamp(t) if topic == "valve" else BOOT + t


@pytest.mark.parametrize("kind", FORMATS)
def test_a_sound_log_gives_the_plant_without_a_warning_and_uses_every_message(
    log_of, tank_rules, kind
):
    log = log_of(kind, samples())
    assert_is_the_tank(tank_rules, log, least=199)
    assert sorted(filter(None, map(log.account.used, log.account.read))) == [200, 200]


@pytest.mark.parametrize("kind", FORMATS)
def test_a_clock_that_restarts_gives_stretches_that_are_not_mixed(log_of, tank_rules, kind):
    # In a simulation the recorder's clock restarts too, and a vehicle may reboot on its own.
    recorded = (lambda t: BOOT + t) if kind in ("mcap", "db3") else None
    rows = [
        row
        for seed, count in enumerate((90, 30, 80))
        for row in samples(
            tank(seed, count), recorded=recorded or (lambda t, s=seed: EPOCH + 99 * s + t)
        )
    ]
    log = log_of(kind, rows)
    assert_is_the_tank(tank_rules, log, least=197)
    assert log.steps.rows.size == 197 and not log.steps.dropped
    assert any("restarts 2 times" in note for note in log.notes)


@pytest.mark.parametrize("kind", TWO_CLOCKS)
def test_a_restart_of_one_topics_clock_leaves_the_others_in_step(log_of, tank_rules, kind):
    log = log_of(kind, samples(stamps=valve_at(lambda t: BOOT + t % 120)))
    assert "120 s behind" in assert_is_the_tank(tank_rules, log, ["clock"])


def test_a_ulog_whose_topics_restart_differently_is_not_guessed_at(log_of):
    log = log_of(
        "ulog", samples(stamps=lambda topic, t: BOOT + (t % 120 if topic == "level" else t))
    )
    assert "valve is left out" in log.concerns[0].message
    assert np.isnan(log.steps.inputs).all()


@pytest.mark.parametrize("kind", TWO_CLOCKS)
@pytest.mark.parametrize("pace", [0.7, 3])
@pytest.mark.parametrize("valve", ["simulated", "unset", "wall"])
def test_a_simulation_is_timed_by_its_own_clock_at_any_pace(log_of, tank_rules, kind, pace, valve):
    stamp = {
        "simulated": lambda t: BOOT + t,
        "unset": lambda t: None,
        "wall": lambda t: 5 + t / pace,
    }
    log = log_of(kind, samples(stamps=valve_at(stamp[valve]), recorded=lambda t: EPOCH + t / pace))
    assert_is_the_tank(tank_rules, log, ["clock"] * (valve != "simulated"))
    assert any(f"run at {pace:g} of" in note for note in log.notes)


def test_a_pause_of_the_simulation_takes_no_time(log_of, tank_rules):
    rows = samples(stamps=valve_at(lambda t: None), recorded=lambda t: EPOCH + t + 60 * (t > 99))
    assert_is_the_tank(tank_rules, log_of("mcap", rows), ["clock"], least=199)


def test_a_bag_without_stamps_is_timed_by_its_clock_topic(log_of, tank_rules):
    rows = samples(stamps=lambda topic, t: None, recorded=lambda t: EPOCH + 2 * t)
    rows += [Sample("clock", t, EPOCH + 2 * t, 0.0) for t in np.arange(0, 200, 0.5)]
    log = log_of("mcap", sorted(rows, key=lambda row: row.recorded))
    assert "/clock run at 0.5" in assert_is_the_tank(tank_rules, log, ["clock"])
    assert log.account.dropped["/clock"].total() == log.account.read["/clock"] == 400


@pytest.mark.parametrize("kind", TWO_CLOCKS)
@pytest.mark.parametrize("offset", [2.5, -2.5, 4000])
def test_stamps_of_another_clock_are_moved_onto_the_states(log_of, tank_rules, kind, offset):
    log = log_of(kind, samples(stamps=valve_at(lambda t: BOOT + t + offset)))
    assert f"{abs(offset):.3g} s" in assert_is_the_tank(tank_rules, log, ["clock"])


def test_stamps_from_the_future_are_of_another_clock_however_close(log_of, tank_rules):
    rows = samples(stamps=valve_at(lambda t: BOOT + t + 0.75), recorded=lambda t: BOOT + t)
    assert "0.75 s ahead" in assert_is_the_tank(tank_rules, log_of("mcap", rows), ["clock"])


@pytest.mark.parametrize("kind", TWO_CLOCKS)
def test_a_slow_and_uneven_link_does_not_move_the_stamps(log_of, tank_rules, kind):
    rng = np.random.default_rng(0)
    rows = [
        row._replace(recorded=row.recorded + rng.uniform(0, 0.2) + 0.3 * (row.topic == "level"))
        for row in samples(stamps=lambda topic, t: BOOT + t, recorded=lambda t: BOOT + t)
    ]
    assert_is_the_tank(tank_rules, log_of(kind, sorted(rows, key=lambda row: row.recorded)))


@pytest.mark.parametrize("by_topic", [False, True])
def test_a_bag_that_was_written_in_one_go_is_timed_by_its_stamps(log_of, tank_rules, by_topic):
    rows = sorted(samples(), key=lambda row: row.topic * by_topic)
    rows = [row._replace(recorded=EPOCH + 1e-4 * k) for k, row in enumerate(rows)]
    assert_is_the_tank(tank_rules, log_of("db3", rows))


@pytest.mark.parametrize(
    ("clock", "change"),
    [
        ("stamps", lambda row: row._replace(recorded=row.recorded + 30 * (row.topic == "valve"))),
        ("recorded", lambda row: row._replace(stamp=2 * row.stamp)),
    ],
)
def test_a_map_may_choose_the_clock(log_of, tank_rules, clock, change):
    assert_is_the_tank(tank_rules, log_of("mcap", list(map(change, samples())), clock=clock))


@pytest.mark.parametrize("kind", ["ulog", "bin"])
def test_clocks_that_nothing_relates_are_refused(log_of, kind):
    with pytest.raises(InputError, match="different clocks"):
        log_of(kind, samples(stamps=valve_at(lambda t: EPOCH + t)))


@pytest.mark.parametrize("kind", FORMATS)
def test_stray_repeated_and_overtaken_messages_are_accounted_for(log_of, tank_rules, kind):
    rows = samples()
    rows[40], rows[42] = rows[42], rows[40]
    rows[100] = rows[100]._replace(stamp=9e5)
    rows[200] = rows[200]._replace(stamp=0.0)
    rows[300] = rows[300]._replace(value=np.nan)
    rows.insert(351, rows[350])
    log = log_of(kind, rows)
    assert_is_the_tank(tank_rules, log)
    (level,) = (topic for topic, count in log.account.read.items() if count == 201)
    assert list(log.account.dropped[level].values()) == [1, 1, 1, 1]


@pytest.mark.parametrize("kind", ["mcap", "ulog"])
def test_two_recordings_that_were_sorted_into_one_draw_a_warning(log_of, kind):
    log = log_of(kind, sorted(samples() + samples(tank(1)), key=lambda row: row.stamp))
    assert {concern.kind for concern in log.concerns} == {"clock"}
    assert "may be mixed" in log.concerns[0].message


@pytest.mark.parametrize("kind", FORMATS)
def test_a_frozen_sensor_is_left_out_with_a_warning(log_of, tank_rules, kind):
    log = tank(count=300)
    log["level"][100:180] = log["level"][100]
    result = fit(tank_rules, tank_rules.model.prior, [log_of(kind, samples(log))])
    assert "stuck" in {concern.kind for concern in result.concerns}
    np.testing.assert_allclose(result.prior.mean, [0.7, 0.5], atol=0.02)


@pytest.mark.parametrize("kind", ["ulog", "ulog2csv", "bin", "log"])
def test_of_several_instances_the_first_is_used_with_a_warning_unless_one_is_named(
    tmp_path, tank_rules, kind
):
    rows = [row._replace(instance=int(row.topic == "valve")) for row in samples()]
    rows += [row._replace(value=0.3 * row.value, instance=0) for row in rows if row.instance]
    path, columns = write(kind, tmp_path, rows)
    (warning,) = read(tank_rules, path, columns).concerns
    named = columns["valve"].replace(":", "[1]:")
    assert warning.kind == "instances" and named[:-1] in warning.message
    assert_is_the_tank(tank_rules, read(tank_rules, path, columns | {"valve": named}))


@pytest.mark.parametrize("kind", TWO_CLOCKS)
def test_stamps_that_step_for_a_part_of_the_log_give_way_to_the_recorders(log_of, tank_rules, kind):
    rows = samples(stamps=valve_at(lambda t: BOOT + t + 2 * (t > 170)))
    assert_is_the_tank(tank_rules, log_of(kind, rows), warnings=["clock"])
