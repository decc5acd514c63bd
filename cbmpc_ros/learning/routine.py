"""The review of steps of which none has surprised, done a piece at each of some later steps.

It nearly always finds nothing, and in one piece it would take as long as several steps do. So its
pieces only confirm that there is nothing to find. At any doubt, a whole review follows at once.
"""

from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

from cbmpc_ros.learning.checks.diagnosis import Diagnosis
from cbmpc_ros.learning.checks.judge import Account, Judge
from cbmpc_ros.learning.checks.review import suspicions
from cbmpc_ros.learning.odds import WINDOW
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.stream import Stream
from cbmpc_ros.model.arrays import Array

# The steps after the first at which a piece is done.
LATER_PIECES = 6


class Confirmed(NamedTuple):
    """Steps in which nothing was found.

    Attributes:
        account: That of all of them.
        diagnosis: The one after all of them.
        oldest: The account of those that are now to be final.
        final_diagnosis: The one after those.
    """

    account: Account
    diagnosis: Diagnosis
    oldest: Account
    final_diagnosis: Diagnosis


Routine = Generator[None, None, Confirmed | None]


def routine_review(
    judge: Judge, beliefs: list[Array], stream: Stream, steps: list[Readings], before: Diagnosis
) -> Routine:
    """Do a piece at each `next`, given all that stood before the steps. None stands for a doubt."""
    readings = Readings.joined(steps)
    yield
    account = judge.account(beliefs, stream, readings)
    yield
    for is_suspect in suspicions(account) if judge.settings.judges else ():
        if is_suspect:
            return None
        yield
    diagnosis = before.after(account)
    if not diagnosis.is_like(before):
        return None
    oldest = replace(account, readings=readings.between(0, WINDOW))
    final_diagnosis = before.after(oldest)
    yield
    return Confirmed(account, diagnosis, oldest, final_diagnosis)
