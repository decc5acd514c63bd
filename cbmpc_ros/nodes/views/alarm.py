"""A run's health as an operator needs it: a word or two, and the reasons, the gravest first."""

from collections.abc import Iterator
from typing import NamedTuple

from cbmpc_ros.nodes.views.diagnostics import ERROR, OK, STALE, WARN, Report, was_unsafe
from cbmpc_ros.nodes.views.watch import Watch
from cbmpc_ros.plants.vehicle.faults import UNTRUE
from cbmpc_ros.scene.scene import AMBER, GREEN, RED, WHITE, Colour


class Alarm(NamedTuple):
    headline: str
    colour: Colour
    reasons: list[str]


def alarm(watch: Watch, reports: dict[str, Report]) -> Alarm:
    if concerns := list(_concerns(watch, reports)):
        headline = concerns[0][0]
        return Alarm(headline, RED if "UNSAFE" in headline else AMBER, [c[1] for c in concerns])
    if watch.finished:
        return Alarm("FINISHED", GREEN, [])
    # Such as a vehicle that is ready, and waits for the operator's switch.
    if (plant := reports.get(watch.plant_name)) and plant.values.get("advice"):
        stepping = watch.running and reports["data"].level == OK
        reason = f"{watch.plant_name.capitalize()}: {plant.message}"
        return Alarm("NOTE" if stepping else "WAITING", WHITE, [reason])
    for name, level in (("nodes", WARN), ("data", STALE)):
        if reports[name].level == level:
            return Alarm("WAITING", WHITE, [reports[name].message])
    if (filtered := reports.get("filter")) and filtered.values.get("cause") == "stale":
        return Alarm("NO PROPOSAL", WHITE, [filtered.message])
    return Alarm(
        "OK",
        GREEN,
        ["All nodes are running, no limit is broken, and the data agree with the model."],
    )


def _concerns(watch: Watch, reports: dict[str, Report]) -> Iterator[tuple[str, str]]:
    """Yield headlines and their reasons. A plan within the tightened margin is routine."""
    constraints = reports["constraints"]
    data = reports["data"]
    model = reports["model"]
    plant = reports.get(watch.plant_name)
    name = watch.plant_name.capitalize()
    last = watch.history.last
    if constraints.level == ERROR:
        yield "UNSAFE", constraints.message
    if watch.stopped:
        yield "STOPPED", "The run was cut short: see the terminal."
    for key in ("nodes", "solver", "deadlines"):
        if reports[key].level == ERROR:
            yield "FAULT", reports[key].message
    # A plant that is not running an episode, or says why it waits, may well be silent.
    due = watch.running and not (plant and plant.values.get("advice"))
    if data.level == STALE and due and watch.listening and not watch.stopped:
        yield "FAULT", data.message
    if plant and plant.level in (ERROR, STALE) and not watch.over:
        yield "FAULT", f"{name}: {plant.message}"
    if constraints.level == WARN and was_unsafe(watch):
        yield "WAS UNSAFE", constraints.message
    if (filtered := reports.get("filter")) and filtered.values.get("cause") not in ("", "stale"):
        yield "INTERVENING", filtered.message
    if last and last.trace.outcome in UNTRUE:
        yield "ESTIMATE MISTRUSTED", f"The last episode was aborted: {last.trace.outcome}"
    if plant and plant.level == WARN and not watch.over:
        yield "NOT READY", f"{name}: {plant.message}"
    if model.level == WARN:
        yield "MODEL MISTRUSTED", model.message
    for key in ("solver", "deadlines"):
        if reports[key].level == WARN:
            yield "WARNING", reports[key].message
    if last and last.summary()["aborted"] and last.trace.outcome not in UNTRUE:
        yield "WARNING", f"The last episode was aborted: {last.trace.outcome}"
