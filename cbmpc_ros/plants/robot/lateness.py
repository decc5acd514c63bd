"""How far commands that arrive within their step take the state from the plan."""

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model

# The input that was missing at a step's beginning moves a position twice as far as its mean would.
_AT_THE_BEGINNING = 2.0
# A peak is forgotten over some hundred steps, so it outlasts the quiet part of an episode.
_FADING = 0.99
# Above this part of a step, a plan is better made with the delay than with room for it.
_WORTH_STATING = 0.2
# Fewer late commands than this are ordinary, as an episode's first is.
_BURST = 3


class Lateness:
    """Plans take a command to act at once, and learning takes a step's mean input.

    So the gap shows in no residual and in no margin. `distances` bounds it, state by state.
    """

    def __init__(self, model: Model, theta: Array) -> None:
        self._model = model
        self._theta = theta
        self._usual = model.draw_start(np.random.default_rng(0))
        self.distances = np.zeros(model.nx)

    def note(self, context: Array, state: Array, commanded: Array, applied: Array) -> None:
        state = np.where(np.isnan(state), self._usual, state)
        wanted, got = self._model.steps_from(
            context, np.array([state, state]), np.array([commanded, applied]), self._theta
        )
        gap = np.nan_to_num(np.abs(got - wanted), posinf=0.0)
        self.distances = np.maximum(_FADING * self.distances, _AT_THE_BEGINNING * gap)

    def advice(self, latencies: Array, tick: float) -> str:
        """Say what to do about an episode's latencies, on a clock with this tick, if anything."""
        known = latencies[np.isfinite(latencies)]
        model = self._model
        share = float(np.median(known)) / model.dt if known.size else 0.0
        if share and tick > _WORTH_STATING * model.dt:
            return (
                f"/clock moves {tick:.2g} s at a time, so it is unclear when a command began to "
                "act. Publish it ten times a step or more, or slow the simulator down."
            )
        if share < model.delay.steps + _WORTH_STATING:
            return ""
        return (
            f"Commands take {share:.0%} of a step to come. State that with the task's "
            f"`set_delay({share:.1f})`, or shorten `horizon`, or lengthen dt. On a busy "
            "computer, set `ros.priority`."
        )

    def burst(self, latencies: Array) -> str:
        """Name late commands among timely ones. Margins lag them, and learning blames a sensor."""
        shares = latencies[np.isfinite(latencies)] / self._model.dt
        model = self._model
        late = int(np.sum(shares >= model.delay.steps + _WORTH_STATING))
        if late < _BURST:
            return ""
        return (
            f"{late} of this episode's commands came late, after up to {shares.max():.0%} of a "
            "step. That can break a limit, and look like outliers. On a busy computer, set "
            "`ros.priority`."
        )
