"""Finds a config and the task that it names, and builds the model."""

import inspect
import json
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any, get_type_hints

from pydantic import BaseModel, create_model

from cbmpc_ros import limits
from cbmpc_ros.casadi_install import fault, repair
from cbmpc_ros.config.document import Document, read_document
from cbmpc_ros.config.schema import PATH_KEYS, Config
from cbmpc_ros.config.section import Section
from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import plain
from cbmpc_ros.model.calls import HAS_CALLS
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import gaussian
from cbmpc_ros.model.ranges import require_within
from cbmpc_ros.model.signals import entries_of
from cbmpc_ros.model.statement import Statement
from cbmpc_ros.model.task import Task
from cbmpc_ros.model.variation import stated_drift
from cbmpc_ros.system import share_folder
from cbmpc_ros.tasks.sources import with_sources
from cbmpc_ros.tasks.urdf_files import find_file

SHIPPED = ("drone", "thermal", "flight", "linear", "urdf")
ENTRY_POINT_GROUP = "cbmpc_ros.tasks"
# What a config has for `task`, and for its file, when the task was given as an object.
OBJECT = "<Task>"
_SECTIONS = (
    "settings",
    "prior",
    "truth",
    "signals",
    "caution",
    "learning",
    "ros",
    "robot",
    "vehicle",
)
# How NumPy and CasADi refuse to look a symbol up in a table.
_LOOKUPS = "only integers, slices", "DM_get", "indices must be integers"
# How a CasADi that is too old, or has no plugins, refuses what a whole one does.
_LACKS = "Plugin", "plugin", "eval_sx", "Deserializ", "deserializ"


def find_config(name: str | Path) -> Path:
    """Return the file of a shipped config's name or of a path."""
    shipped = {path.stem: path for path in sorted((share_folder() / "config").glob("*.yaml"))}
    if str(name) in shipped:
        return shipped[str(name)]
    path = Path(name).expanduser()
    if path.suffix == ".py":
        raise InputError(
            f"{path} is not a config. Give a YAML file with the line `task: {path.name}`."
        )
    if not path.exists() and not path.suffix:
        raise InputError(f"No config or file is called '{name}'. {nearest(str(name), shipped)}")
    return path.absolute()


def fitted_as(name: str) -> str:
    """Return the config that logs are fitted to when this one is named."""
    package = import_module(f"cbmpc_ros.tasks.{name}") if name in SHIPPED else None
    return getattr(package, "FITTED_AS", name)


def absolute_paths(values: Mapping[str, Any], base: Path) -> dict[str, Any]:
    """Return the values with the paths among them made absolute."""
    return {key: _absolute(tuple(key.split(".")), value, base) for key, value in values.items()}


def _absolute(key: tuple[str, ...], value: Any, base: Path) -> Any:
    if key[0] == "signals" and len(key) < 3 and isinstance(value, Mapping):
        return {name: _absolute((*key, name), inner, base) for name, inner in value.items()}
    is_path = ".".join(key) in PATH_KEYS or (key[0], key[2:]) == ("signals", ("file",))
    if is_path and isinstance(value, str | Path) and value != "":
        return str(base / Path(str(value)).expanduser())
    return value.tolist() if key[0] == "signals" and hasattr(value, "tolist") else value


def read_config(path: Path, overrides: Mapping[str, Any]) -> tuple[Config, Document]:
    """Read a config. Paths in the file are relative to the file."""
    document = Document(OBJECT, {"task": OBJECT}) if str(path) == OBJECT else read_document(path)
    document.data = absolute_paths(document.data, path.parent)
    document.override(overrides)
    # A section with every key commented out is empty, not wrong.
    document.data = {
        key: value
        for key, value in document.data.items()
        if value is not None or key not in _SECTIONS
    }
    return document.validate(Config), document


def build_model(
    config: Config, document: Document, folder: Path, task: Task | None = None
) -> tuple[Model, dict[str, Any]]:
    """Build the config's task, and return it with all of its settings, defaults included."""
    place = document.place(("task",))
    settings = dict[str, Any]()
    if task is None:
        task, settings = _build_task(config, document, folder)
    elif config.settings:
        raise InputError("A Task that is already built takes no `settings`. Remove them.")
    statement = task._statement.copy()
    _take_priors(statement, config, document)
    _take_signals(statement, task, config, document)
    _take_stretch(statement, task, config, document)
    with blame(f"{place}, task '{task.name if config.task == OBJECT else config.task}'"):
        model = Model(task, statement)
        if config.horizon is None and model.steps - 1 > limits.HORIZON:
            raise InputError(
                f"{model.steps} steps are too many to plan at once. "
                f"Set `horizon` to {limits.HORIZON} or less."
            )
    return model, settings


def _build_task(config: Config, document: Document, folder: Path) -> tuple[Task, dict[str, Any]]:
    place = document.place(("task",))
    with blame(place):
        function = _find_task(config.task, folder)
        schema = settings_schema(function)
    # Stored settings spell out the defaults as JSON, which would turn an array into a list.
    defaults = {name: field.default for name, field in schema.model_fields.items()}
    document.data["settings"] = {
        name: value
        for name, value in config.settings.items()
        if name not in defaults or _as_json(defaults[name]) != _as_json(value)
    }
    settings = document.validate(schema, ("settings",))
    with blame(document.place(("settings",))):
        arguments = dict(settings)
        if config.task == "urdf":
            arguments["urdf"] = find_file(arguments["urdf"], folder)
        task = function(**arguments)
        if not isinstance(task, Task):
            raise InputError(f"The function of '{config.task}' must end with `return task`.")
    return task, json.loads(_as_json(settings.model_dump(warnings=False)))


def _take_priors(statement: Statement, config: Config, document: Document) -> None:
    parameters = statement.parameters
    for name, prior in config.prior.items():
        with blame(document.place(("prior", name))):
            if name not in parameters:
                raise InputError(f"No parameter is called '{name}'. {nearest(name, parameters)}")
            old = parameters[name]
            centre = old.mean.reshape(old.shape) if prior.mean is None else prior.mean
            mean, covariance = gaussian(name, old.shape, centre, prior.std, prior.covariance)
            if prior.std is None and prior.covariance is None:
                covariance = old.covariance
            require_within(f"The mean of '{name}'", mean, old.lower, old.upper)
            per_episode = old.per_episode if prior.per_episode is None else prior.per_episode
            drift = old.drift.reshape(old.shape) if prior.drift is None else prior.drift
            if not covariance.count_nonzero():
                # A config that makes a parameter known has fixed it.
                per_episode = bool(prior.per_episode)
                drift = prior.drift or 0.0
            drift = stated_drift(name, old.shape, drift, per_episode, covariance.diagonal())
            parameters[name] = replace(
                old, mean=mean, covariance=covariance, drift=drift, per_episode=per_episode
            )


def _take_signals(statement: Statement, task: Task, config: Config, document: Document) -> None:
    signals = statement.signals
    for name, source in config.signals.items():
        with blame(document.place(("signals", name))):
            own = {entry: signals[entry] for entry in entries_of(name, signals)}
            signals |= with_sources(name, own, source, task.dt, task.steps)
    for name, sensor in config.robot.signals.items() if config.plant == "robot" else ():
        with blame(document.place(("robot", "signals", name))):
            for entry in entries_of(name, signals):
                signals[entry] = replace(signals[entry], topic=sensor.topic)


def _take_stretch(statement: Statement, task: Task, config: Config, document: Document) -> None:
    """Check the keys that a task without an end needs, and that no other takes."""
    if task.steps is not None:
        for key in ("stretch",), ("max_megabytes",), ("caution", "risk_seconds"):
            if reduce(getattr, key, config) is not None:
                raise InputError(
                    f"{document.place(key)}: '{'.'.join(key)}' is for a task without an end, and "
                    f"this one has {task.steps} steps. Remove the key, or give `steps=None`."
                )
        return
    if config.horizon is None:
        raise InputError(
            f"{document.place(('horizon',))}: the task has no end to plan to. Set `horizon` to "
            "the steps to plan ahead, such as 20."
        )
    least = limits.SHORTEST_STRETCH
    if config.stretch and not least <= config.stretch / task.dt + 0.5 < limits.STEPS:
        raise InputError(
            f"{document.place(('stretch',))}: 'stretch' is {config.stretch:g} s. Give "
            f"{least * task.dt:g} to {(limits.STEPS - 1) * task.dt:g} s, which is {least} to "
            f"{limits.STEPS - 1:,} steps."
        )
    statement.stretch = config.stretch


def _as_json(value: Any) -> str:
    return json.dumps(value, default=plain)


def settings_schema(function: Callable[..., Any]) -> type[BaseModel]:
    """Make a schema of a task function's arguments."""
    hints = get_type_hints(function, include_extras=True)
    fields: dict[str, Any] = {
        name: (
            hints.get(name, Any),
            ... if argument.default is argument.empty else argument.default,
        )
        for name, argument in inspect.signature(function).parameters.items()
    }
    return create_model("Settings", __base__=Section, **fields)


def _find_task(name: str, folder: Path) -> Callable[..., Any]:
    if name == OBJECT:
        raise InputError("The task was given as an object, and only that program can build it.")
    if name in SHIPPED:
        return import_module(f"cbmpc_ros.tasks.{name}").build
    file, _, function = (name + ":build" if name.endswith(".py") else name).rpartition(":")
    if file.endswith(".py"):
        path = folder / Path(file).expanduser()
        if not path.is_file():
            raise InputError(f"There is no file {path}. `task` is relative to the config.")
        # So that the task can import the files beside it.
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        names = runpy.run_path(str(path))
        if not callable(names.get(function)):
            raise InputError(f"{path} has no function `{function}`. Add one that returns a Task.")
        return names[function]

    from importlib.metadata import entry_points

    installed = {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}
    if name not in installed:
        raise InputError(f"No task is called '{name}'. {nearest(name, [*SHIPPED, *installed])}")
    return installed[name].load()


@contextmanager
def blame(place: str) -> Iterator[None]:
    """Report a failure by its line in the user's own code, or else by its place in the config."""
    try:
        # A task's prints must not land in a JSON document.
        with redirect_stdout(sys.stderr):
            yield
    except SyntaxError as error:
        raise InputError(f"{error.filename}, line {error.lineno}: {error.msg}.") from error
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        package = str(Path(__file__).parents[1])
        for frame in frames:
            library = "-packages" in frame.filename or "/lib/python" in frame.filename
            if not library and not frame.filename.startswith((package + "/", "<")):
                place = f"{frame.filename}, line {frame.lineno}"
        if (not HAS_CALLS or fault()) and any(words in str(error) for words in _LACKS):
            raise InputError(f"{place}: this needs a whole and newer CasADi. {repair()}") from error
        if "eval_sx" in str(error):
            raise InputError(
                f"{place}: this CasADi function refuses the task's symbols. Write "
                "task.call(function, ...) in place of function(...)."
            ) from error
        if any(words in str(error) for words in _LOOKUPS):
            raise InputError(
                f"{place}: a table cannot be indexed or interpolated by a symbol. For values by "
                "step, write task.signal('name', values), and for a curve of a state, "
                "casadi.interpolant() or casadi.pw_lin()."
            ) from error
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{place}: {kind}{error}") from error
