"""Chooses the solver for a task, and builds it."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from cbmpc_ros.config.schema import Config
from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.methods import METHODS, Method
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.convexity import ValueCurvature
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.scales import find_scales
from cbmpc_ros.mpc.problem import Backend, Plan, Problem
from cbmpc_ros.mpc.safety_filter import FilterBackend, filtering
from cbmpc_ros.mpc.scaled import ScaledBackend
from cbmpc_ros.mpc.tail.backend import TailBackend


def backend_name(model: Model, config: Config) -> str:
    """Return the back end that a config asks for, with `auto` decided."""
    if config.solver == "sparse" and not model.is_convex:
        raise InputError(
            "'solver' is `sparse`, which needs linear dynamics, linear constraints and a linear "
            "or concave quadratic reward. Set it to `auto` or `acados`."
        )
    return "sparse" if config.solver != "acados" and model.is_convex else "acados"


def has_tail(model: Model, config: Config, method: Method) -> bool:
    """Say whether a method's plans go on past the config's horizon, to end somewhere safe."""
    is_short = config.horizon is not None and config.horizon < model.last_step
    return method.guards and config.caution.safe_end and is_short and model.ng > 0


def make_backend(model: Model, config: Config, method: Method | None = None) -> Backend:
    """Return that back end, working in units in which the task's numbers are near 1.

    It is for the config's method, unless another is given.
    """
    # Imported here so that a run pays only for the one it uses.
    make: Callable[[Model], Backend]
    if backend_name(model, config) == "sparse":
        from cbmpc_ros.mpc.sparse.backend import SparseBackend as make
    else:
        from cbmpc_ros.mpc.acados.backend import AcadosBackend

        make = partial(AcadosBackend, options=config.acados)
    if has_tail(model, config, method or METHODS[config.method]):
        make = partial(TailBackend, make=make)
    scales = find_scales(model)
    return make(model) if scales.are_one else ScaledBackend(model, scales, make)


def filters(model: Model, config: Config) -> bool:
    """Say whether a run is known beforehand to filter proposals."""
    return not model.has_objective or bool(config.robot.proposal)


class Backends:
    """Gives each problem to the back end that suits it, which is built when it is first needed.

    A problem with a proposal has another objective. And a task is convex only for the signals that
    were stated: others may make a cost's weight negative.

    Args:
        model: The one that plans are made on.
        config: The setup's.
        method: That of the plans.
    """

    def __init__(self, model: Model, config: Config, method: Method) -> None:
        self._model = model
        self._config = config
        self._method = method
        self._curvatures: list[tuple[ValueCurvature, slice]] = []
        if filters(model, config):
            self._latest: Backend = self._filter
            return
        self._latest = self._own
        if model.signals and model.is_convex:
            parts = (model.stage_value, slice(None, -1)), (model.terminal_value, slice(1, None))
            curvatures = [(ValueCurvature(model, value), rows) for value, rows in parts]
            self._curvatures = [pair for pair in curvatures if pair[0].varies]
        # A running graph cannot wait for a compiler.
        if self._curvatures and any(signal.topic for signal in model.signals.values()):
            self._general.reset()

    def search(self, problem: Problem, hint: Array | None = None) -> Plan | None:
        return self._for(problem).search(problem, hint)

    def hint(self) -> Array:
        return self._latest.hint()

    def prepare(self, problem: Problem, guess: Plan) -> None:
        self._for(problem).prepare(problem, guess)

    def improve(self, problem: Problem, guess: Plan, converge: bool = False) -> Plan | None:
        return self._for(problem).improve(problem, guess, converge)

    def costates(self, plan: Plan) -> Array:
        return self._latest.costates(plan)

    def reset(self) -> None:
        self._latest.reset()

    def _for(self, problem: Problem) -> Backend:
        last = self._latest
        if problem.proposal is not None:
            self._latest = self._filter
        else:
            self._latest = self._own if self._is_as_stated(problem) else self._general
        if self._latest is not last:
            # Its warm start is of some earlier step.
            self._latest.reset()
        return self._latest

    def _is_as_stated(self, problem: Problem) -> bool:
        for curvature, rows in self._curvatures:
            contexts = problem.contexts[rows]
            if problem.tail_contexts is not None:
                contexts = np.vstack([contexts, problem.tail_contexts])
            if not curvature.is_concave(contexts):
                return False
        return True

    @cached_property
    def _own(self) -> Backend:
        return make_backend(self._model, self._config, self._method)

    @cached_property
    def _filter(self) -> Backend:
        inner = make_backend(filtering(self._model), self._config, self._method)
        return FilterBackend(self._model, inner)

    @cached_property
    def _general(self) -> Backend:
        model = self._model.uncompiled()
        vars(model)["is_convex"] = False
        return make_backend(model, self._config.model_copy(update={"solver": "auto"}), self._method)
