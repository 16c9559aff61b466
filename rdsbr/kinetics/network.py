"""The chemistry of one compartment, as arrays."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Array

Pair = tuple[int, int]


@dataclass(frozen=True)
class Network:
    """Reaction b fires at k * prod n! / (n - r)!.

    Attributes:
        reactants: [reaction, 3] species in ascending order, with repeats, padded with -1.
        change: [reaction, species] products less reactants.
    """

    species: tuple[str, ...]
    labels: tuple[str, ...]
    reactants: Array
    change: Array

    @cached_property
    def order(self) -> Array:
        return (self.reactants >= 0).sum(axis=1)

    @cached_property
    def consumed(self) -> Array:
        """[reaction, species] the reactant counts r."""
        return (self.reactants[:, :, None] == np.arange(len(self.species))).sum(axis=1)

    @cached_property
    def pair_creation(self) -> list[dict[Pair, float]]:
        """For each reaction, the non-zero g_ij = s_i s_j - r_i r_j - delta_ij (s_i - r_i), with i <= j."""
        result = []
        for r, change in zip(self.consumed, self.change, strict=True):
            s = r + change
            involved = np.flatnonzero((r != 0) | (change != 0)).tolist()
            pairs = [(i, j) for i in involved for j in involved if i <= j]
            g = {(i, j): float(s[i] * s[j] - r[i] * r[j] - (i == j) * change[i]) for i, j in pairs}
            result.append({pair: value for pair, value in g.items() if value})
        return result

    @cached_property
    def meeting(self) -> list[list[Pair]]:
        """For each reaction, the pair whose correlation enters each term of its flux."""
        return [
            [(b, d), (a, d), (a, b)] if d >= 0 else [(a, b)] if b >= 0 else [] for a, b, d in self.reactants.tolist()
        ]

    @cached_property
    def repeats(self) -> Array:
        """[reaction, 3] how many reactants of the same species come before each: the 1 and 2 in n (n - 1) (n - 2)."""
        return np.tril(self.reactants[:, :, None] == self.reactants[:, None, :], -1).sum(axis=2) * (self.reactants >= 0)

    @cached_property
    def bare(self) -> Array:
        """The first-order reactions that create no correlations: decay and conversion."""
        return (self.order == 1) & np.array([not g for g in self.pair_creation], bool)

    @property
    def may_blow_up(self) -> bool:
        """Unless a reaction of order 2 or more adds molecules, their number grows exponentially at most."""
        return bool((self.change[self.order > 1].sum(axis=1) > 0).any())

    def reachable(self, start: Iterable[int]) -> set[int]:
        """The species that `start` are, or can help to make."""
        found = set(start)
        products = self.consumed + self.change
        while True:
            active = self.consumed[:, sorted(found)].any(axis=1)
            larger = found | set(np.flatnonzero(products[active].any(axis=0)).tolist())
            if larger == found:
                return found
            found = larger
