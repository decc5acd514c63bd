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


@dataclass(frozen=True)
class Command:
    """The controller's answer for one step.

    Attributes:
        input: One number for each of the task's inputs, in that input's unit and within its bounds.
        status: Where it came from.
        solve_time: The seconds that it took to find.
        slack: The most by which its plan passes a tightened constraint, in parts of that
            constraint's scale. It is 0 for a plan that keeps them all.
    """

    input: Array
    status: Status = Status.SOLVED
    solve_time: float = 0.0
    slack: float = 0.0
