"""From logs to a prior, with what there is to say about it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from cbmpc_ros.config.schema import Learning
from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting import checks
from cbmpc_ros.fitting.delay import LONGEST, estimate_delay, shift_for
from cbmpc_ros.fitting.estimate import FitEstimate, FitProblem, estimate, with_drift
from cbmpc_ros.fitting.frozen import without_frozen
from cbmpc_ros.fitting.mistakes import Predictor, find_mistakes
from cbmpc_ros.fitting.recordings import LEAST_STEPS, Log
from cbmpc_ros.fitting.screening import STUCK, Screened, Screening
from cbmpc_ros.fitting.validation import Validation, validate, validate_filtered
from cbmpc_ros.learning.checks.settings import CHECKS
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.regression import Regression
from cbmpc_ros.logs.table import Concern, listing
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.tasks.log_rules import LogRules

_GLITCHES = "around jumps that no model explains"


@dataclass(frozen=True)
class Fit:
    """What some logs came to.

    Attributes:
        prior: The fitted belief, widened by the change that is expected by the next recording.
        estimate: The belief before that widening, with the measurements that it rests on.
        logs: The logs as they were used, with what was left out of each.
        delay: The seconds from a logged command to its effect, or None if that was not sought.
        shift: The part of that delay by which the commands were moved, in seconds.
        undetermined: The names of the parameters that the logs bear on, and hardly narrow.
        validations: How the prior fares on each log that was held out.
        concerns: The warnings.
    """

    prior: Prior
    estimate: FitEstimate
    logs: list[Log]
    delay: float | None
    shift: float
    undetermined: list[str]
    validations: list[Validation]
    concerns: list[Concern]


def fit(
    rules: LogRules,
    before: Prior,
    logs: Sequence[Log],
    held_out: Sequence[Log] = (),
    delay: float | None = None,
    strictness: str | None = None,
    doing: Callable[[str], object] = lambda stage: None,
) -> Fit:
    """Update a prior with logs.

    Args:
        rules: The task's model, and how its logs are read.
        before: The belief before the logs.
        logs: The logs to learn from.
        held_out: The logs to validate on.
        delay: The seconds from a logged command to its effect. By default it is estimated.
        strictness: The value of `learning.checks`. By default it is that of the rules.
        doing: Takes the name of each stage of the work as it begins.

    Raises:
        InputError: If the logs teach nothing, or are too short for the delay.
    """
    model = rules.model
    regression = Regression(model, before)
    judge = Predictor(model, before)
    settings = CHECKS[strictness or rules.checks]
    screening = Screening(model, before, settings)
    cleans = settings.judges and not model.sensors
    if searched := delay is None and not model.sensors:
        doing("estimating the delay")
        sound = list(logs)
        if cleans:
            sound = [screening.without_false_inputs(log, trial=True) for log in sound]
            sound = [without_frozen(regression, before, log, 0.0) for log in sound]
            sound = [_screened(regression, before, log) for log in sound]
        delay = estimate_delay(model, regression, before, sound, is_rough=not settings.explains)
        if (
            delay
            and shift_for(model, delay)
            and (loaded := screening.delay_under_load(sound)) is not None
        ):
            delay = loaded
    shift = 0.0 if delay is None else shift_for(model, delay)
    logs = [screening.unwrapped(_shifted(log, shift)) for log in logs]
    held_out = [screening.unwrapped(_shifted(log, shift)) for log in held_out]
    doing("checking the data")
    if cleans:
        logs = [without_frozen(regression, before, log, shift) for log in logs]
        logs = [_screened(regression, before, screening.without_false_inputs(log)) for log in logs]
    screened = screening.run(logs)
    concerns: list[Concern] = []
    read = [concern for log in (*logs, *held_out) for concern in log.concerns]
    logs = screened.logs
    doing("fitting the parameters")
    result = _estimated(model, regression, before, screened)
    if not (result.counts.any() or screened.had_no_effect):
        raise InputError(
            "".join(f"{concern.message} " for concern in (*logs[0].concerns, *screened.concerns))
            + "No noisy state can be predicted from the logs."
            + " Name more columns with `--columns`." * (not screened.concerns)
        )
    prior = _within_bounds(model, result.prior)
    if any(log.channels for log in logs):
        spreads = (log.channels.converted.spread if log.channels else 0.0 for log in logs)
        prior = with_drift(prior, before, np.hypot(rules.drift(), reduce(np.minimum, spreads)))

    doing("checking the fit")
    for log in (*logs, *held_out):
        concerns += log.concerns
        # No command explains a sensor that stands still.
        stuck = log.steps.dropped.get(STUCK, 0.0) > 0.2 * log.steps.rows.size * model.dt
        if not model.sensors and not stuck:
            concerns += find_mistakes(judge, log, shift) or checks.idle_commands(judge, log, prior)
        # Any flight has a few jumps.
        usual = 0.05 * log.steps.rows.size * model.dt * (not settings.explains)
        if log.steps.dropped.get(_GLITCHES, 0.0) > usual:
            seconds = log.steps.dropped[_GLITCHES]
            message = f"{log.path}: {seconds:.1f} s were left out {_GLITCHES}. Check the sensors."
            concerns.append(Concern("glitches", message))
    # A misread column explains an unlikely delay and unlikely parameters well enough.
    misread = any(concern.kind in ("sign", "units") for concern in concerns if concern not in read)
    if delay and shift > 0.25 * model.dt and not misread:
        concerns.append(Concern("delay", _too_late(delay, shift, model.dt)))
    if searched and delay is not None and shift < -0.25 * model.dt:
        concerns.append(Concern("clock", _too_early(delay, shift, model.dt)))
    if not misread:
        concerns += [*screened.concerns, *checks.surprises(model, before, prior)]
    undetermined = checks.undetermined(model, regression, before, result)
    if undetermined:
        message = (
            f"The logs leave {listing(undetermined)} undetermined, so these stay about as "
            "uncertain as before. Logs with more varied motion would settle them."
        )
        concerns.append(Concern("undetermined", message))
    if varying := [n for n, own in model.slices.items() if model.variation.varying[own].any()]:
        message = (
            f"The task says that {listing(varying)} may vary, and a fit finds one value for all "
            "of the logs, which may explain other warnings. Fit logs in which it stayed the same, "
            "or learn in a run and use `start_from`."
        )
        concerns.append(Concern("varies", message))
    validations = [
        validate_filtered(rules, before, prior, log)
        if model.sensors
        else validate(judge, regression, rules, prior, log)
        for log in held_out
    ]
    concerns += [concern for validation in validations for concern in validation.concerns()]
    seen = {file for log in logs for file in log.files}
    for log in (log for log in held_out if log.files & seen):
        message = f"{log.path} was also fitted to, so its figures flatter. Validate on another."
        concerns.append(Concern("validation", message))
    concerns = list(dict.fromkeys(concerns))
    return Fit(prior, result, list(logs), delay, shift, undetermined, validations, concerns)


def _estimated(
    model: Model, regression: Regression, before: Prior, screened: Screened
) -> FitEstimate:
    data = screened.data
    if screened.belief is None:
        found = estimate(model, FitProblem(regression, before, data), lasting=screened.doubt)
        return replace(found, prior=found.prior.covering(screened.passing))
    counts = np.isfinite(np.hstack([data.next_states, data.rewards])).sum(axis=0)
    return FitEstimate(screened.belief, counts * (regression.noise > 0), np.ones(counts.size))


def _within_bounds(model: Model, belief: Prior) -> Prior:
    """Move a mean that lies beyond a bound to the most likely θ that keeps them all."""
    if np.array_equal(belief.mean, model.ranges.clip(belief.mean)):
        return belief
    return replace(belief, mean=Posterior(model, belief, Learning.model_validate({})).mean)


def _shifted(log: Log, shift: float) -> Log:
    if not log.channels or not shift:
        return log
    steps = log.channels.steps(shift)
    if steps.rows.size < LEAST_STEPS or abs(shift) >= np.ptp(steps.times):
        raise InputError(
            f"{log.path} is too short for a delay of over {abs(shift):g} s. Check `--delay`."
        )
    return replace(log, steps=steps)


def _screened(regression: Regression, before: Prior, log: Log) -> Log:
    steps = log.steps
    wild = FitProblem(regression, before, steps.transitions()).glitches()
    if not wild.any() or wild.all():
        return log
    linked = steps.linked.copy()
    linked[steps.rows[wild]] = False
    dt = float(np.median(np.diff(steps.times)))
    dropped = {**steps.dropped, _GLITCHES: float(wild.sum() * dt)}
    return replace(log, steps=replace(steps, linked=linked, dropped=dropped))


def _too_late(delay: float, shift: float, dt: float) -> str:
    more = " or more" if delay > (LONGEST - 0.25) * dt else ""
    return (
        f"The commands act {delay:.3g} s{more} after they are logged, which is {shift:.3g} s more "
        "than the model holds. The fit allows for that, but the controller will not. Unless the "
        "lag is only the logger's, raise the task's `dt` or give the model the delay."
    )


def _too_early(delay: float, shift: float, dt: float) -> str:
    if delay >= 0:
        return (
            f"The commands act {delay:.3g} s after they are logged, which is {-shift:.3g} s sooner "
            "than the task's delay. The fit moves them back by that. Unless they are only logged "
            "late, lower the task's delay."
        )
    more = " or more" if -delay > (LONGEST - 0.25) * dt else ""
    return (
        f"The commands seem to act {-delay:.3g} s{more} before they are logged, so they are logged "
        "late, or their clock is ahead of the states'. The fit moves them back, which also "
        "hides any true delay. Log both on one clock, or give the shift with `--delay`."
    )
