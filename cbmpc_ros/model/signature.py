"""A few numbers that tell whether two models are the same, and in which part they differ."""

from collections.abc import Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.calls import with_calls_replaced
from cbmpc_ros.model.expressions import discretise
from cbmpc_ros.model.model import Model

# The number of points of each kind at which a part is evaluated.
_PROBES = 24
# A point is a row (t, x, u).
_TIME = 0
_STATES_AND_INPUTS = slice(1, None)


def signature(model: Model, region: Any = None) -> dict[str, Any]:
    """Evaluate each part at fixed points. Unlike a hash, this outlives a CasADi upgrade.

    The points of the first kind are the same for every model. Those of the second fill a region,
    where a narrow feature of the task would lie.

    Args:
        model: The model.
        region: The lowest and the highest corner of a box of (t, x, u). By default the task's own.

    Returns:
        Plain values, as stored runs and priors hold them.
    """
    start = model.draw_start(np.random.default_rng(0))
    if region is None:
        region = _own_region(model, start)
    lowest, highest = np.array(region)
    parts = _parts(model)
    sums = _weighted_sums(model, parts, _points(lowest, highest))

    names = {
        "states": model.state_names,
        "inputs": model.input_names,
        "parameters": model.parameter_names,
    }
    if model.indirect:
        names["measurements"] = model.reading_names
    if model.signals:
        names["signals"] = list(model.signals)
    return {
        "names": names,
        "time step": [model.dt],
        "episode length": [model.steps],
        "start": start.tolist(),
        **{name: values[:_PROBES].tolist() for name, values in sums.items()},
        "region": [lowest.tolist(), highest.tolist()],
        "in region": {name: values[_PROBES:].tolist() for name, values in sums.items()},
    }


def changed_parts(before: Mapping[str, Any], model: Model) -> list[str]:
    """Name the parts in which a model differs from an earlier signature."""
    names = {
        "states": model.state_names,
        "inputs": model.input_names,
        "parameters": model.parameter_names,
        "signals": list(model.signals),
    }
    if any(before["names"].get(kind, []) != now for kind, now in names.items()):
        return ["names"]
    changed = _differences(before, signature(model, before["region"]))
    for other in _otherwise_integrated(model) if "dynamics" in changed else ():
        if "dynamics" not in (parts := _differences(before, signature(other, before["region"]))):
            return parts
    return changed


def _otherwise_integrated(model: Model) -> Iterator[Model]:
    """Yield the model as another release, or another prior, would have had it integrated."""
    if model.rate is None:
        return
    other = model.uncompiled()
    other.integrator = "explicit" if model.integrator == "implicit" else "implicit"
    stepped = discretise(model.rate, model.x, model.dt, model.substeps)
    other.dynamics = ca.vertcat(stepped[: model.nx_task], model.dynamics[model.nx_task :, 0])
    yield other
    if earlier := first_order(other if other.integrator == "explicit" else model):
        yield earlier


def first_order(model: Model) -> Model | None:
    """Return a continuous model as release 0.1 had it, and so as its stored files describe it.

    That release expanded the step to first order about parameters of zero.
    """
    if model.rate is None or model.is_linear:
        return None
    dynamics = _without_searches(model, model.dynamics)
    both = ca.horzcat(dynamics, ca.jacobian(dynamics, model.theta))
    at_zero = ca.substitute(both, model.theta, 0 * model.theta)
    value = at_zero[:, 0]
    slopes = at_zero[:, 1:]
    earlier = model.uncompiled()
    earlier.dynamics = value + slopes @ model.theta
    return earlier


def _own_region(model: Model, start: Array) -> list[Array]:
    """Return the corners of the task's bounds, with an open side put near the start."""
    reach = np.abs(start) + 1
    lower = np.where(np.isfinite(model.state_lower), model.state_lower, start - reach)
    upper = np.where(np.isfinite(model.state_upper), model.state_upper, start + reach)
    return [np.r_[0, lower, model.input_lower], np.r_[model.steps, upper, model.input_upper]]


def _points(lowest: Array, highest: Array) -> Array:
    """Return the points that all models share, and then those between two corners."""
    unit = _spread(lowest.size)
    general = (2 * unit - 1) * np.geomspace(0.3, 300, _PROBES)[:, None]
    # Half are positive, for square roots and logarithms.
    general[::2] = np.abs(general[::2])
    general[:, _TIME] = np.arange(_PROBES)
    points = np.vstack([general, lowest + unit * (highest - lowest)])
    points[:, _TIME] = points[:, _TIME].round()
    return points


def _parts(model: Model) -> dict[str, ca.SX]:
    """Return a column of expressions for each part that a message can name."""
    parts = {
        # Where steps adapt, their results depend on tolerances that are no part of the task.
        "dynamics": model.rate if model.integrator == "implicit" else model.dynamics,
        "reward": ca.vertcat(model.stage_reward, model.terminal_reward),
        "cost": ca.vertcat(model.stage_cost, model.terminal_cost),
        "constraints": ca.vertcat(model.g, model.h, model.input_lower, model.input_upper),
        "safe input": model.safe,
    }
    # Only where stated, so that any other model keeps the signature that it was stored with.
    if model.sensors:
        parts["measurements"] = ca.vertcat(model.reading, model.sensors.noise)
    if model.angles.size:
        parts["angles"] = ca.SX(ca.DM(model.angles + 1.0))
    if model.ranges.stated:
        bounds = np.r_[model.ranges.lower, model.ranges.upper]
        parts["parameter bounds"] = ca.SX(ca.DM(np.arcsinh(np.clip(bounds, -1e99, 1e99))))
    if model.ends.any():
        parts["terminal constraints"] = ca.SX(ca.DM(np.flatnonzero(model.ends) + 1.0))
    if model.endless:
        parts["endlessness"] = ca.SX(1)
    if model.end is not None:
        # The sides of a comparison show a moved goal, which its outcome at a few points may not.
        parts["end's condition"] = ca.vertcat(model.end, *_sides(model.end))
    if (variation := model.variation).varying.any():
        parts["variation"] = ca.SX(ca.DM(np.r_[np.sqrt(variation.rates), variation.redrawn]))
    return {name: _without_searches(model, part) for name, part in parts.items()}


def _without_searches(model: Model, part: ca.SX) -> ca.SX:
    """Have `solve` take a fixed number of Newton steps, as it did for the first stored files."""
    plain = {name: own for root in model.roots for name, own in root.plain.items()}
    return with_calls_replaced(part, plain)


def _sides(condition: ca.SX) -> list[ca.SX]:
    sides = [condition.dep(index) for index in range(condition.n_dep())]
    if any(map(condition.is_op, (ca.OP_AND, ca.OP_OR, ca.OP_NOT))):
        return [own for side in sides for own in _sides(side)]
    return sides


def _weighted_sums(model: Model, parts: dict[str, ca.SX], points: Array) -> dict[str, Array]:
    """Return one number for each part at each point."""
    # Both kinds of point get the same parameters and signals.
    theta = np.tile(0.5 + _spread(model.theta.numel()), (2, 1))
    signals = np.tile(0.5 + _spread(len(model.signals)), (2, 1))
    # Each point counts as a last one, so that terminal constraints show.
    contexts = np.column_stack([points[:, _TIME], np.ones(len(points)), signals])
    states, inputs = np.hsplit(points[:, _STATES_AND_INPUTS], [model.nx])
    kernel = model.kernel(*map(ca.densify, parts.values()))
    results = kernel.batch(len(points), contexts, states, inputs, theta)
    sums = {}
    for name, result in zip(parts, results, strict=True):
        finite = np.where(np.abs(result) < 1e100, result, 0.0)
        # The weights differ, so that two rows cannot swap places unseen.
        sums[name] = finite @ np.linspace(1, 2, result.shape[1])
    return sums


def _differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    def numbers(of: Mapping[str, Any], part: str) -> list[float]:
        return of[part] + of["in region"].get(part, [])

    def differs(part: str) -> bool:
        if part not in now or part not in before:
            return True
        return not np.allclose(numbers(before, part), numbers(now, part), rtol=1e-9, atol=1e-12)

    parts = [part for part in {**now, **before} if part not in ("names", "region", "in region")]
    return [part for part in parts if differs(part)]


def _spread(size: int) -> Array:
    """Return well-spread points of the unit cube, from the square roots of non-squares."""
    index = np.arange(1.0, size + 1)
    roots = np.sqrt(index + np.floor(0.5 + np.sqrt(index)))
    return np.modf(np.outer(np.arange(1, _PROBES + 1), roots))[0]
