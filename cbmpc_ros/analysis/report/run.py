"""A run's report."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from cbmpc_ros.analysis.report.page import (
    Part,
    by_episode,
    panels,
    png,
    style,
    write_page,
)
from cbmpc_ros.analysis.report.task_plots import task_plots
from cbmpc_ros.episodes.episode import COMPLETE, Episode
from cbmpc_ros.episodes.learner import Learner
from cbmpc_ros.episodes.loading import load_stored
from cbmpc_ros.episodes.store import RunReader
from cbmpc_ros.errors import InputError
from cbmpc_ros.mpc.binding import in_words
from cbmpc_ros.mpc.command import Status
from cbmpc_ros.scene.plots import BLUE, GREY, ORANGE, RED

_MOST_PARAMETERS = 16


def report_run(folder: Path) -> list[Path]:
    """Write report.html."""
    with RunReader(folder) as run:
        stored = run.description
        episodes = list(run.episodes())
    if not episodes:
        raise InputError(f"No episode of {folder} has finished. Go on with `--resume` first.")
    config = stored["config"]
    with style():
        parts = [_progress(episodes, config["caution"]["delta"])]
        try:
            setup = load_stored(folder, stored)
            learner = Learner(setup, log=None)
            for episode in episodes:
                learner.learn(episode.trace)
            parts.append(_checks(learner))
            parts.insert(0, task_plots(setup, episodes, learner))
        except InputError as error:
            parts.append(Part("The task's view", [f"It cannot be drawn. {error}"]))
        parts += [*_posterior(episodes, stored), _solver(episodes)]
    unsafe = sum(e.unsafe for e in episodes)
    aborted = sum(e.trace.outcome != COMPLETE for e in episodes)
    lead = (
        f"{len(episodes)} episodes of {config['method']}, from seed {config['seed']}, with the "
        f"plant '{config['plant']}'. Unsafe: {unsafe}. Aborted: {aborted}."
    )
    return [write_page(folder, f"Run of {stored['prior']['task']}", lead, parts, stored)]


def _progress(episodes: list[Episode], delta: float) -> Part:
    figure, (reward, margin) = panels(1, 2)
    numbers = np.arange(1, len(episodes) + 1)
    margins = np.array([e.margin for e in episodes])
    reward.plot(numbers, [e.reward for e in episodes], ".-", color=BLUE)
    margin.plot(numbers, margins, ".-", color=BLUE)
    margin.plot(numbers[margins < 0], margins[margins < 0], "o", color=RED, label="unsafe")
    margin.axhline(delta, color=GREY, linestyle="--", linewidth=0.8, label="tightened by δ₀")
    margin.axhline(0, color="black", linewidth=0.8, label="the constraint")
    margin.legend()
    by_episode(reward, "Reward")
    by_episode(margin, "Least constraint margin, 1 − g")
    text = [
        f"Episode {e.index + 1} was aborted: {e.trace.outcome}."
        for e in episodes
        if e.trace.outcome != COMPLETE
    ]
    text = text[:20]
    # The first has the widest belief, and the last what learning could not remove.
    for episode in episodes[:1] + episodes[1:][-1:]:
        if episode.bindings:
            text.append(f"Margins in episode {episode.index + 1}: {in_words(episode.bindings)}.")
    return Part("Reward and safety", text, png(figure))


def _checks(learner: Learner) -> Part:
    text = [f"Last seen in episode {w.episode + 1}. {w.text}" for w in learner.warnings]
    if learner.left_out:
        text.append(f"Readings left out of the learning, and still stored: {learner.left_out}.")
    return Part("Data and model", text or ["No check found the data against the model."])


def _posterior(episodes: list[Episode], stored: dict[str, Any]) -> list[Part]:
    mean, std, drawn = (
        np.array([getattr(e.sample, name) for e in episodes])
        for name in ("mean", "std", "parameters")
    )
    unknown = np.flatnonzero(std[0] > 0)
    if not unknown.size:
        return []
    # Take from each named array in turn, so that a large one does not crowd out the others.
    names = stored["model"]["names"]["parameters"]
    seen: dict[str, int] = {}
    turns = []
    for index in unknown:
        array = names[index].partition("[")[0]
        seen[array] = seen.get(array, 0) + 1
        turns.append(seen[array])
    shown = np.sort(unknown[np.argsort(turns, kind="stable")[:_MOST_PARAMETERS]])
    columns = min(4, shown.size)
    figure, grid = panels(math.ceil(shown.size / columns), columns, height=2.1)
    numbers = np.arange(1, len(episodes) + 1)
    for axes, index in zip(grid, shown, strict=False):
        half = 1.96 * std[:, index]
        axes.fill_between(
            numbers,
            mean[:, index] - half,
            mean[:, index] + half,
            color=BLUE,
            alpha=0.2,
            linewidth=0,
        )
        axes.plot(numbers, mean[:, index], color=BLUE)
        axes.plot(numbers, drawn[:, index], ".", color=ORANGE, markersize=3)
        if stored["truth"] is not None:
            axes.axhline(stored["truth"][index], color="black", linestyle="--", linewidth=0.8)
        by_episode(axes, names[index][:30])
    for axes in grid[shown.size :]:
        axes.set_axis_off()
    text = (
        f"{shown.size} of {unknown.size} unknown parameters, at each episode's start: the mean, "
        "its 95% credible band, and as dots the values that were planned with."
        + (" The dashed line is the truth." if stored["truth"] is not None else "")
    )
    return [Part("Posterior", [text], png(figure))]


def _solver(episodes: list[Episode]) -> Part:
    figure, (times, faults) = panels(1, 2, height=3.0)
    numbers = np.arange(1, len(episodes) + 1)
    solved = [1e3 * e.trace.solve_times[e.trace.solve_times > 0] for e in episodes]
    for label, statistic, colour in (("median", np.median, BLUE), ("longest", np.max, ORANGE)):
        times.plot(
            numbers,
            [statistic(t) if t.size else np.nan for t in solved],
            ".-",
            color=colour,
            label=label,
        )
    times.set_ylim(bottom=0)
    times.legend()
    below = np.zeros(len(episodes))
    totals = []
    for status in list(Status)[1:]:
        counts = np.array([(e.trace.statuses == status).sum() for e in episodes])
        totals.append(f"{status.name.lower()} {counts.sum()}")
        if counts.any():
            faults.bar(numbers, counts, bottom=below, label=status.name.lower())
        below += counts
    if below.any():
        faults.legend()
    else:
        faults.text(0.5, 0.5, "none", ha="center", color=GREY, transform=faults.transAxes)
        faults.set(xlim=(0.5, len(episodes) + 0.5), yticks=[])
    by_episode(times, "Solve time from state to input, ms")
    by_episode(faults, "Failed solves and missed deadlines")
    steps = sum(len(e.trace.table) for e in episodes)
    return Part("Solver", [f"Of {steps} steps: {', '.join(totals)}."], png(figure))
