"""The picture of the worst episode."""

import textwrap
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.analysis.report.page import blank_figure, png, style
from cbmpc_ros.analysis.risk.systems import Approach
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import pattern
from cbmpc_ros.model.model import Model

_COLUMNS = 3
_MOST_DOTS = 200
_LINE = "#1f5fa8"
_LIMIT = "#c62828"
_OTHERS = "#b8bfc7"
# An episode that runs away is shown until it is so many scales out, or its crossing would be lost.
_FURTHEST = 3.0


def plot_episode(model: Model, worst: Approach, title: str) -> bytes:
    """Draw the distance to each limit, and the states and inputs nearest to the fault, as a PNG."""
    assert worst.trace and worst.inside is not None
    inside = worst.inside
    beyond = np.flatnonzero((inside < -_FURTHEST).any(axis=1))
    count = max(beyond[0] + 1, 2) if beyond.size else len(worst.trace.states)
    states = worst.trace.states[:count]
    inputs = worst.trace.inputs[: count - 1]
    seconds: Array = model.dt * np.arange(len(states), dtype=np.float64)
    shown_states, shown_inputs = _nearest(model, worst.row)
    with style():
        rows = 2 + bool(model.ng)
        figure = blank_figure(0.6 + 2.4 * rows)
        figure.suptitle(textwrap.fill(title, 100))
        grid = figure.add_gridspec(rows, 1)
        if model.ng:
            _margins(figure.add_subplot(grid[0]), model, seconds, inside[:count], worst.row)
        cells = grid[-2].subgridspec(1, len(shown_states))
        for cell, index in enumerate(shown_states):
            axes = figure.add_subplot(cells[cell], ylabel=model.state_names[index])
            axes.plot(seconds, states[:, index], color=_LINE)
            _bounds(axes, model.state_lower[index], model.state_upper[index])
        cells = grid[-1].subgridspec(1, len(shown_inputs))
        for cell, index in enumerate(shown_inputs):
            axes = figure.add_subplot(cells[cell], ylabel=model.input_names[index])
            axes.stairs(inputs[:, index], seconds, baseline=None, color=_LINE, linewidth=1.5)
            axes.set_xlabel("seconds")
            _bounds(axes, model.input_lower[index], model.input_upper[index])
        for axes in figure.axes:
            axes.axvline(worst.step * model.dt, color="black", linewidth=0.8, linestyle=":")
        return png(figure)


def _margins(axes: Any, model: Model, seconds: Array, inside: Array, row: int | None) -> None:
    # Until the end, a terminal limit is none.
    inside = inside.copy()
    inside[: len(inside) if model.endless else model.steps - 1, model.ends] = np.nan
    others = [each for each in range(model.ng) if each != row]
    lines = (
        axes.plot(seconds, inside[:, others], color=_OTHERS, linewidth=0.8)[:1] if others else []
    )
    labels = ["other limits"] * len(lines)
    if row is not None:
        marker = "." if len(seconds) <= _MOST_DOTS else None
        lines[:0] = axes.plot(seconds, inside[:, row], color=_LINE, marker=marker)
        labels.insert(0, model.constraint_names[row])
    axes.axhline(0, color=_LIMIT, linestyle="--", linewidth=1)
    least = min(np.nanmin(inside, initial=0.0), 0.0)
    most = max(np.nanmax(inside if row is None else inside[:, row], initial=0.0), -least, 0.01)
    room = 0.08 * (most - least)
    axes.set(ylabel="distance to the limit, in scales", ylim=(least - room, most + room))
    axes.legend(lines, labels, loc="lower left", bbox_to_anchor=(0, 1), ncol=2, borderaxespad=0)


def _bounds(axes: Any, lower: float, upper: float) -> None:
    """Mark the bounds that are near enough to leave the curve its shape."""
    low, high = axes.dataLim.intervaly
    reach = max(high - low, min(abs(lower - low), abs(upper - high)))
    for bound in (lower, upper):
        if np.isfinite(bound) and low - 1.01 * reach <= bound <= high + 1.01 * reach:
            axes.axhline(bound, color=_LIMIT, linestyle="--", linewidth=1, zorder=1)


def _nearest(model: Model, row: int | None) -> tuple[list[int], list[int]]:
    """Return a few states and inputs: those of a limit, then those that move them, and so on."""
    found = [] if row is None else pattern(ca.jacobian(model.g[row], model.x))[1].tolist()
    moved, movers = pattern(ca.jacobian(model.dynamics, ca.vertcat(model.x, model.u)))
    found = list(dict.fromkeys(found))
    # The list grows as it is walked, so this is a breadth-first search.
    for index in found:
        found += [each for each in movers[moved == index].tolist() if each not in found]
    states = [index for index in found if index < model.nx_task] or range(model.nx_task)
    inputs = [index - model.nx for index in found if index >= model.nx] or range(model.nu)
    return list(states[:_COLUMNS]), list(inputs[:_COLUMNS])
