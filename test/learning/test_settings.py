"""The values of `learning.checks`."""

import numpy as np
import pytest
from rigs import SENSORS, Motor, kinds, motor_config, motor_setup, taught

from cbmpc_ros import Controller, InputError, Learner, load
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.regression import Transitions


def checked(folder, checks):
    return motor_setup(folder, {"learning.checks": checks})


@pytest.mark.parametrize(
    ("faults", "kind"),
    [
        ({"delay": 1}, "delay"),
        ({"sensors": SENSORS}, "sensor_noise"),
        ({"friction": 0.08}, "misfit"),
    ],
)
def test_rough_checks_only_discount_what_full_ones_name(tmp_path, faults, kind):
    full, rough, off = (
        taught(checked(tmp_path, checks), Motor.drawn(0, **faults), 3)
        for checks in ("full", "rough", "off")
    )
    assert kinds(full) == {kind} and kinds(rough) <= {"outliers"} and not off.warnings
    assert full.sample().excess_noise is not None and rough.sample().excess_noise is None
    assert (rough.posterior.std[[3, 5]] > 2 * off.posterior.std[[3, 5]]).all()


@pytest.mark.parametrize(("size", "found"), [(0.09, ["full"]), (0.5, ["full", "rough"])])
def test_rough_checks_let_a_small_spike_pass(tmp_path, size, found):
    values, inputs = Motor.drawn(0).episode()
    values[9, 1] += size
    learners = {
        name: Learner(checked(tmp_path, name), log=None) for name in ("full", "rough", "off")
    }
    for learner in learners.values():
        learner.observe(values, inputs)
    assert [name for name, learner in learners.items() if learner.left_out] == found


@pytest.mark.parametrize(
    ("onset", "factor", "found"), [(0, 0.7, True), (12, 0.7, False), (0, 0.96, False)]
)
def test_under_rough_checks_a_change_must_be_long_and_large(tmp_path, onset, factor, found):
    verdicts = []
    for checks in ("full", "rough"):
        motor = Motor.drawn(2)
        learner = taught(checked(tmp_path, checks), motor, 3)
        motor.truth = motor.truth * [1, 1 if onset else factor]
        learner.observe(*motor.episode(load_at=onset or None))
        verdicts.append("change" in kinds(learner))
    assert verdicts == [True, found]


def test_with_the_checks_off_every_reading_is_believed(tmp_path):
    path = motor_config(tmp_path)
    # YAML reads this word as false.
    path.write_text(path.read_text() + "learning: {checks: off}\n")
    setup = load(path)
    x, u = Motor.drawn(0, delay=1).episode()
    x[9] += 1.0
    learner, plain = Learner(setup), Posterior(setup.model, setup.prior, setup.config.learning)
    controller = Controller(setup.model, setup.config)
    controller.begin(learner.sample(), x[0])
    for step in range(12):
        controller.command(step, x[step], u[step - 1])
        np.testing.assert_array_equal(controller.estimate, x[step])
    learner.observe(x, u)
    plain.update(Transitions(np.arange(30.0), x[:-1], u, x[1:], np.full((30, 2), np.nan)))
    np.testing.assert_array_equal(learner.posterior.mean, plain.mean)


def test_the_default_is_rough_on_a_vehicle_alone_and_can_be_overruled():
    found = [{}, {"plant": "vehicle"}, {"plant": "vehicle", "learning.checks": "full"}]
    assert [load("flight", own).config.checks for own in found] == ["full", "rough", "full"]
    with pytest.raises(InputError, match=r"learning\.checks.*'full', 'rough' or 'off'"):
        load("flight", {"learning.checks": "strict"})
