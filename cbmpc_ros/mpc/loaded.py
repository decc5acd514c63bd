"""A model with a load on each state, so that a plan can allow for one that the task lacks."""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy import sparse

from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.ranges import Ranges
from cbmpc_ros.model.records import changed


def with_loads(model: Model) -> Model:
    """Return a copy whose θ ends with what a step adds to each of the task's states.

    The loads are known to be zero, unless a sample says otherwise. As parameters, they reach the
    solvers, the tail and the margins with no code of their own.
    """
    size = model.nx_task
    loads = ca.SX.sym("d", size)
    loaded = model.uncompiled()
    loaded.load = ca.vertcat(loads, ca.SX(model.nx - size, 1))
    loaded.dynamics = model.dynamics + loaded.load
    loaded.theta = ca.vertcat(model.theta, loads)
    mean = np.pad(model.prior.mean, (0, size))
    covariance = sparse.block_diag([model.prior.covariance, sparse.csr_matrix((size, size))], "csr")
    loaded.prior = replace(model.prior, mean=mean, covariance=covariance)
    free = np.full(size, np.inf)
    loaded.ranges = Ranges(np.r_[model.ranges.lower, -free], np.r_[model.ranges.upper, free], mean)
    return loaded


def loaded_sample(
    sample: Sample, planned: Array, mean: Array, spread: Array | None = None
) -> Sample:
    """Return a sample for that model.

    Args:
        sample: One for the task's own.
        planned: The loads that go with its `parameters`.
        mean: Those that go with its `mean`.
        spread: Those that go with each column of its `spread`.
    """
    whole = sample.spread
    if columns := whole.shape[1]:
        whole = np.concatenate(
            [whole, np.zeros((mean.size, columns)) if spread is None else spread]
        )
    return changed(
        sample,
        parameters=np.concatenate([sample.parameters, planned]),
        mean=np.concatenate([sample.mean, mean]),
        spread=whole,
    )
