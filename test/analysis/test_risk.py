"""`risk` and the episodes of `check`, on problems whose risk has a closed form."""

import signal

import numpy as np
import psutil
import pytest
import yaml
from pressed import lag
from scipy.stats import beta, norm
from support import ROOT, alive, cbmpc_here, cbmpc_here_json, wait_until

from cbmpc_ros import InputError, Task, check, load, risk, run
from cbmpc_ros.analysis.review import review
from cbmpc_ros.analysis.risk.systems import Simulator
from cbmpc_ros.learning.prior_file import write_prior

NOMINAL = {"method": "nominal", "episodes": 1}


def level(mean=0.0, std=0.0, noise=1e-6, effect=0.0, steps=2, name="x"):
    """Each state is a drawn level, plus noise and what the input adds. Higher pays, up to 1."""
    task = Task("level", states=[name], inputs=["u"], dt=0.5, steps=steps)
    drawn = task.parameter("level", mean=mean, std=std)
    task.set_dynamics(drawn + effect * task["u"], noise=noise)
    task.set_cost(stage=1e-3 * task["u"] ** 2 - task[name], terminal=-task[name])
    task.bound(name, upper=1, scale=1)
    task.bound("u", -1, 1)
    task.set_start(0)
    return task


@pytest.fixture
def config(tmp_path):
    """A file for x' = B·u + noise, pushed towards 1."""
    settings = {
        **{"states": ["x"], "inputs": ["u"], "dt": 1, "steps": 2, "start": 0, "noise": 0.001},
        **{"A": {"mean": 0}, "B": {"mean": 2, "std": 0.4}},
        "cost": {"terminal": {"x": {"price": -1}}},
        "bounds": {"x": {"lower": -1, "upper": 1}, "u": {"lower": -1, "upper": 1}},
    }
    stated = {"task": "linear", "method": "nominal", "settings": settings, "caution": {"risk": 0.2}}
    path = tmp_path / "push.yaml"
    path.write_text(yaml.safe_dump(stated))
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "chance"),
    [
        (level(noise=1.0, steps=4), 1 - norm.cdf(1) ** 3),
        (level(mean=0.5, std=0.5, steps=4), norm.sf(1)),
    ],
    ids=["noise", "parameter"],
)
def test_a_known_risk_is_found_and_bounded(task, chance):
    found = risk(load(task, NOMINAL), systems=80, workers=1)
    assert abs(found.unsafe / 80 - chance) < 2.5 * np.sqrt(chance * (1 - chance) / 80)
    assert found.bound == pytest.approx(beta.ppf(0.95, found.unsafe + 1, 80 - found.unsafe))
    assert found.episodes == 80 and found.bound > chance and not found.holds


def test_the_episodes_are_those_of_a_run_and_are_not_pooled():
    setup = load(level(mean=0.5, std=0.5, noise=0.2, effect=1), {"episodes": 3})
    runs = [list(run(setup.variant(system, "thompson")))[:2] for system in range(8)]
    found = risk(setup, systems=8, workers=1)
    counts = tuple(sum(episodes[k].unsafe for episodes in runs) for k in range(2))
    assert found.unsafe_by_episode == counts and min(counts) > 0
    assert (found.episodes, found.unsafe) == (8, max(counts))
    assert found.margin == min(episode.margin for episodes in runs for episode in episodes)
    assert "Later ones are not covered" in found.summary and "trusts the model" in found.summary


@pytest.mark.slow
def test_the_result_is_the_same_on_any_number_of_workers():
    setup = load(level(mean=0.5, std=0.5, noise=0.1, effect=1), {"episodes": 2})
    alone = risk(setup, workers=1)
    assert alone == risk(setup, workers=3)
    assert alone.episodes == 40 and "does not hold" in alone.summary


def test_a_safe_task_holds_at_the_first_look_and_names_its_closest_approach():
    found = risk(load(level(mean=0.75), NOMINAL | {"caution.risk": 0.3}), workers=1)
    assert found.holds and (found.episodes, found.unsafe) == (9, 0)
    assert (found.limit, found.step, found.seconds) == ("x <= 1", 1, 0.5)
    assert found.margin == pytest.approx(0.25, abs=1e-4)


@pytest.mark.slow
def test_the_first_broken_limit_is_blamed_and_names_are_drawn_as_text(tmp_path):
    task = level(steps=6)
    task.set_dynamics(task["x"] + 0.6, noise=1e-6)
    task.constrain(task["x"], upper=2, scale=0.1, name=r"$\nonsense{$")
    found = risk(load(task, NOMINAL), systems=1, plot=tmp_path / "new" / "worst.png")
    assert (found.limit, found.step, found.seconds) == ("x <= 1", 2, 1.0)
    assert found.margin == pytest.approx(-10, abs=1e-3)
    task.constrain(task["x"], upper=0.5, scale=1, name=r"$\worse{$")
    assert risk(load(task, NOMINAL), systems=1, plot=tmp_path / "b.png").limit == r"$\worse{$"
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("growth", "unsafe"), [(0.5, 0), (1e4, 2)])
def test_without_limits_only_an_episode_that_ends_early_counts(growth, unsafe, tmp_path):
    task = Task("free", states=["x"], inputs=["u"], dt=1, steps=12)
    task.set_dynamics(growth * task["x"] + task["u"], noise=0.01)
    task.set_cost(stage=task["u"] ** 2)
    task.bound("u", -1, 1)
    task.set_start(1)
    setup = load(task, NOMINAL | {"horizon": 1})
    found = risk(setup, systems=2, workers=1, plot=tmp_path / "worst.png")
    assert (found.unsafe, found.limit) == (unsafe, None)
    assert ("was aborted" in found.summary) == bool(unsafe)


@pytest.mark.parametrize("method", ["oracle", "adaptive"])
def test_the_true_state_is_judged_against_a_moving_limit_whatever_the_sensor_reads(method):
    task = level(mean=0.5, std=0.001, noise=0.001, steps=4)
    task.set_measurements({"gauge": task["x"] - 5}, noise=0.01)
    task.constrain(task["x"] - task.signal("roof", [1, 1, 0.25, 1]), upper=0, scale=1, name="roof")
    found = risk(load(task, {"method": method}), systems=2, workers=1)
    assert (found.unsafe, found.limit, found.step) == (2, "roof", 2)
    assert len(found.unsafe_by_episode) == (1 if method == "adaptive" else 2)


def test_systems_come_from_the_belief_and_never_from_a_stated_truth(tmp_path):
    task = level(mean=0.0, std=0.01)
    found = risk(load(task, NOMINAL | {"truth.level": 2}), systems=3, workers=1)
    assert found.unsafe == 0 and "`truth` was not used" in found.summary
    noisy = load(level(mean=0.0, std=0.01, noise=100.0))
    write_prior(tmp_path / "fitted.json", noisy.model, noisy.prior, {})
    fitted = load(task, NOMINAL | {"prior_file": tmp_path / "fitted.json"})
    assert risk(fitted, systems=6, workers=1).unsafe > 0


@pytest.mark.slow
def test_a_runs_posterior_is_drawn_from_and_not_its_prior_or_its_truth(tmp_path):
    task = level(mean=0.0, std=1.0, noise=0.1)
    list(run(load(task, NOMINAL | {"truth.level": 0.9, "out": tmp_path})))
    setup = load(task, NOMINAL | {"start_from": tmp_path})
    drawn = []
    mean, std = setup.prior.mean[0], np.hypot(setup.prior.std[0], 0.1)
    for seed in range(40):
        again = load(task, NOMINAL | {"start_from": tmp_path, "seed": seed})
        drawn.append(1 - risk(again, systems=1).margin)
    assert np.mean(drawn) == pytest.approx(mean, abs=3 * std / np.sqrt(40))
    assert np.std(drawn) == pytest.approx(std, rel=0.2)


@pytest.mark.slow
def test_the_command_measures_a_config_or_a_runs_folder(config, tmp_path):
    before = cbmpc_here_json("risk", config, "--workers", 1, "--out", tmp_path / "plot")
    assert not before["holds"] and before["unsafe"] > 0 and before["bound"] > 0.2
    assert before["plot"] == str(tmp_path / "plot" / "worst-episode.png")
    assert (tmp_path / "plot" / "worst-episode.png").exists()
    list(run(load(config, {"episodes": 2, "out": tmp_path / "run"})))
    config.unlink()
    after = cbmpc_here_json("risk", tmp_path / "run", "--workers", 1, "--set", "caution.risk=0.3")
    assert after["holds"] and (after["episodes"], after["unsafe"], after["risk"]) == (9, 0, 0.3)


@pytest.mark.slow
def test_a_robots_config_is_simulated_and_its_folder_is_left_alone(tmp_path):
    values = {"out": tmp_path / "run", "method": "nominal", "episodes": 1}
    setup = load(ROOT / "examples/crane/robot.yaml", values)
    assert setup.config.plant == "robot"
    assert risk(setup, systems=1).limit in setup.model.constraint_names
    assert not list(tmp_path.iterdir())


def test_a_tiny_risk_says_how_many_systems_it_takes():
    setup = load(level(), NOMINAL | {"caution.risk": 1e-6})
    assert "at least 2,995,731 systems" in risk(setup, systems=2, workers=1).summary
    with pytest.raises(InputError, match=r"'caution.risk' is 1e-06.* `--systems \d+`"):
        risk(setup, tune=True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--systems", 0], "`systems` is 0"),
        (["--episodes", -1], "`episodes` is -1"),
        (["--workers", 0], "`workers` is 0"),
        (["--out", "/dev/null/plots"], "Cannot use /dev/null/plots"),
    ],
)
def test_a_wrong_argument_is_bad_input(config, flags, message):
    done = cbmpc_here("risk", config, *flags)
    assert done.returncode == 2 and message in done.stderr


def test_a_folder_without_a_run_and_an_object_for_a_cluster_are_refused(tmp_path):
    assert "holds no run" in cbmpc_here("risk", tmp_path).stderr
    with pytest.raises(InputError, match="from a YAML file"):
        risk(load(level()), scheduler="tcp://127.0.0.1:1")


@pytest.mark.slow
@pytest.mark.parametrize("delta", [0.001, 0.6])
def test_tuning_goes_up_or_down_to_the_margin_that_the_noise_needs(delta, monkeypatch):
    seen = []
    simulate = Simulator.__call__
    monkeypatch.setattr(
        Simulator, "__call__", lambda *both: seen.append(both[1]) or simulate(*both)
    )
    stated = {"caution": {"risk": 0.1, "delta": delta, "delta_max": delta, "delta_growth": 0}}
    found = risk(load(level(noise=0.1, effect=1), NOMINAL | stated), tune=True, workers=1)
    margin = found.tuned["caution.delta"] + found.tuned["caution.delta_growth"]
    assert found.holds and 0.001 < norm.sf(margin / 0.1) < 0.1
    confirmed = {job.system for job in seen[-found.episodes :]}
    assert len(confirmed) == found.episodes
    assert not confirmed & {job.system for job in seen[: -found.episodes]}
    # The confirmations share the error, so each takes more systems than one alone would.
    assert found.bound > beta.ppf(0.97, found.unsafe + 1, found.episodes - found.unsafe)


@pytest.mark.slow
def test_tuned_lines_can_replace_those_of_the_config(config):
    cheap = ["--set", "caution.c1=0.1", "--set", "prior.B.std=0.01", "--episodes", 1]
    found = cbmpc_here_json("risk", config, "--tune", "--workers", 1, *cheap)
    assert found["holds"] and found["tuned"]["caution.c1"] == 10
    assert found["config"] in found["summary"]
    config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | {"caution": None}))
    config.write_text(config.read_text().replace("caution: null\n", found["config"]))
    caution = load(config).config.caution
    assert (caution.risk, caution.c1) == (0.2, 10)
    assert caution.delta == found["tuned"]["caution.delta"]


def scattered():
    task = level()
    task.set_start(lambda rng: rng.normal(0.5, 1.0, 1))
    return task


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "narrow"),
    [
        (level(mean=0.5, std=2.0, noise=0.01), "level"),
        (level(mean=0.5, std=0.01, noise=2.0), "noise"),
        (scattered(), "start"),
        (level(mean=2.0, std=0.01, noise=0.01), None),
    ],
)
def test_where_nothing_holds_the_source_is_named(task, narrow):
    values = {"method": "oracle", "episodes": 1, "caution.risk": 0.1, "caution.c1": 1e9}
    found = risk(load(task, values), tune=True, workers=1)
    assert (found.holds, found.tuned, found.narrow) == (False, None, narrow)
    assert found.summary.startswith("No settings were found")


def test_ctrl_c_ends_the_command_and_its_workers(config, processes):
    command = processes.cbmpc("risk", config, "--systems", 100_000, "--workers", 2)
    wait_until(lambda: len(psutil.Process(command.pid).children()) == 2)
    workers = psutil.Process(command.pid).children()
    command.send_signal(signal.SIGINT)
    assert command.wait(60) == 130 and "Traceback" not in command.output
    assert not any(map(alive, workers))


@pytest.mark.parametrize("method", ["nominal", "thompson", "guarded", "adaptive", "oracle"])
def test_check_warns_under_every_method_of_a_task_that_is_mostly_unsafe(method):
    warning = check(load(level(mean=0.8, noise=0.6, steps=6), {"method": method}))[-1]
    assert f"`{method}` cannot keep `caution.risk`" in warning
    assert "'x <= 1'" in warning and "`cbmpc risk`" in warning


@pytest.mark.parametrize(("method", "warned"), [("nominal", False), ("guarded", True)])
def test_a_fifth_of_unsafe_episodes_is_a_warning_only_where_the_risk_is_promised(method, warned):
    setup = load(level(mean=0.0, std=1 / norm.ppf(0.8)), {"method": method})
    warnings, simulated = review(setup)
    assert any("cannot keep" in warning for warning in warnings) == warned
    assert f"{simulated.unsafe} unsafe, most often at 'x <= 1'" in simulated.sentence(setup)


def test_check_does_not_warn_of_a_count_that_the_risk_allows():
    setup = load(level(mean=0.0, std=1 / norm.ppf(0.8)), {"method": "guarded", "caution.risk": 0.3})
    warnings, simulated = review(setup)
    assert simulated.unsafe > 0 and not any("cannot keep" in warning for warning in warnings)


@pytest.mark.parametrize(
    ("start", "noise", "warned"), [(0.96, 0.02, True), (0.93, 0.02, False), (0.999, 1e-5, False)]
)
def test_check_warns_of_a_margin_that_no_input_can_keep_unless_it_is_only_delta(
    start, noise, warned
):
    # The risk needs three standard deviations here, and the input can hardly add to them.
    setup = load(lag(1.0, 1e-4, noise, steps=2, start=start), {"method": "adaptive"})
    warnings, simulated = review(setup)
    assert simulated.unguarded == warned * simulated.episodes
    assert any("cannot promise" in text and "'x <= 1'" in text for text in warnings) == warned


@pytest.mark.slow
def test_check_does_not_warn_of_a_margin_that_the_noise_uses_up_before_an_input_can_act():
    task = lag(1.0, 0.5, noise=0.01, steps=201, spread=0.01)
    task.set_delay(4)
    warnings, simulated = review(load(task, {"method": "adaptive", "horizon": 5, "seed": 1}))
    assert not warnings and not simulated.unguarded


@pytest.mark.slow
def test_check_says_that_guarded_cannot_promise_its_risk_on_the_crane():
    (warning,) = check(load(ROOT / "examples" / "crane" / "crane.yaml", {"method": "guarded"}))
    assert "`guarded` cannot promise" in warning and "`method: adaptive`" in warning


def test_check_simulates_only_the_beginning_of_a_long_task_and_says_so(config, monkeypatch):
    monkeypatch.setattr("cbmpc_ros.analysis.risk.spot_check._EPISODE_WORK", 10)
    long = ["--set", "settings.steps=1000", "--set", "horizon=1", "--set", "prior.B.std=0"]
    assert "first 9 steps of 8 systems" in cbmpc_here("check", config, *long).stdout
    simulated = cbmpc_here_json("check", config, *long)["simulated"]
    assert (simulated["episodes"], simulated["steps"], simulated["unsafe"]) == (8, 9, 0)


def test_without_an_end_the_risk_is_for_a_time_whatever_the_stretches_are():
    """Each step is unsafe by itself, with the chance that the noise passes two deviations."""

    def counts(stretch):
        config = {"method": "nominal", "horizon": 1, "stretch": stretch, "caution.risk_seconds": 7}
        return risk(load(level(noise=0.5, steps=None), config), systems=50, episodes=2, workers=1)

    chance = 1 - norm.cdf(2) ** 14
    for found in map(counts, (5, 20)):
        assert "periods of 7 s" in found.summary and found.step <= 14
        # Two counts of 50, which each step's own chance of 2.3% could not give.
        assert abs(sum(found.unsafe_by_episode) / 100 - chance) < 2.5 * np.sqrt(chance / 100)
