"""An episode's rows beside the belief that they are judged by."""

from dataclasses import dataclass
from functools import cached_property

from cbmpc_ros.learning.blocks import Blocks, Rows
from cbmpc_ros.learning.trial_fit import Solution, TrialFit
from cbmpc_ros.model.arrays import Array


@dataclass(frozen=True)
class Evidence:
    """An episode's rows for one batch. `floor` is the noise expected, over the stated noise."""

    blocks: Blocks
    rows: Rows
    floor: Array  # (blocks, outputs)
    unit: Array  # (blocks,): the learnt noise scale, which widens the belief too

    @property
    def belief(self) -> Array:
        """Each block's triangle, widened by the learnt noise scale."""
        return self.blocks.triangle / self.unit[:, None, None]

    @property
    def prior(self) -> Array:
        """The prior's triangles, widened likewise."""
        return self.blocks.unit / self.unit[:, None, None]

    @cached_property
    def solution(self) -> Solution:
        """The fit of the belief and the rows together, at the expected noise."""
        return TrialFit(self.belief, self.rows).solve(1 / self.floor[:, None, :] ** 2)
