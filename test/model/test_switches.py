"""An on/off input is warned of, however it is written."""

import casadi as ca
import pytest

from cbmpc_ros import Controller, Task, check, load


def room(effect=lambda u: u, limit=None, continuous=False, cost=lambda u: u**2, by_day=False):
    task = Task("room", states=["room"], inputs=["fan", "heater"], dt=1.0, steps=8)
    heater = task["heater"]
    on = task.signal("day", [0, 0, 0, 0, 0, 1, 1]) if by_day else 1
    change = -0.1 * (task["room"] - 10) + 2 * effect(heater) * on - task["fan"]
    task.set_dynamics(change + task["room"] * (not continuous), noise=0, continuous=continuous)
    if limit:
        task.constrain(limit(task, heater))
    task.set_cost(stage=(task["room"] - 21) ** 2 + cost(heater))
    task.bound("heater", 0, 1)
    task.bound("fan", 0, 1)
    task.set_start(18)
    return load(task)


SWITCHES = {
    "if_else": {"effect": lambda u: ca.if_else(u > 0.5, 1, 0)},
    "above zero": {"effect": lambda u: u > 0},
    "sign": {"effect": lambda u: ca.sign(u - 0.5)},
    "stages": {"effect": lambda u: ca.floor(3 * u + 0.5) / 3},
    "least load": {"effect": lambda u: ca.if_else(u > 0.3, u, 0)},
    "in a rate": {"effect": lambda u: u >= 0.5, "continuous": True},
    "by day": {"effect": lambda u: u > 0.5, "by_day": True},
    "steep": {"effect": lambda u: ca.tanh(1000 * (u - 0.5))},
    "penalty": {"cost": lambda u: 1e3 * u * (1 - u)},
    "fixed cost": {"cost": lambda u: 5 * (u > 0.01)},
    "with another": {"limit": lambda task, u: u * (1 - u) + task["fan"]},
    "product": {"limit": lambda _, u: u * (1 - u)},
    "equality": {"limit": lambda _, u: [u**2 - u, u - u**2]},
    "three levels": {"limit": lambda _, u: (u * (u - 0.37) * (u - 1)) ** 2},
    "off or above": {"limit": lambda _, u: u * (0.3 - u)},
    "nearest end": {"limit": lambda _, u: ca.fmin(u, 1 - u)},
}
CONTINUOUS = {
    "smooth step": {"effect": lambda u: ca.tanh(10 * (u - 0.5))},
    "discount": {"cost": lambda u: ca.sqrt(u + 0.1)},
    "saturation": {"effect": lambda u: ca.fmin(u, 0.6)},
    "dead band": {"effect": lambda u: ca.fmax(u - 0.2, 0)},
    "root": {"effect": lambda u: ca.sqrt(ca.fabs(u))},
    "pieces that meet": {"effect": lambda u: ca.if_else(u > 0.5, 2 * u - 0.5, u)},
    "table": {"effect": lambda u: ca.pw_lin(u, ca.DM([0, 0.5, 1]), ca.DM([0, 0.1, 1]))},
    "power": {"limit": lambda _, u: u**2 - 0.5},
    "shared power": {"limit": lambda task, u: u**2 + task["fan"] ** 2 - 1},
    "rate": {"limit": lambda task, _: task.change("heater") ** 2 - 0.1},
}


@pytest.mark.parametrize("form", SWITCHES)
def test_a_switch_is_named_with_what_to_do(form):
    (warning,) = room(**SWITCHES[form]).model.warnings
    assert "'heater'" in warning and "duty cycle" in warning


@pytest.mark.parametrize("form", CONTINUOUS)
def test_a_continuous_input_is_not(form):
    assert room(**CONTINUOUS[form]).model.warnings == []


@pytest.mark.slow
def test_both_check_and_a_controller_say_so():
    setup = room(**SWITCHES["if_else"])
    said = []
    Controller(setup.model, setup.config, log=said.append)
    assert said == check(setup) == setup.model.warnings
