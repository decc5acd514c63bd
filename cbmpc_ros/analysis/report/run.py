"""A run's report."""

import math
from collections.abc import Sequence
from datetime import timedelta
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
from cbmpc_ros.episodes.episode import Episode
from cbmpc_ros.episodes.figures import Figures
from cbmpc_ros.episodes.learner import Learner
from cbmpc_ros.episodes.loading import load_stored
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.episodes.store import RunReader
from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.checks.findings import Finding
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.mpc.binding import in_words
from cbmpc_ros.mpc.command import Status
from cbmpc_ros.scene.plots import BLUE, GREY, ORANGE, RED

_MOST_PARAMETERS = 16
_DRAWN_STRETCHES = 5
# More episodes than this would run together as dots or as bars.
_MOST_DOTS = 200


def report_run(folder: Path) -> list[Path]:
    """Write report.html. Of a run without an end, only the last stretches' steps are read."""
    with RunReader(folder) as run:
        stored = run.description
        config = stored["config"]
        episodes = list(run.episodes(run.count() - _DRAWN_STRETCHES if run.endless else 0))
        if not episodes:
            raise InputError(f"No episode of {folder} has finished. Go on with `--resume` first.")
        figures = run.figures() if run.endless else list(map(Figures.of, episodes))
        dropped = run.dropped()
        truths = None if stored["truth"] is None else np.tile(stored["truth"], (len(figures), 1))
        with style():
            parts = [_progress(figures, config["caution"]["delta"], _excursions(run, episodes))]
            try:
                setup = load_stored(folder, stored)
                belief, warnings, left_out = _learnt(setup, run, episodes)
                parts.append(_checks(warnings, left_out))
                parts.insert(0, task_plots(setup, episodes, belief))
                if truths is not None and setup.model.variation.varying.any():
                    truths = np.array([setup.truths(_index(own), own.first)[0] for own in figures])
            except InputError as error:
                parts.append(Part("The task's view", [f"It cannot be drawn. {error}"]))
            parts += [*_posterior(figures, stored, truths), _solver(figures)]
    totals = dropped.plus(own.summary for own in figures)
    lead = (
        f"{totals.episodes} episodes of {config['method']}, from seed {config['seed']}, with the "
        f"plant '{config['plant']}'. Unsafe: {totals.unsafe}. Aborted: {totals.aborted}."
    )
    if run.endless:
        (dt,) = stored["model"]["time step"]
        lasted = timedelta(seconds=round(totals.steps * dt))
        lead += f" The task has no end: each episode is a stretch, and they have lasted {lasted}."
    if dropped.episodes:
        lead += f" The first {dropped.episodes} are counted here, and no longer stored."
    return [write_page(folder, f"Run of {stored['prior']['task']}", lead, parts, stored)]


def _learnt(
    setup: Setup, run: RunReader, episodes: list[Episode]
) -> tuple[Prior, Sequence[Finding], int]:
    """Return the last belief, the warnings, and the number of readings that were left out."""
    if run.endless:
        checkpoint = run.checkpoint(setup)
        return checkpoint.belief, checkpoint.warnings, sum(checkpoint.left_out.values())
    learner = Learner(setup, log=None)
    for episode in episodes:
        learner.learn(episode.trace)
    return learner.posterior.as_prior(), learner.warnings, learner.left_out


def _index(figures: Figures) -> int:
    return int(figures.summary["index"])


def _column(figures: list[Figures], key: str) -> Array:
    return np.array([own.summary[key] for own in figures])


def _line(figures: list[Figures]) -> str:
    return ".-" if len(figures) <= _MOST_DOTS else "-"


def _excursions(run: RunReader, episodes: list[Episode]) -> list[str]:
    found = [(f"Episode {own.index + 1} is unsafe", own.trace.excursion) for own in episodes]
    found.append(("Unsafe after the last episode", run.excursion))
    return [f"{when}: {excursion}." for when, excursion in found if excursion]


def _progress(figures: list[Figures], delta: float, excursions: list[str]) -> Part:
    figure, (reward, margin) = panels(1, 2)
    numbers = _column(figures, "index") + 1
    margins = _column(figures, "margin")
    reward.plot(numbers, _column(figures, "reward"), _line(figures), color=BLUE)
    margin.plot(numbers, margins, _line(figures), color=BLUE)
    margin.plot(numbers[margins < 0], margins[margins < 0], "o", color=RED, label="unsafe")
    margin.axhline(delta, color=GREY, linestyle="--", linewidth=0.8, label="tightened by δ₀")
    margin.axhline(0, color="black", linewidth=0.8, label="the constraint")
    margin.legend()
    by_episode(reward, "Reward")
    by_episode(margin, "Least constraint margin, 1 − g")
    text = [
        f"Episode {_index(own) + 1} was aborted: {own.summary['outcome']}."
        for own in figures
        if own.summary["aborted"]
    ]
    text = text[:20] + excursions[-20:]
    # The first has the widest belief, and the last what learning could not remove.
    for own in figures[:1] + figures[1:][-1:]:
        if own.bindings:
            text.append(f"Margins in episode {_index(own) + 1}: {in_words(own.bindings)}.")
    return Part("Reward and safety", text, png(figure))


def _checks(warnings: Sequence[Finding], left_out: int) -> Part:
    text = [f"Last seen in episode {w.episode + 1}. {w.text}" for w in warnings]
    if left_out:
        text.append(f"Readings left out of the learning, and still stored: {left_out}.")
    return Part("Data and model", text or ["No check found the data against the model."])


def _posterior(figures: list[Figures], stored: dict[str, Any], truths: Array | None) -> list[Part]:
    mean, std, drawn = (
        np.array([getattr(own.sample, name) for own in figures])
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
    numbers = _column(figures, "index") + 1
    dot = 3 if len(figures) <= _MOST_DOTS else 1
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
        axes.plot(numbers, drawn[:, index], ".", color=ORANGE, markersize=dot)
        if truths is not None and np.ptp(truths[:, index]):
            axes.plot(numbers, truths[:, index], color="black", linestyle="--", linewidth=0.8)
        elif truths is not None:
            axes.axhline(truths[0, index], color="black", linestyle="--", linewidth=0.8)
        by_episode(axes, names[index][:30])
    for axes in grid[shown.size :]:
        axes.set_axis_off()
    text = (
        f"{shown.size} of {unknown.size} unknown parameters, at each episode's start: the mean, "
        "its 95% credible band, and as dots the values that were planned with."
        + (" The dashed line is the truth." if stored["truth"] is not None else "")
    )
    return [Part("Posterior", [text], png(figure))]


def _solver(figures: list[Figures]) -> Part:
    figure, (times, faults) = panels(1, 2, height=3.0)
    numbers = _column(figures, "index") + 1
    median, longest = 1e3 * np.array([own.solve_times for own in figures]).T
    times.plot(numbers, median, _line(figures), color=BLUE, label="median")
    times.plot(numbers, longest, _line(figures), color=ORANGE, label="longest")
    times.set_ylim(bottom=0)
    times.legend()
    below = np.zeros(len(figures))
    totals = []
    for shade, status in enumerate(list(Status)[1:]):
        counts = np.array([own.statuses[status] for own in figures])
        name = status.name.lower()
        totals.append(f"{name} {counts.sum()}")
        if counts.any() and len(figures) <= _MOST_DOTS:
            faults.bar(numbers, counts, bottom=below, label=name)
        elif counts.any():
            faults.vlines(numbers, below, below + counts, color=f"C{shade}", label=name)
        below = below + counts
    if below.any():
        faults.legend()
    else:
        faults.text(0.5, 0.5, "none", ha="center", color=GREY, transform=faults.transAxes)
        faults.set(xlim=(numbers[0] - 0.5, numbers[-1] + 0.5), yticks=[])
    by_episode(times, "Solve time from state to input, ms")
    by_episode(faults, "Failed solves and missed deadlines")
    steps = _column(figures, "steps").sum()
    return Part("Solver", [f"Of {steps} steps: {', '.join(totals)}."], png(figure))
