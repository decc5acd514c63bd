"""The odds by which the data are judged.

Each explanation of the data predicts the innovations, and its cost is −2·log of their likelihood.
One that claims more than the task states must pay for that claim, and the cheapest wins. By
Markov's inequality, a claim with the price −2·log α wins on data that fit with a chance of α at
most.
"""

import math

from scipy.special import ndtri

# The chance that one check fires in an episode that fits the model. With ten checks and 60
# episodes, that is 0.3% of all runs.
FALSE_ALARM = 5e-6
# The price of claiming that something has happened.
PROOF = -2 * math.log(FALSE_ALARM)
# Odds of 20 to 1: the price of a further detail, and the lead that decides between two claims.
CLEAR = 2 * math.log(20)
# A shift of one standard deviation a step is proved within so many steps. A controller keeps
# between this many and twice as many open to review.
WINDOW = round(PROOF)


def halfway(count: int) -> float:
    """Return the gain that is worth a closer look, in the best of so many outputs or blocks."""
    return PROOF / 2 + 2 * math.log(max(count, 1))


def wild(count: float) -> float:
    """Return the standard deviations that only a false alarm takes any of so many readings past."""
    return -float(ndtri(FALSE_ALARM / 2 / max(count, 1)))


# The controller cannot take a verdict back, so it allows for the million readings of a long day.
WILD = wild(1e6)
