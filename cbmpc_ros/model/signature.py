"""A few numbers that tell whether two models are the same, and in which part they differ."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.model.kernel import Kernel
from cbmpc_ros.model.model import Model

_PROBES = 16


def signature(model: Model) -> dict[str, Any]:
    """Evaluate each part at fixed points. Unlike a hash, this outlives a CasADi upgrade.

    The points do not depend on bounds, start or prior, so each part answers for itself alone.
    """

    def points(size: int, phase: float) -> Any:
        wave = np.sin(phase + 12.9898 * np.arange(_PROBES * size) ** 1.1).reshape(_PROBES, size)
        return wave * np.geomspace(0.5, 20, _PROBES)[:, None]

    parts = {
        "dynamics": model.dynamics,
        "reward": ca.vertcat(model.stage_reward, model.terminal_reward),
        "cost": ca.vertcat(model.stage_cost, model.terminal_cost),
        "constraints": ca.vertcat(model.g, model.h, model.input_lower, model.input_upper),
        "safe input": model.safe,
    }
    sums = [ca.dot(ca.DM(np.linspace(1, 2, part.numel())), part) for part in parts.values()]
    kernel = Kernel([model.t, model.x, model.u, model.theta], [ca.densify(total) for total in sums])
    at = (
        np.arange(_PROBES)[:, None],
        points(model.nx, 1),
        points(model.nu, 2),
        points(model.theta.numel(), 3),
    )
    values = [np.nan_to_num(value).ravel().tolist() for value in kernel.batch(_PROBES, *at)]
    return {
        "names": {
            "states": model.state_names,
            "inputs": model.input_names,
            "parameters": model.parameter_names,
        },
        "time step": [model.dt],
        "episode length": [model.steps],
        "start": model.draw_start(np.random.default_rng(0)).tolist(),
        **dict(zip(parts, values, strict=True)),
    }


def changed_parts(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Name the parts in which two signatures differ."""
    if before["names"] != now["names"]:
        return ["names"]
    return [
        part
        for part in before
        if part != "names" and not np.allclose(before[part], now[part], rtol=1e-9, atol=1e-12)
    ]
