"""The task's own part of a run's report, or else each state and input."""

import math

from matplotlib.figure import Figure

from cbmpc_ros.analysis.report.page import Part, blank_figure, png
from cbmpc_ros.episodes.episode import Episode
from cbmpc_ros.episodes.scoring import known_states
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.scene.plots import BLUE, GREY, RED, History
from cbmpc_ros.tasks.registry import blame

_MOST_STATES = 8
_MOST_SIGNALS = 12


def task_plots(setup: Setup, episodes: list[Episode], belief: Prior) -> Part:
    trajectories = [
        e.trajectory._replace(states=known_states(setup.model, e.trace)) for e in episodes
    ]
    truth = setup.known_truth
    if truth is not None:
        last = episodes[-1]
        truth = setup.truths(last.index, last.trace.first)[len(last.trace.table)]
    run = History(setup.model, trajectories, belief, truth)
    heading, plot = setup.model.plots or ("States and inputs", _signals)
    figure = blank_figure()
    with blame("The task's plots"):
        text = plot(figure, run)
        return Part(heading, [str(text)] if text else [], png(figure))


def _signals(figure: Figure, run: History) -> str:
    model = run.model
    signals = [
        ("states", i, name, model.state_lower[i], model.state_upper[i])
        for i, name in enumerate(model.state_names[:_MOST_STATES])
    ]
    signals += [
        ("inputs", i, name, model.input_lower[i], model.input_upper[i])
        for i, name in enumerate(model.input_names)
    ]
    signals = signals[:_MOST_SIGNALS]
    columns = min(3, len(signals))
    rows = math.ceil(len(signals) / columns)
    figure.set_figheight(2.5 * rows)
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes, (kind, index, name, *bounds) in zip(grid, signals, strict=False):
        for episode in run.spaced():
            last = episode is run.episodes[-1]
            axes.plot(
                getattr(episode, kind)[:, index],
                color=RED if episode.unsafe else BLUE if last else GREY,
                linewidth=2 if last else 0.5,
            )
        for bound in filter(math.isfinite, bounds):
            axes.axhline(bound, color="black", linewidth=0.8)
        axes.set(title=name[:40], xlabel="step")
    for axes in grid[len(signals) :]:
        axes.set_axis_off()
    return "The last episode is bold, unsafe ones are red, and bounds are black."
