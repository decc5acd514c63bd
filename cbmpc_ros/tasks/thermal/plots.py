"""The cooling grid's part of a run's report."""

from typing import Any

import numpy as np

from cbmpc_ros.model.plots import BLUE, RED, History


def plot(figure: Any, run: History, size: int) -> str:
    figure.set_figheight(6.2)
    limit, ends = run.model.state_upper[0], (run.episodes[0], run.episodes[-1])
    temperatures = np.array([np.nanmax(e.states, axis=0) for e in ends])
    efforts = np.array([np.nansum(e.inputs, axis=0) / max(1, len(e.inputs)) for e in ends])
    for row, (course, hot, cool) in enumerate(figure.subplots(2, 3)):
        course.plot(ends[row].states[:, :256], color=BLUE, linewidth=0.5, alpha=0.3)
        course.axhline(limit, color=RED)
        course.set(title=f"Episode {ends[row].episode + 1}: temperatures", xlabel="step")
        for axes, values, top, title, colours in (
            (hot, temperatures, max(limit, temperatures.max()), "Highest temperature", "YlOrRd"),
            (cool, efforts, efforts.max(), "Mean cooling", "Blues"),
        ):
            image = axes.imshow(
                values[row].reshape(size, size), cmap=colours, vmin=values.min(), vmax=top
            )
            figure.colorbar(image, ax=axes)
            axes.set(title=title, xticks=[], yticks=[])
    return "The first and the last episode. The red line is the limit."
