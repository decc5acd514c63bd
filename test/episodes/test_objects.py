"""A task as an object, and the API in other processes."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from support import assert_same_episodes
from toys import cart, work

from cbmpc_ros import Controller, InputError, Learner, load, read_episodes, run
from cbmpc_ros.analysis.report.run import report_run


def test_a_task_needs_no_file_and_is_left_as_it_was(tmp_path):
    task, stored = cart(), {"out": tmp_path, "resume": True}
    assert load(task, {"prior.gain.mean": 0.3}).prior.mean[1] == 0.3 != load(task).prior.mean[1]
    for episodes in (1, 2):
        list(run(load(task, stored | {"episodes": episodes})))
    assert_same_episodes(read_episodes(tmp_path), list(run(load(task, {"episodes": 2}))))
    assert "given as an object" in report_run(tmp_path)[0].read_text()
    with pytest.raises(InputError, match="the model's cost changed"):
        task.set_cost(stage=task["a"] ** 2)
        list(run(load(task, stored | {"episodes": 3})))
    with pytest.raises(InputError, match="was given a function"):
        load(cart)


@pytest.mark.slow
def test_tasks_setups_learners_and_controllers_travel_to_a_fresh_process():
    task = cart()
    weight = task.parameter("weight", mean=5, std=0.5, positive=True)
    task.set_dynamics(
        [task["v"], task["a"] / weight + task.signal("slope", 0.1)], noise=0.002, continuous=True
    )
    task.set_start(lambda rng: [rng.uniform(-0.1, 0.1), 0.0])
    drone, setup = load("drone", {"episodes": 1}), load(task, {"method": "adaptive"})
    learner = Learner(setup)
    learner.learn(next(run(setup)).trace)
    arguments = task, drone, learner, Controller(setup.model, setup.config)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = pool.submit(work, *arguments).result()
    here = work(*arguments)
    assert_same_episodes(there[0], here[0])
    assert there[1].episodes == 2
    np.testing.assert_array_equal(there[1].sample().parameters, here[1].sample().parameters)
    np.testing.assert_array_equal(there[2], here[2])
