"""The drone search's part of a run's report."""

from typing import Any

import numpy as np

from cbmpc_ros.scene.plots import BLUE, ORANGE, RED, History
from cbmpc_ros.tasks.drone.bumps import Bumps


def plot(figure: Any, run: History, sites: Bumps, wind: Bumps) -> str:
    figure.set_figheight(4.6)
    widths = {"width_ratios": [1.75, 1.2, 0.9]}
    from_above, side, profile = figure.subplots(1, 3, gridspec_kw=widths)
    _reward(figure, from_above, run, sites)
    _flights(figure, from_above, side, run)
    _wind(profile, run, wind)
    text = (
        "Later flights are darker, unsafe ones are red, and a dot ends each. The black frame is "
        "the flight box, and crosses are sites. The shading is the learnt reward at its best "
        "altitude. The wind has its 95% band"
    )
    return text + ("." if run.truth is None else ", and its truth dashed.")


def _reward(figure: Any, axes: Any, run: History, sites: Bumps) -> None:
    model = run.model
    lower = model.state_lower[:3]
    upper = model.state_upper[:3]
    xs, ys, zs = (np.linspace(a, b, n) for a, b, n in zip(lower, upper, (60, 60, 13), strict=True))
    states = np.zeros((xs.size * ys.size * zs.size, model.nx))
    states[:, :3] = np.stack(np.meshgrid(xs, ys, zs), axis=-1).reshape(-1, 3)
    rewards = np.array([model.final_reward(state, run.posterior.mean) for state in states])
    best = rewards.reshape(ys.size, xs.size, -1).max(axis=2)
    shading = axes.contourf(xs, ys, best, 12, cmap="Blues", alpha=0.6)
    figure.colorbar(shading, ax=axes, label="learnt reward", shrink=0.8)
    axes.plot(*np.array(sites.centres)[:, :2].T, "k+")
    axes.grid(False)


def _flights(figure: Any, from_above: Any, side: Any, run: History) -> None:
    # Imported here, or every node would pay for Matplotlib when it builds the task.
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LinearSegmentedColormap, Normalize

    lower = run.model.state_lower
    upper = run.model.state_upper
    greens = LinearSegmentedColormap.from_list("order", ["#b5d334", "#1f9e5a", "#06301c"])
    order = ScalarMappable(Normalize(1, max(2, len(run.episodes))), greens)
    for axes, up in ((from_above, 1), (side, 2)):
        for flight in run.spaced():
            colour = RED if flight.unsafe else order.to_rgba(np.array(flight.episode + 1))
            axes.plot(*flight.states[:, [0, up]].T, ".-", color=colour, lw=1.1, markevery=[-1])
        xs = [lower[0], upper[0], upper[0], lower[0], lower[0]]
        ys = np.repeat([lower[up], upper[up], lower[up]], 2)[:5]
        axes.plot(xs, ys, color="black", linewidth=1.0)
        axes.use_sticky_edges = False
    figure.colorbar(order, ax=side, label="episode", format="%d", shrink=0.8)
    from_above.set(title="Flights from above", xlabel="x, m", ylabel="y, m", aspect="equal")
    side.set(title="From the south", xlabel="x, m", ylabel="altitude, m")


def _wind(axes: Any, run: History, wind: Bumps) -> None:
    model = run.model
    posterior = run.posterior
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
    axes.legend(loc="upper right", handlelength=1.0, fontsize="small")
