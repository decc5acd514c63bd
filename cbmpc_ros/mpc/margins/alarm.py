"""What the guard remembers of plans along which an unstable plant would have been lost.

Margins are taken along the last plan. After one that loses its errors the next is calm, and along
that one little seems needed, so the third is bold again. The alarm stops them from taking turns.
"""

# The feedback may claim this part of an input's room, which leaves the plan as much. Under a full
# alarm it claims all but what lets the plan move.
EVEN_SHARE = 0.5
_MOST_SHARE = 0.9
# The part of the way to 1 that the level goes at a loss, and to 0 at any other plan. One loss in
# six plans keeps it near a half.
_RISE = 0.5
_FALL = 0.1


class RunawayAlarm:
    """Rises quickly at each loss, and fades slowly.

    Attributes:
        level: From 0 to 1.
    """

    def __init__(self) -> None:
        self.level = 0.0

    @property
    def share(self) -> float:
        """The part of each input's room that the feedback may claim."""
        return EVEN_SHARE + self.level * (_MOST_SHARE - EVEN_SHARE)

    def note(self, lost: bool) -> None:
        """Take the verdict on a plan."""
        self.level += _RISE * (1 - self.level) if lost else -_FALL * self.level
