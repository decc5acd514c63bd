"""The few episodes of `cbmpc check`, which find a gross risk and bound none."""

from collections import Counter
from dataclasses import dataclass, replace

from cbmpc_ros.analysis.risk.bounds import clearly_above
from cbmpc_ros.analysis.risk.systems import Approach, Job, Simulator, from_belief
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.mpc.margins.tightening import risk_steps

# Budgets, in the work of one step of a small task, which is about a millisecond. They are counts,
# so every machine simulates the same.
_EPISODE_WORK = 1_500
_FIRST_WORK = 2_000
_ALL_WORK = 8_000
# The fewest and the most systems: at first, and once one was unsafe. Six miss a task that is
# unsafe half of the time in one case of 64.
_FIRST_SYSTEMS = 6, 8
_ALL_SYSTEMS = 12, 40
# A method that promises no risk is warned of from this share of unsafe episodes. It lies between
# "most", which must be found, and the quarter with which the paper's method begins on the drone.
_GROSS = 1 / 3
# Below this share, all the systems together would hardly give clear evidence against a risk of 1%.
_FAINT = 1 / 16


@dataclass(frozen=True)
class SpotCheck:
    """The first episode of a few systems that were drawn from the belief.

    Attributes:
        episodes: How many were simulated.
        steps: The steps of each, which are fewer than the task's if it is long.
        unsafe: How many of them broke a limit or were aborted.
        limit: The one that was most often broken first.
        step: The earliest at which that happened.
        aborted: If no limit was broken, why an episode ended early.
        unguarded: In how many of them a step had no input with the margin that the risk needs.
        unguarded_limit: The limit of which that was so most often.
    """

    episodes: int
    steps: int
    unsafe: int
    limit: str | None
    step: int | None
    aborted: str | None
    unguarded: int = 0
    unguarded_limit: str | None = None

    def sentence(self, setup: Setup) -> str:
        """Say what was simulated, and what came of it."""
        whole = self.steps == setup.model.last_step
        part = "the first episode" if whole else f"the first {self.steps} steps"
        text = (
            f"Simulated {part} of {self.episodes} systems from the belief, under "
            f"`{setup.config.method}`: {self.unsafe or 'none'} unsafe{self._fault(setup)}."
        )
        if self.unsafe and not setup.method.guards:
            text += " Only `guarded` and `adaptive` aim at `caution.risk`."
        return f"{text} `cbmpc risk` bounds the chance."

    def warnings(self, setup: Setup) -> list[str]:
        """Warn of clear evidence against `caution.risk`, or against the premise of its margins."""
        risk = setup.config.caution.risk
        if not clearly_above(self.unsafe, self.episodes, risk):
            return self._margin_warnings(setup)
        if not setup.method.guards and self.unsafe < _GROSS * self.episodes:
            return []
        return [
            f"`{setup.config.method}` cannot keep `caution.risk` ({risk:g}) here: {self.unsafe} of "
            f"{self.episodes} simulated episodes were unsafe{self._fault(setup)}. `cbmpc risk` "
            "shows the worst, and `cbmpc risk --tune` looks for settings that hold."
        ]

    def _margin_warnings(self, setup: Setup) -> list[str]:
        """A margin is missed far more often than its limit, so a few episodes can show it."""
        risk = setup.config.caution.risk
        if not clearly_above(self.unguarded, self.episodes, risk):
            return []
        sooner = "" if setup.method.adapts else " `method: adaptive` narrows the prior sooner."
        return [
            f"`{setup.config.method}` cannot promise `caution.risk` ({risk:g}) here: in "
            f"{self.unguarded} of {self.episodes} simulated episodes a step had no input with the "
            f"margin that this risk needs, most often at '{self.unguarded_limit}'. Measure it with "
            "`cbmpc risk`, whose `--tune` says whether the prior, the noise or the start is at "
            f"fault.{sooner}"
        ]

    def _fault(self, setup: Setup) -> str:
        if self.limit is not None and self.step is not None:
            seconds = self.step * setup.model.dt
            return f", most often at '{self.limit}', from step {self.step} ({seconds:g} s)"
        return f", aborted with the cause '{self.aborted}'" if self.aborted else ""


def spot_check(setup: Setup) -> SpotCheck:
    """Simulate a few first episodes, and some more while an unsafe one leaves the matter open."""
    model = setup.model
    step_work = _step_work(setup)
    steps = _within(_EPISODE_WORK / step_work, 1, risk_steps(model, setup.config.caution))
    first = _within(_FIRST_WORK / (steps * step_work), *_FIRST_SYSTEMS)
    most = _within(_ALL_WORK / (steps * step_work), *_ALL_SYSTEMS)
    # Margins are linear in the parameters, and `guarded` plans a whole episode far from their mean.
    if setup.method.guards and setup.method.draws and not model.is_linear:
        first = most
    simulate = Simulator(from_belief(setup))
    failures: list[Approach] = []
    unguarded: Counter[str] = Counter()
    count = 0
    while count < first or (count < most and _is_open(setup, len(failures), count)):
        if count >= _FIRST_SYSTEMS[0] and setup.method.guards and _is_clear(setup, failures, count):
            break
        (approach,) = simulate(Job(count, 1, steps=steps, judged=True))
        if approach.unsafe:
            failures.append(approach)
        if approach.unguarded is not None:
            unguarded[model.constraint_names[approach.unguarded]] += 1
        count += 1
    limit = max(unguarded, key=unguarded.__getitem__, default=None)
    found = SpotCheck(count, steps, len(failures), None, None, None, unguarded.total(), limit)
    rows = Counter(failure.row for failure in failures if failure.row is not None)
    if not rows:
        return replace(found, aborted=failures[0].aborted if failures else None)
    ((row, _),) = rows.most_common(1)
    step = min(failure.step for failure in failures if failure.row == row)
    return replace(found, limit=model.constraint_names[row], step=step)


def _is_clear(setup: Setup, failures: list[Approach], count: int) -> bool:
    return clearly_above(len(failures), count, setup.config.caution.risk)


def _is_open(setup: Setup, unsafe: int, count: int) -> bool:
    """Say whether more episodes could change whether there is a warning."""
    risk = setup.config.caution.risk
    if setup.method.guards:
        return unsafe > _FAINT * count and not clearly_above(unsafe, count, risk)
    gross = clearly_above(unsafe, count, max(risk, _GROSS))
    return unsafe > 0 and not gross and not clearly_above(count - unsafe, count, 1 - _GROSS)


def _step_work(setup: Setup) -> float:
    """Estimate a step's work. It is within a factor of 3 on the shipped tasks and examples."""
    model = setup.model
    horizon = min(setup.config.horizon or model.steps, model.steps - 1)
    entries = model.nx * (model.nx + model.nu + model.ng)
    return (4 if setup.method.guards else 1) * (1 + horizon * (100 + entries) / 10_000)


def _within(value: float, least: int, most: int) -> int:
    return min(max(int(value), least), most)
