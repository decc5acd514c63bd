"""How a fitted prior fares on logs that it has not seen."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from cbmpc_ros.fitting.estimate import FitProblem
from cbmpc_ros.fitting.mistakes import Predictor
from cbmpc_ros.fitting.record import stretches
from cbmpc_ros.fitting.recordings import Log
from cbmpc_ros.fitting.steps import Steps
from cbmpc_ros.learning.regression import Regression
from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.learning.stream import Stream
from cbmpc_ros.logs.table import Concern
from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.outputs import STATES
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.tasks.log_rules import LogRules


@dataclass(frozen=True)
class Validation:
    """A fitted prior's errors on one log.

    Attributes:
        log: The log that was held out.
        rules: The task's, whose `ahead` is the number of steps predicted in open loop.
        times: The time of each start, in seconds, of shape (starts,).
        fitted: The fitted model's open-loop errors, in the readings' units, by start and reading.
        unfitted: Those of the model before the fit.
        scores: One-step errors in predicted standard deviations, by step and reading.
    """

    log: Log
    rules: LogRules
    times: Array
    fitted: Array
    unfitted: Array
    scores: Array

    def coverage(self, level: float = 0.95, state: int | slice = slice(None)) -> float:
        """Return the share of measurements within the central intervals of a level."""
        return _mean(np.abs(self.scores[:, state]), below=ndtri((1 + level) / 2))

    def distances(self, errors: Array) -> Array:
        """Return the horizontal error of each start."""
        plane = [self.rules.model.reading_names.index(name) for name in self.rules.plane]
        return np.linalg.norm(errors[:, plane], axis=1) if plane else np.full(len(errors), np.nan)

    def summary(self) -> dict[str, Any]:
        model = self.rules.model
        return {
            "log": str(self.log.path),
            "rmse_xy_m": rms(self.distances(self.fitted)),
            "unfitted_rmse_xy_m": rms(self.distances(self.unfitted)),
            "coverage_95": self.coverage(),
            "horizon_s": self.rules.ahead * model.dt,
            "starts": len(self.times),
            "states": {
                name: {
                    "rmse": rms(self.fitted[:, i]),
                    "unfitted_rmse": rms(self.unfitted[:, i]),
                    "coverage_95": self.coverage(state=i),
                }
                for i, name in enumerate(model.reading_names)
                if np.isfinite(self.scores[:, i]).any()
            },
        }

    def concerns(self) -> list[Concern]:
        found = []
        states = self.summary()["states"].values()
        ratios = [s["rmse"] / s["unfitted_rmse"] for s in states if s["unfitted_rmse"] > 0]
        if ratios and np.exp(np.mean(np.log(np.maximum(ratios, 1e-12)))) > 1.1:
            found.append("the fitted model predicts it worse than the unfitted one")
        if self.coverage() < 0.85:
            found.append(f"the 95% intervals cover only {self.coverage():.0%} of it")
        advice = "Fit on logs of the same system, over the same range of motion."
        return [Concern("validation", f"{self.log.path}: {text}. {advice}") for text in found]


def validate(
    judge: Predictor, regression: Regression, rules: LogRules, fitted: Prior, log: Log
) -> Validation:
    """Nothing is left out here for fitting badly."""
    steps = log.steps
    before = judge.prior
    starts = np.flatnonzero(steps.usable)
    for ahead in range(rules.ahead):
        starts = starts[steps.linked[starts + ahead]]
    errors = [_open_loop(judge, steps, starts, rules.ahead, p.mean) for p in (fitted, before)]
    problem = FitProblem(regression, before, steps.transitions())
    spread = np.sqrt(problem.variances(fitted) + fitted.noise**2)
    scores = problem.residuals(fitted.mean) / np.where(fitted.noise > 0, spread, np.nan)
    return Validation(log, rules, steps.times[starts], errors[0], errors[1], scores[:, STATES])


def validate_filtered(rules: LogRules, before: Prior, fitted: Prior, log: Log) -> Validation:
    """Judge a task with measurements by them, predicted from the filter's state at each start."""
    model = rules.model
    space = StateSpace(model)
    regression = Regression(model, before)
    ahead = rules.ahead
    times: list[float] = []
    errors: tuple[list[Array], list[Array]] = [], []
    scores: list[Array] = []
    for rows, readings in stretches(model, log):
        # The filter needs a few readings to find the state, and has no claim before.
        starts = range(min(model.nx, len(rows)), len(rows) - ahead + 1)
        times += log.steps.times[rows[starts.start : starts.stop]].tolist()
        at = readings.contexts
        for belief, own in zip((fitted, before), errors, strict=True):
            theta = model.ranges.clip(belief.mean)
            about = regression.about(replace(before, mean=theta))
            found = Stream(space, about, belief.state_noise).advance(readings, theta)
            for step in starts:
                end = step + ahead
                path = model.rollout(
                    found.states[step], readings.inputs[step:end], theta, at[step:end]
                )
                own.append(model.read(path[-1], theta, at[end]) - readings.values[end])
            if belief is fitted:
                scores += list(found.residuals[starts.start :, STATES] / about.noise[STATES])
    tables = (np.reshape(rows, (-1, model.ny)) for rows in (*errors, scores))
    return Validation(log, rules, np.array(times), *tables)


def _open_loop(judge: Predictor, steps: Steps, starts: Indices, ahead: int, theta: Array) -> Array:
    states = steps.states[starts]
    predicted = states
    at = steps.contexts
    for offset in range(ahead):
        predicted = judge.predict(at[starts + offset], states, steps.inputs[starts + offset], theta)
        # A state whose input the log lacks follows the log, and is not judged.
        states = np.where(np.isnan(predicted), steps.states[starts + offset + 1], predicted)
    return predicted - steps.states[starts + ahead]


def rms(values: Array) -> float:
    return _mean(values**2) ** 0.5


def _mean(values: Array, below: float | None = None) -> float:
    known = values[~np.isnan(values)]
    return float(np.mean(known if below is None else known < below)) if known.size else np.nan
