"""This module computes the totals: the weighted sums of species over the whole grid or over a zone."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ..base.arrays import Array
from .staged_weights import StagedWeights


@dataclass(frozen=True, kw_only=True)
class Totals(StagedWeights):
    """Total k is the sum over compartments x of zone_masks[zone[k], x] * (weights[k] @ counts[x]), plus an offset.

    Call `at` first, for the weights of an output time. Zone 0 is the whole grid, and the entries of a mask are 0 or 1.

    In a well-mixed run, each molecule is in a zone with some probability. The weights then include that probability,
    and placement[stage, k] @ counts is the variance that it adds.
    """

    names: tuple[str, ...]
    zone: Array
    zone_masks: Array
    placement: Array | None = None

    def evaluate(self, counts: Array) -> Array:
        """Return the totals [..., total] of counts[..., compartment, species], without the offsets."""
        return self._weighted(self.weights, counts)

    def variance(self, mean: Array, correlation: Array | None = None) -> Array:
        """Return the variance of each total.

        correlation[zone, species, species] is C, the covariance minus its Poisson part, summed over all pairs of
        compartments in the zone. By default it is 0.
        """
        variance = self._weighted(self.weights**2, mean)
        if correlation is not None:
            total, index, weight = self._products
            variance += np.bincount(total, weight * correlation[index], len(variance))
        return variance

    @cached_property
    def _products(self) -> tuple[Array, tuple[Array, Array, Array], Array]:
        """Return, for each pair of species in a total: the total, its index in a `correlation`, and its weight."""
        used = (np.flatnonzero(weights).tolist() for weights in self.weights)
        terms = [(total, a, b) for total, species in enumerate(used) for a, b in product(species, species)]
        total, a, b = np.array(terms, int).reshape(-1, 3).T
        return total, (self.zone[total], a, b), self.weights[total, a] * self.weights[total, b]

    @cached_property
    def _by_zone(self) -> list[Array]:
        """List the indices of the totals of each zone."""
        return [np.flatnonzero(self.zone == zone) for zone in range(len(self.zone_masks))]

    def placement_variance(self, mean: Array) -> Array:
        """Return the variance that each total has in a well-mixed run because molecules are in its zone at random."""
        return np.zeros(len(self.names)) if self.placement is None else self.placement[self.stage] @ mean[0]

    def well_mixed(self, probabilities: Array) -> "Totals":
        """Return the totals in one compartment, given where molecules are as probabilities[compartment, species]."""
        inside = np.minimum(self.zone_masks @ probabilities, 1)
        inside[0] = 1
        inside = inside[self.zone]
        weights = self.stage_weights * inside
        placement = self.stage_weights**2 * inside * (1 - inside)
        whole_grid = np.zeros_like(self.zone)
        return replace(self, stage_weights=weights, zone=whole_grid, zone_masks=np.ones((1, 1)), placement=placement)

    def _weighted(self, weights: Array, counts: Array) -> Array:
        """Return the sum of weights[k] @ counts over the zone of each total k."""
        if len(self.zone_masks) == 1:
            return (self.zone_masks[0] @ counts) @ weights.T
        result = np.empty((*counts.shape[:-2], len(self.names)))
        for inside, totals in zip(self.zone_masks, self._by_zone, strict=True):
            result[..., totals] = (inside @ counts) @ weights.take(totals, axis=0).T
        return result
