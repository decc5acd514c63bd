"""One real-time iteration of a generated acados solver, at a fixed horizon."""

import ctypes
import math
import weakref

import numpy as np

from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.acados.formulation import Formulation
from cbmpc_ros.mpc.problem import Plan, Problem

# A bound that is open, or further off than this, is put this far from the state, in units in which
# states are near 1. A larger distance would slow the interior-point method.
_FAR = 1e4
# A slack's weight is not steepened past this by a small scale, since tolerances grow with it.
_STEEPEST = 1e6
# Stages that partial condensing joins into one, if they have at most so many states.
_BLOCK = 5
_MOST_CONDENSED_STATES = 30
_SUCCESS = 0
# Upstream says READY after preparing, where the wheel says SUCCESS.
_PREPARED = (_SUCCESS, 5)
# The entries of the bridge's report on a step, as bridge.c names them.
_REPORT_STRIDE = 0
_REPORT_SLACK = 1
_REPORT_QP_STATUS = 2
_REPORT_HPIPM = 3
_REPORT_NEAR_STRIDE = 4
_REPORT_SIZE = 5


class AcadosSolver:
    """Shares its arrays with C, so that each phase of an iteration is a single call.

    Args:
        library: The compiled solver of the formulation.
        model: The model, in units in which states and inputs are near 1.
        form: Its formulation.
        horizon: The number of inputs in a plan.
        active_set: Whether to try the active-set method. A QP goes to HPIPM if that gives up on it.

    Attributes:
        has_failed: Whether an iteration has failed, which can leave NaN in HPIPM's memory.
    """

    def __init__(
        self,
        library: ctypes.CDLL,
        model: Model,
        form: Formulation,
        horizon: int,
        active_set: bool = True,
    ) -> None:
        self._library = library
        self._form = form
        self._model = model
        self._states = np.zeros((horizon + 1, model.nx))
        self._inputs = np.zeros((horizon, model.nu))
        self._multipliers = np.zeros((horizon, library.bridge_multiplier_count()))
        self._parameters = np.zeros((horizon + 1, form.size))
        # Of these bounds and of the slack weights, a stage has the lower sides first.
        self._bounds = np.zeros((horizon, 2, form.bounded.size))
        # A bound is its limit, plus its shift times its row's margin. An open side has no shift.
        self._limits = np.array([[-np.inf], [np.inf]]).repeat(form.bounded.size, axis=1)
        self._shifts = np.zeros(self._limits.shape)
        for number, side in enumerate((form.lower, form.upper)):
            self._limits[number, side.slots] = (1 - side.offset) / side.slope
            self._shifts[number, side.slots] = -1 / side.slope
        self._bound_rows = form.slack_rows[:, : form.bounded.size].copy()
        # A position may grow with the square of the horizon.
        far = _FAR * max(1.0, horizon / 30) ** 2
        widths = self._limits[1] - self._limits[0]
        self._far = far if (widths > far).any() else None
        self._priorities = np.ones((horizon, 2, form.slack_scales.size))
        self._reserves = np.zeros((2, horizon, model.nu))
        self._input_lower = np.array(model.input_lower)
        self._input_upper = np.array(model.input_upper)
        self._slack_scales = np.array(form.slack_scales)
        self._report = np.zeros(_REPORT_SIZE)
        self._loaded: Problem | None = None
        self.has_failed = False

        # In the order of `Arrays` in bridge.c.
        shared = [
            self._states,
            self._inputs,
            self._multipliers,
            self._parameters,
            self._bounds,
            self._priorities,
            self._reserves,
            self._input_lower,
            self._input_upper,
            self._slack_scales,
            self._report,
        ]
        pointers = (ctypes.c_void_p * len(shared))(*(array.ctypes.data for array in shared))
        library.bridge_create.restype = ctypes.c_void_p
        library.bridge_set_slack_weights.argtypes = ctypes.c_void_p, *[ctypes.c_double] * 3
        # Condensing pays for small stages only: it fills in the matrices of large ones.
        condenses = model.nu * _BLOCK <= 2 * model.nx and model.nx <= _MOST_CONDENSED_STATES
        condensed = math.ceil(horizon / _BLOCK) if condenses else horizon
        active_set = active_set and form.suits_active_set
        address = library.bridge_create(
            horizon, condensed, model.is_convex, active_set, np.ones(horizon).ctypes, pointers
        )
        if not address:
            raise CbmpcError(f"acados could not create a solver of horizon {horizon}.")
        self._handle = ctypes.c_void_p(address)
        weakref.finalize(self, library.bridge_free, self._handle)

    @property
    def needed_hpipm(self) -> bool:
        """Whether the last QP went to HPIPM."""
        return bool(self._report[_REPORT_HPIPM])

    @property
    def near_stride(self) -> float:
        """The last step's stride over its `near` inputs."""
        return float(self._report[_REPORT_NEAR_STRIDE])

    def prepare(self, problem: Problem, guess: Plan, damping: float, curves: bool = False) -> bool:
        """Linearise the problem about a guess, and say whether that succeeded.

        `curves` adds the dynamics' curvature to a Hessian that has it only as needed.
        """
        if problem is not self._loaded:
            self._load(problem, guess)
        self._states[:] = guess.states
        self._inputs[:] = guess.inputs
        self._multipliers[:] = 0.0 if guess.multipliers is None else guess.multipliers
        self._parameters[:-1, self._form.anchor] = guess.inputs
        self._parameters[:, self._form.damping] = damping
        if expansion := self._form.expansion:
            values = self._parameters[:, self._form.expanded :]
            if not expansion.write(problem, guess, self._multipliers, curves, values):
                return False
        is_ready = self._library.bridge_prepare(self._handle) in _PREPARED
        self.has_failed |= not is_ready
        return is_ready

    def feedback(self, problem: Problem, real_time: bool, near: int = 1) -> Plan | None:
        """Solve the prepared QP from the problem's state, or return None if that fails.

        `real_time` is for a step that is applied without further iterations. Its looser tolerances
        save HPIPM's last iterations, and it fails at HPIPM's iteration limit.
        `near` is the number of inputs that `near_stride` is of.
        """
        self._states[0] = problem.state
        if status := self._library.bridge_feedback(self._handle, real_time, near):
            # To run out of iterations spoils nothing.
            self.has_failed = status != self._report[_REPORT_QP_STATUS]
            return None
        report = self._report.tolist()
        states = self._states.copy()
        inputs = self._inputs.copy()
        return Plan(
            problem.step,
            states,
            inputs,
            max_slack=report[_REPORT_SLACK],
            converged=False,
            multipliers=self._multipliers.copy(),
            settled=report[_REPORT_QP_STATUS] == _SUCCESS,
            stride=report[_REPORT_STRIDE],
        )

    def _load(self, problem: Problem, guess: Plan) -> None:
        """Write a problem into the shared arrays, except for what the last one left right."""
        form = self._form
        parameters = self._parameters
        before = self._loaded
        parameters[:, form.theta] = problem.parameters
        parameters[:, form.context] = problem.contexts
        parameters[:, form.weight] = problem.reward_weight
        if self._model.nh:
            margins = problem.input_margins
            parameters[:-1, form.input_margins] = 0.0 if margins is None else margins
        if before is None or before.margins is not problem.margins or self._far:
            if form.general.size:
                parameters[1:, form.margins] = problem.margins.take(form.general, axis=1)
            if form.bounded.size:
                shifts = self._shifts * problem.margins.take(self._bound_rows, axis=1)
                np.add(self._limits, shifts, out=self._bounds)
        if self._far:
            state = guess.states[0, form.bounded]
            lower, upper = self._bounds.swapaxes(0, 1)
            np.maximum(lower, np.minimum(state, upper) - self._far, out=lower)
            np.minimum(upper, np.maximum(state, lower) + self._far, out=upper)
        if problem.reserves is not (before and before.reserves):
            self._reserves[:] = 0.0 if problem.reserves is None else problem.reserves
            self._library.bridge_set_input_bounds(self._handle)
        if before is None or not problem.same_penalty(before):
            given = problem.priorities
            self._priorities[:] = 1.0 if given is None else given.take(form.slack_rows, axis=1)
            steepest = max(_STEEPEST / problem.c1, 32.0)
            self._library.bridge_set_slack_weights(self._handle, problem.c1, problem.c2, steepest)
        self._loaded = problem
