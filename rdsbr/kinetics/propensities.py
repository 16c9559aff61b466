"""This module computes mass-action propensities at given counts.

A propensity is k times the number of ordered ways to pick the reactants, prod n! / (n - r)!.
"""

import numpy as np

from ..base.arrays import Array
from ..base.jit import inline_kernel
from ..base.simd import load_at
from .laws import Law
from .network import Network

_ROW = 5  # a row of the reactant table holds three reactants, and the `repeats` of the last two


def combinations(network: Network, reaction: int, counts: Array) -> Array:
    """Return the number of ordered ways to pick a reaction's reactants from counts[..., species]."""
    result = np.ones(counts.shape[:-1])
    for term in range(network.order[reaction]):
        result *= counts[..., network.reactants[reaction, term]] - network.repeats[reaction, term]
    return result


def format_counts(network: Network, law: Law, counts: Array) -> str:
    """Return those of counts[species] that a law depends on as text, such as "at A = 3, B = 0"."""
    return "at " + ", ".join(f"{network.species[a]} = {counts[a]:g}" for a in list(law.degrees)[:6])


def combination_factors(network: Network, reaction: int) -> list[str]:
    """Return the factors of `combinations` as text, such as ["A", "(A - 1)"]."""
    names = [network.species[a] for a in network.reactants[reaction, : network.order[reaction]]]
    return [f"({name} - {n})" if n else name for name, n in zip(names, network.repeats[reaction], strict=False)]


def reactant_table(network: Network) -> Array:
    """Return the reactants of the reactions of order 2 and 3, in the form that `table_combinations` reads.

    The counts that go with it need an extra species that always has one molecule.
    """
    reactants = np.where(network.reactants < 0, len(network.species), network.reactants)
    return np.column_stack([reactants, network.repeats[:, 1:]])[network.order > 1].astype(np.int32, "C")


@inline_kernel
def table_combinations(table: Array, k: int, counts: Array, row: int) -> float:
    """Return the number of ways to pick the reactants of the table's reaction k from the counts at the offset `row`."""
    first = load_at(counts, row + load_at(table, _ROW * k))
    second = load_at(counts, row + load_at(table, _ROW * k + 1)) - load_at(table, _ROW * k + 3)
    third = load_at(counts, row + load_at(table, _ROW * k + 2)) - load_at(table, _ROW * k + 4)
    return first * second * third


def gaussian_average(network: Network, rates: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the propensities and their gradients [reaction, species], averaged over Gaussian counts."""
    reactants = network.reactants
    padded = np.pad(covariance, (0, 1))  # padding points at an extra species that is always 1
    factors = np.where(reactants < 0, 1.0, mean[reactants] - network.repeats)
    first, second = [1, 0, 0], [2, 2, 1]  # the other two reactants
    others = padded[reactants[:, first], reactants[:, second]]
    flux = rates * (factors.prod(axis=1) + (factors * others).sum(axis=1))
    by_term = rates[:, None] * (factors[:, first] * factors[:, second] + others)
    return flux, np.einsum("rt,rta->ra", by_term, reactants[:, :, None] == np.arange(len(mean)))
