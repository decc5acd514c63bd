"""Finds the steps at which a model's own arithmetic fails, so that the plant is not blamed."""

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.equations import Equations
from cbmpc_ros.model.kernel import Kernel
from cbmpc_ros.model.poles import jumps_a_barrier
from cbmpc_ros.model.roots import SOLVED

# A state without noise may be off by this part of its usual size.
_NEGLIGIBLE = 1e-4


class NumericsWatch:
    """Compares each step with two of half its length, and looks at what `solve` has left over.

    In the methods, `contexts`, `states` and `inputs` have a row for each step.
    """

    def __init__(self, model: Equations) -> None:
        self._model = model
        noise = model.prior.noise[: model.nx_task]
        self._tolerance = np.where(noise > 0, noise, _NEGLIGIBLE * model.usual_sizes)
        self._step = self._half = None
        if (half := model.half_step()) is not None:
            self._step = model.kernel(model.for_values(model.dynamics[: model.nx_task])).fast()
            self._half = model.kernel(model.for_values(half)).fast()
        self._barriers = None
        if model.integrator == "explicit":
            after = ca.SX.sym("y", model.nx)
            tolerance = np.pad(self._tolerance, (0, model.nx - model.nx_task))
            jumps = jumps_a_barrier(model.rate, model.x, after, model.dt, tolerance)
            if not jumps.is_zero():
                symbols = [model.context, model.x, model.u, model.theta, after]
                self._barriers = Kernel(symbols, [jumps]).fast()
        remainders = [ca.densify(root.remainder) for root in model.roots]
        self._remainders = [model.kernel(own).fast() for own in remainders]

    @np.errstate(invalid="ignore", over="ignore")
    def excess(self, contexts: Array, states: Array, inputs: Array, theta: Array) -> Array | None:
        """Return the integrator's error beyond the noise, by step and state, if it has any.

        It is infinite where a step has no value or jumps a barrier in the rate, and 0 where a
        state or an input is not known.
        """
        if not (self._step and self._half):
            return None
        count = len(states)
        (whole,) = self._step.batch(count, contexts, states, inputs, theta)
        (halfway,) = self._half.batch(count, contexts, states, inputs, theta)
        (finer,) = self._half.batch(count, contexts, halfway, inputs, theta)
        excess = np.abs(whole - finer[:, : whole.shape[1]]) - self._tolerance
        if self._barriers:
            (jumps,) = self._barriers.batch(count, contexts, states, inputs, theta, finer)
            excess[jumps[:, 0] > 0] = np.inf
        if (excess <= 0).all():
            return None
        excess = np.where(np.isnan(excess), np.inf, np.maximum(excess, 0.0))
        excess[~_is_known(states, inputs)] = 0.0
        return excess if excess.any() else None

    def failure(
        self, contexts: Array, states: Array, inputs: Array, theta: Array
    ) -> tuple[int, str] | None:
        """Return a step at which the numbers fail, with the cause and the mend in words."""
        model = self._model
        for root, kernel in zip(model.roots, self._remainders, strict=True):
            (remainders,) = kernel.batch(len(states), contexts, states, inputs, theta)
            fails = ~(np.abs(remainders) < SOLVED).all(axis=1) & _is_known(states, inputs)
            if fails.any():
                row = int(fails.argmax())
                return row, (
                    f"the equations of {root.place} are not solved at "
                    f"{self._in_words(states[row], inputs[row])}. Check that they have a solution "
                    "there, or give a nearer guess, which may be an expression of the states."
                )
        excess = self.excess(contexts, states, inputs, theta)
        if excess is None:
            return None
        row = int(excess.any(axis=1).argmax())
        state = int((excess[row] / self._tolerance).argmax())
        error = excess[row, state] + self._tolerance[state]
        name = model.state_names[state]
        where = self._in_words(states[row], inputs[row])
        if not np.isfinite(error):
            return row, (
                f"the integrator fails in a step from {where}. Look for a division by zero, a root "
                f"of a negative number, or equations with no solution. {self._mend}"
            )
        return row, (
            f"the integrator misses '{name}' by {error:.2g}, more than its noise, in a step from "
            f"{where}. {self._mend}"
        )

    @property
    def _mend(self) -> str:
        if self._model.integrator == "implicit":
            return "Smooth any jump in the rate, as of sign(), or shorten dt."
        if self._model.rate is None:
            return "Raise `substeps`, or shorten dt."
        return "Raise `substeps` or, if the model is stiff there, set `integrator='implicit'`."

    def _in_words(self, state: Array, applied: Array) -> str:
        model = self._model
        names = [*model.state_names[: model.nx_task], *model.input_names]
        values = np.r_[state[: model.nx_task], applied]
        pairs = [f"{name} = {value:.3g}" for name, value in zip(names, values, strict=True)]
        return ", ".join(pairs[:8]) + ", ..." * (len(pairs) > 8)


def _is_known(states: Array, inputs: Array) -> Mask:
    return np.asarray(np.isfinite(states).all(axis=1) & np.isfinite(inputs).all(axis=1))
