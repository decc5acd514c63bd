"""What stands beside every scene: the alarm, the learning curve, the solver and the legend."""

import math
from collections.abc import Mapping

import numpy as np

from cbmpc_ros.mpc.command import Status
from cbmpc_ros.nodes.views.alarm import Alarm, alarm
from cbmpc_ros.nodes.views.chart import GUTTER, Chart, number, span
from cbmpc_ros.nodes.views.diagnostics import OK, Report, reports
from cbmpc_ros.nodes.views.watch import Watch
from cbmpc_ros.scene import font
from cbmpc_ros.scene.scene import AMBER, BLUE, DIM, GREY, RED, Colour, Shape
from cbmpc_ros.scene.sheet import HEIGHT, PANEL, TEXT, WIDTH, Sheet, outline

# The namespace of the verdict "OK", which must not outlast the node that vouches for it.
ALL_CLEAR = "all clear"
_LEFT = PANEL + 0.2
_RIGHT = WIDTH - 0.15
_HEADLINE = 0.55
_HEADING = 0.3
_ROW = 0.28
_REASON_LINES = 5
_LEGEND_ROWS = 5
_MOST_BARS = 100
_TROUBLE = Status.FALLBACK, Status.SAFE, Status.MISSED


class Panel:
    def __init__(self, sheet: Sheet, legend: Mapping[str, Colour]) -> None:
        self._sheet = sheet
        self._legend = self._draw_legend(legend)
        self._curve: tuple[object, list[Shape]] = None, []

    def draw(self, watch: Watch, now: float, notes: list[str]) -> list[Shape]:
        """Return the whole panel. `notes` are said after the alarm's own reasons."""
        found = reports(watch, now)
        history = watch.history
        if self._curve[0] != (version := (watch.run, history.totals["episodes"])):
            self._curve = version, self._draw_curve(watch)
        unsafe = history.totals["unsafe"]
        uncertainty = f"uncertainty: {100 * watch.uncertainty:.0f}% of the prior's"
        return [
            *self._draw_alarm(alarm(watch, found), notes),
            *self._curve[1],
            self._row("learning", uncertainty, 4.95),
            self._row("learning", f"unsafe episodes: {unsafe}", 4.67, RED if unsafe else GREY),
            *self._draw_solver(watch, found["solver"], found["deadlines"]),
            *self._legend,
        ]

    def _row(self, name: str, text: str, y: float, colour: Colour = GREY) -> Shape:
        text = font.shortened(text, (_RIGHT - _LEFT) / TEXT)
        return self._sheet.text(name, text, _LEFT, y, TEXT, colour)

    def _draw_alarm(self, alarm: Alarm, notes: list[str]) -> list[Shape]:
        sheet = self._sheet
        left = _LEFT + 0.15
        room = _RIGHT - _LEFT - 0.3
        reasons = [*alarm.reasons, *notes]
        lines = list[str]()
        for index, reason in enumerate(reasons[:_REASON_LINES]):
            # Each later reason keeps a line, so that a long one does not hide it.
            most = max(_REASON_LINES - len(lines) - len(reasons[index + 1 :]), 1)
            lines += font.wrapped(f"{reason.rstrip('.')}.", room / TEXT, most)
        name = ALL_CLEAR if alarm.headline == "OK" else "alarm"
        size = min(_HEADLINE, room / font.width(alarm.headline))
        alarming = alarm.colour in (RED, AMBER)
        frame = outline(_LEFT, 7.6, _RIGHT, HEIGHT - 0.15)
        return [
            sheet.lines(
                "alarm", frame, 0.08 if alarming else 0.015, alarm.colour if alarming else DIM
            ),
            sheet.text(name, alarm.headline, left, 9.45, size, alarm.colour),
            *(sheet.text(name, line, left, 8.97 - _ROW * n) for n, line in enumerate(lines)),
        ]

    def _draw_curve(self, watch: Watch) -> list[Shape]:
        sheet = self._sheet
        scores = watch.history.scores
        episodes = np.array(sorted(scores), dtype=float) + 1
        rewards = np.array([scores[index].reward for index in sorted(scores)])
        unsafe = np.array([scores[index].unsafe for index in sorted(scores)], dtype=bool)
        first, newest = episodes[[0, -1]].astype(int).tolist() if scores else (1, 1)
        # A run may be given far more episodes than it is meant to have.
        last = max(first + 1, newest, min(watch.setup.config.episodes, max(30, 2 * newest)))
        chart = Chart((_LEFT + GUTTER, 5.45, _RIGHT, 7.0), (first, last), span(rewards))
        points = chart.points(episodes, rewards)
        known = np.isfinite(rewards)
        # More dots than this would merge into a thick line.
        dotted = known & ~unsafe & (last - first <= 60)
        return [
            sheet.text("learning", "Reward by episode", _LEFT, 7.25, _HEADING),
            *chart.frame(sheet, "learning", (str(first), str(last)), ()),
            sheet.lines("learning", chart.curve(episodes, rewards), 0.025, BLUE, layer=1),
            sheet.dots("learning", points[dotted], 0.09, BLUE),
            sheet.dots("learning", points[known & unsafe], 0.13, RED),
        ]

    def _draw_solver(self, watch: Watch, solver: Report, deadlines: Report) -> list[Shape]:
        sheet = self._sheet
        count = watch.setup.model.steps - 1
        last = watch.history.last
        steps = [(n, step.solve_time, step.status) for n, step in watch.steps.items()]
        table = np.reshape(steps, (-1, 3))
        if last and not (steps and watch.under_way):
            trace = last.trace
            table = np.column_stack([range(len(trace.table)), trace.solve_times, trace.statuses])
        bars = min(count, _MOST_BARS)
        places = (table[:, 0] * bars // count).astype(int)
        longest = np.zeros(bars)
        troubled = np.zeros(bars, bool)
        np.fmax.at(longest, places, 1e3 * table[:, 1])
        troubled[places[np.isin(table[:, 2], _TROUBLE)]] = True

        top = span(np.append(longest, 0.0), [0.0])[1]
        chart = Chart((_LEFT + GUTTER, 2.85, _RIGHT, 3.9), (-0.5, bars - 0.5), (0.0, top))
        shapes = [
            sheet.text("solver", "Solve time by step, ms", _LEFT, 4.15, _HEADING),
            *chart.frame(sheet, "solver", ("1", str(count)), ()),
        ]
        width = min(0.6 * (_RIGHT - _LEFT - GUTTER) / bars, 0.12)
        for chosen, heights, colour in (
            ((longest > 0) & ~troubled, longest, GREY),
            (troubled, np.full(bars, top), AMBER),
        ):
            x = np.flatnonzero(chosen)
            ends = np.hstack([chart.points(x, 0 * x), chart.points(x, heights[x])])
            shapes.append(sheet.lines("solver", ends, width, colour, layer=1))

        failed, short = (solver.values[key] for key in ("solver failures", "unconverged solves"))
        due = float(deadlines.values["deadline (ms)"])
        missed = deadlines.values["deadline misses"]
        timing = f"deadline: {number(due)} ms, missed: {missed}"
        rows = (
            (f"failed: {failed}, unconverged: {short}", solver),
            (timing if math.isfinite(due) else "no deadline in lockstep", deadlines),
        )
        return shapes + [
            self._row("solver", text, 2.35 - _ROW * n, GREY if report.level == OK else AMBER)
            for n, (text, report) in enumerate(rows)
        ]

    def _draw_legend(self, legend: Mapping[str, Colour]) -> list[Shape]:
        sheet = self._sheet
        shapes = []
        half = (_RIGHT - _LEFT) / 2
        entries = list(legend.items())[: 2 * _LEGEND_ROWS]
        for index, (meaning, colour) in enumerate(entries):
            column, row = divmod(index, math.ceil(len(entries) / 2))
            x = _LEFT + column * half
            y = 1.5 - _ROW * row
            text = font.shortened(str(meaning), (half - 0.4) / TEXT)
            shapes += [
                sheet.lines("legend", [(x, y), (x + 0.26, y)], 0.06, colour),
                sheet.text("legend", text, x + 0.35, y),
            ]
        return shapes
