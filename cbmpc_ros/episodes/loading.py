"""Builds a setup from a config, or from what a run has stored."""

import json
import logging
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cbmpc_ros import limits
from cbmpc_ros.config.document import Document
from cbmpc_ros.config.schema import VEHICLES, Config, Learning
from cbmpc_ros.episodes.joint_topics import with_joint_topics
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.episodes.store import RUN_FILE, RunReader
from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.checks.settings import CHECKS
from cbmpc_ros.learning.estimator import Estimator
from cbmpc_ros.learning.prior_file import from_json, read_prior
from cbmpc_ros.learning.regression import Regression
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.model.signature import changed_parts
from cbmpc_ros.model.task import Task
from cbmpc_ros.mpc.backends import backend_name, filters
from cbmpc_ros.tasks.registry import OBJECT, absolute_paths, build_model, find_config, read_config

_log = logging.getLogger(__name__)
# The parts of a model that give its parameters their meaning.
_LEARNT_PARTS = ("names", "time step", "dynamics", "reward", "measurements")


def load(task: str | Path | Task, overrides: Mapping[str, Any] | None = None) -> Setup:
    """Read and check a task with its config.

    Args:
        task: A shipped config's name, such as "drone"; the path of a YAML file; or a `Task`.
        overrides: Config values by dotted key, such as {"caution.risk": 0.001}. A relative path
            among them starts at the working directory. A resumed run keeps those that it began
            with.

    Returns:
        The setup, whose `model` and `config` a `Controller` takes.

    Raises:
        InputError: The task or a value is wrong. The text names the file, the key and the mend.
    """
    if not isinstance(task, str | PathLike | Task):
        raise InputError(
            f"load() was given a {type(task).__name__}. Give a config's name, a path or a Task."
        )
    built = task if isinstance(task, Task) else None
    path = Path(OBJECT) if isinstance(task, Task) else find_config(task)
    given = absolute_paths(overrides or {}, Path.cwd())
    config, document = read_config(path, given)
    stored = _resumed(config)
    if stored is not None:
        # The clock and the ROS options belong to a command, not to the run.
        kept = {
            k: v
            for k, v in stored["overrides"].items()
            if k.split(".")[0] not in ("realtime", "ros")
        }
        # The vehicles' configs have gone from the one to the other, which must strand no run.
        methods = stored["config"]["method"], config.method
        if methods == ("guarded", "adaptive") and "method" not in given:
            _log.warning("%s began with the method `guarded`, and goes on with it.", config.out)
            kept["method"] = "guarded"
        given = {**kept, **given}
        config, document = read_config(path, given)
    model, settings = build_model(config, document, path.parent, built)
    config = _with_defaults_of(model, config, document)
    setup = Setup(path, given, config, settings, model, model.prior, model.prior)
    if config.prior_file:
        fitted = model.variation.for_new_episode(read_prior(Path(config.prior_file), model))
        setup = replace(setup, prior=fitted, world=fitted)
    if config.start_from:
        setup = _continued(setup, Path(config.start_from), stored)
    _check(setup, document)
    return setup


def load_stored(folder: Path, stored: Mapping[str, Any]) -> Setup:
    """Rebuild the setup of a stored run or study, whatever has become of its config file."""
    document = _stored_document(folder, stored)
    config = document.validate(Config)
    source = Path(stored["source"])
    model, settings = build_model(config, document, source.parent)
    if parts := changed_parts(stored["model"], model):
        raise InputError(
            f"The task '{config.task}' has changed since {folder} was written, in its "
            f"{', '.join(parts)}. Restore the task's code."
        )
    prior = from_json(model, stored["prior"], str(folder))
    truth = None if stored["truth"] is None else np.array(stored["truth"])
    world = replace(prior, noise=model.prior.noise) if not config.prior_file else prior
    return Setup(source, stored["overrides"], config, settings, model, prior, world, truth)


def load_after(folder: Path, overrides: Mapping[str, Any]) -> Setup:
    """Return the setup of a new run, with a stored run's config and its posterior for a prior."""
    with RunReader(folder) as run:
        stored = run.description
    given = absolute_paths(overrides, Path.cwd())
    if clash := given.keys() & {"prior_file", "start_from"}:
        raise InputError(
            f"{folder} is a run, whose posterior is the belief. Remove '{min(clash)}', or name a "
            "config in place of the run."
        )
    given |= {"start_from": str(folder.absolute()), "out": None, "resume": False}
    document = _stored_document(folder, stored)
    document.override(given)
    config = document.validate(Config)
    source = Path(stored["source"])
    model, settings = build_model(config, document, source.parent)
    setup = Setup(source, given, config, settings, model, model.prior, model.prior)
    setup = _continued(setup, folder, None)
    _check(setup, document)
    return setup


def _with_defaults_of(model: Model, config: Config, document: Document) -> Config:
    """Return the config with the values that suit this kind of task, where it states none."""
    defaults: dict[str, Any] = {"episodes": limits.EPISODES} if model.endless else {}
    if filters(model, config):
        defaults["method"] = "adaptive"
    unset = {key: value for key, value in defaults.items() if key not in config.model_fields_set}
    if config.plant == "robot":
        unset["robot"] = with_joint_topics(model, config.robot, document)
    return config.model_copy(update=unset)


def _stored_document(folder: Path, stored: Mapping[str, Any]) -> Document:
    values = {"settings": stored["settings"], "signals": stored.get("signals", {})}
    return Document(str(folder), json.loads(json.dumps(stored["config"] | values)))


def _resumed(config: Config) -> dict[str, Any] | None:
    """Return the description of the run that the config goes on with, if there is one."""
    if not config.resume:
        return None
    if not config.out:
        raise InputError("To resume, name the run's folder: `--out DIR`, or `out:=DIR`.")
    if not (Path(config.out) / RUN_FILE).exists():
        return None
    with RunReader(Path(config.out)) as run:
        return run.description


def _continued(setup: Setup, folder: Path, resumed: Mapping[str, Any] | None) -> Setup:
    """Start from an earlier run's posterior and, in simulation, on the system that it met."""
    model = setup.model
    stored = resumed
    if stored is not None:
        prior = from_json(model, stored["prior"], str(setup.config.out))
    else:
        with RunReader(folder) as run:
            stored = run.description
            changed = changed_parts(stored["model"], model)
            # New limits, costs or starts leave the parameters' meaning as it was.
            if parts := [p for p in changed if p in _LEARNT_PARTS]:
                raise InputError(
                    f"'start_from' is {folder}, whose model differs in its {', '.join(parts)}. "
                    "Use that run's task, or learn from its data with `cbmpc fit`."
                )
            learning = Learning.model_validate(stored["config"]["learning"])
            earlier = stored["config"]
            prior = model.variation.for_new_episode(_learnt(setup, run, learning))
        # Noise levels that were only ever stated give way to those stated now.
        if not (learning.learn_noise or earlier["prior_file"] or earlier["start_from"]):
            prior = replace(prior, noise=setup.prior.noise)
        elif not learning.learn_noise and not np.allclose(prior.noise, setup.prior.noise):
            _log.warning("The noise levels are those of %s, not this config's.", folder)
        stated = setup.config.model_dump(mode="json", include={"prior", "prior_file"})
        if any(value and value != earlier[key] for key, value in stated.items()):
            _log.warning("This config's prior is not used: `start_from` takes its place.")
    truth = None if stored["truth"] is None else np.array(stored["truth"])
    return replace(setup, prior=prior, known_truth=truth)


def _learnt(setup: Setup, run: RunReader, learning: Learning) -> Prior:
    """Return the posterior of a stored run of this model."""
    first = from_json(setup.model, run.description["prior"], str(run.path.parent))
    plant = run.description["config"]["plant"]
    checks = learning.checks or ("rough" if plant in VEHICLES else "full")
    if run.endless:
        config = setup.config.model_copy(update={"learning": learning, "method": "adaptive"})
        model = copy(setup.model)
        model.endless = True
        return run.checkpoint(replace(setup, config=config, model=model, prior=first)).belief
    estimator = Estimator(setup.model, first, learning, CHECKS[checks])
    for episode in run.episodes():
        if episode.trace.learnt or not episode.trace.frozen:
            estimator.learn(episode.trace.readings())
    return estimator.posterior.as_prior()


def _check(setup: Setup, document: Document) -> None:
    """Find now, with a place in the file, what would otherwise fail inside a node."""
    checks = {
        "truth": lambda: setup.model.pack(setup.config.truth, setup.model.prior.mean),
        "solver": lambda: backend_name(setup.model, setup.config),
        "task": lambda: Regression(setup.model, setup.prior),
    }
    for key, check in checks.items():
        try:
            check()
        except InputError as error:
            raise InputError(f"{document.place((key,))}: {error}") from None
    own = "robot" if setup.config.plant == "robot" else "vehicle"
    other = "vehicle" if own == "robot" else "robot"
    dry = [getattr(setup.config, section).dry_run for section in (own, other)]
    if setup.config.plant != "simulation" and dry == [False, True]:
        raise InputError(
            f"{document.place((other, 'dry_run'))}: '{other}.dry_run' would not keep a {own} from "
            f"moving. Set '{own}.dry_run'."
        )
    if setup.method.knows_truth and setup.config.plant != "simulation":
        raise InputError(f"{document.place(('method',))}: `oracle` exists in simulation only.")
    if setup.model.indirect and setup.config.plant in VEHICLES:
        raise InputError(
            f"{document.place(('plant',))}: a vehicle reports its whole state, so its task cannot "
            "state measurements or a delay, or use change(). Remove those; the task `flight` has "
            "`settings.delay`, and its last inputs as states."
        )
    if setup.model.sensors and setup.config.learning.learn_noise:
        raise InputError(
            f"{document.place(('learning', 'learn_noise'))}: the noise of a task with measurements "
            "cannot be learnt. Remove the key: the belief widens anyway if the noise is larger."
        )
    _check_endless(setup, document)


def _check_endless(setup: Setup, document: Document) -> None:
    """Refuse what a task without an end, or a filter, cannot have."""
    model = setup.model
    config = setup.config
    if config.plant in VEHICLES and (model.endless or model.end is not None):
        raise InputError(
            f"{document.place(('plant',))}: a vehicle flies episodes of a fixed length. Give the "
            "task `steps`, and no condition to end on."
        )
    if filters(model, config) and not (setup.method.guards or setup.method.knows_truth):
        raise InputError(
            f"{document.place(('method',))}: the task has no cost or has proposals, which makes it "
            f"a safety filter, and `{config.method}` does not keep a risk. Remove the key, or give "
            "the task a cost."
        )
    mends = {
        "forgetting": "give the parameters that change a `drift`",
        "learn_noise": "the margins widen anyway if the noise is larger",
    }
    for key, mend in mends.items():
        if model.endless and getattr(config.learning, key) != Learning.model_fields[key].default:
            raise InputError(
                f"{document.place(('learning', key))}: 'learning.{key}' is for episodes, and the "
                f"task has no end. Remove the key: {mend}."
            )
