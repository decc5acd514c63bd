"""The methods that the config's `method` names, each as what it does."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """How an episode's parameters are chosen, and how the controller plans on them.

    Attributes:
        name: The value of the config's `method`, or `given` where that is not known.
        draws: It plans on a draw from the posterior. Otherwise it starts from the mean.
        guards: Its margins grow with what is still uncertain. Otherwise they are the fixed δₖ.
        adapts: It learns at each step, and explores only where that is expected to pay.
        knows_truth: It is given a simulation's true parameters, and learns nothing.
    """

    name: str
    draws: bool = False
    guards: bool = False
    adapts: bool = False
    knows_truth: bool = False


# The paper's algorithm.
THOMPSON = Method("thompson", draws=True)
NOMINAL = Method("nominal")
GUARDED = Method("guarded", draws=True, guards=True)
ADAPTIVE = Method("adaptive", guards=True, adapts=True)
# A draw from its certain belief is the truth.
ORACLE = Method("oracle", draws=True, knows_truth=True)

METHODS = {method.name: method for method in (THOMPSON, NOMINAL, GUARDED, ADAPTIVE, ORACLE)}

# Of a sample that does not tell how it was chosen, such as a stored one. No config names it.
GIVEN = Method("given")
