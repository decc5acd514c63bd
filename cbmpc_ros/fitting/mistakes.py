"""Wrong signs and units, found by trying each on the log's own columns."""

import math
from collections.abc import Mapping

import casadi as ca
import numpy as np

from cbmpc_ros.fitting.channels import Channels
from cbmpc_ros.fitting.recordings import Log
from cbmpc_ros.fitting.resample import Grid, resample
from cbmpc_ros.fitting.steps import Steps
from cbmpc_ros.learning.regression import Transitions
from cbmpc_ros.logs.table import Concern, listing
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.tasks.series import Series

_EXCERPT = 600  # steps
_MOST_SIGNALS = 40
_MOST_MISTAKES = 4
_DEGREE = math.pi / 180
_MISTAKES = {
    -1.0: ("sign", "likely wrong sign", "with the sign turned", "Check `sign` and the frame"),
    _DEGREE: ("units", "likely degrees taken for radians", "in degrees", "Add `unit: deg`"),
    -_DEGREE: (
        "units",
        "likely degrees taken for radians, and a wrong sign,",
        "in degrees with the sign turned",
        "Add `unit: deg` and check `sign`",
    ),
    1 / _DEGREE: ("units", "likely radians taken for degrees", "in radians", "Give `unit: rad`"),
}
# Gains are sums, over the states, of the logarithm of a ratio of errors.
_CLEAR = math.log(2.0)
_MARGIN = 0.1
Rescaling = tuple[tuple[str, ...], float]


class Predictor:
    """Measures a model's one-step errors against how much each state moves in a step."""

    def __init__(self, model: Model, prior: Prior) -> None:
        self.model = model
        self.prior = prior
        self._kernel = model.kernel(model.dynamics)

    def predict(self, at: Array, states: Array, inputs: Array, theta: Array) -> Array:
        return self._kernel.batch(len(states), at, states, inputs, self.model.ranges.clip(theta))[0]

    def errors(self, data: Transitions, theta: Array) -> Array:
        errors = data.next_states - self.predict(data.contexts, data.states, data.inputs, theta)
        return np.where(self.prior.state_noise > 0, errors, np.nan)

    def misfit(self, data: Transitions, theta: Array) -> Array:
        """Return log(error/motion) for each state, which a change of its unit leaves as it is."""
        errors = self.errors(data, theta)
        motion = data.next_states - data.states
        known = np.isfinite(errors)
        spreads = [np.ma.masked_where(~known, a).std(axis=0).filled(0.0) for a in (errors, motion)]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(
                spreads[1] > 0, np.log(np.maximum(spreads[0] / spreads[1], 1e-3)), np.nan
            )


def find_mistakes(judge: Predictor, log: Log, shift: float) -> list[Concern]:
    """Mend the mistake that helps the unfitted model most, and again until none helps clearly.

    The unfitted model judges, because a fit would learn a wrong sign as a negative gain.
    """
    if log.channels is None:
        return []
    channels = log.channels
    excerpt = _Excerpt(judge, log.channels, log.steps, shift)
    raw = excerpt.raw
    found = []
    now = excerpt.misfit(raw)
    trials = [
        (group, factor)
        for group in _suspects(judge.model, channels, now)
        for factor in _MISTAKES
        if _is_possible(channels, group, factor)
    ]
    for _ in range(_MOST_MISTAKES):
        best = _best_trial(excerpt, raw, now, trials)
        if best is None:
            break
        group, factor = best
        raw = _scaled(raw, group, factor)
        after = excerpt.misfit(raw)
        kind, title, how, mend = _MISTAKES[factor]
        named = listing([f"{name} (column '{channels.sources[name]}')" for name in group])
        state = int(np.nanargmax(now - after))
        message = (
            f"{log.path}: {title} in {named}. Read {how}, the unfitted model predicts "
            f"{judge.model.state_names[state]} {math.exp(now[state] - after[state]):.1f} "
            f"times better. {mend} in the column map."
        )
        found.append(Concern(kind, message))
        now = after
    return found


def _is_possible(channels: Channels, group: tuple[str, ...], factor: float) -> bool:
    rules = channels.rules
    columns = channels.columns.file.columns
    if factor != -1 and set(group) & set(rules.not_angles):
        return False
    # Blowing a state up makes any command look small, so there must be a reason to suspect it.
    converted = any("deg" in (columns[name].unit or "") for name in group)
    return factor <= 1 or converted or set(group) <= set(rules.in_si)


class _Excerpt:
    """The stretch of a log that the unfitted model predicts worst, to be read again and again."""

    def __init__(self, judge: Predictor, channels: Channels, steps: Steps, shift: float) -> None:
        self._judge = judge
        self.channels = channels
        self._shift = shift
        errors = np.nan_to_num(judge.errors(steps.transitions(), judge.prior.mean)) ** 2
        badness = (errors / np.maximum(errors.mean(axis=0), 1e-300)).sum(axis=1)
        window = np.ones(min(_EXCERPT, badness.size))
        rows = steps.rows[np.argmax(np.convolve(badness, window, "valid")) :][:_EXCERPT]
        span = slice(rows[0], rows[-1] + 2)
        margin = abs(shift) + 3 * judge.model.dt
        self._rows = rows - rows[0]
        self._grid = Grid(channels.grid.times[span], channels.grid.follows[span])
        start = self._grid.times[0] - margin
        end = self._grid.times[-1] + margin
        self.raw = {
            name: part if len(part := series.between(start, end)) > 2 else series
            for name, series in channels.raw.items()
        }

    def misfit(self, raw: Mapping[str, Series]) -> Array:
        judge = self._judge
        columns = self.channels.columns
        converted = self.channels.rules.convert(raw, columns.options)
        held = columns.file.commands == "held"
        steps = resample(judge.model, converted, self._grid, held=held, shift=self._shift)
        return judge.misfit(steps.transitions(self._rows), judge.prior.mean)


def _best_trial(
    excerpt: _Excerpt, raw: Mapping[str, Series], now: Array, trials: list[Rescaling]
) -> Rescaling | None:
    helpful = []
    for group, factor in trials:
        after = excerpt.misfit(_scaled(raw, group, factor))
        gains = np.where(np.isnan(now), 0.0, np.nan_to_num(now - after, nan=-10.0))
        # The mended model must explain something, and not merely be less wrong.
        if gains.sum() > _CLEAR and (after[gains > _MARGIN] < math.log(0.8)).any():
            # Of two that help alike, the one that blames fewer columns is the likelier.
            helpful.append((0.01 * len(group) - gains.sum(), group, factor, after))
    for _, group, factor, after in sorted(helpful, key=lambda trial: trial[0]):
        # Shrinking or turning a command that is nonsense helps too, but no more than removing it.
        rules = excerpt.channels.rules
        mended = _scaled(raw, group, factor)
        own = {*group} & {*rules.commands}
        # Scrambling one command, such as the heading, can also hide the nonsense in its kin.
        kin = {n for other in rules.groups if own & {*other} and abs(factor) >= 1 for n in other}
        removals = {tuple(sorted(names & {*rules.commands} & raw.keys())) for names in (own, kin)}
        if all(
            np.nansum(excerpt.misfit(_scaled(mended, names, 0.0)) - after) > _MARGIN
            for names in removals - {()}
        ):
            return group, factor
    return None


def _scaled(raw: Mapping[str, Series], group: tuple[str, ...], factor: float) -> dict[str, Series]:
    return {**raw, **{name: raw[name].like(factor * raw[name].values) for name in group}}


def _suspects(model: Model, channels: Channels, misfit: Array) -> list[tuple[str, ...]]:
    """Return columns to try, alone and in groups: in a large model, those of its worst state."""
    names = list(channels.raw)
    if len(names) > _MOST_SIGNALS:
        worst = int(np.argmax(np.nan_to_num(misfit, nan=-np.inf)))
        used = pattern(ca.jacobian(model.dynamics[worst], ca.vertcat(model.x, model.u)))[1]
        everything = [*model.state_names, *model.input_names]
        names = [everything[i] for i in sorted({worst, *used})][:_MOST_SIGNALS]
    groups = [*((name,) for name in names), *channels.rules.groups, tuple(model.input_names)]
    present = (tuple(name for name in group if name in channels.raw) for group in groups)
    return [group for group in dict.fromkeys(present) if group]
