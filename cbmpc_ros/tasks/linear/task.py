"""A linear task, stated wholly in YAML."""

from typing import Annotated, Any

import casadi as ca
import numpy as np
from pydantic import Field

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model import limits
from cbmpc_ros.model.arrays import as_array
from cbmpc_ros.model.config import Gaussian
from cbmpc_ros.model.section import Section
from cbmpc_ros.model.task import Task


class Bound(Section):
    lower: float | None = None
    upper: float | None = None
    scale: float | None = None


class Inequality(Section):
    """Σ coefficient·name ≤ upper."""

    terms: dict[str, float] = Field(min_length=1)
    upper: float
    scale: float = 1.0


class Square(Section):
    """weight·(name − target)²."""

    weight: float = Field(ge=0)
    target: float = 0.0


class Reward(Section):
    """Measured: Σ coefficient·name, where a coefficient may be uncertain."""

    stage: dict[str, Any] = Field({})
    terminal: dict[str, Any] = Field({})
    noise: float = 0.0


class Cost(Section):
    stage: dict[str, Square] = Field({})
    terminal: dict[str, Square] = Field({})


class Measurement(Section):
    """Σ coefficient·state, plus noise of this standard deviation."""

    terms: dict[str, float] | None = Field(None, min_length=1)
    noise: float = Field(gt=0)


def build(
    states: list[str],
    inputs: list[str],
    dt: float,
    steps: int,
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
) -> Task:
    """State x⁺ = A·x + B·u + offset or, with `continuous`, the same for ẋ."""
    task = Task(name, states=states, inputs=inputs, dt=dt, steps=steps)
    nx, nu = len(states), len(inputs)

    def uncertain(label: str, shape: tuple[int, ...], prior: Gaussian) -> ca.SX:
        mean = as_array(0.0 if prior.mean is None else prior.mean, shape, f"The mean of '{label}'")
        spread = {"std": prior.std, "covariance": prior.covariance}
        if prior.std is None and prior.covariance is None:
            return ca.SX(ca.sparsify(ca.DM(mean)))
        # A continuous model is expanded about parameters of zero, so they are the deviations.
        centre = mean if continuous and label in ("A", "B", "offset") else np.zeros(shape)
        return ca.DM(centre) + task.parameter(label, shape, mean=mean - centre, **spread)

    dynamics = uncertain("A", (nx, nx), A) @ task.x + uncertain("B", (nx, nu), B) @ task.u
    if offset is not None:
        dynamics += uncertain("offset", (nx,), offset)
    task.set_dynamics(dynamics, noise=noise, continuous=continuous, substeps=substeps)

    def earned(kind: str, terms: dict[str, Any]) -> ca.SX | None:
        total = ca.SX(0)
        for key, value in terms.items():
            given = value if isinstance(value, dict) else {"mean": value}
            if given.keys() - {"mean", "std"}:
                raise InputError(f"reward.{kind}.{key} must be a number, or a `mean` and a `std`.")
            total += uncertain(f"{kind}_{key}", (), Gaussian(**given)) * task[key]
        return total if terms else None

    def squares(terms: dict[str, Square]) -> ca.SX | None:
        parts = [term.weight * (task[key] - term.target) ** 2 for key, term in terms.items()]
        return sum(parts) if parts else None

    if reward is not None:
        stage, terminal = earned("stage", reward.stage), earned("terminal", reward.terminal)
        task.set_reward(stage=stage, terminal=terminal, noise=reward.noise)
    if cost is not None:
        task.set_cost(stage=squares(cost.stage), terminal=squares(cost.terminal))
    for key, bound in bounds.items():
        task.bound(key, bound.lower, bound.upper, scale=bound.scale)
    for index, row in enumerate(constraints or []):
        total = sum(coefficient * task[key] for key, coefficient in row.terms.items())
        task.constrain(total, row.upper, scale=row.scale, name=f"constraints[{index}]")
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


def _measured(task: Task, name: str, row: Measurement) -> ca.SX:
    """Without `terms`, a measurement is the state of its own name."""
    terms = row.terms or {name: 1.0}
    for key in sorted(terms.keys() - set(task.states)):
        mend = nearest(key, task.states) + ("" if row.terms else " Or give its `terms`.")
        raise InputError(f"measurements.{name}: '{key}' is no state. {mend}")
    return sum(coefficient * task[key] for key, coefficient in terms.items())
