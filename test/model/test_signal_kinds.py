"""Signals that are vectors, and signals that are a cost's weights."""

import casadi as ca
import numpy as np
import pytest

from cbmpc_ros import Agent, InputError, Task, load, run


def follower(values, shape=2, steps=4):
    """Each input is its state's next value, so the plan is the goal one step ahead."""
    size = int(np.prod(shape))
    names = [f"x{index}" for index in range(size)]
    task = Task("follower", states=names, inputs=[f"to_{n}" for n in names], dt=1, steps=steps)
    goal = task.signal("goal", values, shape=shape)
    task.set_dynamics(task.u, noise=0)
    error = ca.sumsqr(task.x - ca.vec(goal.T))
    task.set_cost(stage=error, terminal=error)
    for name in task.inputs:
        task.bound(name, -9, 9)
    task.set_start(0)
    return task


def followed(task, **config):
    (episode,) = run(load(task, {"episodes": 1, **config}))
    return episode.trace.states[1:].round(5).tolist()


ROWS = [[0, 0], [1, 2], [3, 4], [5, 6]]


def test_a_vector_has_one_value_or_a_row_a_step():
    assert followed(follower([1, 2])) == [[1, 2]] * 3
    assert followed(follower(7)) == [[7, 7]] * 3
    assert followed(follower(ROWS)) == ROWS[1:]
    assert followed(follower([[1, 2, 3], [4, 5, 6]], shape=(2, 3))) == [[1, 2, 3, 4, 5, 6]] * 3


@pytest.mark.parametrize("shape", [(3, 2), (4, 3), (12,)])
def test_a_matrix_that_is_transposed_or_has_more_rows_is_not_reshaped(shape):
    with pytest.raises(InputError, match=r"in the shape \(2, 3\)"):
        follower(np.ones(shape), shape=(2, 3))


def test_a_config_gives_it_as_rows_or_as_columns_of_a_file(tmp_path):
    assert followed(follower(None), signals={"goal": ROWS}) == ROWS[1:]
    file = tmp_path / "goals.csv"
    file.write_text("north,east\n" + "".join(f"{b},{a}\n" for a, b in ROWS))
    source = {"file": str(file), "column": ["east", "north"]}
    assert followed(follower(None), signals={"goal": source}) == ROWS[1:]
    with pytest.raises(InputError, match=r"`column` has 1 names\. Give 2"):
        load(follower(None), {"signals": {"goal": source | {"column": "east"}}})


@pytest.mark.parametrize("steps", [9, None])
def test_a_loop_replaces_it_whole_or_by_entry(steps):
    agent = Agent(load(follower(0, steps=steps), {"horizon": 3}))
    state = np.zeros(2)
    news = {"goal": ROWS}, None, {"goal[1]": -1}, {"goal": [[0, 0], [7, 8]]}, None
    for signals, wanted in zip(news, ([1, 2], [3, 4], [5, -1], [7, 8], [7, 8]), strict=True):
        state = agent.step(state, signals=signals).input
        np.testing.assert_allclose(state, wanted, atol=1e-5)
    for wrong in ([1, 2, 3], [1, 2, 3, 4], np.transpose([[0, 0], [1, 2], [3, 4]]), []):
        with pytest.raises(InputError, match="'goal' has 2 entries"):
            agent.step(state, signals={"goal": wrong})


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "acados"])
def test_a_weight_that_turns_negative_is_not_taken_for_convex(solver):
    """A negative weight on the distance from 0.2 is served best at the further bound."""
    task = Task("weighed", states=["x"], inputs=["u"], dt=1, steps=None)
    task.set_dynamics(task["u"], noise=0)
    task.set_cost(stage=task.signal("weight", 1.0) * (task["x"] - 0.2) ** 2 + 0.01 * task["u"] ** 2)
    task.bound("u", -1, 1)
    task.set_start(0)
    agent = Agent(load(task, {"horizon": 3, "solver": solver}))
    state = np.zeros(1)
    for weight, wanted in ((1, 0.2 / 1.01), (-1, -1), (-1, -1), (4, 0.8 / 4.01)):
        command = agent.step(state, signals={"weight": weight})
        state = command.input
        assert (state[0], command.status) == (pytest.approx(wanted, abs=1e-3), 0)
