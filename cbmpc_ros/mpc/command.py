"""What the controller answers with."""

from dataclasses import dataclass
from enum import IntEnum

from cbmpc_ros.model.arrays import Array


class Status(IntEnum):
    """Where an applied input came from. The numbers are stored and sent.

    Attributes:
        SOLVED: The step's plan.
        RETRIED: The first solve failed, and the one after a reset did not.
        FALLBACK: Both failed, so the input is from the last good plan.
        SAFE: No plan is left, so it is the task's safe input.
        MISSED: No command reached the plant in time, so it is the task's safe input.
        UNCONVERGED: The solve stopped short or kept oscillating. It is the best plan found.
    """

    SOLVED = 0
    RETRIED = 1
    FALLBACK = 2
    SAFE = 3
    MISSED = 4
    UNCONVERGED = 5

    @property
    def failed(self) -> bool:
        """Whether the solver gave no plan for the step."""
        return self in (Status.FALLBACK, Status.SAFE)


# Why a proposal was changed, where that is no limit on the states.
_OTHER_CAUSES = {
    "stale": "the proposal is stale or no number, so the safe input stands in for it",
    "bounds": "the proposal is outside the inputs' bounds",
    "inputs": "the proposal would break a limit on the inputs, or on their change",
    "untried": "the input's strength is not yet known, so it is tried gently",
    "no plan": "no plan was found for the proposal",
}


@dataclass(frozen=True)
class Intervention:
    """Why a command is not the proposal. `str` of it says so in words.

    Attributes:
        cause: With a `limit`, what set its margin: "noise", "parameters", "delta" or "horizon".
            Otherwise "bounds", "inputs", "untried" or "no plan". In either case, "stale".
        limit: The name of the constraint that the proposal would have put at risk, if any.
    """

    cause: str
    limit: str | None = None

    @classmethod
    def stale(cls, of_safe_input: "Intervention | None") -> "Intervention":
        """Return that of a stale proposal, given that of the safe input in its place."""
        return cls("stale", of_safe_input.limit if of_safe_input else None)

    def __str__(self) -> str:
        if self.cause == "stale" and self.limit:
            return f"the proposal is stale, and the safe input is changed to keep '{self.limit}'"
        if self.limit is None:
            return _OTHER_CAUSES.get(self.cause, self.cause)
        return f"the proposal leaves no safe way to keep '{self.limit}'"


@dataclass(frozen=True)
class Command:
    """The controller's answer for one step.

    Attributes:
        input: One number for each of the task's inputs, in that input's unit and within its bounds.
        status: Where it came from.
        solve_time: The seconds that it took to find.
        slack: The most by which its plan passes a tightened constraint, in parts of that
            constraint's scale. It is 0 for a plan that keeps them all.
        intervention: Why the input is not the proposal, or None if it is or there was none.
    """

    input: Array
    status: Status = Status.SOLVED
    solve_time: float = 0.0
    slack: float = 0.0
    intervention: Intervention | None = None
