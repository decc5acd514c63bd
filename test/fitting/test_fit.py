import numpy as np
import pytest
from recordings import DRAG, flight, flight_rules, read, tank, tank_config

from cbmpc_ros.episodes.loading import load
from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.fit import fit
from cbmpc_ros.fitting.plot import draw
from cbmpc_ros.tasks.log_rules import rules_for

pytestmark = pytest.mark.slow


def fitted(folder, columns, held_out=None, rules=None, **options):
    rules = rules or flight_rules()
    others = [read(folder, held_out, rules=rules, name="other.csv")] if held_out else []
    return fit(rules, rules.model.prior, [read(folder, columns, rules=rules)], others, **options)


def warnings(result):
    return [c for c in result.concerns if c.kind != "undetermined"]


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    """The fit of a sound flight, whose commands act after 0.04 s, validated on another."""
    return fitted(tmp_path_factory.mktemp("good"), flight(), flight(seed=1))


def test_a_good_flight_gives_its_drag_a_better_prior_and_no_warning(good):
    model, summary = flight_rules().model, good.validations[0].summary()
    drag, std = (model.unpack(v)["drag"] for v in (good.prior.mean, good.prior.std))
    assert (np.abs(drag - DRAG) < 3 * std).all() and (std[:2] < 0.06).all()
    assert summary["rmse_xy_m"] < 0.8 * summary["unfitted_rmse_xy_m"]
    # These flights are alike, so the allowance for change between flights only adds coverage.
    assert summary["coverage_95"] > 0.95
    assert warnings(good) == []
    assert "wind[0,2]" in good.undetermined and "drag[0]" not in good.undetermined


@pytest.mark.parametrize("delay", [0.0, 0.04, 0.08, 0.25])
def test_the_command_delay_is_found_and_warned_of_beyond_a_step(tmp_path, good, delay):
    result = good if delay == 0.04 else fitted(tmp_path, flight(delay=delay))
    assert result.delay == pytest.approx(delay, abs=0.0201)
    assert result.shift == pytest.approx(max(0, delay - 0.1), abs=0.0201)
    assert [c.kind for c in warnings(result)] == ["delay"] * (delay > 0.1)


def test_a_model_without_memory_is_fitted_to_commands_moved_by_the_delay(tmp_path, tank_rules):
    result = fitted(tmp_path, tank(late=2), rules=tank_rules)
    assert result.shift == 2
    np.testing.assert_allclose(result.prior.mean, [0.7, 0.5], atol=0.02)
    assert fitted(tmp_path, tank(late=2), rules=tank_rules, delay=0).prior.mean[1] < 0.2


@pytest.mark.parametrize("late", [1, 3])
def test_commands_that_were_logged_after_their_effect_are_moved_back(tmp_path, tank_rules, late):
    log = tank()
    log["valve"] = np.roll(log["valve"], late)
    result = fitted(tmp_path, log, rules=tank_rules)
    assert result.delay == result.shift == -late
    assert [c.kind for c in warnings(result)] == ["clock"]
    np.testing.assert_allclose(result.prior.mean, [0.7, 0.5], atol=0.02)
    given = fitted(tmp_path, log, rules=tank_rules, delay=-late)
    assert not warnings(given) and (given.prior.mean == result.prior.mean).all()


@pytest.mark.parametrize(("late", "kinds"), [(1, []), (0, ["clock"])])
def test_commands_that_act_sooner_than_the_stated_delay_are_moved_back(tmp_path, late, kinds):
    rules = rules_for(load(tank_config(tmp_path, delay=1)).model)
    result = fitted(tmp_path, tank(late=late), rules=rules)
    assert (result.shift, [c.kind for c in warnings(result)]) == (late - 1, kinds)
    np.testing.assert_allclose(result.prior.mean, [0.7, 0.5], atol=0.02)


def test_a_flights_late_commands_are_found_although_they_are_feedback(tmp_path):
    log = flight()
    log |= {name: np.roll(log[name], 25) for name in log if "command" in name or name == "thrust"}
    result = fitted(tmp_path, log)
    assert result.delay == pytest.approx(0.04 - 0.25, abs=0.0201)
    assert [c.kind for c in warnings(result)] == ["clock"]


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("dither", [0, 0.003, 0.1])
def test_a_controllers_answer_to_a_step_is_not_taken_for_its_cause(tmp_path, known, dither):
    rng, log = np.random.default_rng(0), tank()
    for k in range(199):
        log["valve"][k] = dither * rng.normal() - 1.4 * log["level"][k]
        log["level"][k + 1] = 0.7 * log["level"][k] + 0.5 * log["valve"][k] + 0.05 * rng.normal()
    vague = {} if known else {"A": {"mean": 0, "std": 1}, "B": {"mean": 0, "std": 1}}
    rules = rules_for(load(tank_config(tmp_path, **vague)).model)
    assert (
        fitted(tmp_path, {name: values[:-1] for name, values in log.items()}, rules=rules).delay
        == 0
    )


@pytest.mark.parametrize("frozen", [["wx"], ["yaw_command", "roll_command", "pitch_command"]])
def test_a_frozen_gyro_or_command_is_left_out_with_a_warning(tmp_path, good, frozen):
    log = flight()
    for name in frozen:
        log[name][1000:2000] = log[name][1000]
    result = fitted(tmp_path, log, delay=0.04)
    (warning,) = warnings(result)
    assert warning.kind == "stuck" and f"'{frozen[-1]}' kept one value for 10" in warning.message
    assert result.prior.noise[8] < 1.2 * good.prior.noise[8]


def test_a_command_that_really_is_constant_for_a_while_is_not_frozen(tmp_path, tank_rules):
    rng, log = np.random.default_rng(0), tank()
    log["valve"][50:120] = 2.0
    for k in range(199):
        log["level"][k + 1] = 0.7 * log["level"][k] + 0.5 * log["valve"][k] + 0.05 * rng.normal()
    result = fitted(tmp_path, log, rules=tank_rules)
    assert not warnings(result) and not result.logs[0].steps.dropped


@pytest.mark.parametrize(("gain", "kinds"), [(0.012, []), (0.0, ["commands"])])
def test_a_weak_command_that_a_long_log_shows_is_not_called_idle(tmp_path, tank_rules, gain, kinds):
    result = fitted(tmp_path, tank(count=3000, b=gain), rules=tank_rules)
    assert [c.kind for c in warnings(result)] == kinds


def test_the_commands_of_a_still_hover_are_not_called_idle(tmp_path):
    rng = np.random.default_rng(0)
    log = {name: 1e-3 * rng.normal(size=3000) for name in flight()} | {"t": flight()["t"]}
    assert not warnings(
        fitted(tmp_path, log | {"pz": 2 + log["pz"], "thrust": 0.5 + log["thrust"]})
    )


def test_a_log_without_thrust_leaves_the_vertical_parameters_at_their_prior(tmp_path):
    log, model = flight(), flight_rules().model
    del log["thrust"]
    result = fitted(tmp_path, log, log)
    names = ["thrust_gain", "thrust_lag", "bias[2]", "drag[2]", "information[0]"]
    kept = [model.parameter_names.index(name) for name in names]
    np.testing.assert_array_equal(result.prior.mean[kept], model.prior.mean[kept])
    np.testing.assert_allclose(result.prior.block(kept), model.prior.block(kept), atol=1e-12)
    assert result.prior.noise[5] == model.prior.noise[5]
    assert "lacks vertical_acceleration" in warnings(result)[0].message
    summary = result.validations[0].summary()
    assert summary["rmse_xy_m"] < 0.02 and "vz" not in summary["states"]


def test_a_log_without_any_command_is_refused(tmp_path, tank_rules):
    log = tank()
    del log["valve"]
    with pytest.raises(InputError, match="lacks valve"):
        fitted(tmp_path, log, rules=tank_rules)


@pytest.mark.parametrize(
    ("columns", "factor", "words"),
    [
        (["pitch_command"], -1, "wrong sign"),
        (["vy"], -1, "wrong sign"),
        (["roll", "pitch", "yaw"], 180 / np.pi, "degrees taken for radians"),
        (
            ["roll_command", "pitch_command", "yaw_command"],
            np.pi / 180,
            "radians taken for degrees",
        ),
    ],
)
def test_a_misread_column_is_named_even_in_a_turning_flight(tmp_path, columns, factor, words):
    log = flight()
    log |= {name: factor * log[name] for name in columns}
    (warning,) = warnings(fitted(tmp_path, log, delay=0.04))
    assert words in warning.message
    assert [name for name in log if f"(column '{name}')" in warning.message] == columns


def test_a_wrong_sign_is_named_in_a_task_that_is_no_drone(tmp_path, tank_rules):
    (warning,) = warnings(fitted(tmp_path, tank(b=-0.5), rules=tank_rules))
    assert "wrong sign" in warning.message


def test_a_prior_that_knows_nothing_draws_no_false_warning(tmp_path):
    config = tank_config(tmp_path, A={"mean": 0, "std": 1}, B={"mean": 0, "std": 1})
    result = fitted(tmp_path, tank(b=-0.5), rules=rules_for(load(config).model))
    assert result.concerns == []
    np.testing.assert_allclose(result.prior.mean, [0.7, -0.5], atol=0.02)


@pytest.mark.parametrize("commands", ["another flight's", "constant"])
def test_commands_that_did_not_act_are_said_not_to_explain_the_motion(tmp_path, commands):
    log, other = flight(), flight(seed=1)
    for name in ("roll_command", "pitch_command"):
        log[name] = other[name] * (commands != "constant")
    found = {c.kind: c.message for c in fitted(tmp_path, log, delay=0.04).concerns}
    assert "roll_command, pitch_command" in found["commands"]
    assert not found.keys() & {"sign", "units"}


def test_a_position_in_millimetres_shows_in_the_noise(tmp_path):
    log = flight()
    log["px"] *= 1000
    text = " ".join(c.message for c in warnings(fitted(tmp_path, log, delay=0.04)))
    assert "noise of px" in text


def test_a_parameter_far_outside_its_prior_is_named(tmp_path):
    rules = rules_for(load(tank_config(tmp_path, B={"mean": 0.3, "std": 0.01})).model)
    (warning,) = warnings(fitted(tmp_path, tank(count=2000), rules=rules))
    assert warning.kind == "prior" and "B[0,0]" in warning.message


def test_a_sensor_glitch_is_dropped_and_does_not_bend_the_fit(tmp_path, tank_rules):
    log = tank()
    clean = fitted(tmp_path, log, rules=tank_rules).prior
    log["level"][50] = 900
    result = fitted(tmp_path, log, rules=tank_rules)
    np.testing.assert_allclose(result.prior.mean, clean.mean, atol=0.003)
    assert result.logs[0].steps.dropped == {"around jumps that no model explains": 2.0}


def test_validation_on_another_system_warns(tmp_path, tank_rules):
    result = fitted(tmp_path, tank(a=0.5, b=0.7), tank(seed=1, a=0.8, b=0.4), tank_rules)
    messages = " ".join(c.message for c in warnings(result))
    assert "worse than the unfitted" in messages and "cover only" in messages


def test_the_open_loop_error_is_that_of_a_plain_rollout(tmp_path, tank_rules):
    log = tank(seed=1)
    result = fitted(tmp_path, tank(), log, tank_rules)
    (a, b), errors = result.prior.mean, []
    for start in range(195):
        level = log["level"][start]
        for valve in log["valve"][start : start + 5]:
            level = a * level + b * valve
        errors.append(level - log["level"][start + 5])
    rmse = result.validations[0].summary()["states"]["level"]["rmse"]
    assert rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=1e-5)


def test_a_file_name_with_dollar_signs_is_drawn_as_text(tmp_path, tank_rules):
    log = read(tmp_path, tank(), rules=tank_rules, name=r"a$\frac$.csv")
    result = fit(tank_rules, tank_rules.model.prior, [log], [log])
    assert draw(result.validations).startswith(b"\x89PNG")
    assert "also fitted to" in warnings(result)[0].message


def test_a_gyro_that_is_dead_throughout_gives_way_to_the_attitudes_derivative(tmp_path, good):
    log = flight()
    result = fitted(tmp_path, log | {"wx": 0 * log["wx"]}, delay=0.04)
    assert [c.kind for c in warnings(result)] == ["stuck"]
    assert result.prior.noise[6] < 1.5 * good.prior.noise[6]


def test_one_frozen_angle_is_left_out_and_makes_up_no_delay(tmp_path):
    log = flight()
    log["roll"][1000:1800] = log["roll"][1000]
    result = fitted(tmp_path, log)
    assert [c.kind for c in warnings(result)] == ["stuck"]
    assert result.delay == pytest.approx(0.04, abs=0.021)
