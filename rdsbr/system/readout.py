"""This module defines what a result reports in each compartment, as weighted sums of a solver's species."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..base.arrays import Array
from ..kinetics.network import Pair
from ..model.operations import evaluate
from ..model.syntax import Node
from .staged_weights import StagedWeights


@dataclass(frozen=True, kw_only=True)
class Readout(StagedWeights):
    """A readout gives the reported amount o as weights[o] @ counts, in each compartment.

    The offsets of the `ResultLayout` add what is not random.

    Attributes:
        extra_pairs: Pairs of species whose covariances are needed, although no output has both.
        derived_formulas: By row, a formula that only the rate equations report. It has no variance.
        tracked_formulas: By species, the formula that it stands for. Such a formula has a parameter that depends on the
            counts, so it is not linear. Exact methods evaluate it in every run or state, at each output time.
    """

    names: tuple[str, ...]
    extra_pairs: tuple[Pair, ...] = ()
    derived_formulas: Mapping[int, Node] = field(default_factory=dict)
    tracked_formulas: Mapping[int, Node] = field(default_factory=dict)

    @cached_property
    def pairs(self) -> list[Pair]:
        """List the pairs of species whose covariances solvers report.

        These are each species with itself, the pairs that share an output, and the extra pairs.
        """
        used = self.has_weight.astype(float)
        mixed = np.argwhere(np.triu(used.T @ used, 1)).tolist()
        own = [(a, a) for a in range(used.shape[1])]
        return list(dict.fromkeys([*own, *((a, b) for a, b in mixed), *self.extra_pairs]))

    def mean(self, mean: Array, time: float) -> Array:
        """Return the reported means [..., name, compartment], from mean[..., compartment, species]."""
        amounts = self.at(time).weights @ mean.swapaxes(-1, -2)
        for row, tree in self.derived_formulas.items():
            amounts[..., row, :] = evaluate(tree, time, mean)
        return amounts

    def variance(self, covariance: Array, time: float) -> Array:
        """Return the reported variances [name, compartment], from covariance[compartment, pair]."""
        variance = self.at(time)._pair_weights @ covariance.T
        for row in self.derived_formulas:
            variance[row] = np.nan
        return variance

    def with_tracked(self, counts: Array, time: float) -> Array:
        """Return counts[..., species] with the value of each tracked formula filled in."""
        if not self.tracked_formulas:
            return counts
        filled = counts.astype(float)
        for species, tree in self.tracked_formulas.items():
            filled[..., species] = evaluate(tree, time, filled)
        return filled

    @cached_property
    def _pair_weights(self) -> Array:
        """Return the weight of each pair's covariance in the variance of each name, as [name, pair]."""
        a, b = np.transpose(self.pairs)
        return self.weights[:, a] * self.weights[:, b] * np.where(a == b, 1, 2)
