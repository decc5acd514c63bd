"""A linear task, stated wholly in YAML."""

from functools import reduce
from typing import Annotated, Any

import casadi as ca
import numpy as np
from pydantic import Field
from scipy import sparse

from cbmpc_ros import limits
from cbmpc_ros.config.schema import Gaussian
from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import as_array
from cbmpc_ros.model.task import Task
from cbmpc_ros.tasks.linear.settings import Bound, Cost, Inequality, Measurement, Reward, Square


def build(
    states: list[str],
    inputs: list[str],
    dt: float,
    steps: int | None,
    A: Gaussian,
    B: Gaussian,
    noise: Any,
    start: Any,
    bounds: dict[str, Bound],
    offset: Gaussian | None = None,
    continuous: bool = False,
    substeps: int = 2,
    start_spread: Any = 0.0,
    constraints: list[Inequality] | None = None,
    reward: Reward | None = None,
    cost: Cost | None = None,
    safe_input: Any = None,
    name: str = "linear",
    measurements: dict[str, Measurement] | None = None,
    delay: Annotated[float, Field(ge=0, le=limits.DELAY)] = 0.0,
    initial_input: Any = None,
    angles: list[str] | None = None,
    disturbances: dict[str, Gaussian] | None = None,
    end: list[Inequality] | None = None,
) -> Task:
    """State x⁺ = A·x + B·u + offset + Σ disturbance·signal or, with `continuous`, ẋ."""
    task = Task(name, states=states, inputs=inputs, dt=dt, steps=steps)
    nx = len(states)
    nu = len(inputs)
    if not (cost or reward or constraints or bounds.keys() & set(states)):
        raise InputError("The task has nothing to optimise. Add a `cost` or a `reward`.")
    _check_size({"A": (A, nx), "B": (B, nu)}, nx, 4 * substeps if continuous else 0)

    def uncertain(label: str, shape: tuple[int, ...], prior: Gaussian) -> ca.SX:
        if (prior.drift or prior.per_episode) and not _is_uncertain(prior):
            raise InputError(f"'{label}' varies within its prior, which has none. Give it a `std`.")
        if not _is_uncertain(prior) and _mean(prior) == 0:
            return ca.SX(shape[0] if shape else 1, shape[1] if len(shape) > 1 else 1)
        mean = as_array(_mean(prior), shape, f"The mean of '{label}'")
        if not _is_uncertain(prior):
            return ca.SX(ca.DM(sparse.csc_matrix(mean.reshape(shape[0] if shape else 1, -1))))
        # Stored runs have these as the deviations from the means.
        centre = mean if continuous and label in ("A", "B", "offset") else np.zeros(shape)
        spread = prior.model_dump(exclude={"mean"}, exclude_none=True)
        return ca.DM(centre) + task.parameter(label, shape, mean=mean - centre, **spread)

    def varying(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return task[value] if value in task._statement.signals else task.signal(value)

    dynamics = uncertain("A", (nx, nx), A) @ task.x + uncertain("B", (nx, nu), B) @ task.u
    if offset is not None:
        dynamics += uncertain("offset", (nx,), offset)
    for key, effect in (disturbances or {}).items():
        dynamics += uncertain(f"effect_{key}", (nx,), effect) * varying(key)
    task.set_dynamics(dynamics, noise=noise, continuous=continuous, substeps=substeps)

    def earned(kind: str, terms: dict[str, Any]) -> ca.SX | None:
        total = ca.SX(0)
        for key, value in terms.items():
            given = value if isinstance(value, dict) else {"mean": value}
            if given.keys() - {"mean", "std", "drift", "per_episode"}:
                raise InputError(f"reward.{kind}.{key} must be a number, or a `mean` and a `std`.")
            total += uncertain(f"{kind}_{key}", (), Gaussian(**given)) * task[key]
        return total if terms else None

    def squares(terms: dict[str, Square]) -> list[ca.SX]:
        return [
            varying(term.weight) * (task[key] - varying(term.target)) ** 2
            + varying(term.price) * task[key]
            for key, term in terms.items()
        ]

    if reward is not None:
        stage = earned("stage", reward.stage)
        terminal = earned("terminal", reward.terminal)
        task.set_reward(stage=stage, terminal=terminal, noise=reward.noise)
    if cost is not None:
        changes = [weight * task.change(key) ** 2 for key, weight in cost.change.items()]
        running = squares(cost.stage) + changes
        final = squares(cost.terminal)
        task.set_cost(
            stage=sum(running) if running else None, terminal=sum(final) if final else None
        )
    for key, bound in bounds.items():
        task.bound(key, varying(bound.lower), varying(bound.upper), scale=bound.scale)
        if bound.change:
            task.limit_change(key, bound.change)

    def left_side(row: Inequality) -> ca.SX:
        return sum(varying(coefficient) * task[key] for key, coefficient in row.terms.items())

    for index, row in enumerate(constraints or []):
        label = f"constraints[{index}]"
        task.constrain(
            left_side(row), varying(row.upper), scale=row.scale, name=label, terminal=row.terminal
        )
    if end:
        task.end_when(reduce(ca.logic_and, (left_side(row) <= varying(row.upper) for row in end)))
    task.set_start(start, spread=start_spread)
    if safe_input is not None:
        task.set_safe_input(safe_input)
    if measurements is not None:
        task.set_measurements(
            {key: _measured(task, key, row) for key, row in measurements.items()},
            noise=[row.noise for row in measurements.values()],
        )
    task.set_delay(delay, initial=initial_input)
    task.set_angles(angles or [])
    return task


def _mean(prior: Gaussian) -> Any:
    mean = 0.0 if prior.mean is None else prior.mean
    return mean.tolist() if isinstance(mean, np.ndarray) else mean


def _is_uncertain(prior: Gaussian) -> bool:
    return prior.std is not None or prior.covariance is not None


def _check_size(matrices: dict[str, tuple[Gaussian, int]], rows: int, stages: int) -> None:
    """Refuse from the shapes alone, since one number may stand for a matrix of any size."""
    unknown = terms = 0
    for label, (prior, columns) in matrices.items():
        unknown += rows * columns * _is_uncertain(prior)
        if unknown > limits.PARAMETERS:
            raise InputError(f"With '{label}' the task has over {limits.PARAMETERS} parameters.")
        if _is_uncertain(prior) or not isinstance(_mean(prior), list):
            terms += rows * columns * (_is_uncertain(prior) or _mean(prior) != 0)
        else:
            terms += int(
                np.count_nonzero(as_array(prior.mean, (rows, columns), f"The mean of '{label}'"))
            )
    # Integrating lets each state depend on every other one, and on every parameter.
    if terms * max(stages * (rows if terms > 10 * rows else 1), 1) > limits.TERMS:
        raise InputError(
            f"'A' and 'B' have {terms:,} entries that are uncertain or not zero, which is too many"
            + (
                " to integrate. Give the step itself, without `continuous`."
                if stages
                else ". Use a coarser model."
            )
        )


def _measured(task: Task, name: str, row: Measurement) -> ca.SX:
    """Without `terms`, a measurement is the state of its own name."""
    terms = row.terms or {name: 1.0}
    for key in sorted(terms.keys() - set(task.states)):
        mend = nearest(key, task.states) + ("" if row.terms else " Or give its `terms`.")
        raise InputError(f"measurements.{name}: '{key}' is no state. {mend}")
    return sum(coefficient * task[key] for key, coefficient in terms.items())
