"""Inputs that the plant ignores."""

import numpy as np
import pytest
from carts import Cart, Loop, cart_setup, errors
from rigs import kinds

from cbmpc_ros import Learner, Task, load


def cut_off(onset):
    return lambda step, sent: sent * (step < onset)


def holding(onset):
    last = [0.0]

    def acts(step, sent):
        last[0] = sent if step < onset else last[0]
        return last[0]

    return acts


@pytest.mark.parametrize("gain_std", [0.2, 0.5])
@pytest.mark.parametrize(("acts", "onset"), [(cut_off, 0), (cut_off, 45), (holding, 70)])
@pytest.mark.parametrize("sensors", [None, 1e-3])
def test_they_are_named_and_not_learnt(acts, onset, gain_std, sensors):
    learner, cart = (
        Learner(cart_setup(sensors=sensors, gain_std=gain_std), log=None),
        Cart(acts=acts(onset)),
    )
    states, inputs = cart.record(120)
    learner.observe(cart.rng.normal(states[:, :1], sensors) if sensors else states, inputs)
    (warning,) = learner.warnings
    assert warning.kind == "no_effect" and "'u'" in warning.text
    assert errors(learner).max() < 3 and learner.left_out >= 120 - onset - 12


@pytest.mark.parametrize("method", ["adaptive", "guarded", "thompson"])
def test_the_plant_moves_again_once_it_is_mended(method):
    loop = Loop(cart_setup(method, gain_std=0.35))
    loop.episode(Cart(acts=cut_off(0)))
    assert any("has had no effect" in text for text in loop.said) == (method != "thompson")
    assert kinds(loop.learner) == {"no_effect"}
    assert loop.episode(Cart())[-1, 0] == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize("gain", [0.1, -0.1])
def test_a_weak_effect_is_learnt(gain):
    learner = Learner(cart_setup(gain_std=0.5), log=None)
    learner.observe(*Cart(gain=lambda step: gain).record(120))
    assert not learner.warnings and errors(learner, gain).max() < 3


def test_small_inputs_that_friction_holds_are_no_fault_and_no_change():
    class Sticky(Cart):
        def step(self, step, state, sent):
            return self.rng.normal([state[0], 0], [5e-4, 4e-3])

    learner = Learner(cart_setup(), log=None)
    learner.observe(*Cart().record(120))
    learner.observe(*Sticky().record(120, lambda step: 0.07 * (-1) ** (step // 20)))
    assert kinds(learner) == {"misfit"} and errors(learner).max() < 3


def test_of_two_inputs_the_dead_one_is_named():
    task = Task("pair", states=["a", "b"], inputs=["left", "right"], dt=1, steps=41)
    task.set_dynamics(
        0.8 * task.x + task.parameter("gain", 2, mean=1, std=0.2) * task.u, noise=0.01
    )
    task.set_cost(stage=task["a"] ** 2)
    task.bound("left", -1, 1)
    task.bound("right", -1, 1)
    task.set_start(0)
    rng, learner, states = np.random.default_rng(0), Learner(load(task), log=None), [np.zeros(2)]
    inputs = rng.uniform(-1, 1, (40, 2))
    for applied in inputs:
        states.append(rng.normal(0.8 * states[-1] + [1.2, 0] * applied, 0.01))
    learner.observe(states, inputs)
    (warning,) = learner.warnings
    assert "input 'right' had no effect" in warning.text
    assert learner.posterior.mean == pytest.approx([1.2, 1.0], abs=0.01)


@pytest.mark.parametrize("gain_std", [0.2, 0.4])
@pytest.mark.parametrize("weight", [-0.1, -0.3])
def test_a_load_that_the_model_lacks_does_not_hide_them(weight, gain_std):
    loop = Loop(cart_setup(gain_std=gain_std))
    loop.episode(Cart(load=lambda step, speed: weight, acts=cut_off(0)))
    assert kinds(loop.learner) == {"no_effect"}
    mended = loop.episode(Cart(load=lambda step, speed: weight))
    assert mended[-1, 0] == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize("steps", [100, 600])
@pytest.mark.parametrize("sensors", [None, 1e-3])
def test_the_steps_after_they_act_again_are_learnt(steps, sensors):
    learner = Learner(cart_setup(steps=600, sensors=sensors), log=None)
    cart = Cart(acts=lambda step, sent: sent * (not 20 <= step < 80))
    states, inputs = cart.record(steps)
    learner.observe(cart.rng.normal(states[:, :1], sensors) if sensors else states, inputs)
    assert kinds(learner) == {"no_effect"} and errors(learner).max() < 3
    assert learner.left_out == pytest.approx(60, abs=2)


@pytest.mark.parametrize("size", [1.0, 0.1])
def test_an_input_that_still_acts_on_the_same_state_is_still_learnt(size):
    task = Task("pair", states=["a"], inputs=["u", "w"], dt=1, steps=601)
    gain = task.parameter("gain", 2, mean=1, std=0.2)
    task.set_dynamics([0.8 * task["a"] + gain.T @ task.u], noise=0.01)
    task.set_cost(stage=task["a"] ** 2)
    task.bound("u", -1, 1)
    task.bound("w", -1, 1)
    task.set_start(0)
    rng, learner, states = np.random.default_rng(0), Learner(load(task), log=None), [np.zeros(1)]
    inputs = rng.uniform(-1, 1, (600, 2)) * [1, size]
    for step, applied in enumerate(inputs):
        states.append(rng.normal(0.8 * states[-1] + applied @ [1.2, 0.9 * (step < 40)], 0.01))
    learner.observe(states, inputs)
    (warning,) = learner.warnings
    assert "input 'w' had no effect" in warning.text and not learner.left_out
    assert learner.posterior.mean == pytest.approx([1.2, 0.9], abs=0.06)
    assert learner.posterior.std[0] < 0.001
