"""The task's constraints, in the form that the flights between episodes need."""

from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import Kernel, depends
from cbmpc_ros.model.model import Model

# The g of a constraint that cannot be evaluated, and so has not been shown to hold.
_BROKEN = 2.0
# The share of a bound on the tilt that is commanded, since an attitude loop overshoots.
_TILT_SHARE = 0.85
_SHARES = np.linspace(1.0, 0.0, 11)[:, None]


class FlightLimits:
    """They need no task, so that the guardian can have them too, from `as_plain`.

    Attributes:
        names: those of the state constraints g ≤ 1.
        spatial: which of them depend on the position.
        inputs: the largest roll, pitch and vertical acceleration.
        gentle: the same, but no more than the bounds on the tilt itself leave.
        dt: the task's step.
        known: the entries of the context and the parameters that they depend on.
    """

    def __init__(self, plain: dict[str, Any]) -> None:
        self._plain = plain
        self.names: list[str] = plain["names"]
        self.spatial = np.array(plain["spatial"], bool)
        self.inputs = np.array(plain["inputs"])
        self.gentle = np.array(plain["gentle"])
        self.dt: float = plain["dt"]
        self.known = np.zeros(len(plain["used"]))
        function = ca.Function.deserialize(plain["function"])
        x, u, known, clearance = function.sx_in()
        g, reach, h = function(x, u, known, clearance)
        self._nx = x.numel()
        self._nh = h.numel()
        self._g = Kernel([x, known, clearance], [ca.densify(g), ca.densify(reach)])
        self._h = Kernel([x, u, known], [ca.densify(h)])

    @classmethod
    def of(cls, model: Model) -> "FlightLimits":
        position = model.x[:3]
        clearance = ca.SX.sym("clearance", 3)
        reach = ca.sqrt(ca.sum2((ca.jacobian(model.g, position) @ ca.diag(clearance)) ** 2))
        given = ca.vertcat(model.context, model.theta)
        uses = ca.which_depends(ca.vertcat(model.g, model.h), given, 1, False)
        used = np.flatnonzero(uses).tolist()
        known = ca.vertcat(ca.SX(0, 1), *(given[index] for index in used))
        symbols = [model.x, model.u, known, clearance]
        inputs = np.minimum(model.input_upper, -model.input_lower)
        tilts = np.minimum(model.state_upper, -model.state_lower)[6:8]
        made = cls(
            {
                "function": ca.Function("limits", symbols, [model.g, reach, model.h]).serialize(),
                "names": model.constraint_names,
                "spatial": [depends(row, position) for row in ca.vertsplit(model.g)],
                "inputs": inputs.tolist(),
                "gentle": np.minimum(inputs, [*_TILT_SHARE * tilts, np.inf]).tolist(),
                "dt": model.dt,
                "used": used,
            }
        )
        made.take(model.timeline()[0], model.prior.mean)
        return made

    def as_plain(self) -> dict[str, Any]:
        return self._plain

    def take(self, context: Array, theta: Array) -> None:
        self.known = np.concatenate([context, theta])[self._plain["used"]]

    def values(self, states: Array, clearance: Array) -> tuple[Array, Array]:
        """Return g at each state, and by how much it could rise within a clearance in x, y and z.

        The states are those of `flight`. The rise is to first order, which errs on the safe side
        for whatever is kept out of, however thin.
        """
        g, reach = self._g.batch(len(states), states[:, : self._nx], self.known, clearance)
        return np.where(np.isnan(g), _BROKEN, g), np.where(np.isfinite(reach), reach, 0.0)

    def at_rest(self, positions: Array, clearance: Array) -> tuple[Array, Array]:
        """Return the `values` of those that depend on the position, for a hover at each."""
        g, reach = self.values(leaning(positions, 0 * positions, 0 * positions), clearance)
        return g[:, self.spatial], reach[:, self.spatial]

    def broken_at(self, position: Array) -> str:
        """Return the name of one that a hover at this position would break, if any."""
        g = self.at_rest(position[None], np.zeros(3))[0][0]
        return str(np.array(self.names)[self.spatial][g.argmax()]) if g.max() > 1 else ""

    def nearest_input(self, state: Array, before: Array, wanted: Array) -> Array:
        """Go from the input of a step ago towards another, as far as the input constraints let."""
        if not self._nh:
            return wanted
        inputs = before + _SHARES * (wanted - before)
        state = np.concatenate([state[:10], before])[: self._nx]
        worst = self._h.batch(len(inputs), state, inputs, self.known)[0].max(axis=1)
        return np.array(inputs[np.fmax(worst, 0.0).argmin()])


def leaning(positions: Array, velocities: Array, inputs: Array) -> Array:
    """Return the states, a row each, of a vehicle that has held these inputs for a while."""
    return np.hstack([positions, velocities, inputs[:, :2], 0 * inputs[:, :2], inputs])
