"""Each task's own picture of a run."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from cbmpc_ros.analysis.report.page import BLUE, GREY, ORANGE, RED, Part, panels, png
from cbmpc_ros.episodes.episode import Episode
from cbmpc_ros.episodes.learner import Learner
from cbmpc_ros.episodes.setup import Setup

_MOST_PATHS = 100
_MOST_SIGNALS = 12


def task_view(setup: Setup, episodes: list[Episode]) -> list[Part]:
    views = {"drone": _drone, "thermal": _thermal}
    return [views.get(setup.model.view.get("kind", ""), _signals)(setup, episodes)]


def _spaced(episodes: list[Episode]) -> list[Episode]:
    return [
        episodes[i] for i in np.unique(np.linspace(0, len(episodes) - 1, _MOST_PATHS).astype(int))
    ]


def _drone(setup: Setup, episodes: list[Episode]) -> Part:
    model, learner = setup.model, Learner(setup)
    for episode in episodes:
        learner.learn(episode.trace)
    belief = learner.posterior.as_prior()
    figure, (top, wind) = panels(1, 2, height=4.8)
    top.get_gridspec().set_width_ratios([1.7, 1])

    lower, upper = model.state_lower[:3], model.state_upper[:3]
    xs, ys, zs = (np.linspace(a, b, n) for a, b, n in zip(lower, upper, (60, 60, 13), strict=True))
    states = np.zeros((xs.size * ys.size * zs.size, model.nx))
    states[:, :3] = np.stack(np.meshgrid(xs, ys, zs), axis=-1).reshape(-1, 3)
    rewards = np.array([model.final_reward(state, belief.mean) for state in states])
    field = top.contourf(
        xs, ys, rewards.reshape(ys.size, xs.size, -1).max(axis=2), 12, cmap="Blues"
    )
    figure.colorbar(field, ax=top)
    order = ScalarMappable(Normalize(1, max(2, len(episodes))), colormaps["autumn_r"])
    for episode in _spaced(episodes):
        path = episode.trace.states
        top.plot(
            path[:, 0], path[:, 1], color=order.to_rgba(np.array(episode.index + 1)), linewidth=1.1
        )
    figure.colorbar(order, ax=top, label="episode", format="%d")
    top.plot(*np.array(model.view["sites"])[:, :2].T, "k+")
    top.set(title="Flights over the learnt reward", xlabel="x, m", ylabel="y, m", aspect="equal")
    top.grid(False)

    altitudes, heights = np.linspace(lower[2], upper[2], 80), np.array(model.view["wind_heights"])
    features = np.exp(-((altitudes[:, None] - heights) ** 2) / (2 * model.view["wind_width"] ** 2))
    rows = np.arange(belief.mean.size)[model.slices["wind"]].reshape(2, -1)
    for indices, label, colour in zip(rows, ("along x", "along y"), (BLUE, ORANGE), strict=True):
        mean = features @ belief.mean[indices]
        half = 1.96 * np.sqrt(np.einsum("ai,ij,aj->a", features, belief.block(indices), features))
        wind.fill_betweenx(
            altitudes, mean - half, mean + half, color=colour, alpha=0.2, linewidth=0
        )
        wind.plot(mean, altitudes, color=colour, label=label)
        if setup.known_truth is not None:
            wind.plot(features @ setup.known_truth[indices], altitudes, "k--", linewidth=0.8)
    wind.set(title="Learnt wind", xlabel="acceleration, m/s²", ylabel="altitude, m")
    wind.legend()
    text = "The reward is at its best altitude, and crosses are sites. The wind has its 95% band"
    text += "." if setup.known_truth is None else ", and its truth dashed."
    return Part("Flights and wind", [text], png(figure))


def _thermal(setup: Setup, episodes: list[Episode]) -> Part:
    size, limit = setup.model.view["size"], setup.model.state_upper[0]
    figure, grid = panels(2, 3, height=3.1)
    ends = episodes[0], episodes[-1]
    temperatures = np.array([np.nanmax(e.trace.states, axis=0) for e in ends])
    efforts = np.array(
        [np.nansum(e.trace.inputs, axis=0) / max(1, len(e.trace.table)) for e in ends]
    )
    for row, episode in enumerate(ends):
        course, hot, cool = grid[3 * row : 3 * row + 3]
        course.plot(episode.trace.states[:, :256], color=BLUE, linewidth=0.5, alpha=0.3)
        course.axhline(limit, color=RED)
        course.set(title=f"Episode {episode.index + 1}: temperatures", xlabel="step")
        for axes, values, top, title, colours in (
            (hot, temperatures, max(limit, temperatures.max()), "Highest temperature", "YlOrRd"),
            (cool, efforts, efforts.max(), "Mean cooling", "Blues"),
        ):
            image = axes.imshow(
                values[row].reshape(size, size), cmap=colours, vmin=values.min(), vmax=top
            )
            figure.colorbar(image, ax=axes)
            axes.set(title=title, xticks=[], yticks=[])
    return Part(
        "The grid", ["The first and the last episode. The red line is the limit."], png(figure)
    )


def _signals(setup: Setup, episodes: list[Episode]) -> Part:
    model = setup.model
    signals = [
        ("states", i, name, model.state_lower[i], model.state_upper[i])
        for i, name in enumerate(model.state_names[:8])
    ]
    signals += [
        ("inputs", i, name, model.input_lower[i], model.input_upper[i])
        for i, name in enumerate(model.input_names)
    ]
    signals = signals[:_MOST_SIGNALS]
    columns = min(3, len(signals))
    figure, grid = panels(math.ceil(len(signals) / columns), columns, height=2.5)
    for axes, (kind, index, name, *bounds) in zip(grid, signals, strict=False):
        for episode in _spaced(episodes):
            last = episode is episodes[-1]
            axes.plot(
                getattr(episode.trace, kind)[:, index],
                color=BLUE if last else GREY,
                linewidth=2 if last else 0.5,
            )
        for bound in filter(math.isfinite, bounds):
            axes.axhline(bound, color=RED, linewidth=0.8)
        axes.set(title=name[:40], xlabel="step")
    for axes in grid[len(signals) :]:
        axes.set_axis_off()
    return Part("States and inputs", ["The last episode is blue, and bounds are red."], png(figure))
