"""A run's health, for any task."""

import math
from typing import NamedTuple

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from cbmpc_ros.episodes.episode import COMPLETE
from cbmpc_ros.mpc.command import Status
from cbmpc_ros.nodes.views.watch import Watch

OK = DiagnosticStatus.OK
WARN = DiagnosticStatus.WARN
ERROR = DiagnosticStatus.ERROR
STALE = DiagnosticStatus.STALE
_FAILED = (Status.FALLBACK, Status.SAFE)
# Below this, a slack is the solver's tolerance.
_SLACK = 1e-6
# A surprise leaves a solve or two short, in each of two episodes.
_UNCONVERGED = 4
_READING_SECONDS = 1.0


class Report(NamedTuple):
    level: bytes
    message: str
    values: dict[str, float | str]


def reports(watch: Watch, now: float) -> dict[str, Report]:
    """Judge the present and the last episode. Counts are those of the whole run."""
    found = {
        "solver": _solver(watch),
        "deadlines": _deadlines(watch),
        "constraints": _constraints(watch),
        "data": _data(watch, now),
        "model": _model(watch),
        "nodes": _nodes(watch),
    }
    if (plant := watch.presence.plant) and plant.name not in found:
        found[plant.name] = _plant(plant, watch.presence.plant_is_silent)
    if watch.presence.filter:
        found["filter"] = _filter(watch, watch.presence.filter, now)
    return found


def was_unsafe(watch: Watch) -> str:
    """Say which of the present and the last episode broke a constraint, if either did."""
    model = watch.setup.model
    steps = watch.whole_steps()
    last = watch.history.last
    if model.ng and steps and watch.under_way:
        states = np.array([watch.states[step] for step in steps])
        worst = model.constraints(states, watch.belief.mean, watch.timeline[steps]).max(axis=0)
        if worst.max() > 1:
            return f"This episode violated: {model.constraint_names[int(worst.argmax())]}"
    return "The last episode was unsafe" if last and last.unsafe else ""


def statuses(watch: Watch, namespace: str, now: float) -> list[DiagnosticStatus]:
    # An aggregator reads a slash in a name as a level of its tree.
    prefix = " ".join(["cbmpc", *filter(None, namespace.split("/"))])
    return [
        DiagnosticStatus(
            level=level,
            name=f"{prefix}: {name}",
            message=message,
            hardware_id=watch.setup.model.name,
            values=[
                KeyValue(key=key, value=f"{value:.6g}" if isinstance(value, float) else str(value))
                for key, value in values.items()
            ],
        )
        for name, (level, message, values) in reports(watch, now).items()
    ]


def _count(watch: Watch, key: str, kinds: tuple[Status, ...]) -> tuple[int, int]:
    """Return a count over the run, and over the present and the last episode."""
    last = watch.history.last
    now = sum(step.status in kinds for step in watch.steps.values()) if watch.under_way else 0
    return watch.history.totals[key] + now, now + (last.summary()[key] if last else 0)


def _solver(watch: Watch) -> Report:
    total, lately = _count(watch, "solver_failures", _FAILED)
    short, recent = _count(watch, "unconverged_solves", (Status.UNCONVERGED,))
    step = watch.last_step
    # The plant fills in a missed step itself, so its zeros are not the solver's.
    times = [s.solve_time for s in watch.steps.values() if s.status is not Status.MISSED]
    answered = step is not None and step.status is not Status.MISSED
    values: dict[str, float | str] = {
        "status": step.status.name.lower() if step else "none",
        "solve time (ms)": 1e3 * step.solve_time if step and answered else math.nan,
        "longest solve of the episode (ms)": 1e3 * max(times, default=math.nan),
        "solver failures": total,
        "unconverged solves": short,
    }
    if step and step.status is Status.SAFE:
        return Report(ERROR, "No plan is left: the safe input is applied", values)
    if lately:
        return Report(WARN, f"Failed solves in this and the last episode: {lately}", values)
    if recent > _UNCONVERGED:
        return Report(WARN, f"Unconverged solves in this and the last episode: {recent}", values)
    return Report(OK, "No recent failure", values)


def _deadlines(watch: Watch) -> Report:
    total, lately = _count(watch, "missed_deadlines", (Status.MISSED,))
    config = watch.setup.config
    step = watch.last_step
    due = math.inf if config.lockstep else config.ros.deadline * watch.setup.model.dt
    values: dict[str, float | str] = {
        "deadline misses": total,
        "latency (ms)": 1e3 * step.latency if step else math.nan,
        "deadline (ms)": 1e3 * due,
    }
    if step and step.status is Status.MISSED:
        return Report(ERROR, "The last command did not come in time", values)
    if lately:
        return Report(WARN, f"Missed deadlines in this and the last episode: {lately}", values)
    return Report(OK, "Lockstep has no deadline" if config.lockstep else "No recent miss", values)


def _constraints(watch: Watch) -> Report:
    model = watch.setup.model
    state = watch.state
    step = watch.last_step
    slack = step.slack if step and step.status not in (Status.SAFE, Status.MISSED) else math.nan
    margin = math.nan
    nearest = "none"
    if state is not None and model.ng:
        g = model.constraints(state[None], watch.belief.mean, watch.context)[0]
        margin = float(1 - g.max())
        nearest = model.constraint_names[int(g.argmax())]
    values: dict[str, float | str] = {
        "slack": slack,
        "margin": margin,
        "nearest constraint": nearest,
        "unsafe episodes": watch.history.totals["unsafe"],
    }
    if nearest != "none" and not margin >= 0:
        return Report(ERROR, f"Violated: {nearest}", values)
    if unsafe := was_unsafe(watch):
        return Report(WARN, unsafe, values)
    if slack > _SLACK:
        return Report(WARN, "The plan enters the tightened margin", values)
    return Report(OK, "No violation", values)


def _model(watch: Watch) -> Report:
    warned = watch.warned
    warnings, episodes = (warned.warnings, warned.tag.episode) if warned else ([], 0)
    values: dict[str, float | str] = {"readings left out": warned.left_out if warned else 0}
    values |= {warning.kind: warning.text for warning in warnings}
    if recent := [warning.text for warning in warnings if warning.is_recent(episodes)]:
        return Report(WARN, " ".join(recent), values)
    return Report(OK, "The recent data agree with the model", values)


def _nodes(watch: Watch) -> Report:
    gone, awaited = (", ".join(roles) for roles in (watch.presence.gone, watch.presence.awaited))
    values: dict[str, float | str] = {"gone": gone or "none", "not yet heard": awaited or "none"}
    if watch.finished:
        return Report(OK, "The run has ended", values)
    if watch.stopped:
        return Report(WARN, "The run was cut short", values)
    if gone:
        return Report(ERROR, f"A node is gone: {gone}", values)
    if awaited:
        return Report(WARN, f"Not yet heard: {awaited}", values)
    return Report(OK, "All nodes are running", values)


def _plant(status: DiagnosticStatus, silent: bool) -> Report:
    """Pass on what a vehicle or a robot says of itself."""
    values: dict[str, float | str] = {"stage": status.message}
    values |= {entry.key: entry.value for entry in status.values}
    if silent:
        return Report(STALE, "its status has stopped coming", values)
    advice = values.get("advice")
    return Report(status.level, f"{status.message}; {advice}" if advice else status.message, values)


def _filter(watch: Watch, status: DiagnosticStatus, now: float) -> Report:
    """Pass on what the safety filter says, and hold an intervention long enough to be read."""
    values: dict[str, float | str] = {entry.key: entry.value for entry in status.values}
    last, heard = watch.presence.intervention or (status, -math.inf)
    if not watch.running or watch.over:
        return Report(OK, "Nothing is being filtered", values | {"cause": "", "limit": ""})
    shown = last if now - heard < _READING_SECONDS else status
    values |= {entry.key: entry.value for entry in shown.values if entry.key in ("cause", "limit")}
    return Report(shown.level, shown.message[:1].upper() + shown.message[1:], values)


def _data(watch: Watch, now: float) -> Report:
    history = watch.history
    directive = watch.directive
    config = watch.setup.config
    age = math.nan if watch.heard is None else now - watch.heard
    values: dict[str, float | str] = {
        "data age (s)": age,
        "phase": directive.phase.name.lower() if directive else "none",
        "finished episodes": history.finished,
        "aborted episodes": history.totals["aborted"],
        "episodes not counted": history.uncounted,
    }
    # In lockstep a step lasts as long as its solve, and between episodes a vehicle travels.
    paced = watch.running and not config.lockstep
    if watch.heard is None:
        return Report(STALE, "Nothing has come from the plant", values)
    if age > (max(3 * watch.setup.model.dt, 0.5) if paced else config.ros.node_timeout):
        return Report(STALE, f"Nothing new has come from the plant for {age:.1f} s", values)
    if history.uncounted:
        return Report(WARN, f"Episodes that the counts leave out: {history.uncounted}", values)
    if history.last and history.last.trace.outcome != COMPLETE:
        return Report(WARN, f"The last episode was aborted: {history.last.trace.outcome}", values)
    return Report(OK, "Up to date", values)
