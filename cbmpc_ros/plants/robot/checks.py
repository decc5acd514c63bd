"""What can be said against a `robot` section before the robot is there."""

import posixpath
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cbmpc_ros.config.robot import Port, Robot, Sensor
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.kernel import depends
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARDS
from cbmpc_ros.plants.robot.commands import CommandMessage, KeyedError, at_key, number_field
from cbmpc_ros.plants.robot.fields import full_name, interface
from cbmpc_ros.plants.robot.safety import EndCondition, SafeInput
from cbmpc_ros.tasks.registry import read_config


def check_robot(setup: Setup) -> None:
    """Raise an InputError that names the file, the line and the key."""
    model = setup.model
    robot = setup.config.robot
    try:
        _check_names(model, robot)
        _check_rewards(model, robot)
        _check_safe(model, robot)
        _check_reset(model, robot)
        _check_topics(model, robot)
        _check_proposal(model, robot, setup.config.ros.namespace)
        _check_end(model, robot)
    except KeyedError as error:
        raise placed(setup, error) from None
    if robot.dry_run and setup.config.resume:
        raise InputError(
            "A dry run would add empty episodes to the run that it resumes. "
            "Give it a folder of its own, or set 'robot.dry_run' to false."
        )


def placed(setup: Setup, error: KeyedError) -> InputError:
    return InputError(f"{read_config(setup.source, setup.overrides)[1].place(error.key)}: {error}")


def sensors(robot: Robot) -> Iterator[tuple[str, Sensor]]:
    """Yield everything that is read, by its key."""
    for group in ("states", "measurements", "signals", "proposal"):
        yield from ((f"{group}.{name}", port) for name, port in getattr(robot, group).items())
    for key in ("reward", "terminal_reward", "switch"):
        if port := getattr(robot, key):
            yield key, port


def stated_type(ports: Mapping[str, Port]) -> str | None:
    """Return the type that the ports of one topic give it, if any does."""
    kinds = {key: full_name(port.type) for key, port in ports.items() if port.type}
    if len(set(kinds.values())) > 1:
        raise KeyedError(
            f"{list(kinds)[-1]}.type",
            f"its topic is given the types {' and '.join(sorted(set(kinds.values())))}. Keep one.",
        )
    return next(iter(kinds.values()), None)


def _check_names(model: Model, robot: Robot) -> None:
    right, wrong = ("measurements", "states") if model.sensors else ("states", "measurements")
    if getattr(robot, wrong):
        has = "states measurements" if model.sensors else "states no measurements"
        raise KeyedError(wrong, f"the task {has}. Put these under 'robot.{right}'.")
    _require_all(right, robot.readings, model.reading_names)
    _require_all("inputs", robot.inputs, model.input_names)


def _require_all(key: str, given: Mapping[str, Port], names: Sequence[str]) -> None:
    for name in given:
        if name not in names:
            raise KeyedError(f"{key}.{name}", f"the task has none such. {nearest(name, names)}")
    if missing := [name for name in names if name not in given]:
        raise KeyedError(
            key,
            f"{', '.join(missing[:10])} must be tied to a topic. "
            f"Add `{missing[0]}: {{topic: ..., field: ...}}`.",
        )


def _check_rewards(model: Model, robot: Robot) -> None:
    parts = ("reward", model.stage_reward), ("terminal_reward", model.terminal_reward)
    for (key, expression), noise in zip(parts, model.prior.noise[REWARDS], strict=True):
        if noise > 0 and depends(expression, model.theta) and not getattr(robot, key):
            raise KeyedError(
                key,
                "the task learns this reward, so it must be measured. "
                f"Add `{key}: {{topic: ..., field: ...}}`.",
            )


def _check_safe(model: Model, robot: Robot) -> None:
    safe = SafeInput(model, robot)
    for index, name in enumerate(model.input_names):
        value = robot.inputs[name].safe
        key = f"inputs.{name}.safe"
        lower = model.input_lower[index]
        upper = model.input_upper[index]
        if value is None and (safe.is_feedback[index] or not model.states_safe_input):
            raise KeyedError(
                key,
                "say what is sent when the state is unknown, and last of all: a number, such as "
                "`safe: 0` for a force or a speed, or `last` for a position that the task's safe "
                "input holds.",
            )
        if value == "last" and not (model.states_safe_input and safe.is_known[index]):
            raise KeyedError(
                key,
                "`last` needs a safe input in the task, of states that are read directly. "
                "Call set_safe_input(), or give a number.",
            )
        if value == "last" and not safe.is_hold[index]:
            raise KeyedError(
                key,
                "`last` is for a position that is held. The task's safe input is a brake or a "
                "spring, whose last value would push for ever. Give a number.",
            )
        if value not in (None, "last") and not lower <= value <= upper:
            raise KeyedError(key, f"{value:g} is out of bounds. Give {lower:g} to {upper:g}.")


def _check_reset(model: Model, robot: Robot) -> None:
    if robot.reset == "service" and not robot.reset_service:
        raise KeyedError("reset", "`service` needs its name. Add `reset_service: ...`.")
    if robot.reset == "start" and not robot.start_tolerance:
        raise KeyedError(
            "reset",
            "`start` needs to know how near is near enough. "
            f"Add `start_tolerance: {{{model.reading_names[0]}: 0.1}}`.",
        )
    if robot.enable == "always" and robot.switch:
        raise KeyedError("switch", "`enable: always` would ignore it. Remove one of the two.")
    for name in robot.start_tolerance:
        if name not in model.reading_names:
            advice = nearest(name, model.reading_names)
            raise KeyedError(f"start_tolerance.{name}", f"nothing such is read. {advice}")


def _check_topics(model: Model, robot: Robot) -> None:
    read = dict(sensors(robot))
    for key, port in read.items():
        kind = stated_type({k: other for k, other in read.items() if other.topic == port.topic})
        if kind:
            with at_key(f"{key}.type"):
                message = interface(kind)
            with at_key(f"{key}.field"):
                number_field(message, port, lists=key.startswith("signals."))
    taken: dict[tuple[object, ...], str] = {}
    for name, sink in robot.inputs.items():
        place = sink.topic, _plain(sink.field), sink.joint
        if (first := taken.setdefault(place, name)) != name:
            raise KeyedError(f"inputs.{name}", f"'{first}' has the same field. Give each its own.")
        for path in robot.constants.get(sink.topic, {}):
            if (sink.topic, _plain(path), None) == place:
                raise KeyedError(f"inputs.{name}", "its field is a constant too. Remove that.")
    for name, port in robot.readings.items():
        source = "read", port.topic, _plain(port.field), port.joint, port.scale, port.offset
        if (first := taken.setdefault(source, name)) != name:
            key = f"{'states' if robot.states else 'measurements'}.{name}"
            raise KeyedError(key, f"'{first}' is read from the same field. Give each its own.")
    topics = {port.topic for port in robot.inputs.values()}
    for topic in robot.constants.keys() - topics:
        raise KeyedError(f"constants.{topic}", f"no input goes there. {nearest(topic, topics)}")
    for topic in sorted(topics):
        if kind := stated_type(command_ports(robot, topic)):
            command_message(model, robot, topic, kind)


def _check_proposal(model: Model, robot: Robot, namespace: str) -> None:
    if not robot.proposal and model.has_objective:
        return
    if not robot.proposal:
        raise KeyedError(
            "proposal",
            "the task has no cost or reward, so it can only filter another controller's commands. "
            f"Add `proposal: {{{model.input_names[0]}: {{topic: ..., field: ...}}}}`.",
        )
    _require_all("proposal", robot.proposal, model.input_names)
    commanded = {posixpath.join("/", namespace, port.topic) for port in robot.inputs.values()}
    for name, port in robot.proposal.items():
        if posixpath.join("/", namespace, port.topic) in commanded:
            raise KeyedError(
                f"proposal.{name}",
                f"{port.topic} is also where the commands go, so the robot would get the proposals "
                "unfiltered. Have the other controller publish on a topic of its own.",
            )


def _check_end(model: Model, robot: Robot) -> None:
    for index in EndCondition(model).unread:
        raise KeyedError(
            "measurements",
            f"the task ends on a condition that needs '{model.state_names[index]}', which no "
            "measurement is. On a robot, state the condition in states that are measured directly.",
        )


def _plain(path: str) -> str:
    return path.replace("[", ".").replace("]", "")


def command_ports(robot: Robot, topic: str) -> dict[str, Port]:
    return {f"inputs.{name}": port for name, port in robot.inputs.items() if port.topic == topic}


def command_message(model: Model, robot: Robot, topic: str, kind: str) -> CommandMessage:
    bounds = np.array([model.input_lower, model.input_upper]).tolist()
    return CommandMessage(robot, topic, kind, model.input_names, bounds)
