"""What a task's own plots of a run are made from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.scene.scene import Trajectory

# The colours of the whole report, which stay distinct for colour-blind readers.
BLUE = "#0072b2"
ORANGE = "#b5651d"
GREEN = "#009e73"
GREY = "#666666"
RED = "#cc3311"
PURPLE = "#aa4499"
# More lines than this cannot be told apart.
_MOST_LINES = 100


@dataclass(frozen=True)
class History:
    """A stored run, as a task's `plot(figure, run)` gets it.

    Attributes:
        model: The task's model.
        episodes: All of the run's, in order. In a task without an end, the last five stretches.
        posterior: The belief after the last episode. `model.unpack` splits its `mean` and `std`.
        truth: A simulation's true parameters at the end, shape (parameters,), and else None.
    """

    model: Model
    episodes: Sequence[Trajectory]
    posterior: Prior
    truth: Array | None

    def spaced(self) -> list[Trajectory]:
        """Return as many episodes as one plot can show, evenly apart, with the first and last."""
        chosen = np.linspace(0, len(self.episodes) - 1, _MOST_LINES).astype(int)
        return [self.episodes[index] for index in np.unique(chosen)]
