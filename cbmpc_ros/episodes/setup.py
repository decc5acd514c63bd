"""Everything that defines a run, and how it differs from a stored one."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.config.schema import Config, Learning
from cbmpc_ros.episodes.episode import Episode, Trace
from cbmpc_ros.episodes.scoring import score, with_unmeasured
from cbmpc_ros.episodes.truth import VaryingTruth
from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.methods import METHODS, Method
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.prior_file import from_json, to_json
from cbmpc_ros.learning.sampling import RandomStream, Sample, generator
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import depends
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.model.signature import changed_parts, signature
from cbmpc_ros.system import new_results_folder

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
    "max_megabytes",
    "task",
    "signals",
}
_THEORY_KEYS = ("c_delta", "reward_bound")
# Keys that are compared through what they produce.
_INDIRECT_KEYS = {"prior", "prior_file", "start_from", "truth", "settings"}
_PLAIN = Learning.model_validate({})


@dataclass(frozen=True)
class Setup:
    """A checked config with its model: all that `run`, `check`, `Learner` and `Controller` need.

    Attributes:
        source: The config's file.
        overrides: The values that were given beside that file, by dotted key.
        config: Every key's value, as attributes: `config.caution.risk`.
        settings: The task's own settings, with their defaults filled in.
        model: The checked task. `model.unpack(vector)` splits parameters by name.
        prior: The first belief.
        world: What a simulation draws its truth from, with the noise that it adds.
        known_truth: A stored run's true parameters, in place of that draw.
        experiment: The number of a study's experiment, which keys the random numbers.
    """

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
        """Return the random numbers for one purpose in one episode.

        Args:
            stream: The purpose.
            episode: The episode's number, from 0.
        """
        return generator(self.config.seed, self.experiment, stream, episode)

    def truth(self) -> Array:
        """Return a simulation's first true parameters. Only the plant and the analysis may ask."""
        theta = self.known_truth
        if theta is None:
            theta = Posterior(self.model, self.world, _PLAIN).sample(
                self.generator(RandomStream.TRUTH)
            )
        return self.model.pack(self.config.truth, theta)

    def truths(self, episode: int, first: int = 0) -> Array:
        """Return the true parameters at each state of an episode, a row each.

        Args:
            episode: Its number, from 0.
            first: In a task without an end, the step at which that stretch begins.
        """
        steps = self.model.steps
        if not self.model.variation.varying.any():
            return np.broadcast_to(self._first_truth, (steps, self._first_truth.size))
        return self._varying_truth.during(episode, began=episode - first // (steps - 1))

    @cached_property
    def _first_truth(self) -> Array:
        return self.truth()

    @cached_property
    def _varying_truth(self) -> VaryingTruth:
        model = self.model
        pinned = np.isfinite(model.pack(self.config.truth, np.nan * model.prior.mean))
        return VaryingTruth(model, self._first_truth, pinned, self.generator)

    def score(self, index: int, trace: Trace, sample: Sample) -> Episode:
        """Return the finished episode, with its reward, penalty and margin.

        Args:
            index: Its number, from 0.
            trace: What happened.
            sample: What it was planned with.
        """
        if self.config.plant == "robot":
            trace = with_unmeasured(self.model, self.config.robot, self.prior.mean, trace)
        truths = self.truths(index, trace.first) if self._is_judged_by_truth else None
        return score(self.model, self.config.caution, index, trace, sample, truths)

    @cached_property
    def _is_judged_by_truth(self) -> bool:
        """Whether it is a simulation in which a cost or a constraint depends on the parameters."""
        model = self.model
        needed = depends(ca.vertcat(model.stage_cost, model.terminal_cost, model.g), model.theta)
        return needed and self.config.plant == "simulation"

    def signals(self) -> dict[str, Any]:
        """Return the signals as a config would state them without a file."""
        return {
            name: {
                "values": np.squeeze(signal.values).tolist(),
                "advance": signal.advance,
                "topic": signal.topic,
                **({"repeat": True} if signal.repeats else {}),
            }
            for name, signal in self.model.signals.items()
            if signal.values is not None
        }

    def variant(self, experiment: int, method: str) -> "Setup":
        """Return the setup of one experiment of a study.

        Args:
            experiment: Its number, from 0, which picks the truth, the starts and the noise.
            method: The name of the method to run.
        """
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
        """Say how this setup differs from a stored one, in a phrase for each difference.

        Args:
            stored: What `describe` returned for that one.
        """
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


def loaded(setup: Setup, call: str) -> Setup:
    """Return the setup, or tell a user who gave a public call something else."""
    if not isinstance(setup, Setup):
        raise InputError(f"{call}() was given a {type(setup).__name__}. Give what load() returns.")
    return setup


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
