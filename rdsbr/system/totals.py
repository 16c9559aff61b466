"""Sums of species over the grid or over a zone."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ..base.arrays import Array
from .staged import StagedWeights


@dataclass(frozen=True, kw_only=True)
class Totals(StagedWeights):
    """Total k is the sum over compartments x of members[zone[k], x] * (weights[k] @ counts[x]), plus an offset.

    Call `at` first, for the weights of an output time. Zone 0 is the whole grid, and a member is 0 or 1.

    When a grid is collapsed, each molecule is in a zone by chance. The weights then include that chance, and
    placement[stage, k] @ counts is the variance that it adds.
    """

    names: tuple[str, ...]
    zone: Array
    members: Array
    placement: Array | None = None

    def of(self, counts: Array) -> Array:
        """[..., total] from counts[..., compartment, species], without the offsets."""
        return self._weighted(self.weights, counts)

    def variance(self, mean: Array, correlation: Array | None = None) -> Array:
        """correlation[zone, species, species] is C summed over all pairs of members; by default, 0."""
        variance = self._weighted(self.weights**2, mean)
        if correlation is not None:
            total, index, weight = self._products
            variance += np.bincount(total, weight * correlation[index], len(variance))
        return variance

    @cached_property
    def _products(self) -> tuple[Array, tuple[Array, Array, Array], Array]:
        """For each pair of species in a total: the total, the place in a `correlation`, and the product of weights."""
        used = (np.flatnonzero(weights).tolist() for weights in self.weights)
        terms = [(total, a, b) for total, species in enumerate(used) for a, b in product(species, species)]
        total, a, b = np.array(terms, int).reshape(-1, 3).T
        return total, (self.zone[total], a, b), self.weights[total, a] * self.weights[total, b]

    @cached_property
    def _by_zone(self) -> list[Array]:
        return [np.flatnonzero(self.zone == zone) for zone in range(len(self.members))]

    def placement_variance(self, mean: Array) -> Array:
        return np.zeros(len(self.names)) if self.placement is None else self.placement[self.stage] @ mean[0]

    def well_mixed(self, probabilities: Array) -> "Totals":
        """chances[compartment, species] says where a molecule is."""
        inside = np.minimum(self.members @ probabilities, 1)
        inside[0] = 1
        inside = inside[self.zone]
        return replace(
            self,
            stages=self.stages * inside,
            zone=np.zeros_like(self.zone),
            members=np.ones((1, 1)),
            placement=self.stages**2 * inside * (1 - inside),
        )

    def _weighted(self, weights: Array, counts: Array) -> Array:
        if len(self.members) == 1:
            return (self.members[0] @ counts) @ weights.T
        result = np.empty((*counts.shape[:-2], len(self.names)))
        for inside, totals in zip(self.members, self._by_zone, strict=True):
            result[..., totals] = (inside @ counts) @ weights.take(totals, axis=0).T
        return result
