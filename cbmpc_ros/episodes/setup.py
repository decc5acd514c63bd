"""Everything that defines a run, resolved from a config file."""

import hashlib
import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.config.document import Document
from cbmpc_ros.config.schema import VEHICLES, Config, Learning
from cbmpc_ros.episodes.episode import Episode, Trace, score
from cbmpc_ros.episodes.store import RUN_FILE, RunReader
from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.checks.settings import settings_for
from cbmpc_ros.learning.estimator import Estimator
from cbmpc_ros.learning.methods import METHODS, Method
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.prior_file import from_json, read_prior, to_json
from cbmpc_ros.learning.regression import Regression
from cbmpc_ros.learning.sampling import RandomStream, Sample, generator
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import depends
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.model.signature import changed_parts, signature
from cbmpc_ros.model.task import Task
from cbmpc_ros.mpc.controller import backend_name
from cbmpc_ros.system import new_results_folder
from cbmpc_ros.tasks.registry import OBJECT, absolute_paths, build_model, find_config, read_config

# Keys that may change within a run, because no episode depends on them or each stores its own.
_FREE_KEYS = {
    "episodes",
    "out",
    "resume",
    "realtime",
    "ros",
    "vehicle",
    "robot",
    "max_aborted_episodes",
    "task",
    "signals",
}
_LEARNT_PARTS = ("names", "time step", "dynamics", "reward", "measurements")
_THEORY_KEYS = ("c_delta", "reward_bound")
# Keys that are compared through what they produce.
_INDIRECT_KEYS = {"prior", "prior_file", "start_from", "truth", "settings"}


@dataclass(frozen=True)
class Setup:
    """A config with its model. `prior` is the first belief, and truths are drawn from `world`."""

    source: Path
    overrides: dict[str, Any]
    config: Config
    settings: dict[str, Any]
    model: Model
    prior: Prior
    world: Prior
    known_truth: Array | None = None
    experiment: int = 0

    @property
    def method(self) -> Method:
        """The method that the config names."""
        return METHODS[self.config.method]

    def generator(self, stream: RandomStream, episode: int = 0) -> np.random.Generator:
        return generator(self.config.seed, self.experiment, stream, episode)

    def truth(self) -> Array:
        """Return a simulation's true parameters. Only the plant and the analysis may ask."""
        theta = self.known_truth
        if theta is None:
            theta = Posterior(self.model, self.world, _PLAIN).sample(
                self.generator(RandomStream.TRUTH)
            )
        return self.model.pack(self.config.truth, theta)

    def score(self, index: int, trace: Trace, sample: Sample) -> Episode:
        return score(self.model, self.config.caution, index, trace, sample, self._judged_by)

    @cached_property
    def _judged_by(self) -> Array | None:
        """A simulation's truth, if a cost or a constraint depends on it."""
        model = self.model
        needed = depends(ca.vertcat(model.stage_cost, model.terminal_cost, model.g), model.theta)
        return self.truth() if needed and self.config.plant == "simulation" else None

    def signals(self) -> dict[str, Any]:
        """Return the signals as a config would state them without a file."""
        return {
            name: {
                "values": np.squeeze(signal.values).tolist(),
                "advance": signal.advance,
                "topic": signal.topic,
            }
            for name, signal in self.model.signals.items()
            if signal.values is not None
        }

    def variant(self, experiment: int, method: str) -> "Setup":
        """Return the setup of one experiment of a study."""
        config = self.config.model_copy(update={"method": method})
        return replace(self, config=config, experiment=experiment)

    def with_folder(self) -> "Setup":
        """Return the setup with `out` set, so that the run is kept even if none was named."""
        out = self.config.out or str(new_results_folder("runs", self.model.name))
        config = self.config.model_copy(update={"out": out})
        return replace(self, config=config, overrides={**self.overrides, "out": out})

    def essentials(self) -> dict[str, Any]:
        """Return the config values, by dotted key, that all episodes and nodes of a run share."""
        values = self.config.model_dump(mode="json", exclude=_FREE_KEYS | _INDIRECT_KEYS)
        for key in _THEORY_KEYS:
            del values["caution"][key]
        values |= {"settings": self.settings, "vehicle.dry_run": self.config.vehicle.dry_run}
        if self.config.plant == "robot":
            robot = self.config.robot
            values["robot.dry_run"] = robot.dry_run
            for group in ("states", "measurements", "inputs"):
                for name, port in getattr(robot, group).items():
                    values[f"robot.{group}.{name}"] = {"scale": port.scale, "offset": port.offset}
        return _flat(values)

    def fingerprint(self) -> str:
        """Return a digest on which all nodes of a run must agree."""
        probed = signature(self.model)
        numbers = [self.prior.mean, self.prior.std, self.prior.noise, *probed["in region"].values()]
        # Rounded, since the nodes may run on different machines.
        rounded = [f"{value:.5g}" for value in np.concatenate(numbers).tolist()]
        shared = [
            self.essentials(),
            probed["names"],
            self.config.realtime,
            self.config.truth,
            rounded,
            self.signals(),
        ]
        text = json.dumps(shared, sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def describe(self) -> dict[str, Any]:
        """Return, as plain data, what a run or a study stores about its setup."""
        return {
            "source": str(self.source),
            "overrides": self.overrides,
            "config": self.config.model_dump(mode="json"),
            "settings": self.settings,
            "essentials": self.essentials(),
            "model": signature(self.model),
            "prior": to_json(self.model, self.prior),
            "truth": self.truth().tolist() if self.config.plant == "simulation" else None,
            **({"signals": self.signals()} if self.model.signals else {}),
        }

    def differences(self, stored: Mapping[str, Any]) -> list[str]:
        """Say how this setup differs from a stored description."""
        before = stored["essentials"]
        now = self.essentials()
        found = [
            f"'{key}' was {before[key]!r:.60} and is now {now[key]!r:.60}"
            for key in now
            if key in before and not _keeps(before[key], now[key])
        ]
        parts = changed_parts(stored["model"], self.model)
        found += [f"the model's {part} changed" for part in parts]
        if not found:
            prior = from_json(self.model, stored["prior"], "The stored prior")
            if not np.allclose(prior.noise, self.prior.noise, rtol=1e-9, atol=0):
                found.append("the noise levels changed")
            moved = ~np.isclose(prior.mean, self.prior.mean, rtol=1e-9, atol=0)
            gap = abs(prior.covariance - self.prior.covariance) - 1e-9 * abs(prior.covariance)
            moved[(gap > 0).nonzero()[0]] = True
            found += [
                f"the prior of '{n}' changed"
                for n, s in self.model.slices.items()
                if moved[s].any()
            ]
        if not found and self._truth_differs(stored):
            found.append("the true parameters changed")
        return found

    def _truth_differs(self, stored: Mapping[str, Any]) -> bool:
        if stored["truth"] is None:
            return stored["config"]["truth"] != self.config.model_dump(mode="json")["truth"]
        return not np.allclose(stored["truth"], self.truth())


_log = logging.getLogger(__name__)
_PLAIN = Learning.model_validate({})


def load(task: str | Path | Task, overrides: Mapping[str, Any] | None = None) -> Setup:
    """Take a shipped config by name, a YAML file or a `Task`, with overrides by dotted key.

    A resumed run keeps the overrides that it started with.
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
    setup = Setup(path, given, config, settings, model, model.prior, model.prior)
    if config.prior_file:
        fitted = read_prior(Path(config.prior_file), model)
        setup = replace(setup, prior=fitted, world=fitted)
    if config.start_from:
        setup = _continued(setup, Path(config.start_from), stored)
    _check(setup, document)
    return setup


def loaded(setup: Setup, call: str) -> Setup:
    if not isinstance(setup, Setup):
        raise InputError(f"{call}() was given a {type(setup).__name__}. Give what load() returns.")
    return setup


def load_stored(folder: Path, stored: Mapping[str, Any]) -> Setup:
    """Rebuild the setup of a stored run or study, whatever has become of its config file."""
    document = Document(str(folder), json.loads(json.dumps(stored["config"])))
    document.data |= {"settings": stored["settings"], "signals": stored.get("signals", {})}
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


def _resumed(config: Config) -> dict[str, Any] | None:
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
            first = from_json(model, stored["prior"], str(folder))
            earlier = stored["config"]
            estimator = Estimator(
                model, first, learning, settings_for(earlier["plant"] in VEHICLES)
            )
            for episode in run.episodes():
                estimator.learn(episode.trace.readings())
        prior = estimator.posterior.as_prior()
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
    own, other = ("robot", "vehicle") if setup.config.plant == "robot" else ("vehicle", "robot")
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


def _keeps(before: Any, now: Any) -> bool:
    """Compare values, apart from keys that a later release has added."""
    if isinstance(before, dict) and isinstance(now, dict):
        return all(key in now and _keeps(value, now[key]) for key, value in before.items())
    if isinstance(before, list) and isinstance(now, list):
        return len(before) == len(now) and all(map(_keeps, before, now))
    return bool(before == now)


def _flat(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat
