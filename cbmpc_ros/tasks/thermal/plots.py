"""The cooling grid's part of a run's report."""

from typing import Any

import numpy as np

from cbmpc_ros.scene.plots import BLUE, RED, History
from cbmpc_ros.tasks.thermal.scene import STOPS


def plot(figure: Any, run: History, size: int) -> str:
    figure.set_figheight(6.2)
    # Imported here, or every node would pay for Matplotlib when it builds the task.
    from matplotlib.colors import LinearSegmentedColormap

    heat = LinearSegmentedColormap.from_list("heat", STOPS.tolist())
    heat.set_over(RED)
    limit = run.model.state_upper[0]
    ends = (run.episodes[0], run.episodes[-1])
    temperatures = np.array([np.nanmax(e.states, axis=0) for e in ends])
    efforts = np.array([np.nansum(e.inputs, axis=0) / max(1, len(e.inputs)) for e in ends])
    for row, (course, hot, cool) in enumerate(figure.subplots(2, 3)):
        course.plot(ends[row].states[:, :256], color=BLUE, linewidth=0.5, alpha=0.3)
        course.axhline(limit, color="black")
        course.set(title=f"Episode {ends[row].episode + 1}: temperatures", xlabel="step")
        for axes, values, top, title, colours in (
            (hot, temperatures, limit, "Highest temperature", heat),
            (cool, efforts, efforts.max(), "Mean cooling", "Blues"),
        ):
            image = axes.imshow(
                values[row].reshape(size, size),
                cmap=colours,
                vmin=min(values.min(), 0.99 * top),
                vmax=top,
            )
            figure.colorbar(image, ax=axes, extend="max" if axes is hot else "neither")
            axes.set(title=title, xticks=[], yticks=[])
    return "The first and the last episode. The black line is the limit, and a unit over it is red."
