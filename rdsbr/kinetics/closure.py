"""Which pair correlations a network's fluxes need, and which its reactions create."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .network import Network, Pair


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
    """`counted` are the species that start with exact counts or get them in an event, which is a pair source."""
    species = len(network.species)
    flux_pairs = {pair: place for place, pair in enumerate(network.feeding)}
    partners = np.full(network.reactants.shape, -1)
    for reaction, meeting in enumerate(network.meeting):
        for term, pair in enumerate(meeting):
            partners[reaction, term] = species + flux_pairs[pair]
    creation = network.pair_sources
    state_dependent = dict.fromkeys(
        pair for g, order in zip(creation, network.order, strict=True) if order for pair in g
    )
    state_dependent |= {pair: None for law in network.laws for pair, _, _ in network.law_pair_sources(law)}
    sources = list(state_dependent | {pair: None for g in creation for pair in g} | {(a, a): None for a in counted})
    places = {pair: q for q, pair in enumerate(sources)}
    effect = np.hstack([network.change, np.zeros((len(creation), len(sources)))])
    for reaction, g in enumerate(creation):
        for pair, value in g.items():
            effect[reaction, species + places[pair]] = value
    pairs = list(dict.fromkeys([*flux_pairs, *reported]))
    return Closure(
        network.reactants,
        partners,
        effect,
        np.array(pairs, int).reshape(-1, 2),
        np.array(sources, int).reshape(-1, 2),
        np.array([places.get(pair, -1) for pair in pairs], int),
        species,
        len(flux_pairs),
        len(state_dependent) if flux_pairs else 0,
    )
