"""Reviews that are spread over steps. A deadline is either past or far off, so nothing is timed."""

import gc
import math
import os
import signal
import threading

import numpy as np
import pytest
from carts import Cart, Loop, cart_setup
from endless import cart_task

from cbmpc_ros import Agent, Learner, Task, load
from cbmpc_ros.learning import running
from cbmpc_ros.learning.checks.review import review, suspicions
from cbmpc_ros.learning.estimator import Estimator
from cbmpc_ros.learning.observer import Observer
from cbmpc_ros.learning.odds import WINDOW
from cbmpc_ros.learning.pausable import Pausable
from cbmpc_ros.learning.readings import Readings


def counting(done, count=5):
    def work(pause):
        for number in range(count):
            pause()
            done.append(number)

    return Pausable(work)


def test_work_goes_on_from_where_it_paused():
    done = []
    work = counting(done)
    assert not work.run(0.0) and done == []
    assert not work.run(0.0) and done == [0]
    assert not work.run_for(1) and done == [0, 1, 2]
    assert work.run(math.inf) and done == [0, 1, 2, 3, 4]


def test_work_without_a_deadline_takes_no_thread_and_abandoned_work_leaves_none():
    threads, done = threading.active_count(), []
    Pausable(lambda pause: done.append(threading.active_count())).run(math.inf)
    work = counting(done)
    work.run(0.0)
    work.abandon()
    assert done == [threads] and threading.active_count() == threads


def test_an_error_in_the_work_is_the_callers():
    with pytest.raises(ZeroDivisionError):
        Pausable(lambda pause: 1 / 0).run(0.0)


def test_after_ctrl_c_the_work_has_paused_and_can_go_on():
    done, interrupted = [], threading.Event()

    def steps(pause):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        interrupted.wait(0.2)
        done.append(0)
        pause()
        done.append(1)

    work = Pausable(steps)
    with pytest.raises(KeyboardInterrupt):
        work.run(1e18)
    interrupted.set()
    assert done == [0] and work.run(math.inf) and done == [0, 1]


def follow(setup, record, deadline=math.inf, pieces=0, each=lambda belief: None):
    """Return the observer after a record, with so many pieces of review after each step."""
    told = []
    observer = Observer(setup.model, tell=told.append)
    states, inputs = record
    observer.begin(Learner(setup).sample(), 0, states[0])
    observer.belief.deadline = deadline
    for step, applied in enumerate(inputs, 1):
        observer.state(step, states[step], applied)
        observer.belief.learn_latest()
        for _ in range(pieces):
            observer.belief.catch_up()
        each(observer.belief)
    return observer, told


def test_a_review_that_ends_before_the_next_reading_is_as_if_it_had_not_paused():
    record = Cart(lambda step: 1.1 if step < 82 else 0.55).record(120)
    setup = cart_setup()
    paused, whole = (follow(setup, record, deadline, 1000)[0].belief for deadline in (0.0, 1e18))
    np.testing.assert_array_equal(paused.mean, whole.mean)
    assert paused.excess_noise is None


def tank(dt, steps=None):
    task = Task("tank", states=["level"], inputs=["pump"], dt=dt, steps=steps)
    gain = task.parameter("gain", mean=0.1, std=0.03, positive=True)
    outflow = task.parameter("outflow", mean=0.05, std=0.02)
    task.set_dynamics(task["level"] + gain * task["pump"] - outflow, noise=0.002)
    task.set_cost(stage=(task["level"] - task.signal("goal", 0.5)) ** 2 + 0.01 * task["pump"] ** 2)
    task.bound("level", 0, 1)
    task.bound("pump", 0, 2)
    task.set_start(0.3)
    return load(task, {"method": "adaptive", "horizon": 10})


def pump(agent, steps):
    """Return the levels, with no budget. From step 60 on, the pump is far stronger."""
    rng, levels = np.random.default_rng(0), [0.3]
    for step in range(steps):
        goal = 0.5 if step // 20 % 2 else 1.2
        (applied,) = agent.step(levels[-1:], signals={"goal": goal}, budget=0.0).input
        agent.prepare()
        levels.append(rng.normal(levels[-1] + (0.08 if step < 60 else 0.13) * applied - 0.06, 2e-3))
    return levels


def test_errors_that_wait_for_their_review_widen_the_margins(monkeypatch):
    setup = tank(dt=1e-9, steps=200)
    assert max(pump(Agent(setup, log=None), 100)) < 1
    monkeypatch.setattr(running.RunningBelief, "_allow_for", lambda *_: None)
    assert max(pump(Agent(setup, log=None), 100)) > 1


def test_a_review_has_the_rest_of_a_long_step_however_small_the_budget():
    said = []
    pump(Agent(tank(dt=1e3, steps=200), log=said.append), 73)
    assert any("has changed" in text for text in said)


@pytest.mark.parametrize("steps", [None, 200])
def test_an_agent_that_is_dropped_takes_its_paused_review_with_it(steps):
    gc.collect()
    threads, agent = threading.active_count(), Agent(tank(1e-9, steps), log=None)
    pump(agent, 76)
    assert threading.active_count() == threads + 1
    del agent
    gc.collect()
    assert threading.active_count() == threads


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_does_not_wait_for_the_thread_of_a_paused_review():
    agent = Agent(tank(1e-9, 200), log=None)
    level = pump(agent, 76)[-1:]
    if not (child := os.fork()):
        signal.alarm(30)
        try:
            agent.step(level)
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("pieces", [0, 3])
def test_a_review_that_keeps_pausing_finds_the_change_and_keeps_few_steps_open(pieces):
    record = Cart(lambda step: 1.1 if step < 82 else 0.55).record(400)
    setup, sizes = cart_setup(steps=400), []
    expected, _ = follow(setup, record)
    observer, told = follow(setup, record, 0.0, pieces, lambda own: sizes.append(len(own._window)))
    observer.belief.close()
    posterior = expected.belief.posterior
    assert [bool(verdict.change) for verdict in told] == [True] and max(sizes) <= 3 * WINDOW
    assert (np.abs(observer.belief.mean - posterior.mean) < 2 * posterior.std).all()


def test_while_a_review_is_paused_the_belief_stands_and_others_can_learn():
    setup, threads = cart_setup(), threading.active_count()
    states, inputs = Cart(lambda step: 1.1 if step < 41 else 0.3).record(43)
    before, _ = follow(setup, (states[:42], inputs[:41]))
    observer, _ = follow(setup, (states[:42], inputs[:41]))
    observer.belief.deadline = 0.0
    observer.state(42, states[42], inputs[41])
    for _ in range(3):
        observer.belief.catch_up()
    assert threading.active_count() == threads + 1
    np.testing.assert_array_equal(observer.belief.mean, before.belief.mean)
    Learner(setup, log=None).observe(states, inputs)
    observer.take(observer.sample)
    assert threading.active_count() == threads


@pytest.mark.parametrize("prepare", [False, True])
def test_a_controller_with_no_time_still_names_a_change(prepare):
    loop = Loop(cart_setup(steps=160))
    cart = Cart(lambda step: 1.1 if step < 62 else 0.55)
    loop.episode(cart, lambda step: 0.8 * (-1) ** (step // 60), prepare=prepare, budget=0.0)
    assert any("has changed" in text for text in loop.said)


@pytest.mark.parametrize("kind", [{}, {"nonlinear": True}, {"drift": 0.02}])
def test_a_routine_review_in_pieces_leaves_the_belief_of_whole_ones(kind, monkeypatch):
    setup = load(cart_task(steps=201, **kind), {"method": "adaptive"})
    record, reviews = Cart().record(200), []
    monkeypatch.setattr(running, "review", lambda account: reviews.append(1) or review(account))
    in_pieces = follow(setup, record)[0].belief.posterior
    count = len(reviews)
    whole = follow(setup, record, deadline=1e18)[0].belief.posterior
    assert len(reviews) - count >= count + 3
    np.testing.assert_allclose(in_pieces.std, whole.std, rtol=0.03)
    assert (np.abs(in_pieces.mean - whole.mean) < 0.1 * whole.std).all()


def test_noise_too_slight_for_any_alarm_is_found_by_a_routine_review():
    rng, setup = np.random.default_rng(0), cart_setup(steps=400)
    # Each is 1.6 standard deviations, and their sign flips as a fair coin does.
    pushes = 1.6 * 4e-3 / 0.05 * rng.choice([-1, 1], 400)
    cart = Cart(load=lambda step, speed: pushes[step])
    cart.rng = type("Exact", (), {"normal": staticmethod(lambda mean, _: np.array(mean))})
    observer, _ = follow(setup, cart.record(400))
    assert observer.belief.diagnosis.statistics.level[1] == pytest.approx(1.6, abs=0.1)


@pytest.mark.parametrize("seed", range(12))
def test_where_nothing_is_suspected_a_review_finds_nothing(seed):
    setup, rng = cart_setup(gain_std=0.02), np.random.default_rng(seed)
    onset, size = rng.integers(40), seed / 60
    cart = Cart(lambda step: 1 + size * (step > onset), lambda step, v: size * (seed % 2), rng=rng)
    states, inputs = cart.record(42)
    estimator = Estimator(setup.model, setup.prior, setup.config.learning)
    steps = np.arange(42.0), states, inputs, np.full((42, 2), np.nan), np.zeros((43, 1))
    judge = estimator.judge(estimator.stream.explanation, hindsight=False)
    account = judge.account(estimator.triangles(), estimator.stream, Readings(*steps))
    verdict = review(account)
    has_found = verdict.account is not account or verdict.change or verdict.no_effect
    assert any(suspicions(account)) >= bool(has_found)
    assert seed or not any(suspicions(account))
