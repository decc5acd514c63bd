"""The scene of a task that has none: each state over time, against its limits and its plan."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signals import SIGNALS
from cbmpc_ros.nodes.views.chart import FOOTER, GUTTER, TICK, Chart, number, span
from cbmpc_ros.nodes.views.moment import own_states
from cbmpc_ros.scene import font
from cbmpc_ros.scene.scene import LEGEND, RED, Moment, Scene, Shape
from cbmpc_ros.scene.sheet import FROM_ABOVE, PANEL, Sheet

CAMERA = {"focus": (0.0, 0.0, 0.0), "height": 10.0, **FROM_ABOVE}
MOST_CHARTS = 12
_MOST_INPUTS = 3
_EARLIER = 3
# Characters that fit in a title.
_LONGEST_CONSTRAINT = 16
_TITLE = 0.28
_TOP = 8.95
# By marker namespace, from the lowest layer up: the legend's entry and the width.
_LINES = {
    "earlier": ("earlier episodes", 0.015),
    "margin": ("tightened limit", 0.018),
    "limit": ("limit", 0.025),
    "plan": ("plan", 0.035),
    "episode": ("this episode", 0.04),
}


@dataclass
class _Series:
    """One chart's values, each by step. `lower` and `upper` hold the limits on either side."""

    title: str
    unit: str
    present: Array
    plan: list[Array] = field(default_factory=list)
    earlier: list[Array] = field(default_factory=list)
    lower: list[Array] = field(default_factory=list)
    upper: list[Array] = field(default_factory=list)
    tightened: list[Array] = field(default_factory=list)
    # An input is held through its step.
    held: bool = False


class DefaultScene(Scene):
    """`names` are the states, inputs and signals to chart. If empty, as many as fit are."""

    legend = LEGEND

    def __init__(
        self,
        model: Model,
        names: Sequence[str] = (),
        units: Mapping[str, str] | None = None,
        camera: Mapping[str, Any] = CAMERA,
    ) -> None:
        super().__init__(model)
        self.camera = camera
        self._sheet = Sheet(**camera)
        self._units = units or {}
        self._bounds = _bound_rows(model)
        self._names = list(names[: MOST_CHARTS - 1]) or self._choose()
        charted = sum(len(self._bounds.get(name, ())) for name in self._names)
        # One more chart stands for all constraints, so that none is broken unseen.
        self._with_margin = charted < model.ng
        self._times: Array = model.dt * np.arange(model.steps, dtype=float)
        self._boxes = _boxes(len(self._names) + self._with_margin)

    def draw(self, moment: Moment) -> list[Shape]:
        sheet = self._sheet
        model = self.model
        planned = np.empty((0, model.nx)) if moment.plan is None else moment.plan
        plan = _padded(planned, model.steps, moment.plan_step)
        present = _padded(moment.states, model.steps)
        series = [self._series(name, moment, present, plan) for name in self._names]
        if self._with_margin:
            series.append(self._margin(moment, present, plan))
        shapes = [sheet.caption(moment.caption)]
        ends: dict[str, list[Array]] = defaultdict(list)
        for each, box in zip(series, self._boxes, strict=True):
            shapes += self._chart(each, box, ends)
        for layer, (name, (entry, width)) in enumerate(_LINES.items(), 1):
            shapes.append(sheet.lines(name, _joined(ends[name]), width, LEGEND[entry], layer))
        shapes.append(sheet.dots("episode", _joined(ends["now"]), 0.11, LEGEND["this episode"]))
        shapes.append(sheet.lines("unsafe", _joined(ends["unsafe"]), 0.06, RED, layer=40))
        if (total := len(chartable(model))) > len(self._names):
            note = f"{len(self._names)} of {total} charts: see ros.charts"
            shapes.append(sheet.text("caption", note, PANEL - 0.3, 9.25, TICK, align="right"))
        return shapes

    def _choose(self) -> list[str]:
        """Take the states first, those with limits before the rest, but leave room for inputs."""
        model = self.model
        names = chartable(self.model)
        states = own_states(model)
        room = MOST_CHARTS - 1 - min(model.nu, _MOST_INPUTS)
        chosen = set(sorted(states, key=lambda name: name not in self._bounds)[:room])
        return [*(n for n in states if n in chosen), *names[len(states) :]][: MOST_CHARTS - 1]

    def _series(self, name: str, moment: Moment, present: Array, plan: Array) -> _Series:
        model = self.model
        unit = self._units.get(name, "")
        earlier = moment.earlier[:_EARLIER]
        if name in model.signals:
            values = moment.timeline[:, SIGNALS][:, list(model.signals).index(name)]
            past = np.arange(model.steps) < len(moment.states)
            return _Series(name, unit, np.where(past, values, np.nan), plan=[values])
        if name in model.input_names:
            index = model.input_names.index(name)
            return _Series(
                name,
                unit,
                _padded(moment.inputs[:, index], model.steps),
                lower=[np.full(model.steps, model.input_lower[index])],
                upper=[np.full(model.steps, model.input_upper[index])],
                held=True,
            )
        index = model.state_names.index(name)
        title = f"{name} (estimate)" if model.sensors else name
        series = _Series(title, unit, present[:, index], [plan[:, index]])
        series.earlier = [_padded(episode.states[:, index], model.steps) for episode in earlier]
        for row, side in self._bounds.get(name, ()):
            limit = self._limit(index, row, side, moment, present, plan)
            (series.upper if side > 0 else series.lower).append(limit)
            margins = _padded(moment.plan_margins[:, row], model.steps, moment.plan_step + 1)
            series.tightened.append(limit - side * margins * model.constraint_scales[row])
        return series

    def _limit(
        self, index: int, row: int, side: int, moment: Moment, present: Array, plan: Array
    ) -> Array:
        model = self.model
        stated = (model.state_upper if side > 0 else model.state_lower)[index]
        if math.isfinite(stated):
            return np.full(model.steps, stated)
        # A limit that moves is found from g = 1 + side (x − limit) / scale.
        states = np.where(np.isfinite(present), present, plan)
        states = np.where(
            np.isfinite(states), states, 0.0 if moment.state is None else moment.state
        )
        g = model.constraints(states, moment.mean, moment.timeline)[:, row]
        return states[:, index] - side * (g - 1) * model.constraint_scales[row]

    def _margin(self, moment: Moment, present: Array, plan: Array) -> _Series:
        model = self.model
        least = np.full((2, self.model.steps), np.nan)
        title = "least margin"
        for margins, states in zip(least, (present, plan), strict=True):
            if (known := np.isfinite(states).all(axis=1)).any():
                g = model.constraints(states[known], moment.mean, moment.timeline[known])
                margins[known] = 1 - g.max(axis=1)
                nearest = model.constraint_names[int(g[-1].argmax())]
                if states is present and len(nearest) <= _LONGEST_CONSTRAINT:
                    title = f"margin: {nearest}"
        return _Series(title, "", least[0], [least[1]], lower=[np.zeros(model.steps)])

    def _chart(
        self, series: _Series, box: tuple[float, float, float, float], ends: dict[str, list[Array]]
    ) -> list[Shape]:
        """Return a chart's labels, and add its lines to `ends`: a marker for each would be slow."""
        sheet = self._sheet
        times = self._times
        present = series.present
        limits = [*series.upper, *series.lower]
        shown = span([present, *series.plan, *series.earlier], limits)
        chart = Chart(box, (0.0, times[-1]), shown)
        for name, curves in (
            ("earlier", series.earlier),
            ("margin", series.tightened),
            ("limit", limits),
            ("plan", series.plan),
        ):
            ends[name] += [chart.curve(*_corners(times, values)) for values in curves]
        stairs = np.repeat(times, 2)[1:], np.repeat(present, 2)[:-1]
        ends["episode"].append(chart.curve(*(stairs if series.held else (times, present))))

        known = np.flatnonzero(np.isfinite(present))
        value = ""
        broken = False
        if known.size:
            now = known[-1]
            ends["now"].append(chart.points([times[now + series.held]], [present[now]]))
            beyond = np.zeros(len(times), bool)
            for side, bounds in ((1, series.upper), (-1, series.lower)):
                for limit in bounds:
                    beyond |= side * (present - limit) > 0
            # An input's bounds are hard, so it is beyond them by rounding alone.
            beyond &= not series.held
            ends["unsafe"].append(_marks(chart.points(times[beyond], present[beyond])))
            # What is a millionth of the range is the solver's tolerance.
            figure = present[now] * (abs(present[now]) > 1e-6 * (shown[1] - shown[0]))
            value = f"{number(figure)} {series.unit}".strip()
            broken = bool(beyond[now])
        left, _, right, top = box
        y = top + 0.65 * _TITLE
        room = (right - left) / _TITLE - font.width(value) - 0.5
        # Long names often differ only at their end.
        title = font.shortened(series.title, math.floor(room), ending=4)
        colour = RED if broken else LEGEND["this episode"]
        return [
            *chart.frame(sheet, "axes", ("0", _duration(times[-1])), [x[-1] for x in limits]),
            sheet.text("titles", title, left, y, _TITLE),
            sheet.text("values", value, right, y, _TITLE, colour, "right"),
        ]


def chartable(model: Model) -> list[str]:
    return [*own_states(model), *model.input_names, *model.signals]


def _bound_rows(model: Model) -> dict[str, list[tuple[int, int]]]:
    """By state: each constraint that bounds it at every step, with 1 for above and -1 for below."""
    rows = defaultdict(list)
    states = set(model.state_names)
    for row, label in enumerate(model.constraint_names):
        for sign, side in ((" <= ", 1), (" >= ", -1)):
            name = label.rpartition(sign)[0]
            if name in states and not model.ends[row]:
                rows[name].append((row, side))
    return dict(rows)


def _boxes(count: int) -> list[tuple[float, float, float, float]]:
    columns = 1 if count <= 3 else 2 if count <= 8 else 3
    width = (PANEL - 0.4) / columns
    height = (_TOP - 0.1) / math.ceil(count / columns)
    cells = [divmod(index, columns) for index in range(count)]
    corners = [(0.1 + column * width, _TOP - row * height) for row, column in cells]
    return [(x + GUTTER, y - height + FOOTER, x + width, y - 1.6 * _TITLE) for x, y in corners]


def _duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 7200 else (60, "min") if seconds >= 600 else (1, "s")
    return f"{number(seconds / size)} {unit}"


def _padded(values: Array, count: int, first: int = 0) -> Array:
    """Return so many rows, with the values from `first` on and else NaN."""
    padded = np.full((count, *values.shape[1:]), np.nan)
    kept = values[: max(count - first, 0)]
    padded[first : first + len(kept)] = kept
    return padded


def _corners(times: Array, values: Array) -> tuple[Array, Array]:
    """Leave out the inner points of a level line."""
    kept = [0, -1] if (values == values[0]).all() else slice(None)
    return times[kept], values[kept]


def _marks(points: Array) -> Array:
    """Return the ends of a short stroke through each point, and of one for any that crowd."""
    points = np.unique(np.round(points / 0.03), axis=0) * 0.03
    return (points[:, None] + np.array([(0, -0.07), (0, 0.07)])).reshape(-1, 2)


def _joined(parts: list[Array]) -> Array:
    return np.concatenate([np.empty((0, 2)), *parts])
