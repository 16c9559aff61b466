"""This module tabulates which pair correlations a network's fluxes need, and which ones its reactions create."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .network import Network, Pair


class ReactionTables(NamedTuple):
    """The reaction tables tell kernels how fluxes depend on a compartment's means and pair correlations.

    A compartment's *state* is its means followed by the correlations of the first `n_flux_pairs` pairs. Its *reaction
    right-hand side* is the rate of change of the means followed by the pair sources G.

    Attributes:
        reactants: The array [reaction, 3] of `Network`.
        pair_slots: At [reaction, term], the index in the state of the pair that this term of the flux uses, or -1.
        effect: At [reaction, row], what a unit of flux adds to the right-hand side: S for a species, g for a source.
        pairs: The two species of each pair. Those that enter fluxes come first, and then others that are reported.
        sources: The two species of each pair that something creates. The first `n_state_dependent_sources` of these
            depend on the state.
        source_index: For each pair, its index among the sources, or -1.
    """

    reactants: Array
    pair_slots: Array
    effect: Array
    pairs: Array
    sources: Array
    source_index: Array
    n_species: int
    n_flux_pairs: int
    n_state_dependent_sources: int

    def pair_indices(self, pairs: Iterable[Pair]) -> Array:
        """Return the index of each of these pairs in `self.pairs`."""
        places = {(a, b): p for p, (a, b) in enumerate(self.pairs.tolist())}
        return np.array([places[pair] for pair in pairs], int)


def reaction_tables(network: Network, reported: Iterable[Pair], counted: Iterable[int]) -> ReactionTables:
    """Return the tables of a network, with room for the pairs that are `reported`.

    `counted` lists the species that start with exact counts or get them in an event, which is a pair source too.
    """
    species = len(network.species)
    pair_slots = np.full(network.reactants.shape, -1)
    for reaction, meeting in enumerate(network.reactant_pairs):
        pair_slots[reaction, : len(meeting)] = [network.pair_slots[pair] for pair in meeting]
    creation = network.pair_sources
    state_dependent = dict.fromkeys(pair for reaction in np.flatnonzero(network.order) for pair in creation[reaction])
    state_dependent |= {pair: None for law in network.laws for pair, _, _ in network.law_pair_sources(law)}
    sources = list(state_dependent | {pair: None for g in creation for pair in g} | {(a, a): None for a in counted})
    places = {pair: q for q, pair in enumerate(sources)}
    effect = np.hstack([network.change, np.zeros((len(creation), len(sources)))])
    for reaction, g in enumerate(creation):
        for pair, value in g.items():
            effect[reaction, species + places[pair]] = value
    pairs = list(dict.fromkeys([*network.flux_pairs, *reported]))
    source_index = np.array([places.get(pair, -1) for pair in pairs], int)
    pair_array, source_array = (np.array(listed, int).reshape(-1, 2) for listed in (pairs, sources))
    n_state_dependent = len(state_dependent) if network.flux_pairs else 0
    arrays = network.reactants, pair_slots, effect, pair_array, source_array, source_index
    return ReactionTables(*arrays, species, len(network.flux_pairs), n_state_dependent)
