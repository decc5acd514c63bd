"""Measurements and delays that are stated wrongly."""

import numpy as np
import pytest
from rigs import motor_setup

from cbmpc_ros import InputError, Task
from cbmpc_ros.model.checks import check_initial_input
from cbmpc_ros.model.model import Model


@pytest.mark.parametrize("gain", [None, 0])
def test_a_measurement_of_no_state_is_refused(gain):
    task = Task("tank", states=["level"], inputs=["flow"], dt=1.0, steps=5)
    task.set_dynamics(task.x + task.u, noise=0.01)
    task.set_cost(stage=task.x**2)
    task.bound("flow", -1, 1)
    task.set_start(0.0)
    task.set_measurements({"a": task.x, "b": 1.0 if gain is None else gain * task.x}, noise=0.1)
    with pytest.raises(InputError, match=r"'b' depends on no state.*task\['level'\]"):
        Model(task)


@pytest.mark.parametrize(
    ("needed", "initial", "message"),
    [(False, 1.0, "only during a delay"), (True, 2.5, "is 2.5 for 'torque'.*-2 to 2")],
)
def test_an_initial_input_that_could_not_act_is_refused(tmp_path, needed, initial, message):
    model = motor_setup(tmp_path).model
    check_initial_input(model, True, np.array([2.0]))
    with pytest.raises(InputError, match=f"`initial_input`.*{message}"):
        check_initial_input(model, needed, np.array([initial]))
