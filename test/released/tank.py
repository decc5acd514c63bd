"""A user's task whose scene, plot and log rules use every released member."""

from pathlib import Path
from typing import ClassVar

import numpy as np
from pydantic import BaseModel

from cbmpc_ros import Body, Converted, LogRules, Scene, Shape, Task

BLUE = (0.25, 0.5, 1.0)


class TankScene(Scene):
    camera: ClassVar = {"focus": (0, 0, 1.2), "height": 4, "yaw": 5.0, "pitch": 0.5}
    legend: ClassVar = {"water": BLUE}
    layout = Path(__file__).with_name("tank.rviz")

    def draw(self, moment):
        ends = [(0, 0, 0), (1, 0, 0)]
        kinds = ["lines", "path", "arrow", "ball", "box", "squares"]
        shapes = [Shape(kind, kind, 0.1, (1, 1, 1, 0.5), points=ends) for kind in kinds]
        shapes.append(Shape("dots", "ball", 0.1, points=ends, colours=[BLUE, BLUE]))
        shapes.append(Shape("caption", "text", 0.13, at=(0, 0, 2.5), text=moment.caption))
        if moment.earlier and all(x is not None for x in (moment.input, moment.plan)):
            shapes.append(self._water(moment))
        return shapes

    def _water(self, moment):
        """Check the moment, since a scene that fails gives way to the default one."""
        last = moment.earlier[0]
        assert last.episode >= 0 and not last.unsafe
        assert last.states.shape[1:] == last.inputs.shape[1:] == (1,)
        assert moment.states.shape[1:] == moment.inputs.shape[1:] == (1,)
        assert moment.state.shape == moment.input.shape == (1,)
        assert moment.plan.shape == (10 - moment.plan_step, 1)
        assert moment.plan_margins.shape == (9 - moment.plan_step, 2)
        assert moment.margins.shape == (2,)
        assert moment.mean.shape == moment.std.shape == moment.sample.shape == (1,)
        assert moment.timeline[:, 2].tolist() == [1.0] * 10
        return Shape("water", "box", (1, 2, 3), BLUE, at=(0, 0, 1.5), orientation=(0, 0, 1, 0))

    def body(self, state):
        return Body((1, 2, 3), (0, 0, 0, 1), velocity=(4, 0, 0), angular_velocity=(0, 0, 5))


def plot(figure, run):
    last = run.episodes[-1]
    figure.subplots().plot(last.inputs)
    mean, std, truth = (
        run.model.unpack(vector)["gain"]
        for vector in (run.posterior.mean, run.posterior.std, run.truth)
    )
    return (
        f"Episode {last.episode} of {len(last.states)} steps ends at {last.states[-1, 0]:.4f}, "
        f"unsafe: {last.unsafe}. "
        f"The gain is {truth:.2f}, and is believed to be {mean:.2f} within {std:.1f}."
    )


class Options(BaseModel):
    pascals_a_metre: float = 9810.0


class TankRules(LogRules):
    options = Options
    presets: ClassVar = {"gauge": Path(__file__).with_name("gauge.yaml")}
    steady = ("goal",)

    def __init__(self, model):
        super().__init__(model)
        self.measured = ["pressure"]
        self.commands = ["flow"]

    def convert(self, signals, options):
        pressure = signals["pressure"]
        np.testing.assert_array_equal(pressure.at(pressure.times), pressure.values)
        np.testing.assert_allclose(pressure.like(2 * pressure.times).rate().values, 2)
        converted = {
            "level": pressure.like(pressure.values / options.pascals_a_metre),
            "goal": pressure.like(np.ones(pressure.times.size)),
            "flow": signals["flow"],
        }
        return Converted(
            converted,
            conditions={"warming up": pressure.like(pressure.times - 1.0)},
            notes=["The pressure became the level."],
            spread=0.02,
            warnings={"gauge": "the gauge is not calibrated."},
        )


def build():
    task = Task("tank", states=["level"], inputs=["flow"], dt=0.05, steps=10)
    gain = task.parameter("gain", mean=0.2, std=0.1)
    task.set_dynamics(task["level"] + gain * task["flow"], noise=0.005)
    task.set_cost(stage=(task["level"] - task.signal("goal", 1.0)) ** 2)
    task.bound("level", 0, 2)
    task.bound("flow", -1, 1)
    task.set_start([0.5])
    task.set_scene(TankScene)
    task.set_plots("Levels", plot)
    task.set_log_rules(TankRules)
    return task
