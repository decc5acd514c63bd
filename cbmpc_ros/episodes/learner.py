"""The estimator: a posterior that learns from whole episodes and is sampled before each."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbmpc_ros.episodes.episode import SCALARS, StepColumn, Trace
from cbmpc_ros.episodes.plant import SimulatedPlant
from cbmpc_ros.episodes.setup import Setup, loaded
from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.learning.checks.findings import Finding
from cbmpc_ros.learning.checks.settings import CHECKS
from cbmpc_ros.learning.estimator import Estimator
from cbmpc_ros.learning.sampling import Exploration, RandomStream, Sample, draw
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.model.outputs import STATES
from cbmpc_ros.model.signals import by_column
from cbmpc_ros.model.timeline import replaced_signals

_log = logging.getLogger(__name__)


class Learner:
    """The belief about a task's parameters. Call `sample` before an episode, and `observe` after.

    Args:
        setup: What `load` returns.
        log: Takes a warning's text when its kind first appears, and when it comes back. It is
            Python's logging by default, and None drops them.

    Attributes:
        posterior: The belief so far, with `mean`, `std` and `noise`.
        episodes: How many episodes were learnt, and so the number of the next one.
        method: The one that samples are for, which is the config's.
        frozen: As for a `Trace`, in the episodes that `observe` takes.
    """

    def __init__(self, setup: Setup, log: Callable[[str], object] | None = _log.warning) -> None:
        self._setup = setup
        self.log = log
        config = loaded(setup, "Learner").config
        self._estimator = Estimator(
            setup.model, setup.prior, config.learning, CHECKS[config.checks]
        )
        self.posterior = self._estimator.posterior
        self.episodes = 0
        self.method = setup.method
        self.frozen: tuple[int, ...] = (0,) if config.learning.frozen else ()

    @property
    def warnings(self) -> list[Finding]:
        """The latest of each kind of thing that the data showed against the model."""
        return list(self._estimator.findings.by_kind.values())

    @property
    def left_out(self) -> int:
        """The number of readings that were judged faulty, and so not learnt from."""
        return self._estimator.findings.left_out.total()

    def sample(self) -> Sample:
        """Return the next episode's parameters: the same ones until `learn` is called."""
        rng = self._setup.generator(RandomStream.SAMPLE, self.episodes)
        config = self._setup.config
        sample = draw(self.posterior, self.method, rng, self._estimator.diagnosis.excess_noise)
        if sample.method.guards:
            sample = replace(sample, noise=self._believed_noise(sample.excess_noise))
        if sample.method.adapts:
            exploration = Exploration.after(self.posterior, self.episodes, config.episodes, rng)
            sample = replace(sample, exploration=exploration)
        explanation = self._estimator.explanation
        return replace(sample, delay=explanation.delay, explanation=explanation)

    def _believed_noise(self, excess: Array | None) -> Array | None:
        """Return the states' noise levels, unless they are the task's own."""
        noise = self.posterior.noise[STATES]
        if excess is not None:
            # A learnt level has seen the same residuals, which must not count twice.
            first = self.posterior.prior.state_noise
            noise = np.sqrt(np.maximum(noise**2 - excess**2, first**2))
        return None if np.allclose(noise, self._setup.model.prior.state_noise, atol=0) else noise

    def learn(self, trace: Trace) -> None:
        """Update the posterior with a recorded episode, complete or not.

        Args:
            trace: The `trace` of an `Episode` of the same task.

        Raises:
            InputError: The episode has other readings or signals than the task.
        """
        model = self._setup.model
        readings = trace.readings()
        if (0 if trace.signals is None else trace.signals.shape[1]) != len(model.signals):
            raise InputError("The episode lacks the task's signals. Give it to observe() instead.")
        if readings.values.shape[1] != model.ny or (model.sensors and trace.measurements is None):
            raise InputError(
                f"The episode is not of a task that reads {', '.join(model.reading_names[:8])}. "
                "Give its readings to observe() instead."
            )
        recent = {w.kind for w in self.warnings if w.is_recent(self.episodes)}
        if trace.frozen and not trace.learnt:
            self._estimator.findings.episode += 1
        else:
            self._estimator.learn(readings)
        for warning in self.warnings:
            if self.log and warning.episode == self.episodes and warning.kind not in recent:
                self.log(f"Episode {self.episodes + 1}: {warning.text}")
        self.episodes += 1

    def observe(
        self,
        states: ArrayLike,
        inputs: ArrayLike,
        rewards: ArrayLike | None = None,
        final_reward: float | None = None,
        signals: Mapping[str, Any] | None = None,
    ) -> None:
        """Learn an episode of n steps from plain arrays. NaN marks what was not measured.

        Args:
            states: n + 1 rows, in the states' units. For a task with measurements, give those.
            inputs: What was really applied: n rows, in the inputs' units.
            rewards: The n stage rewards as measured, without the known cost.
            final_reward: The terminal reward as measured.
            signals: The values that held, by name, where they were not the stated ones: a number,
                or a value for each step. `Controller.signals` has them.

        Raises:
            InputError: The shapes do not fit the task, or each other.
        """
        model = self._setup.model
        x = np.asarray(states, dtype=float)
        u = np.asarray(inputs, dtype=float)
        count = len(x) - 1 if x.ndim else 0
        r = np.full(count, np.nan) if rewards is None else np.asarray(rewards, dtype=float)
        found = x.shape, u.shape, r.shape
        if found != ((count + 1, model.ny), (count, model.nu), (count,)):
            raise InputError(
                f"{'Measurements' if model.sensors else 'States'}, inputs and rewards have the "
                f"shapes {found}. For n steps, give (n + 1, {model.ny}), (n, {model.nu}) and (n,)."
            )
        unknown = np.full((count + 1, model.nx), np.nan)
        table = np.column_stack([np.zeros((count, SCALARS)), u, unknown[1:]])
        table[:, StepColumn.REWARD] = r
        final = np.nan if final_reward is None else final_reward
        by_column(list(model.signals), signals or {}, least=count)
        stated = model.planning_timeline(self.episodes)
        timeline = replaced_signals(stated, model.signals, signals or {}, 0)[0 : count + 1]
        if model.signals and count > model.last_step:
            raise InputError(f"There are {count} inputs, and an episode has {model.steps - 1}.")
        trace = Trace(unknown[0], table, final_reward=final, measurements=x)
        self.learn(replace(trace, frozen=self.frozen).during(timeline))

    def predict(self, state: ArrayLike, applied: ArrayLike, step: int = 0) -> Array:
        """Return the state one step later, by the posterior mean and without noise.

        Args:
            state: One number for each of the task's states, in its own unit.
            applied: One number for each input. Under a delay, it is taken to have been held.
            step: The step's number in the next episode, from 0, which sets the time and signals.
        """
        model = self._setup.model
        own = model.nx_task
        u = as_array(applied, (model.nu,), "The input")
        x = np.append(as_array(state, (own,), "The state"), np.tile(u, model.delay.length))
        at = model.planning_timeline(self.episodes)[int(min(step, model.last_step))]
        return model.step(at, x, u, self.posterior.mean)[0][:own]

    def function(self, name: str, points: ArrayLike) -> tuple[Array, Array]:
        """Return what is believed of one of the task's Gaussian processes.

        Args:
            name: The one that it was given in the task.
            points: Where to evaluate it: a row for each point, in the units of its arguments.

        Returns:
            The mean and the standard deviation at each point, in the function's own unit.
        """
        model = self._setup.model
        if name not in model.functions:
            raise InputError(
                f"No Gaussian process is called '{name}'. {nearest(name, model.functions)}"
            )
        features = model.functions[name].at(points)
        own = np.arange(self.posterior.mean.size)[model.slices[name]]
        belief = self.posterior.as_prior()
        variance = np.einsum("ni,ni->n", features @ belief.block(own), features)
        return features @ belief.mean[own], np.sqrt(np.maximum(variance, 0.0))


class KnownTruth:
    """The oracle's belief, which has nothing to learn."""

    def __init__(self, plant: SimulatedPlant) -> None:
        self._plant = plant

    def sample(self) -> Sample:
        """Return the truth as it is now."""
        return Sample.certain(self._plant.truth.copy())

    def learn(self, trace: Trace) -> None:
        """The data add nothing to the truth."""
