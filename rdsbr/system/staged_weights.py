"""This module holds weights of species that change in steps, because they use a parameter that events set."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..base.arrays import Array


@dataclass(frozen=True, kw_only=True)
class StagedWeights:
    """Staged weights are a table of weights for each stage of a run. Most models have only one stage.

    Attributes:
        stage_weights: The weights of all stages, as [stage, row, species].
        stage_times: The earliest output time of each stage after the first.
        stage: The stage that `weights` shows. It is the first until `at` is called.
    """

    stage_weights: Array
    stage_times: Array = field(default_factory=lambda: np.zeros(0))
    stage: int = 0

    @property
    def weights(self) -> Array:
        """Return weights[row, species] in the present stage."""
        return self.stage_weights[self.stage]

    @cached_property
    def has_weight(self) -> Array:
        """Return whether [row, species] has a weight in any stage."""
        return np.asarray(self.stage_weights.any(axis=0))

    def at(self, time: float) -> Self:
        """Return a copy that shows the stage of this output time."""
        stage = int(self.stage_times.searchsorted(time, "right")) if len(self.stage_times) else 0
        return self if stage == self.stage else replace(self, stage=stage)
