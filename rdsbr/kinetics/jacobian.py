"""This module gives the sparse matrix J by which the reactions of one compartment act on its correlations.

The closures without memory differ only in where c enters; see `ClosureTerms`. Kirkwood's superposition closure lets
every reaction run at the renormalised rate rho k, where rho = f / f0 and f0 is the flux with c = 0. Its triplet term
adds, for each pair i, j of reactants and any third state e,

    T[a; e] = S_a w rho (df/dc_ij) C[i; e] C[j; e] / mu_e

So J and T form one matrix, whose columns are the species and then the pairs that enter fluxes.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.jit import inline_kernel
from .fluxes import flux
from .network import Network
from .reaction_tables import ReactionTables

UNLIKE_TRIPLET_WEIGHT = 0.5  # w is this empirical value for two different species, and 1 for two of a kind


class ClosureTerms(NamedTuple):
    """These flags say which terms a closure without memory keeps.

    Attributes:
        c_in_mean: The pair correlations enter the fluxes that change the means.
        c_in_source: They also enter the fluxes that create correlations.
        bare_jacobian: J holds only decay and conversion.
        renormalised: Reactions act on correlations at Kirkwood's renormalised rates.
    """

    c_in_mean: bool = True
    c_in_source: bool = True
    bare_jacobian: bool = False
    renormalised: bool = False


class JacobianPattern(NamedTuple):
    """This is the sparsity pattern of the matrix, in compressed sparse row form.

    Each row is a species. It has its diagonal entry first, and its entries for pairs last.

    Attributes:
        start: The first entry of each row, followed by the number of entries.
        pairs_start: The first entry of each row whose column is a pair.
        column: For each entry, its index in the compartment's state.
        transposed: For each entry, the entry with row and column exchanged, or -1.
    """

    start: Array
    pairs_start: Array
    column: Array
    transposed: Array

    @property
    def rows(self) -> Array:
        """Return the row of each entry."""
        return np.repeat(np.arange(len(self.pairs_start)), np.diff(self.start))


class SparseStoichiometry(NamedTuple):
    """These sparse lists say what each reaction's flux changes, and where its derivatives enter the matrix.

    Attributes:
        change_start, entry_start: Each reaction's first change and first contribution, followed by their numbers.
        row, change: For each change, the species or the source, and its coefficient S or g.
        entry, term, weight: For each contribution, the matrix entry, the index in the gradient of `flux`, and S.
        triplet_weight: For each contribution, w if its column is a pair, and 1 if it is a species.
        is_decay_or_conversion: For each reaction, whether it is of first order and creates no correlations.
    """

    change_start: Array
    row: Array
    change: Array
    entry_start: Array
    entry: Array
    term: Array
    weight: Array
    triplet_weight: Array
    is_decay_or_conversion: Array


class Chemistry(NamedTuple):
    """This record holds all that is constant about the mass-action reactions, under one closure."""

    tables: ReactionTables
    effects: SparseStoichiometry
    treatment: ClosureTerms


class SiteTerms(NamedTuple):
    """These arrays hold the intermediate results of the reactions in each compartment.

    Attributes:
        pairs: The local correlations c that enter the fluxes, as [site, flux pair].
        inverse: 1 / mu with a floor, as [site, species].
        reaction_rhs: What the reactions add to the time derivatives, S f and then G, as [site, species + source].
        matrix: The chemical part of J, and T, as [site, entry]. The rows of the coarse blocks follow those of the
            sites. It has no entries when nothing needs them.
    """

    pairs: Array
    inverse: Array
    reaction_rhs: Array
    matrix: Array


class SiteArrays(NamedTuple):
    """These are all the arrays that the reactions read or fill in one evaluation of the right-hand side.

    Attributes:
        rates: The rate constants of mass action, as [site, reaction].
        mean, mean_rhs: The means and their time derivatives, as [site, species].
    """

    rates: Array
    mean: Array
    mean_rhs: Array
    terms: SiteTerms


class SiteScratch(NamedTuple):
    """These are one thread's scratch arrays for `add_reaction_terms`.

    states[0] is a compartment's state, and states[1] is the same with c = 0. `dflux_dstate` has a row for each.
    """

    states: Array
    dflux_dstate: Array

    @classmethod
    def empty(cls, tables: ReactionTables) -> "SiteScratch":
        return cls(np.zeros((2, tables.n_species + tables.n_flux_pairs)), np.zeros((2, 6)))


def sparse_form(network: Network, tables: ReactionTables) -> tuple[JacobianPattern, SparseStoichiometry]:
    """Return the sparsity pattern of a network's matrix, and the lists with which `add_reaction_terms` fills it."""
    species = tables.n_species
    inputs = np.hstack([tables.reactants, tables.pair_slots])
    reaction, row = np.nonzero(network.change)
    which, term = np.argwhere(inputs[reaction] >= 0).T.copy()  # Each change contributes once for each input.
    reaction, row = reaction[which], row[which]
    column = inputs[reaction, term]
    places = {(a, a) for a in range(species)} | set(zip(row.tolist(), column.tolist(), strict=True))
    for law in network.laws:
        read = [*law.degrees, *(network.pair_slots[pair] for pair in law.pairs)]
        places |= {(a, place) for a in np.flatnonzero(network.change[law.reaction]).tolist() for place in read}
    ordered = sorted(places, key=lambda place: (place[0], place[0] != place[1], place[1]))
    entries = {place: entry for entry, place in enumerate(ordered)}
    rows, columns = np.array(ordered).T.copy()
    start = rows.searchsorted(np.arange(species + 1))
    pairs_start = start[:-1] + np.bincount(rows[columns < species])
    transposed = np.array([entries.get((b, a), -1) for a, b in ordered])
    weights = np.concatenate([np.ones(species), np.where(np.diff(tables.pairs).ravel(), UNLIKE_TRIPLET_WEIGHT, 1.0)])
    changing, changed = np.argwhere(tables.effect).T.copy()
    reactions = np.arange(len(inputs) + 1)
    return JacobianPattern(start, pairs_start, columns, transposed), SparseStoichiometry(
        change_start=changing.searchsorted(reactions),
        row=changed,
        change=tables.effect[changing, changed],
        entry_start=reaction.searchsorted(reactions),
        entry=np.array([entries[place] for place in zip(row.tolist(), column.tolist(), strict=True)], int),
        term=term,
        weight=network.change[reaction, row].astype(float),
        triplet_weight=weights[column],
        is_decay_or_conversion=network.is_decay_or_conversion,
    )


@inline_kernel
def _renormalisation(tables: ReactionTables, reaction: int, state: Array, inverse: Array) -> float:
    """Return rho, which is 1 plus the sum of c_ij / (mu_i mu_j) over the pairs of reactants, and at least 0."""
    rho = 1.0
    for term in range(3):
        place = tables.pair_slots[reaction, term]
        if place >= 0:
            pair = place - tables.n_species
            rho += state[place] * inverse[tables.pairs[pair, 0]] * inverse[tables.pairs[pair, 1]]
    return max(rho, 0.0)


@inline_kernel
def add_reaction_terms(
    chemistry: Chemistry, rates: Array, scratch: SiteScratch, inverse: Array, reaction_rhs: Array, matrix: Array
) -> None:
    """Add one compartment's mass-action terms S f and G to `reaction_rhs`, and J and T to `matrix` unless it is empty.

    The caller fills `scratch.states`. `inverse` is 1 / mu, with a floor under mu.
    """
    tables, effects, terms = chemistry
    states, gradients = scratch
    linearised_at = 0 if terms.c_in_mean and not terms.renormalised else 1  # the row of `states` that gives J
    for reaction in range(len(tables.reactants)):
        if rates[reaction] == 0:
            continue
        uncorrelated = full = flux(tables, reaction, rates[reaction], states[1], gradients[1])
        nonlinear = tables.reactants[reaction, 1] >= 0
        if nonlinear and terms.c_in_mean:
            full = flux(tables, reaction, rates[reaction], states[0], gradients[0])
        in_source = full if terms.c_in_source else uncorrelated
        for k in range(effects.change_start[reaction], effects.change_start[reaction + 1]):
            row = effects.row[k]
            reaction_rhs[row] += effects.change[k] * (full if row < tables.n_species else in_source)
        if not len(matrix):
            continue
        at = linearised_at if nonlinear else 1
        renormalised = nonlinear and terms.renormalised
        rho = _renormalisation(tables, reaction, states[0], inverse) if renormalised else 1.0
        for k in range(effects.entry_start[reaction], effects.entry_start[reaction + 1]):
            if terms.bare_jacobian and not effects.is_decay_or_conversion[reaction] and effects.term[k] < 3:
                continue
            factor = rho * effects.triplet_weight[k] if renormalised else 1.0
            matrix[effects.entry[k]] += factor * effects.weight[k] * gradients[at, effects.term[k]]
