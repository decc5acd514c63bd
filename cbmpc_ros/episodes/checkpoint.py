"""All that a task without an end has learnt by some step. With it, no earlier step is needed."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.checks.findings import Finding
from cbmpc_ros.learning.explanation import AS_STATED, Explanation, as_plain, from_plain
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.mpc.binding import Binding

# That of the layout of `memory`, which is internal. A run with another goes on from the task's
# start, with its belief.
_MEMORY_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    """A controller after some reading.

    Attributes:
        belief: The posterior.
        episode: The number of the stretch.
        step: That of the reading, within the stretch.
        first: The number of the stretch's first step.
        excess_noise: As for a `Sample`.
        explanation: Likewise.
        warnings: The latest of each kind.
        left_out: How many readings were not learnt, by kind.
        bindings: Those of the stretch.
        memory: At a boundary, all else that the next command depends on.
    """

    belief: Prior
    episode: int = 0
    step: int = 0
    first: int = 0
    excess_noise: Array | None = None
    explanation: Explanation = AS_STATED
    warnings: tuple[Finding, ...] = ()
    left_out: Mapping[str, int] = field(default_factory=dict)
    bindings: tuple[Binding, ...] = ()
    memory: Mapping[str, Array] = field(default_factory=dict)

    def for_new_episode(self, model: Model) -> "Checkpoint":
        """Return the one to begin from, for a plant that does not go on from where it was."""
        return replace(self, belief=model.variation.for_new_episode(self.belief), memory={})

    def as_json(self) -> dict[str, Any]:
        """Return it as plain values, which keep every bit."""
        entries = self.belief.covariance.tocoo()
        return {
            "episode": self.episode,
            "step": self.step,
            "first": self.first,
            "mean": self.belief.mean.tolist(),
            "covariance": [part.tolist() for part in (entries.row, entries.col, entries.data)],
            "noise": self.belief.noise.tolist(),
            "excess_noise": None if self.excess_noise is None else self.excess_noise.tolist(),
            "delay": self.explanation.delay,
            "explanation": as_plain(self.explanation),
            "warnings": [asdict(warning) for warning in self.warnings],
            "left_out": dict(self.left_out),
            "bindings": [asdict(binding) for binding in self.bindings],
            "memory_version": _MEMORY_VERSION,
            "memory": {
                name: [own.shape, own.ravel().tolist()] for name, own in self.memory.items()
            },
        }

    @classmethod
    def from_json(cls, model: Model, data: Any) -> "Checkpoint":
        """Undo `as_json`, or raise `ValueError`."""
        try:
            return cls._read(model, data)
        except (InputError, TypeError, KeyError, AttributeError, OverflowError) as error:
            raise ValueError(f"the checkpoint does not fit the task: {error}") from None

    @classmethod
    def _read(cls, model: Model, data: Any) -> "Checkpoint":
        size = model.prior.mean.size
        rows, columns, values = data["covariance"]
        values = as_array(values, (len(rows),), "covariance")
        belief = Prior(
            as_array(data["mean"], (size,), "mean"),
            sparse.csr_matrix((values, (rows, columns)), shape=(size, size), dtype=float),
            as_array(data["noise"], model.prior.noise.shape, "noise"),
        )
        excess = data["excess_noise"]
        memory = data["memory"] if data["memory_version"] == _MEMORY_VERSION else {}
        return cls(
            belief,
            episode=int(data["episode"]),
            step=int(data["step"]),
            first=int(data["first"]),
            excess_noise=None if excess is None else as_array(excess, (model.nx,), "excess_noise"),
            explanation=from_plain(data["explanation"], float(data["delay"]), model),
            warnings=tuple(Finding(**own) for own in data["warnings"]),
            left_out=dict(data["left_out"]),
            bindings=tuple(Binding(**own) for own in data["bindings"]),
            memory={
                name: np.array(own, float).reshape(shape) for name, (shape, own) in memory.items()
            },
        )
