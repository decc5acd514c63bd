"""Draw the gallery: `python examples/gallery.py FOLDER` writes a picture of each example."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cbmpc_ros import load, run

HERE = Path(__file__).parent
FIRST = {"color": "#E69F00"}
LAST = {"color": "#0072B2"}
LIMIT = {"color": "grey", "linestyle": "--"}
GOAL = {"color": "black", "linestyle": ":"}


def draw(path: Path, time: str, panels: dict[str, list[tuple[str, tuple, dict]]]) -> None:
    """Draw a panel for each label, with its curves as (name, (times, values), style)."""
    figure = Figure(figsize=(3.6 * len(panels), 2.7), layout="constrained")
    for axes, (label, curves) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for name, (times, values), style in curves:
            axes.plot(times[: len(values)], values, label=name, **style)
        axes.set(xlabel=time, ylabel=label)
        axes.spines[["top", "right"]].set_visible(False)
    named = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    lines = [line for name, line in named.items() if not name.startswith("_")]
    figure.axes[0].legend(
        handles=lines,
        frameon=False,
        fontsize="small",
        ncol=2,
        loc="lower left",
        bbox_to_anchor=(0, 1),
    )
    figure.savefig(path, dpi=90)


def first_and_last(times: np.ndarray, values: list[np.ndarray]) -> list[tuple[str, tuple, dict]]:
    return [
        ("first episode", (times, values[0]), FIRST),
        (f"episode {len(values)}", (times, values[-1]), LAST),
    ]


def simulated(name: str, unit: float, labels: dict[str, int]) -> tuple[np.ndarray, dict, list]:
    """Return the times, a panel for each label of a column of [states, inputs], and the traces."""
    setup = load(HERE / f"{name}.yaml")
    traces = [e.trace for e in run(setup)]
    times = np.arange(setup.model.steps) * setup.model.dt / unit
    columns = [[*trace.states.T, *trace.inputs.T] for trace in traces]
    panels = {label: first_and_last(times, [c[i] for c in columns]) for label, i in labels.items()}
    return times, panels, traces


def main(folder: Path) -> None:
    from pendulum import swing

    times, panels, traces = simulated(
        "reactor", 1 / 60, {"B, mol/l": 1, "core, °C": 2, "dilution, 1/h": 4}
    )
    panels["B, mol/l"].append(("goal", (times, traces[-1].signals[:, 0]), GOAL))
    panels["core, °C"].append(("limit", (times, 140 + 0 * times), LIMIT))
    draw(folder / "gallery-reactor.png", "minutes", panels)

    _, panels, _ = simulated("cartpole", 1, {"angle, rad": 1, "place, m": 0, "force, N": 4})
    draw(folder / "gallery-cartpole.png", "seconds", panels)

    times, panels, traces = simulated("building", 3600, {"inside, °C": 0, "heating, W": 2})
    outside, tariff, comfort = np.transpose([trace.signals for trace in traces], (2, 0, 1))
    panels["inside, °C"] += [
        ("limits", (times, comfort[0]), LIMIT),
        ("", (times, 24 + 0 * times), LIMIT),
    ]
    panels["outside, °C"] = first_and_last(times, list(outside))
    panels["tariff, euro/kWh"] = [("", (times, 4000 * tariff[0]), {"color": "grey"})]
    draw(folder / "gallery-building.png", "hours", panels)

    _, states, inputs, _ = zip(*swing(4), strict=True)
    times = 0.05 * np.arange(201)
    panels = {
        "height of the tip": first_and_last(times, [np.cos(x[:, 0]) for x in states]),
        "spin, rad/s": first_and_last(times, [x[:, 1] for x in states]),
        "torque, N·m": first_and_last(times, [u[:, 0] for u in inputs]),
    }
    draw(folder / "gallery-pendulum.png", "seconds", panels)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "."))
