"""A short horizon ends somewhere safe."""

import casadi as ca
import numpy as np
import pytest
from pressed import DT, first_episodes, lag, trolley
from support import assert_same_episodes

from cbmpc_ros import Controller, Learner, Task, load, read_episodes, run
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.acados import formulation
from cbmpc_ros.mpc.coarse import CoarseModel
from cbmpc_ros.mpc.margins.powers import Powers
from cbmpc_ros.mpc.margins.sensitivity import Stages
from cbmpc_ros.mpc.tail.lengths import Lengths
from cbmpc_ros.mpc.tail.signals import for_moving_limits, mean_contexts

SOLVERS = pytest.mark.parametrize(
    "solver", ["sparse", pytest.param("acados", marks=pytest.mark.slow)]
)


def first_problem(task, **values):
    setup = load(task, {"method": "adaptive", "episodes": 1} | values)
    controller = Controller(setup.model, setup.config)
    controller.begin(Learner(setup).sample(), setup.model.read(np.zeros(setup.model.nx)))
    return controller


@pytest.mark.slow
@SOLVERS
def test_a_trolley_that_cannot_stop_within_the_horizon_does_as_well_as_with_a_long_one(solver):
    task = trolley(target=0.8)
    (short,) = first_episodes(task, horizon=5, solver=solver)
    (whole,) = first_episodes(task)
    (blind,) = first_episodes(task, horizon=5, caution__safe_end=False)
    assert blind.unsafe and not short.unsafe
    assert short.reward == pytest.approx(whole.reward, rel=0.01)


@SOLVERS
def test_an_unstable_plant_stays_near_nine_tenths_of_what_its_input_can_hold(solver):
    task = lag(1.2, 0.1, noise=5e-4, steps=61)
    (episode,) = first_episodes(task, horizon=4, solver=solver, truth={"gain": 0.1})
    assert not episode.unsafe
    np.testing.assert_allclose(episode.trace.states[15:35, 0] / 0.5, 0.9, atol=0.04)


def slow_pedal(unit):
    task = trolley(unit=unit)
    task.limit_change("u", 0.15 * unit)
    return task


def late():
    task = trolley()
    task.set_delay(5)
    return task


def slow_at_the_end():
    task = trolley()
    task.bound("v", -0.5, 0.5, terminal=True)
    return task


def gate():
    """It is closed for three steps, which a tail's long steps would jump."""
    return trolley(wall=np.where(np.abs(np.arange(61) - 44) <= 1, 0.3, 1.0))


def gust():
    """A push that is known to come, and whose mean over a long step is zero."""
    task = trolley()
    push = task.signal("push", np.r_[np.zeros(40), [0.1] * 3, [-0.1] * 3, np.zeros(15)])
    dynamics = task._statement.expressions["dynamics"] + ca.vertcat(push, 0)
    task.set_dynamics(dynamics, noise=1e-4)
    return task


def batch():
    """What is fed goes on arriving, and cannot be taken out. A counter never comes to rest."""
    task = Task("batch", states=["level", "pipe", "clock"], inputs=["feed"], dt=1.0, steps=61)
    arriving = task.parameter("gain", mean=1, std=0.03) * task["feed"] - task["pipe"]
    level = task["level"] + 0.08 * task["pipe"]
    task.set_dynamics([level, task["pipe"] + 0.15 * arriving, task["clock"] + 1], noise=1e-3)
    task.set_cost(stage=-task["level"])
    task.bound("level", upper=1)
    task.bound("feed", 0, 1)
    task.set_start(0)
    return task


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: trolley(brake=0.2),
        lambda: trolley(drag=0.2),
        lambda: slow_pedal(1.0),
        lambda: slow_pedal(300.0),
        late,
        slow_at_the_end,
        gate,
        gust,
        batch,
    ],
    ids=[
        "weak brake",
        "nonlinear",
        "rate",
        "newtons",
        "delay",
        "terminal",
        "gate",
        "gust",
        "no rest",
    ],
)
def test_a_horizon_of_two_steps_is_safe_and_earns_most_of_what_the_whole_episode_does(build):
    said = []
    (short,) = first_episodes(build(), horizon=2, log=said.append)
    (whole,) = first_episodes(build())
    assert not short.unsafe and not short.trace.statuses.any() and not said
    assert short.reward > 0.85 * whole.reward > 0


@pytest.mark.slow
def test_an_aircraft_that_cannot_stop_turns_before_the_wall():
    task = Task("aircraft", states=["x", "y", "heading"], inputs=["turn"], dt=0.1, steps=81)
    speed = task.parameter("speed", mean=1.5, std=0.03)
    rates = [speed * ca.cos(task["heading"]), speed * ca.sin(task["heading"]), task["turn"]]
    task.set_dynamics(rates, noise=1e-3, continuous=True, substeps=1)
    task.set_cost(stage=0.01 * task["turn"] ** 2 - task["x"])
    task.bound("x", -4, 4)
    task.bound("y", -4, 4)
    task.bound("turn", -1, 1)
    task.set_start([0, -1, 0.1])
    (episode,) = first_episodes(task, horizon=4)
    assert not episode.unsafe and episode.trace.states[:, 0].max() > 3.5


@pytest.mark.slow
def test_a_model_that_acados_is_given_as_an_expansion_has_the_same_tail(monkeypatch):
    task = trolley()
    pull = task["u"] * ca.SX(task._statement.parameters["gain"].symbols) - 0.2 * task["v"] ** 3
    task.set_dynamics([task["v"], pull], noise=1e-4, continuous=True, substeps=1)
    (written_out,) = first_episodes(task, horizon=3)
    monkeypatch.setattr(formulation, "COSTLY", 0)
    (integrated,) = first_episodes(task, horizon=3)
    np.testing.assert_allclose(integrated.trace.states, written_out.trace.states, atol=1e-4)


def test_a_terminal_cost_keeps_its_place_so_one_step_gives_the_lqrs_input():
    task = Task("lqr", states=["x"], inputs=["u"], dt=1.0, steps=50)
    task.set_dynamics(task["x"] + task["u"], noise=1e-4)
    golden = (1 + 5**0.5) / 2
    task.set_cost(stage=task["x"] ** 2 + task["u"] ** 2, terminal=golden * task["x"] ** 2)
    task.bound("x", -9, 9)
    task.bound("u", -9, 9)
    task.set_start(1)
    (episode,) = first_episodes(task, horizon=1)
    assert episode.trace.inputs[0, 0] == pytest.approx(-1 / golden, abs=1e-3)


def test_a_tail_doubles_its_steps_to_the_episodes_end_and_no_viewer_sees_it():
    controller = first_problem(trolley(steps=201), horizon=20)
    assert controller.problem.tail == (1, 1, 2, 4, 8, 16, 32, 64, 52)
    assert len(controller.plan.inputs) == len(controller.plan.states) - 1 == 20
    assert not first_problem(trolley(), horizon=20, method="thompson").problem.tail


def test_a_tail_takes_single_steps_until_a_late_input_has_acted():
    # Five steps of delay, one to the speed and one to the place; and then one more.
    assert first_problem(late(), horizon=2).problem.tail[:7] == (1, 1, 1, 1, 1, 1, 2)


def chain(order):
    names = [f"x{index}" for index in range(order)]
    task = Task("chain", states=names, inputs=["u"], dt=0.005, steps=9001)
    rates = [task[name] for name in [*names[1:], "u"]]
    task.set_dynamics(rates, noise=1e-5, continuous=True)
    task.set_cost(stage=(task["x0"] - 0.5) ** 2)
    task.bound("x0", -1, 1)
    task.bound("u", -1, 1)
    task.set_start(0)
    return task


@pytest.mark.parametrize("order", [3, 4, 6])
def test_a_tails_steps_grow_slowly_on_a_chain_of_integrators_and_still_reach_far(order):
    controller = first_problem(chain(order), horizon=5, **{"caution.safe_end": False})
    problem, plan = controller.problem, controller.plan
    lengths = Lengths(load(chain(order), {"horizon": 5}).model, tolerance=0.1)
    lengths.begin(Stages(problem.contexts[:-1], plan.states[:-1], plan.inputs), problem.parameters)
    tail = np.array(lengths.after(problem.contexts[-1], plan, problem.parameters))
    middles = 5 + np.cumsum(tail) - tail / 2
    # The peak of t to this power within a step, over the part of it that a ninth makes up for.
    power = min(order, 4)
    overshoots = 9 * (power - 1) * power * (tail / middles) ** 2 / 8
    assert overshoots[10:20] == pytest.approx(1, abs=0.1)
    assert len(tail) < 30 and tail.sum() == 8192


def jerk_limited(form):
    """A cart whose brake takes time to build, in three forms."""
    task = Task(form, states=["x", "v", "a", "p", "q"], inputs=["u"], dt=0.02, steps=301)
    x, v, a, p, q, u = (task[name] for name in "xvapqu")
    # A mode that rings in six steps takes up the first of a tail's stages.
    cos, sin = np.array([0.5, 0.75**0.5]) * (0.99 if form == "ringing" else 0)
    push = u if form == "rate limit" else a
    following = [x + 0.02 * v, v + 0.02 * push, a + 0.02 * u, cos * p + sin * q, cos * q - sin * p]
    task.set_dynamics(following, noise=1e-6)
    task.set_cost(stage=1e-4 * u**2 - x)
    if form == "curved limit":
        task.constrain(x**2 - 1, scale=1, name="wall")
    else:
        task.bound("x", -1, 1)
    task.bound("u", -1, 1)
    if form == "rate limit":
        task.limit_change("u", 0.005)
    task.set_start(0)
    return task


@pytest.mark.slow
@pytest.mark.parametrize("form", ["curved limit", "rate limit"])
def test_a_slow_brake_is_seen_however_it_is_written(form):
    thin = {"caution__delta": 0.005, "caution__delta_growth": 0, "caution__delta_max": 0.005}
    (episode,) = first_episodes(jerk_limited(form), horizon=5, method="guarded", **thin)
    assert 0.99 < episode.trace.states[:, 0].max() < 1


def test_stages_that_grow_slowly_do_not_shorten_a_tail():
    assert 5 + sum(first_problem(jerk_limited("ringing"), horizon=5).problem.tail) == 300


def test_an_episode_without_a_first_plan_has_no_earlier_episodes_tail():
    task = lag(1.1, 0.08, noise=1e-4, steps=81)
    setup = load(task, {"method": "adaptive", "horizon": 5})
    used = first_problem(task, horizon=5)
    tails = []
    for controller in used, Controller(setup.model, setup.config):
        controller.begin(Learner(setup).sample(), np.array([1e9]), 1, hint=np.empty(0))
        controller.command(1, np.array([0.2]))
        tails.append(controller.problem.tail)
    assert tails[0] == tails[1] != ()


def test_a_tails_steps_follow_a_mode_that_grows_or_rings():
    assert max(first_problem(lag(1.2, 0.1, 1e-4, steps=301), horizon=3).problem.tail) == 7
    task = Task("spring", states=["x", "v"], inputs=["u"], dt=1.0, steps=101)
    task.set_dynamics([task["v"], 0.01 * task["u"] - 0.04 * task["x"]], noise=1e-4, continuous=True)
    task.set_cost(stage=-task["x"])
    task.bound("x", -1, 1)
    task.bound("u", -1, 1)
    task.set_start(0)
    # Six steps a period.
    assert set(first_problem(task, horizon=3).problem.tail[4:18]) == {5}


@pytest.mark.parametrize("seed", range(5))
def test_a_long_stage_is_exactly_its_steps_on_a_linear_plant(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(0, 0.5, (3, 3)) * (rng.random((3, 3)) < 0.6), rng.normal(size=(3, 1))
    task = Task("random", states=["p", "q", "r"], inputs=["u"], dt=1.0, steps=40)
    task.set_dynamics(ca.DM(a) @ task.x + ca.DM(b) * task.u + 0.3, noise=0.1)
    task.set_cost(stage=task.u**2)
    task.bound("u", -1, 1)
    task.set_start(0)
    model, length = Model(task), int(rng.integers(2, 30))
    coarse, contexts, theta = CoarseModel(model), model.timeline()[[0, length]], np.empty(0)
    wide = coarse.widened(contexts, contexts[:1], Powers(a)(length).total[None])
    start, held = rng.normal(size=3), rng.uniform(-1, 1, (1, 1))
    expected = model.rollout(start, held.repeat(length, axis=0), theta)[-1]
    np.testing.assert_allclose(coarse.rollout(start, held, theta, wide)[-1], expected, rtol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_the_lines_between_a_tails_ends_clear_any_moving_limit(seed):
    rng = np.random.default_rng(seed)
    wall = np.repeat(rng.uniform(0.2, 1, 21), 3)[:61] if seed % 2 else rng.uniform(0.2, 1, 61)
    model, ends = Model(trolley(wall=wall)), np.array([3, 4, 6, 10, 18, 34, 60])
    timeline = model.timeline()
    further = for_moving_limits(model, timeline, ends, np.zeros((6, 2)), model.prior.mean)
    steps = np.arange(3, 61)
    assert (np.interp(steps, ends, wall[ends] - further[:, 1]) <= wall[steps] + 1e-12).all()
    np.testing.assert_allclose(further[:, 0], 0, atol=1e-12)
    assert mean_contexts(timeline, ends)[3, -1] == pytest.approx(wall[10:18].mean())


def test_a_limit_that_moves_steadily_costs_a_tail_nothing():
    model = Model(trolley(wall=1 - DT * np.arange(61) / 6))
    ends = np.array([3, 10, 60])
    further = for_moving_limits(model, model.timeline(), ends, np.zeros((2, 2)), model.prior.mean)
    np.testing.assert_allclose(further, 0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["guarded", "adaptive"])
def test_neither_resuming_nor_preparing_changes_a_run_with_a_tail(tmp_path, method):
    values = {"method": method, "episodes": 2, "horizon": 3}
    setup = load(gate(), values)
    whole = list(run(setup))
    stored = values | {"out": str(tmp_path)}
    episodes = run(load(gate(), stored))
    next(episodes)
    episodes.close()
    list(run(load(gate(), stored | {"resume": True})))
    assert_same_episodes(read_episodes(tmp_path), whole)
    assert [e.bindings for e in read_episodes(tmp_path)] == [e.bindings for e in whole]

    controller, trace = Controller(setup.model, setup.config), whole[0].trace
    controller.begin(whole[0].sample, trace.start)
    for step, applied in enumerate(trace.inputs):
        np.testing.assert_array_equal(controller.command(step, trace.states[step]).input, applied)
        controller.prepare()
        controller.prepare()


def test_one_controller_serves_methods_with_and_without_a_tail():
    setup = load(trolley(steps=21), {"method": "adaptive", "horizon": 3})
    nominal = setup.variant(0, "nominal")
    commands = []
    for config in (setup.config, nominal.config):
        controller = Controller(setup.model, config)
        controller.begin(Learner(setup).sample(), np.array([0.5, 0.95]))
        guarded = controller.command(0, np.array([0.5, 0.95])).input
        controller.begin(Learner(nominal).sample(), np.array([0.5, 0.95]))
        commands.append([guarded, controller.command(0, np.array([0.5, 0.95])).input])
    np.testing.assert_array_equal(*commands)
    assert commands[0][0] < 0.9 < commands[0][1]


def test_a_missing_reading_is_bridged_by_the_tail():
    setup = load(trolley(), {"method": "adaptive", "horizon": 1})
    controller = Controller(setup.model, setup.config)
    fast = np.array([0.5, 0.85])
    controller.begin(Learner(setup).sample(), fast)
    controller.command(0, fast)
    for step in (1, 2, 3):
        assert controller.command(step, np.full(2, np.nan)).input < -0.8


@pytest.mark.parametrize("rod_is_limited", [False, True])
def test_a_large_model_has_long_steps_unless_it_says_so(rod_is_limited):
    cells = [f"cell{i}" for i in range(41)]
    task = Task("rod", states=["x", *cells], inputs=["u"], dt=1.0, steps=200)
    rod = task.x[1:]
    flow = 0.5 * rod + 0.1 * (ca.vertcat(rod[1:], 0) + ca.vertcat(0, rod[:-1]))
    task.set_dynamics(ca.vertcat(task["x"] + 0.1 * task["u"], flow), noise=1e-4)
    task.set_cost(stage=-task["x"])
    task.bound("cell0" if rod_is_limited else "x", -1, 1)
    task.bound("u", -1, 1)
    task.set_start(0)
    setup = load(task, {"method": "guarded", "horizon": 2})
    said = []
    controller = Controller(setup.model, setup.config, log=said.append)
    controller.begin(Learner(setup).sample(), np.zeros(42))
    assert sum(controller.problem.tail) == (26 if rod_is_limited else 197)
    assert any("only 28 steps ahead" in text for text in said) == rod_is_limited


@pytest.mark.parametrize("far_off", ["a wall", "a terminal set"])
def test_no_second_limit_is_broken_for_one_that_cannot_be_kept_yet(far_off):
    task = trolley(steps=41, target=0.0, noise=2e-3)
    task.bound("v", -0.5, 0.5)
    if far_off == "a wall":
        task.set_start([1.6, 0])
    else:
        task.bound("x", 0.5, 0.9, terminal=True)
    said = []
    (episode,) = first_episodes(task, horizon=5, log=said.append)
    assert 0.45 < np.abs(episode.trace.states[:, 1]).max() < 0.5
    assert len(said) == (far_off == "a wall")
