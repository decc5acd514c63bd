"""Searches for the least cautious settings that keep the risk, and confirms them on fresh draws.

Settings are tried on one set of systems, from the least cautious up. More caution is not always
safer, so nothing is bisected. Systems that have failed before go first, and so most settings are
refused after two systems.
"""

from collections.abc import Iterator
from contextlib import closing
from typing import Any, NamedTuple

from cbmpc_ros import limits
from cbmpc_ros.analysis.risk.bounds import (
    ALPHA,
    MOST_SYSTEMS,
    Look,
    first_look,
    looks,
    systems_needed,
)
from cbmpc_ros.analysis.risk.causes import Cause, find_cause
from cbmpc_ros.analysis.risk.measurement import Tally, measure
from cbmpc_ros.analysis.risk.runner import Runner
from cbmpc_ros.analysis.risk.systems import Job, changed
from cbmpc_ros.config.schema import Caution
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import InputError
from cbmpc_ros.mpc.margins.tightening import schedule

Changes = dict[str, Any]

# The values of δ₀, from 0.001 to 0.75. Each is a third above the last.
_RATIO = 10 ** (1 / 8)
_DELTAS = [float(f"{0.001 * _RATIO**rung:.2g}") for rung in range(24)]
_LARGEST_DELTA = 0.9
# A δ₀ that is well above the default, and still leaves a plan most of its room.
_CAUTIOUS_DELTA = 0.1
# The parts of alpha for the confirmations. Any one may be reported, so they share it, and what they
# leave is for the config's own settings.
_CONFIRMATIONS = 0.6, 0.2, 0.1
# The search and each confirmation number their systems from a multiple of this, and so share none.
_BLOCK = 10**7
# The unsafe systems with which a setting still passes the search. One is a third of the risk, which
# is about the most that a confirmation can show to hold.
_ALLOWED = 1
_MORE_PENALTY = 100
_LARGEST_PENALTY = 1e9
_MORE_HORIZON = 4


class Tuning(NamedTuple):
    """The measurement of the settings that hold. If none do, that of the config's, and why."""

    measurement: Tally
    cause: Cause | None = None


def find_settings(runner: Runner, episodes: int, systems: int | None) -> Tuning:
    """Return the least cautious settings that are confirmed, or else what to narrow.

    Args:
        runner: What simulates.
        episodes: How many each system runs.
        systems: How many a confirmation draws, where that is enough. None leaves it to the count.

    Raises:
        InputError: The risk is too small to be confirmed with so many systems.
    """
    setup = runner.setup
    risk = setup.config.caution.risk
    needed = first_look(risk, _CONFIRMATIONS[0] * ALPHA)
    if needed > max(MOST_SYSTEMS, systems or 0):
        raise InputError(
            f"'caution.risk' is {risk:g}, which takes {needed:,} systems to confirm. Give "
            f"`--systems {needed}`, or tune for a larger risk."
        )

    def confirm(changes: Changes, alpha: float, block: int) -> Tally:
        when = looks(risk, alpha)
        if systems:
            when = [Look(max(systems, systems_needed(risk, alpha)), alpha)]
        return measure(runner, when, episodes, changes, block * _BLOCK)

    left = ALPHA
    attempts = zip(_CONFIRMATIONS, _Search(runner, episodes).passing(), strict=False)
    for attempt, (share, changes) in enumerate(attempts):
        runner.say(f"confirming on fresh systems: {_listed(changes)}")
        measurement = confirm(changes, share * ALPHA, 2 + attempt)
        if measurement.holds:
            return Tuning(measurement)
        left -= share * ALPHA
    runner.say("no settings were confirmed; measuring the config's own")
    own = confirm({}, left, 0)
    if own.holds or not own.failures:
        return Tuning(own)
    cautious = _remedies(setup)[-1] | _sloped(_CAUTIOUS_DELTA)
    unsafe = [failure.system for failure in own.failures]
    return Tuning(own, find_cause(runner, unsafe, episodes, cautious))


class _Search:
    """Tries settings on the same systems. Their order saves time, and changes no verdict."""

    def __init__(self, runner: Runner, episodes: int) -> None:
        self._runner = runner
        self._episodes = episodes
        count = first_look(runner.setup.config.caution.risk)
        # The least margin that each system had when it was last run, and 0 until then.
        self._margins = dict.fromkeys(range(_BLOCK, _BLOCK + count), 0.0)
        # Those that last refused a setting.
        self._failed: list[int] = []

    def passing(self) -> Iterator[Changes]:
        """Yield settings that pass, each more cautious than the last."""
        setup = self._runner.setup
        for remedy in _remedies(setup):
            least = 0.0
            for deltas in _schedules(setup, coarse=bool(remedy)):
                size = _size(setup, deltas)
                if size >= least and self._passes(remedy | deltas):
                    yield remedy | deltas
                    least = _RATIO * size

    def _passes(self, changes: Changes) -> bool:
        others = sorted(self._margins.keys() - set(self._failed), key=self._margins.__getitem__)
        failed = []
        done = 0
        # One system alone needs no workers to be started.
        for systems in [*([system] for system in self._failed), others]:
            jobs = [Job(system, self._episodes, changes) for system in systems]
            with closing(self._runner.run(jobs)) as results:
                for approaches in results:
                    done += 1
                    self._runner.tick(f"trying {_listed(changes)}: {done}/{len(self._margins)}")
                    worst = min(approaches, key=lambda approach: approach.rank)
                    self._margins[worst.system] = worst.margin
                    if worst.unsafe:
                        failed.append(worst.system)
                    if len(failed) > _ALLOWED:
                        self._failed = failed
                        return False
        return True


def _remedies(setup: Setup) -> list[Changes]:
    """Return what to try beside δ: nothing, then each thing that could help, then all of them."""
    config = setup.config
    method = setup.method
    found: list[Changes] = []
    # The guard raises the penalty by itself.
    if not (method.guards or config.caution.two_stage) and config.caution.c1 < _LARGEST_PENALTY:
        found.append({"caution.c1": _MORE_PENALTY * config.caution.c1})
    if config.horizon and config.horizon < (longest := _longest_horizon(setup)):
        found.append({"horizon": min(_MORE_HORIZON * config.horizon, longest)})
    if not (method.adapts or method.knows_truth):
        found.append({"method": "adaptive"})
    together = {key: value for remedy in found for key, value in remedy.items()}
    return [{}, *found, together] if len(found) > 1 else [{}, *found]


def _longest_horizon(setup: Setup) -> int:
    return int(min(setup.model.last_step, limits.HORIZON))


def _schedules(setup: Setup, coarse: bool) -> list[Changes]:
    """Return δ's schedules, the least cautious first: level ones, sloped ones and the config's."""
    if not setup.model.ng:
        return [{}]
    own = setup.config.caution
    found = [_keys(own.delta, own.delta_growth, own.delta_max)]
    if coarse:
        found += map(_sloped, _DELTAS[::2])
    else:
        found += [_keys(delta, 0.0, delta) for delta in _DELTAS]
        found += map(_sloped, _DELTAS)
    return sorted(found, key=lambda deltas: _size(setup, deltas))


def _sloped(delta: float) -> Changes:
    """Return the default schedule, scaled to this δ₀."""
    default = Caution.model_validate({})
    factor = delta / default.delta
    largest = min(factor * default.delta_max, _LARGEST_DELTA)
    return _keys(delta, float(f"{factor * default.delta_growth:.3g}"), float(f"{largest:.3g}"))


def _keys(delta: float, growth: float, largest: float) -> Changes:
    return {"caution.delta": delta, "caution.delta_growth": growth, "caution.delta_max": largest}


def _size(setup: Setup, deltas: Changes) -> float:
    """Return how cautious a schedule is: the mean of δ at a plan's first step and at its last."""
    caution = changed(setup, deltas).config.caution
    horizon = int(min(setup.config.horizon or setup.model.steps, setup.model.last_step))
    values = schedule(caution, horizon, caution.early_episodes)
    return float(values[0] + values[-1]) / 2


def _listed(changes: Changes) -> str:
    return ", ".join(f"{key.split('.')[-1]} {value}" for key, value in changes.items())
