"""Residuals that follow a state or an input, as they do where the model lacks a term."""

import numpy as np
from scipy.special import ndtr

from cbmpc_ros.model.arrays import Array

# The chance of calling larger noise a misfit. Either way the model is known to be wrong by then.
_DEPENDENCE = 1e-3


def find_dependence(residuals: Array, variables: Array) -> int | None:
    """Return the variable of which the residuals are most clearly some function, if any.

    Sorted by such a variable, neighbouring residuals are alike (von Neumann's test).
    """
    known = np.isfinite(residuals) & np.isfinite(variables).all(axis=1)
    errors = residuals[known]
    variables = variables[known]
    if errors.size < 8 or not errors.std() > 0:
        return None
    ordered = ((errors - errors.mean()) / errors.std())[np.argsort(variables, 0, kind="stable")]
    scores = (ordered[1:] * ordered[:-1]).sum(axis=0) / errors.size**0.5
    scores[np.ptp(variables, axis=0) == 0] = 0.0
    return int(scores.argmax()) if ndtr(-scores.max()) * scores.size < _DEPENDENCE else None
