"""This module describes the chemistry of one compartment as arrays: its stoichiometry, and what follows from that."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations, combinations_with_replacement

import numpy as np

from ..base.arrays import Array
from .laws import Law

MAX_ORDER = 3  # the highest order of mass action that the tables hold
Pair = tuple[int, int]


@dataclass(frozen=True)
class Network:
    """A network is a set of species and reactions, each of which fires at k * prod n! / (n - r)! or by a general law.

    Attributes:
        species, labels: The names of the species and of the reactions.
        reactants: An array [reaction, 3] of the reacting species in ascending order, with repeats, padded with -1.
        change: The stoichiometric matrix [reaction, species], products less reactants.
        laws: The reactions that are not mass action of up to third order. They have no entries in `reactants`, and
            their k is 0.
    """

    species: tuple[str, ...]
    labels: tuple[str, ...]
    reactants: Array
    change: Array
    laws: tuple[Law, ...] = ()

    @cached_property
    def order(self) -> Array:
        """Return the order of each mass-action reaction, and 0 for a law."""
        return (self.reactants >= 0).sum(axis=1)

    @cached_property
    def consumed(self) -> Array:
        """Return the numbers r of reacting molecules, as an array [reaction, species]."""
        consumed = (self.reactants[:, :, None] == np.arange(len(self.species))).sum(axis=1)
        for law in self.laws:
            consumed[law.reaction, list(law.reactants)] = list(law.reactants.values())
        return consumed

    @cached_property
    def law_reactions(self) -> Array:
        """Return the index of each law's reaction."""
        return np.array([law.reaction for law in self.laws], int)

    @cached_property
    def depends_on(self) -> Array:
        """Return whether each propensity depends on each count, as an array [reaction, species]."""
        sensed = self.consumed > 0
        for law in self.laws:
            sensed[law.reaction, list(law.degrees)] = True
        return sensed

    @cached_property
    def flux_pairs(self) -> list[Pair]:
        """Return the pairs of species whose correlations enter a flux."""
        return list(dict.fromkeys(chain(*self.reactant_pairs, *(law.pairs for law in self.laws))))

    @cached_property
    def pair_slots(self) -> dict[Pair, int]:
        """Return the index of each flux pair in a compartment's state, which starts with the means."""
        return {pair: slot for slot, pair in enumerate(self.flux_pairs, len(self.species))}

    def law_pair_sources(self, law: Law) -> list[tuple[Pair, int, float]]:
        """Return the terms of the pair sources G of a law, each as a pair, an output and its weight.

        The output is 0 for f, or 1 + j for the phi of the law's j-th input; see `law_fluxes.py`.
        """
        change = self.change[law.reaction]
        changed = np.flatnonzero(change).tolist()
        terms = [((i, j), 0, change[i] * (change[j] - (i == j))) for i in changed for j in changed if i <= j]
        for output, j in enumerate(law.degrees, 1):
            terms += [((min(i, j), max(i, j)), output, change[i] * (1 + (i == j))) for i in changed]
        return [(pair, output, float(weight)) for pair, output, weight in terms if weight]

    @cached_property
    def pair_sources(self) -> list[dict[Pair, float]]:
        """Return for each reaction the non-zero g_ij = s_i s_j - r_i r_j - delta_ij (s_i - r_i), with i <= j.

        Here r and s count the reactants and the products, and the pair source is G = g f. For a law, g is only a guide
        to the size of its sources.
        """
        result = []
        for r, change in zip(self.consumed, self.change, strict=True):
            s = r + change
            pairs = combinations_with_replacement(np.flatnonzero((r != 0) | (change != 0)).tolist(), 2)
            g = {(i, j): float(s[i] * s[j] - r[i] * r[j] - (i == j) * change[i]) for i, j in pairs}
            result.append({pair: value for pair, value in g.items() if value})
        return result

    @cached_property
    def reactant_pairs(self) -> list[list[Pair]]:
        """Return for each reaction the pair of reactants whose correlation enters each term of its flux.

        With three reactants, the k-th pair is the two other than the k-th.
        """
        return [list(combinations([a for a in row if a >= 0], 2))[::-1] for row in self.reactants.tolist()]

    @cached_property
    def repeats(self) -> Array:
        """Return at [reaction, term] how many reactants of the same species come before that one.

        These are the 1 and the 2 in n (n - 1) (n - 2).
        """
        return np.tril(self.reactants[:, :, None] == self.reactants[:, None, :], -1).sum(axis=2) * (self.reactants >= 0)

    @cached_property
    def is_decay_or_conversion(self) -> Array:
        """Return whether each reaction is of first order and creates no correlations, as decay and conversion do."""
        return (self.order == 1) & np.array([not g for g in self.pair_sources], bool)

    @property
    def may_blow_up(self) -> bool:
        """Return whether counts could grow faster than exponentially.

        That takes a law, or a reaction of order 2 or more that adds molecules.
        """
        return bool(self.laws) or bool((self.change[self.order > 1].sum(axis=1) > 0).any())

    def reachable(self, start: Iterable[int]) -> set[int]:
        """Return the species in `start`, and all that they can help to make."""
        found = set(start)
        products = self.consumed + self.change
        while True:
            active = self.depends_on[:, sorted(found)].any(axis=1)
            larger = found | set(np.flatnonzero(products[active].any(axis=0)).tolist())
            if larger == found:
                return found
            found = larger
