"""A few numbers that tell whether two models are the same, and in which part they differ."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model

_PROBES = 24


def signature(model: Model, region: Any = None) -> dict[str, Any]:
    """Evaluate each part at fixed points. Unlike a hash, this outlives a CasADi upgrade.

    The points of the first kind are the same for every model. Those of the second fill a `region`
    of (t, x, u): by default the task's own, where a narrow feature of it would lie.
    """
    start = model.draw_start(np.random.default_rng(0))
    if region is None:
        reach = np.abs(start) + 1
        lower = np.where(np.isfinite(model.state_lower), model.state_lower, start - reach)
        upper = np.where(np.isfinite(model.state_upper), model.state_upper, start + reach)
        region = [np.r_[0, lower, model.input_lower], np.r_[model.steps, upper, model.input_upper]]
    first, last = np.array(region)
    general = (2 * _spread(first.size) - 1) * np.geomspace(0.3, 300, _PROBES)[:, None]
    # Half are positive, for square roots and logarithms.
    general[::2] = np.abs(general[::2])
    general[:, 0] = np.arange(_PROBES)
    points = np.vstack([general, first + _spread(first.size) * (last - first)])
    points[:, 0] = points[:, 0].round()

    parts = {
        "dynamics": model.dynamics,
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
    theta, signals = (
        np.tile(0.5 + _spread(size), (2, 1)) for size in (model.theta.numel(), len(model.signals))
    )
    results = model.kernel(*map(ca.densify, parts.values())).batch(
        len(points),
        np.column_stack([points[:, 0], np.ones(len(points)), signals]),
        *np.hsplit(points[:, 1:], [model.nx]),
        theta,
    )
    sums = [np.where(np.abs(r) < 1e100, r, 0.0) @ np.linspace(1, 2, r.shape[1]) for r in results]
    return {
        "names": {
            "states": model.state_names,
            "inputs": model.input_names,
            "parameters": model.parameter_names,
            **({"measurements": model.reading_names} if model.indirect else {}),
            **({"signals": list(model.signals)} if model.signals else {}),
        },
        "time step": [model.dt],
        "episode length": [model.steps],
        "start": start.tolist(),
        **{name: values[:_PROBES].tolist() for name, values in zip(parts, sums, strict=True)},
        "region": [first.tolist(), last.tolist()],
        "in region": {
            name: values[_PROBES:].tolist() for name, values in zip(parts, sums, strict=True)
        },
    }


def changed_parts(before: Mapping[str, Any], model: Model) -> list[str]:
    """Name the parts in which a model differs from an earlier signature."""
    names = model.state_names, model.input_names, model.parameter_names
    keys = "states", "inputs", "parameters", "signals"
    if tuple(before["names"].get(key, []) for key in keys) != (*names, list(model.signals)):
        return ["names"]
    changed = _differences(before, signature(model, before["region"]))
    if "dynamics" in changed and (earlier := first_order(model)):
        return _differences(before, signature(earlier, before["region"]))
    return changed


def first_order(model: Model) -> Model | None:
    """Return a continuous model as release 0.1 had it, and so as its stored files describe it.

    That release expanded the step to first order about parameters of zero.
    """
    if model.rate is None or model.is_linear:
        return None
    both = ca.horzcat(model.dynamics, ca.jacobian(model.dynamics, model.theta))
    at_zero = ca.substitute(both, model.theta, 0 * model.theta)
    earlier = model.uncompiled()
    earlier.dynamics = at_zero[:, 0] + at_zero[:, 1:] @ model.theta
    return earlier


def _differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    def numbers(of: Mapping[str, Any], part: str) -> list[float]:
        return of[part] + of["in region"].get(part, [])

    parts = [part for part in {**now, **before} if part not in ("names", "region", "in region")]
    return [
        p
        for p in parts
        if (p in now) != (p in before)
        or not np.allclose(numbers(before, p), numbers(now, p), rtol=1e-9, atol=1e-12)
    ]


def _spread(size: int) -> Array:
    """Return well-spread points of the unit cube, from the square roots of non-squares."""
    index = np.arange(1.0, size + 1)
    roots = np.sqrt(index + np.floor(0.5 + np.sqrt(index)))
    return np.modf(np.outer(np.arange(1, _PROBES + 1), roots))[0]
