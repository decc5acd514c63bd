"""The drone search's part of a run's report."""

from typing import Any

import numpy as np

from cbmpc_ros.model.plots import BLUE, ORANGE, History
from cbmpc_ros.tasks.drone.bumps import Bumps


def plot(figure: Any, run: History, sites: Bumps, wind: Bumps) -> str:
    figure.set_figheight(4.8)
    from_above, profile = figure.subplots(1, 2, gridspec_kw={"width_ratios": [1.7, 1]})
    _flights(figure, from_above, run, sites)
    _wind(profile, run, wind)
    text = "The reward is at its best altitude, and crosses are sites. The wind has its 95% band"
    return text + ("." if run.truth is None else ", and its truth dashed.")


def _flights(figure: Any, axes: Any, run: History, sites: Bumps) -> None:
    # Imported here, or every node would pay for Matplotlib when it builds the task.
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    model = run.model
    lower, upper = model.state_lower[:3], model.state_upper[:3]
    xs, ys, zs = (np.linspace(a, b, n) for a, b, n in zip(lower, upper, (60, 60, 13), strict=True))
    states = np.zeros((xs.size * ys.size * zs.size, model.nx))
    states[:, :3] = np.stack(np.meshgrid(xs, ys, zs), axis=-1).reshape(-1, 3)
    rewards = np.array([model.final_reward(state, run.posterior.mean) for state in states])
    best = rewards.reshape(ys.size, xs.size, -1).max(axis=2)
    figure.colorbar(axes.contourf(xs, ys, best, 12, cmap="Blues"), ax=axes)
    order = ScalarMappable(Normalize(1, max(2, len(run.episodes))), "autumn_r")
    for flight in run.spaced():
        colour = order.to_rgba(np.array(flight.episode + 1))
        axes.plot(flight.states[:, 0], flight.states[:, 1], color=colour, linewidth=1.1)
    figure.colorbar(order, ax=axes, label="episode", format="%d")
    axes.plot(*np.array(sites.centres)[:, :2].T, "k+")
    axes.set(title="Flights over the learnt reward", xlabel="x, m", ylabel="y, m", aspect="equal")
    axes.grid(False)


def _wind(axes: Any, run: History, wind: Bumps) -> None:
    model, posterior = run.model, run.posterior
    altitudes = np.linspace(model.state_lower[2], model.state_upper[2], 80)
    features = wind.at(altitudes)
    rows = np.arange(posterior.mean.size)[model.slices["wind"]].reshape(2, -1)
    for indices, label, colour in zip(rows, ("along x", "along y"), (BLUE, ORANGE), strict=True):
        mean = features @ posterior.mean[indices]
        variance = np.einsum("ai,ij,aj->a", features, posterior.block(indices), features)
        half = 1.96 * np.sqrt(variance)
        axes.fill_betweenx(altitudes, mean - half, mean + half, color=colour, alpha=0.2, lw=0)
        axes.plot(mean, altitudes, color=colour, label=label)
        if run.truth is not None:
            axes.plot(features @ run.truth[indices], altitudes, "k--", linewidth=0.8)
    axes.set(title="Learnt wind", xlabel="acceleration, m/s²", ylabel="altitude, m")
    axes.legend()
