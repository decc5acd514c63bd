"""When the operator has given a plant to this package."""


class Consent:
    """Consent is one turn of the operator's switch, made while an offer stands.

    The switch's position alone is none: it may have been left on, or have come back by itself.
    So each method is given `turns`, a count that grows by one with each turn of the switch.
    """

    def __init__(self) -> None:
        self._offered_at: int | None = None
        self._given_at: int | None = None

    def offer(self, turns: int) -> None:
        """Say that the plant is fit to be taken just now."""
        self._offered_at = turns

    def withdraw(self) -> None:
        """End the offer, and any consent."""
        self._offered_at = None
        self._given_at = None

    def accept(self, turns: int) -> bool:
        """Take the plant if the switch has turned just once since the offer, which then ends."""
        if turns - 1 != self._offered_at:
            return False
        self._offered_at = None
        self._given_at = turns
        return True

    def holds(self, turns: int) -> bool:
        """Say whether the switch has been left alone since `accept`."""
        return turns == self._given_at
