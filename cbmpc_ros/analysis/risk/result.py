"""A measured risk, as a program and as a person reads it."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import yaml

from cbmpc_ros.analysis.risk.bounds import clearly_above, systems_needed
from cbmpc_ros.analysis.risk.causes import Cause
from cbmpc_ros.analysis.risk.measurement import Tally
from cbmpc_ros.analysis.risk.systems import Approach, changed
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.mpc.backends import filters
from cbmpc_ros.mpc.margins.tightening import risk_steps

_MOST_NAMED = 3
_TRUST = (
    "This trusts the model: its structure, its noise levels and the belief. It says nothing of a "
    "plant that differs from them."
)


@dataclass(frozen=True)
class Risk:
    """What `risk` measured. An episode is unsafe if it breaks a limit, or ends early.

    Attributes:
        episodes: The episodes behind the bound, which is one of each drawn system.
        unsafe: How many were unsafe, for the episode number that has the most.
        bound: A 95% upper confidence bound on the chance that an episode is unsafe. It is for the
            riskiest of the episode numbers that were run.
        holds: Whether `bound` is within `caution.risk`.
        unsafe_by_episode: For each episode number that was run, the systems in which it was unsafe.
        limit: The one that the worst episode broke first, or else came nearest to. It is None if
            the task has none, or the episode was aborted within them.
        step: When that was, from 0.
        seconds: The same, in seconds from the episode's start.
        margin: The worst episode's least distance to a limit, in parts of that limit's scale. It is
            negative beyond one.
        tuned: The values that `tune` confirmed, by dotted key, as `load` takes them. All the other
            attributes then describe that confirmation. It is None if none hold, or without `tune`.
        narrow: If none hold, what to narrow: a parameter's name, "noise" or "start". It is None if
            no one of them is at fault.
        summary: All this in words, as `cbmpc risk` prints it.
    """

    episodes: int
    unsafe: int
    bound: float
    holds: bool
    unsafe_by_episode: tuple[int, ...]
    limit: str | None
    step: int
    seconds: float
    margin: float
    tuned: dict[str, Any] | None
    narrow: str | None
    summary: str


def as_risk(setup: Setup, found: Tally, tuning: bool, cause: Cause | None) -> Risk:
    """Return a measurement of the user's setup, which is the end of a `tuning` or stands alone."""
    worst = found.worst
    tuned = dict(found.changes) if tuning and found.holds else None
    lines = [*_verdict(setup, found), *_faults(setup, found), *_scope(setup, found), _TRUST]
    if tuned:
        heading = "The least cautious settings that hold. Put them in place of the config's:"
        lines = [heading, "", config_lines(setup, tuned), "On fresh systems, with them:", *lines]
    elif tuning and found.holds:
        lines = ["Nothing less cautious was confirmed. Keep the config as it is:", *lines]
    elif tuning:
        lines = ["No settings were found that hold.", _advice(cause), "", "As it stands:", *lines]
    elif found.failures and not found.holds:
        lines.append("`--tune` looks for settings that hold.")
    source = cause.source if cause else None
    return Risk(
        episodes=found.systems,
        unsafe=max(found.counts),
        bound=found.bound,
        holds=found.holds,
        unsafe_by_episode=tuple(found.counts),
        limit=None if worst.row is None else setup.model.constraint_names[worst.row],
        step=worst.step,
        seconds=worst.step * setup.model.dt,
        margin=worst.margin,
        tuned=tuned,
        narrow=(source.name or source.kind) if source else None,
        summary="\n".join(lines),
    )


def config_lines(setup: Setup, tuned: dict[str, Any]) -> str:
    """Return tuned values as YAML. Its `caution` is whole, since a file can have only one."""
    caution = changed(setup, tuned).config.caution.model_dump(exclude_defaults=True)
    inner = {key.partition(".")[2]: value for key, value in tuned.items() if "." in key}
    outer = {key: value for key, value in tuned.items() if "." not in key}
    return str(yaml.safe_dump(outer | {"caution": inner | caution}, sort_keys=False))


def noun(setup: Setup) -> str:
    """Return the word for what the risk is stated for."""
    return "period" if setup.model.endless else "episode"


def moment(setup: Setup, approach: Approach) -> str:
    """Say what an episode did, and when."""
    when = f"at step {approach.step} ({approach.step * setup.model.dt:g} s)"
    if approach.row is None:
        return f"was aborted {when}: {approach.aborted}" if approach.aborted else "was complete"
    limit = setup.model.constraint_names[approach.row]
    if approach.unsafe:
        return f"broke '{limit}' {when}"
    return f"came within {approach.margin:.2g} of the scale of '{limit}' {when}"


def _verdict(setup: Setup, found: Tally) -> list[str]:
    risk = setup.config.caution.risk
    unsafe = max(found.counts)
    seconds = risk_steps(setup.model, setup.config.caution) * setup.model.dt
    what = f"periods of {seconds:g} s" if setup.model.endless else "episodes"
    lines = [
        f"{unsafe:,} of {found.systems:,} {what} were unsafe. With 95% confidence, the chance "
        f"is at most {found.bound:.3g}."
    ]
    if found.holds:
        return [*lines, f"`caution.risk` ({risk:g}) holds."]
    if clearly_above(unsafe, found.systems, risk):
        return [*lines, f"`caution.risk` ({risk:g}) does not hold."]
    text = f"`caution.risk` ({risk:g}) is not shown to hold."
    needed = systems_needed(risk)
    if not unsafe or needed > found.systems:
        text += f" That takes at least {needed:,} systems, all of them safe: see `--systems`."
    elif unsafe < risk * found.systems:
        text += " More `--systems` may show it."
    return [*lines, text]


def _faults(setup: Setup, found: Tally) -> list[str]:
    worst = found.worst
    if not setup.model.ng and not worst.unsafe:
        return ["The task has no limit on its states, so only an aborted episode would count."]
    depth = f", and its least margin was {worst.margin:.2g} of a scale" if worst.margin < 0 else ""
    lines = [f"The worst {noun(setup)} {moment(setup, worst)}{depth}."]
    names = setup.model.constraint_names
    faults = Counter(
        f"aborted ({each.aborted})" if each.row is None else f"'{names[each.row]}'"
        for each in found.failures
    )
    if len(faults) > 1:
        named = [f"{fault} in {count}" for fault, count in faults.most_common(_MOST_NAMED)]
        more = f", and {len(faults) - len(named)} more" if len(faults) > len(named) else ""
        lines.append(f"First at fault: {', '.join(named)}{more}.")
    return lines


def _scope(setup: Setup, found: Tally) -> list[str]:
    config = setup.config
    count = len(found.counts)
    belief = config.prior_file or "the prior"
    if config.start_from:
        belief = f"the posterior of {config.start_from}"
    covered = f"its first {noun(setup)}" if count == 1 else f"its first {count} {noun(setup)}s"
    method = found.changes.get("method", config.method)
    text = f"Each system was drawn from {belief}, and ran {covered} under `{method}`."
    if count > 1:
        text += f" Unsafe in each: {', '.join(map(str, found.counts))}. The bound is for the worst."
    if count < config.episodes:
        text += " Later ones are not covered: see `--episodes`."
    unused = ["The config's `truth` was not used."] if config.truth else []
    if any(signal.topic for signal in setup.model.signals.values()) or config.robot.signals:
        unused.append("Signals were as the config states them, and not as any topic has them.")
    if filters(setup.model, config):
        unused.append("The proposals were random inputs, held for random times.")
    return [text, *unused]


def _advice(cause: Cause | None) -> str:
    if cause is None:
        return "No episode of the config's own was unsafe, so try more `--systems`."
    if cause.source is None:
        return (
            "No one parameter, nor the noise or the start's spread, is at fault. Move the start "
            "further inside the limits, or widen those or the inputs' bounds."
        )
    share = f"{cause.cured} of {cause.systems} unsafe systems were safe"
    if cause.source.kind == "noise":
        return f"Narrow the noise, or widen the limits: without it, {share}."
    if cause.source.kind == "start":
        return f"Narrow the start: from a typical one, {share}."
    return (
        f"Narrow the belief about '{cause.source.name}', such as with `cbmpc fit`: with it at its "
        f"mean, {share}."
    )
