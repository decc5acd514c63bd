"""Linear-quadratic regulators along a plan, for several weights on the constraints at once.

A stage costs uᵀ·R·u + ‖H·[x; u]‖² + weight·‖C·x⁺‖². Arrays of results have a first axis by weight.
"""

from typing import NamedTuple

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.native.twins import twin

# The cost to go has settled once a step, or a doubling of the steps, changes it by this part.
_SETTLED = 1e-3


class Regulated(NamedTuple):
    """What a feedback is designed for. Each array has a first axis by stage.

    Attributes:
        jacobians: [A B].
        normals: C, at the next state.
        limits: H, the input constraints' Jacobian.
        effort: R, which serves all stages.
        tail: The lengths of the last stages, if those are a tail's. One gain serves them all.
        steady: Whether all stages are alike.
    """

    jacobians: Array
    normals: Array
    limits: Array
    effort: Array
    tail: tuple[int, ...]
    steady: bool


@twin("lqr_gains")
def gains(system: Regulated, weights: Array) -> Array:
    """Return K by weight and stage."""
    count, nx, size = system.jacobians.shape
    fine = count - len(system.tail)
    weights = weights[:, None, None]
    found = np.empty((len(weights), count, size - nx, nx))
    to_go = np.zeros((len(weights), nx, nx))
    if system.tail:
        normals = system.normals[fine:]
        squares = weights * (_transposed(normals) @ normals).mean(axis=0)
        gain, to_go = _step(system, fine, _over_the_tail(system, fine, squares))
        found[:, fine:] = gain[:, None]
    for k in reversed(range(fine)):
        before = to_go
        normals = system.normals[k]
        found[:, k], to_go = _step(system, k, to_go + weights * (normals.T @ normals))
        if system.steady and _has_settled(before, to_go):
            found[:, :k] = found[:, k, None]
            break
    return found


def _step(system: Regulated, k: int, following: Array) -> tuple[Array, Array]:
    """Return a stage's gain and its cost to go, given the whole cost of its next state."""
    nx = following.shape[-1]
    jacobian = system.jacobians[k]
    cost = jacobian.T @ following @ jacobian
    if system.limits.size:
        cost += system.limits[k].T @ system.limits[k]
    slope = cost[:, nx:, :nx]
    gain = -np.linalg.solve(cost[:, nx:, nx:] + system.effort, slope)
    to_go = cost[:, :nx, :nx] + _transposed(slope) @ gain
    return gain, (to_go + _transposed(to_go)) / 2


def _over_the_tail(system: Regulated, k: int, squares: Array) -> Array:
    """Return a state's whole cost over the tail, on stage k's system."""
    nx = squares.shape[-1]
    a = system.jacobians[k, :, :nx]
    b = system.jacobians[k, :, nx:]
    by_state = system.limits[k, :, :nx]
    by_input = system.limits[k, :, nx:]
    inverse = np.linalg.inv(system.effort + by_input.T @ by_input)
    # Shifting u by this times x takes out H's cross term.
    shift = inverse @ by_input.T @ by_state
    cost = squares + by_state.T @ (by_state - by_input @ shift)
    power = a - b @ shift
    reach = b @ inverse @ b.T
    return np.array([riccati(power, reach, own, sum(system.tail)) for own in cost])


@twin("riccati")
def riccati(power: Array, reach: Array, cost: Array, steps: int) -> Array:
    """Return P after at least so many steps of P ← Q + Aᵀ·P·(I + G·P)⁻¹·A, by doubling them.

    Args:
        power: A.
        reach: G, which is B·R⁻¹·Bᵀ for a regulator.
        cost: Q.
        steps: How many.
    """
    identity = np.eye(len(power))
    for _ in range(steps.bit_length()):
        try:
            damping = np.linalg.inv(identity + reach @ cost)
        except np.linalg.LinAlgError:
            break
        longer = cost + _transposed(power) @ cost @ damping @ power
        # A mode that grows where no input reaches it overflows, and the steps so far must do.
        if not np.isfinite(longer).all():
            break
        settled = _has_settled(cost, longer)
        cost = longer
        if settled:
            break
        damped = power @ damping
        reach = reach + damped @ reach @ _transposed(power)
        power = damped @ power
    return cost


def _has_settled(before: Array, after: Array) -> bool:
    """Each state's own entry is judged, since their units differ."""
    old = before.diagonal(axis1=-2, axis2=-1)
    new = after.diagonal(axis1=-2, axis2=-1)
    return bool((np.abs(new - old) <= _SETTLED * new).all())


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)
