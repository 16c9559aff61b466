"""Sums of species over the grid or over a zone."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, place, require_known
from ..model.scope import Scope
from .readout import Readout, linear_form
from .zones import union


@dataclass(frozen=True)
class Totals:
    """Total k is offsets[k] plus the sum over compartments x of members[zone[k], x] * (weights[k] @ counts[x]).

    Zone 0 is the whole grid, and a member is 0 or 1. When a grid is collapsed, each molecule is in a zone by
    chance. The weights then include that chance, and placement[k] @ counts is the variance that it adds.
    """

    names: tuple[str, ...]
    weights: Array
    offsets: Array
    zone: Array
    members: Array
    placement: Array | None = None

    def of(self, counts: Array) -> Array:
        """[..., total] from counts[..., compartment, species], without the offsets."""
        return self._weighted(self.weights, self.members, counts)

    def mean(self, mean: Array) -> Array:
        return self.of(mean) + self.offsets

    def variance(self, mean: Array, correlation: Array | None = None) -> Array:
        """correlation[zone, species, species] is C summed over all pairs of members; by default, 0."""
        variance = self._weighted(self.weights**2, self.members, mean)
        for zone, matrix in enumerate(() if correlation is None else correlation):
            single, sums = self._by_form(zone)
            species = self._leading[single]
            variance[single] += self.weights[single, species] ** 2 * matrix[species, species]
            variance[sums] += (self.weights[sums] @ matrix * self.weights[sums]).sum(axis=1)
        return variance

    @cached_property
    def _leading(self) -> Array:
        """[total] its one species, or -1 if it has several."""
        used = self.weights != 0
        return np.where(used.sum(axis=1) > 1, -1, used.argmax(axis=1))

    def _by_form(self, zone: int) -> tuple[Array, Array]:
        """The zone's totals of one species, which are most and need no product of matrices; and the others."""
        inside = self.zone == zone
        return np.flatnonzero(inside & (self._leading >= 0)), np.flatnonzero(inside & (self._leading < 0))

    def placement_variance(self, mean: Array) -> Array:
        return np.zeros(len(self.names)) if self.placement is None else self.placement @ mean[0]

    def pooled(self, chances: Array) -> "Totals":
        """chances[compartment, species] says where a molecule is."""
        inside = np.minimum(self.members @ chances, 1)
        inside[0] = 1
        inside = inside[self.zone]
        return replace(
            self,
            weights=self.weights * inside,
            zone=np.zeros_like(self.zone),
            members=np.ones((1, 1)),
            placement=self.weights**2 * inside * (1 - inside),
        )

    def _weighted(self, weights: Array, members: Array, counts: Array) -> Array:
        result = np.empty((*counts.shape[:-2], len(self.names)))
        for zone, inside in enumerate(members):
            result[..., self.zone == zone] = (inside @ counts) @ weights[self.zone == zone].T
        return result


def build_totals(
    readout: Readout, tables: Mapping[str, Any], zones: Mapping[str, Array], scope: Scope, size: int
) -> Totals:
    """All that the readout reports, over the whole grid; then the totals of `tables`."""
    amounts = np.broadcast_to(readout.offsets, (len(readout.names), size))
    weights, offsets = list(readout.weights), list(amounts.sum(axis=1))
    zone = [0] * len(weights)
    members = [np.ones(size)]
    for name, entry in tables.items():
        with place(f"total '{name}'"):
            table = {"of": entry} if isinstance(entry, str) else entry
            if isinstance(table, Mapping):
                require_known(table, ("of", "zone"), "key")
            if not isinstance(table, Mapping) or not isinstance(table.get("of"), str):
                raise InputError('write it like { of = "M + P", zone = "nucleus" }.')
            *factors, constant = linear_form(table["of"], readout.names, scope)
            if constant:
                raise InputError(f"'{table['of']}' adds a constant. Write a sum of species times numbers.")
            inside = 1.0 * union(zones, table.get("zone"), size)
        if not any(np.array_equal(inside, known) for known in members):
            members.append(inside)
        zone.append(next(index for index, known in enumerate(members) if np.array_equal(inside, known)))
        weights.append(factors @ readout.weights)
        offsets.append(factors @ amounts @ inside)
    return Totals((*readout.names, *tables), np.array(weights), np.array(offsets), np.array(zone), np.array(members))
