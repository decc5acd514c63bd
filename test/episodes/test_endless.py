"""A task without an end, in one process."""

import gc
import sqlite3
import tracemalloc
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np
import pytest
from carts import DT, NOISE, Cart
from endless import STRETCH, cart_task, drive, endless_agent, endless_setup, inputs_of
from support import cbmpc_here_json

from cbmpc_ros import Agent, InputError, Task, load, read_episodes, run
from cbmpc_ros.episodes.checkpoint import Checkpoint
from cbmpc_ros.episodes.endless_belief import caught_up
from cbmpc_ros.episodes.store import RunReader
from cbmpc_ros.nodes.views.history import EpisodeHistory

KINDS = {
    "adaptive": ({}, {}),
    "thompson": ({"method": "thompson"}, {"worth": True}),
    "guarded": ({"method": "guarded"}, {"worth": True}),
    "nominal": ({"method": "nominal"}, {"drift": 0.1}),
    "oracle": ({"method": "oracle"}, {"drift": 0.1}),
    "probing": ({}, {"worth": True, "drift": 0.1}),
    "sensors": ({}, {"sensors": 0.002, "drift": 0.1}),
    "delay": ({}, {"delay": 1.5, "rate": 1.0}),
    "filter": ({}, {"cost": False}),
    "acados": ({}, {"nonlinear": True}),
}
QUICK = "adaptive", "thompson", "sensors"


def kinds():
    return [pytest.param(k, marks=[] if k in QUICK else [pytest.mark.slow]) for k in KINDS]


def of_kind(kind, **more):
    config, task = KINDS[kind]
    return endless_setup(config | more, **task)


def numbers(episodes):
    traces = [episode.trace for episode in episodes]
    parts = [[t.states.ravel(), t.inputs.ravel(), t.rewards, [t.first]] for t in traces]
    return np.concatenate([part for own in parts for part in own])


@pytest.mark.parametrize("kind", kinds())
def test_a_resumed_run_equals_an_unbroken_one(kind, tmp_path):
    unbroken = list(run(of_kind(kind, episodes=3)))
    list(run(of_kind(kind, episodes=1, out=tmp_path)))
    list(run(of_kind(kind, episodes=3, out=tmp_path, resume=True)))
    np.testing.assert_array_equal(numbers(read_episodes(tmp_path)), numbers(unbroken))
    for before, after in pairwise(unbroken):
        np.testing.assert_array_equal(before.trace.states[-1], after.trace.states[0])
        assert after.trace.first == before.trace.first + STRETCH
    assert not any(e.summary()["aborted"] or e.summary()["solver_failures"] for e in unbroken)


@pytest.mark.parametrize("kind", ["adaptive", "thompson", "guarded", "nominal"])
def test_the_plant_does_not_notice_a_boundary(kind):
    """A new draw of a worth that is never measured moves the goal by up to half a metre."""
    agent = endless_agent({"method": kind, "learning.probe": False}, worth=True)
    _, commands = drive(agent, Cart(), 4 * STRETCH + 2, signals=lambda step: {"goal": 0.0})
    changes = np.abs(np.diff(inputs_of(commands)))
    assert changes[STRETCH - 1 :: STRETCH].max() < 0.3


def test_a_boundary_loses_nothing_of_the_belief():
    """The closed form of Bayesian regression knows no boundaries."""
    agent = endless_agent()
    states, commands = drive(agent, Cart(), 3 * STRETCH + 7)
    features = DT * np.column_stack([inputs_of(commands), -states[:-1, 1]])[:-1] / NOISE[1]
    targets = np.diff(states[:-1, 1]) / NOISE[1]
    information = np.diag([0.2**-2, 0.1**-2])
    covariance = np.linalg.inv(information + features.T @ features)
    mean = covariance @ (information @ [1.0, 0.5] + features.T @ targets)
    np.testing.assert_allclose(agent.posterior.mean, mean, rtol=1e-7)
    np.testing.assert_allclose(agent.posterior.std, np.sqrt(np.diag(covariance)), rtol=1e-7)


@pytest.mark.parametrize("kind", ["adaptive", "sensors"])
def test_agent_run_and_prepare_give_the_same_numbers(kind):
    setup = of_kind(kind, episodes=2)
    traces = [episode.trace for episode in run(setup)]
    agent = Agent(setup, log=None)
    for trace in traces:
        for reading, applied in zip(trace.readings().values, trace.inputs, strict=False):
            np.testing.assert_array_equal(agent.step(reading).input, applied)
            agent.prepare()


def test_a_load_that_the_model_lacks_stays_rejected_across_boundaries():
    agent = endless_agent()
    cart = Cart(load=lambda step, speed: 0.6 * (step > 20))
    states, _ = drive(agent, cart, 6 * STRETCH, signals=lambda step: {"goal": 0.3})
    # The cost of the input that holds the load does not move the cart's place of rest.
    assert np.abs(states[3 * STRETCH :, 0] - 0.3).max() < 0.03
    assert "misfit" in [warning.kind for warning in agent.warnings]


@pytest.mark.parametrize("onset", [2 * STRETCH + shift for shift in (-12, -2, -1, 0, 1)])
def test_a_change_is_learnt_wherever_it_falls_among_the_boundaries(onset):
    agent = endless_agent()
    cart = Cart(gain=lambda step: 1.1 if step < onset else 0.6)
    states, _ = drive(agent, cart, 4 * STRETCH, signals=lambda k: {"goal": 1.2 * (-1) ** (k // 25)})
    assert abs(agent.posterior.mean[0] - 0.6) < 4 * agent.posterior.std[0] < 0.05
    assert np.abs(states[:, 0]).max() < 1


def test_time_and_signals_go_on_over_boundaries():
    task = Task("clock", states=["x"], inputs=["u"], dt=1.0, steps=None)
    wave = task.signal("wave")
    task.set_dynamics(task["u"] + 0.01 * task.t + wave, noise=0.0)
    task.set_cost(stage=task["x"] ** 2)
    task.bound("u", -9, 9)
    task.set_start(0)
    values = [0.0, 1.0, 3.0]
    config = {"horizon": 3, "stretch": 10, "signals.wave": {"values": values, "repeat": True}}
    episodes = islice(run(load(task, config)), 4)
    inputs = np.concatenate([episode.trace.inputs[:, 0] for episode in episodes])
    np.testing.assert_allclose(inputs, -0.01 * np.arange(40) - np.resize(values, 40), atol=1e-5)


def test_a_condition_ends_an_episode_and_the_next_begins_at_the_start(tmp_path):
    def setup(**more):
        task = cart_task()
        task.end_when(task["x"] >= 0.7)
        return load(task, {"method": "adaptive", "horizon": 10, "stretch": 10 * DT, **more})

    episodes = list(run(setup(episodes=7)))
    traces = [episode.trace for episode in episodes]
    last = next(index for index, trace in enumerate(traces) if not trace.goes_on)
    assert last > 0
    assert traces[last].states[-1, 0] >= 0.7 > traces[last].states[:-1, 0].max()
    assert (traces[last].outcome, traces[last + 1].first) == ("complete", 0)
    assert not traces[last + 1].start.any()
    assert episodes[last + 1].sample.std[0] < episodes[last].sample.std[0]
    list(run(setup(episodes=last + 1, out=tmp_path)))
    list(run(setup(episodes=7, out=tmp_path, resume=True)))
    np.testing.assert_array_equal(numbers(read_episodes(tmp_path)), numbers(episodes))


@pytest.mark.slow
def test_memory_does_not_grow():
    agent = endless_agent(drift=0.1)
    cart = Cart()
    sizes = []
    state = np.zeros(2)
    tracemalloc.start()
    for part in range(3):
        state = drive(agent, cart, 400, first=400 * part, state=state)[0][-1].copy()
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    # To keep one number of each step would take 32 bytes.
    assert sizes[2] - sizes[1] < 400 * 30


@pytest.mark.slow
def test_a_bounded_file_keeps_its_size_its_totals_and_its_belief(tmp_path):
    def setup(**more):
        # Its steps are bulky, and its start is unsafe.
        task = cart_task()
        task.signal("bulk", 0.0, shape=200)
        task.set_start([1.01, 0])
        return load(task, {"method": "nominal", "stretch": 20 * DT, "horizon": 5, **more})

    bounded = {"out": tmp_path, "max_megabytes": 1}
    list(run(setup(episodes=29, **bounded)))
    (last,) = run(setup(episodes=30, resume=True, **bounded))
    assert (tmp_path / "run.sqlite").stat().st_size <= 1e6
    unbroken = list(run(setup(episodes=30)))
    np.testing.assert_array_equal(numbers([last]), numbers(unbroken[-1:]))
    with RunReader(tmp_path) as stored:
        dropped = stored.dropped()
        history = EpisodeHistory(setup(**bounded, resume=True), stored.get("run"))
    assert dropped.episodes > 1 and dropped.unsafe and dropped.steps == 20 * dropped.episodes
    assert [e.index for e in read_episodes(tmp_path)] == list(range(dropped.episodes, 30))

    assert cbmpc_here_json("export", tmp_path)["damaged_episodes"] == []
    assert (tmp_path / "episodes.csv").read_text().count("complete") == 30 - dropped.episodes
    cbmpc_here_json("report", tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert all(part in page for part in ("30 episodes", "0:00:30", f"first {dropped.episodes} "))

    # A viewer that joins late.
    history.expect(30)
    history.catch_up(60.0)
    assert not history.uncounted and history.totals["unsafe"] == sum(e.unsafe for e in unbroken)
    assert sorted(history.recent) == list(range(20, 30))
    assert history.scores[19].reward == unbroken[19].reward


def test_a_resume_reads_no_early_step_and_refuses_a_damaged_belief(tmp_path):
    def edit(statement):
        with sqlite3.connect(tmp_path / "run.sqlite") as db:
            db.execute(statement)
        db.close()

    list(run(endless_setup({"episodes": 3, "out": tmp_path})))
    edit("DELETE FROM steps WHERE episode < 2")
    (resumed,) = run(endless_setup({"episodes": 4, "out": tmp_path, "resume": True}))
    assert resumed.sample.std[0] < 0.02
    spoilt = """replace(value, '"mean": [', '"mean": [1')"""
    edit(f"UPDATE meta SET value = {spoilt} WHERE key = 'checkpoint'")
    with pytest.raises(InputError, match=r"damaged.*checkpoint"):
        list(run(endless_setup({"episodes": 5, "out": tmp_path, "resume": True})))


@pytest.mark.parametrize("steps", [None, 30])
def test_a_later_run_starts_from_its_belief(steps, tmp_path):
    *_, last = run(endless_setup({"episodes": 3}))
    list(run(endless_setup({"episodes": 2, "out": tmp_path})))
    later = endless_setup({"start_from": tmp_path}, steps=steps)
    np.testing.assert_allclose(later.prior.mean, last.sample.mean)
    np.testing.assert_allclose(later.prior.std, last.sample.std)


@pytest.mark.parametrize(
    ("steps", "config", "words"),
    [
        (None, {"horizon": None}, "no end to plan to. Set `horizon`"),
        (None, {"stretch": 0.1}, "'stretch' is 0.1 s. Give 0.5 to"),
        (None, {"learning.forgetting": 0.9}, "give the parameters that change a `drift`"),
        (None, {"learning.learn_noise": True}, "is for episodes"),
        (None, {"signals.goal": {"values": [1, 2], "advance": 1}}, "use `repeat: true`"),
        (None, {"plant": "vehicle"}, "a vehicle flies episodes"),
        (30, {"stretch": 5}, "'stretch' is for a task without an end"),
        (30, {"caution.risk_seconds": 5}, "'caution.risk_seconds' is for a task without an end"),
        (30, {"signals.goal": {"values": 1, "repeat": True}}, "use `advance`"),
    ],
)
def test_a_key_that_does_not_suit_the_task_is_refused(steps, config, words):
    with pytest.raises(InputError, match=words):
        load(cart_task(steps), {"horizon": 10} | config)


def test_stored_steps_are_learnt_again_except_where_the_belief_was_frozen():
    setup = endless_setup({"episodes": 1})
    (episode,) = run(setup)
    trace = replace(episode.trace, goes_on=False, frozen=(2, 5, 30))
    belief = caught_up(setup, Checkpoint(setup.prior), [(0, trace)]).belief
    rows = np.r_[0:2, 5:30]
    features = DT * np.column_stack([trace.inputs[rows, 0], -trace.states[rows, 1]]) / NOISE[1]
    covariance = np.linalg.inv(np.diag([0.2**-2, 0.1**-2]) + features.T @ features)
    np.testing.assert_allclose(belief.std, np.sqrt(np.diag(covariance)), rtol=1e-7)
