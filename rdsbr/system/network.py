"""The chemistry of one compartment, as arrays."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array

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
            s, involved = r + change, np.flatnonzero((r != 0) | (change != 0)).tolist()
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

    def reachable(self, start: Iterable[int]) -> set[int]:
        """The species that `start` are, or can help to make."""
        found, products = set(start), self.consumed + self.change
        while True:
            active = self.consumed[:, sorted(found)].any(axis=1)
            larger = found | set(np.flatnonzero(products[active].any(axis=0)).tolist())
            if larger == found:
                return found
            found = larger


class Closure(NamedTuple):
    """How fluxes depend on means and same-compartment pair correlations, in the form that kernels read.

    A compartment's *state* is its means followed by the first `feeding` pairs.
    Its *drift* is the rate of change of the means followed by the pair sources G.

    Attributes:
        reactants: As in `Network`.
        partners: [reaction, 3] the place in the state of the pair that each term of the flux uses.
        effect: [reaction, species + source] the change S, then g.
        pairs: [pair, 2] those that feed fluxes, then the others that are reported.
        sources: [source, 2] the pairs that something creates; the first `responsive` depend on the state.
        source_of: [pair] its place among the sources, or -1.
    """

    reactants: Array
    partners: Array
    effect: Array
    pairs: Array
    sources: Array
    source_of: Array
    species: int
    feeding: int
    responsive: int

    def pair_places(self, pairs: Iterable[Pair]) -> Array:
        places = {(a, b): p for p, (a, b) in enumerate(self.pairs.tolist())}
        return np.array([places[pair] for pair in pairs], int)


def closure(network: Network, reported: Iterable[Pair], counted: Iterable[int]) -> Closure:
    """`counted` are the species that start with exact counts, which is a pair source at time 0."""
    species = len(network.species)
    feeding: dict[Pair, int] = {}
    partners = np.full(network.reactants.shape, -1)
    for reaction, meeting in enumerate(network.meeting):
        for term, pair in enumerate(meeting):
            partners[reaction, term] = species + feeding.setdefault(pair, len(feeding))
    creation = network.pair_creation
    responsive = dict.fromkeys(pair for g, order in zip(creation, network.order, strict=True) if order for pair in g)
    sources = list(responsive | {pair: None for g in creation for pair in g} | {(a, a): None for a in counted})
    places = {pair: q for q, pair in enumerate(sources)}
    effect = np.hstack([network.change, np.zeros((len(creation), len(sources)))])
    for reaction, g in enumerate(creation):
        for pair, value in g.items():
            effect[reaction, species + places[pair]] = value
    pairs = list(dict.fromkeys([*feeding, *reported]))
    return Closure(
        network.reactants,
        partners,
        effect,
        np.array(pairs, int).reshape(-1, 2),
        np.array(sources, int).reshape(-1, 2),
        np.array([places.get(pair, -1) for pair in pairs], int),
        species,
        len(feeding),
        len(responsive) if feeding else 0,
    )
