import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from cbmpc_ros.episodes.loading import load
from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.prior_file import from_json, read_prior, to_json, write_prior
from cbmpc_ros.model.prior import Prior


@pytest.fixture(scope="module")
def model():
    return load("drone").model


@pytest.mark.parametrize("seed", range(5))
def test_a_random_prior_comes_back_to_the_last_bit(tmp_path, model, seed):
    rng, size = np.random.default_rng(seed), model.prior.mean.size
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.08)
    prior = Prior(rng.normal(size=size), sparse.csr_matrix(root @ root.T), rng.random(12))
    write_prior(tmp_path / "prior.json", model, prior, {"by": "a test"})
    back = read_prior(tmp_path / "prior.json", model)
    np.testing.assert_array_equal(back.mean, prior.mean)
    np.testing.assert_array_equal(back.noise, prior.noise)
    np.testing.assert_array_equal(back.covariance.toarray(), prior.covariance.toarray())


def test_a_prior_that_is_certain_of_everything_comes_back(model):
    certain = replace(model.prior, covariance=0 * model.prior.covariance)
    assert not from_json(model, to_json(model, certain), "it").std.any()


def block(parameters, covariance):
    return {"blocks": [{"parameters": parameters, "covariance": covariance}]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "other"}, "not a prior file"),
        ({"version": 2}, "Upgrade"),
        ({"dt": 0.2}, "its dt is 0.2"),
        ({"mean": {"mass": 1.0}}, "does not fit"),
        ({"signature": {"dynamics": [1.0]}}, "differs"),
        (block(["mass"], [[1]]), "'mean' lacks"),
        (block(["wind[0,0]"], [[-1]]), "positive semi-definite"),
        (block(["wind[0,0]"], [[1, 2]]), "shape"),
        (block(["wind[0,0]", "wind[0,1]"], [[1, 2], [2, 1]]), "positive semi-definite"),
        (block(["wind[0,0]", "wind[0,1]"], [[1, 0.5], [0, 1]]), "not symmetric"),
        (block(["wind[0,0]"], [[float("nan")]]), "finite"),
    ],
)
def test_a_faulty_prior_is_refused_with_its_cause(model, change, message):
    with pytest.raises(InputError, match=f"prior.json.*{message}"):
        from_json(model, to_json(model, model.prior) | change, "prior.json")


def test_other_dynamics_are_refused_and_other_limits_are_not(tmp_path, model):
    path = tmp_path / "prior.json"
    write_prior(path, model, model.prior, {})
    wider = load("drone", {"settings.max_tilt_degrees": 10, "settings.steps": 12}).model
    np.testing.assert_array_equal(read_prior(path, wider).mean, model.prior.mean)
    with pytest.raises(InputError, match="differs from this one in its dynamics"):
        read_prior(path, load("drone", {"settings.attitude_damping": 9}).model)


def test_another_reward_is_refused_only_if_the_prior_has_learnt_of_it(tmp_path, model):
    path, other = tmp_path / "prior.json", load("drone", {"settings.site_width": 2}).model
    for name, parts in (("wind", ["dynamics"]), ("information", ["dynamics", "reward"])):
        learnt = replace(model.prior, mean=model.pack({name: 1.0}, model.prior.mean))
        write_prior(path, model, learnt, {})
        assert list(json.loads(path.read_text())["signature"]) == parts
    with pytest.raises(InputError, match="in its reward"):
        read_prior(path, other)
