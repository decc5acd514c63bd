"""A study's report."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cbmpc_ros.analysis.regret import remarks, summarise, table
from cbmpc_ros.analysis.report.page import (
    Part,
    by_episode,
    panels,
    png,
    style,
    write_page,
)
from cbmpc_ros.analysis.study import Study, read_study
from cbmpc_ros.scene.plots import BLUE, GREEN, GREY, ORANGE, PURPLE
from cbmpc_ros.system import write_whole

_COLOURS = {
    "thompson": BLUE,
    "nominal": ORANGE,
    "guarded": GREEN,
    "adaptive": PURPLE,
    "oracle": GREY,
}
_MOST_LINES = 200


def report_study(folder: Path) -> list[Path]:
    """Write report.html, and its figure and its table as PNG files."""
    study = read_study(folder)
    summary = summarise(study)
    setup = study.manifest["setup"]
    rows = table(summary)
    with style():
        images = {"study.png": png(_curves(study)), "table.png": png(_table(rows))}
    for name, image in images.items():
        write_whole(folder / name, image)
    lead = (
        f"{summary['experiments']} of {study.manifest['experiments']} experiments, with "
        f"{summary['episodes']} episodes each, from seed {setup['config']['seed']}. Regret is the "
        "oracle's value less the method's, on the same system and the same noise."
    )
    caption = (
        "Thin lines are experiments, and thick lines their means. An episode is unsafe once its "
        "slack passes δ₀, the dashed line. With 20 experiments or more, the highest lines of "
        "regret may run off the plot."
    )
    parts = [
        Part("Regret and safety", [caption], images["study.png"]),
        Part("Means, with standard errors", remarks(summary), table=rows),
    ]
    page = write_page(folder, f"Study of {setup['prior']['task']}", lead, parts, setup)
    return [page, *(folder / name for name in images)]


def _curves(study: Study) -> Figure:
    figure, (regret, slack, rate) = panels(1, 3, height=3.6)
    episodes = np.arange(1, study.manifest["episodes"] + 1)
    faint = float(np.clip(8 / len(study.experiments), 0.1, 0.4))
    for method in study.methods:
        bold = {
            "color": _COLOURS[method],
            "linewidth": 2.5,
            "zorder": 3,
            "marker": "o" * (episodes.size < 3),
        }
        for axes, values in (
            (regret, study.regret(method).cumsum(axis=1)),
            (slack, study.figures[method]["max_slack"]),
        ):
            axes.plot(
                episodes, values[:_MOST_LINES].T, color=_COLOURS[method], linewidth=0.6, alpha=faint
            )
            axes.plot(episodes, values.mean(axis=0), **bold)
        rate.plot(episodes, 100 * study.unsafe(method).mean(axis=0), label=method, **bold)
    slack.axhline(
        study.manifest["setup"]["config"]["caution"]["delta"],
        color="black",
        linestyle="--",
        linewidth=0.8,
    )
    # A few experiments far from the rest would flatten every other line.
    totals = np.array([study.regret(method).sum(axis=1) for method in study.methods])
    top = max(np.percentile(totals, 93, axis=1).max(), 1.3 * totals.mean(axis=1).max())
    if len(study.experiments) >= 20 and top > 0:
        regret.set_ylim(-0.03 * top, top)
    by_episode(regret, "Cumulative regret")
    by_episode(slack, "Largest slack of the episode")
    by_episode(rate, "Unsafe episodes, %")
    # All that is unsafe happens in the first few episodes.
    for axes in (slack, rate):
        axes.set_xscale("log")
        ticks = [n for n in (1, 2, 5, 10, 20, 50, 100, 1000, 10_000) if n <= episodes[-1]]
        axes.set_xticks(ticks, map(str, ticks))
        axes.minorticks_off()
    rate.set_ylim(top=max(5.0, rate.get_ylim()[1]), bottom=-0.03 * max(5.0, rate.get_ylim()[1]))
    rate.legend()
    return figure


def _table(rows: list[list[str]]) -> Figure:
    figure, (axes,) = panels(1, 1, height=0.3 * len(rows))
    axes.set_axis_off()
    drawn = axes.table(rows, cellLoc="right", bbox=(0, 0, 1, 1), edges="horizontal")
    for (row, column), cell in drawn.get_celld().items():
        cell.set_edgecolor("#d8dde4")
        cell.set_text_props(
            weight="bold" if row == 0 else "normal", ha="right" if column else "left"
        )
    return figure
