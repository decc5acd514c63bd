"""A Gaussian belief about a task's parameters, with the noise levels of what is measured."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array, Indices, as_array
from cbmpc_ros.model.outputs import STAGE_REWARD, STATES, TERMINAL_REWARD


@dataclass(frozen=True)
class Prior:
    """θ ~ N(mean, covariance). A parameter of zero variance is known exactly.

    θ is the flat vector of all parameters, each in its own unit. `Model.unpack` splits `mean` and
    `std` by name.

    Attributes:
        mean: The mean of θ, shape (parameters,).
        covariance: Its covariance, a SciPy sparse matrix of shape (parameters, parameters).
        noise: The standard deviation, per step, of each state in its own unit, then that of the
            stage reward and that of the terminal reward. Shape (states + 2,).
    """

    mean: Array
    covariance: sparse.csr_matrix
    noise: Array

    @property
    def std(self) -> Array:
        """Each parameter's standard deviation in its own unit, shape (parameters,)."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def state_noise(self) -> Array:
        """The standard deviation that a step adds to each state."""
        return self.noise[STATES]

    @property
    def stage_reward_noise(self) -> float:
        """The standard deviation of a measured stage reward."""
        return float(self.noise[STAGE_REWARD])

    @property
    def terminal_reward_noise(self) -> float:
        """The standard deviation of a measured terminal reward."""
        return float(self.noise[TERMINAL_REWARD])

    def covering(self, move: Array) -> "Prior":
        """Return the belief widened to hold a θ that lies elsewhere too.

        Args:
            move: From the mean to that θ, shape (parameters,).
        """
        column = sparse.csr_matrix(move[:, None])
        return replace(self, covariance=(self.covariance + column @ column.T).tocsr())

    def block(self, indices: Indices) -> Array:
        """Return the covariance of some of the parameters.

        Args:
            indices: Their places in θ.

        Returns:
            A dense matrix, with a row and a column for each.
        """
        return self.covariance[indices][:, indices].toarray()


def independent_groups(covariance: sparse.csr_matrix) -> list[Indices]:
    """Split the uncertain parameters into groups that are independent of each other."""
    uncertain = np.flatnonzero(covariance.diagonal() > 0)
    if not uncertain.size:
        return []
    _, all_labels = connected_components(covariance != 0, directed=False)
    labels = all_labels[uncertain]
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order])) + 1
    return np.split(uncertain[order], starts)


def gaussian(
    name: str, shape: tuple[int, ...], mean: Any, std: Any, covariance: Any
) -> tuple[Array, sparse.csr_matrix]:
    """Check one parameter's prior, and return its mean and covariance, flattened row by row."""
    centre = as_array(mean, shape, f"The mean of '{name}'").ravel()
    if covariance is None:
        spread = as_array(0.0 if std is None else std, shape, f"The std of '{name}'").ravel()
        if (spread < 0).any() or (spread > 1e100).any():
            raise InputError(f"The std of '{name}' is negative or vast. Use 0 for a known value.")
        return centre, sparse.diags(spread**2, format="csr")
    if std is not None:
        raise InputError(f"'{name}' has both a std and a covariance. Give one of them.")
    what = f"The covariance of '{name}'"
    if np.isscalar(covariance) and centre.size > 1:
        raise InputError(f"{what} must be a {centre.size} by {centre.size} matrix. Or give `std`.")
    matrix = as_array(covariance, (centre.size, centre.size), what)
    check_covariance(matrix, what)
    return centre, sparse.csr_matrix(matrix)


def check_covariance(matrix: Array, what: str) -> None:
    """Refuse a matrix that is not symmetric and positive semi-definite, in any units."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    correlation = matrix / np.outer(scale, scale)
    if not np.allclose(correlation, correlation.T, atol=1e-9):
        raise InputError(f"{what} is not symmetric. Entry (i, j) must equal entry (j, i).")
    if np.linalg.eigvalsh(correlation)[0] < -1e-8:
        raise InputError(
            f"{what} is not positive semi-definite: it has the eigenvalue "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Variances must be 0 or more, and no entry "
            "may exceed the product of its two standard deviations."
        )
