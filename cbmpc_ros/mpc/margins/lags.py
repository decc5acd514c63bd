"""How long the inputs take to reach each constraint, through a delay or a chain of states."""

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from cbmpc_ros.model.arrays import Indices
from cbmpc_ros.model.kernel import pattern
from cbmpc_ros.model.model import Model


def lags(model: Model) -> Indices:
    """Return that in steps for each constraint, and 1 for one that they never reach."""
    (first,) = np.nonzero(_links(model.dynamics, model.u).getnnz(axis=1))
    if not first.size:
        return np.ones(model.ng, int)
    following = _links(model.dynamics, model.x).T
    steps = 1 + dijkstra(following, indices=first, unweighted=True, min_only=True)
    rows, columns = pattern(ca.jacobian(model.g, model.x))
    found = np.full(model.ng, np.inf)
    np.minimum.at(found, rows, steps[columns])
    return np.where(np.isfinite(found), found, 1).astype(int)


def _links(expression: ca.SX, symbols: ca.SX) -> sparse.csr_matrix:
    rows, columns = pattern(ca.jacobian(expression, symbols))
    shape = expression.numel(), symbols.numel()
    return sparse.csr_matrix((np.ones(rows.size), (rows, columns)), shape=shape)
