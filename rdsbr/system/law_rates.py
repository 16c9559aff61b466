"""This module holds the coefficients of the rate laws that are not mass action, which may vary in space and time.

It also averages such a law over the grid, for a well-mixed run.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array, distinct_rows
from ..base.errors import InputError
from ..kinetics.averages import MAX_INPUTS
from ..kinetics.law_fluxes import LawTable
from ..kinetics.laws import Law
from ..model.operations import at_sites, evaluate, fold_all, fold_constants, leaf_values, map_leaves, mentions
from ..model.syntax import Node, number
from .rates import Rates, TimedRate

_MAX_LOCAL_FORMS = 1000  # A well-mixed law is a sum of at most this many different local forms.


@dataclass(frozen=True)
class LawRates:
    """This class pairs the kernels' table of general laws with the coefficients that fill it at each time."""

    table: LawTable
    coefficients: Rates

    @property
    def can_be_averaged(self) -> bool:
        """Tell whether every law has few enough inputs for the closures to average it over their fluctuations."""
        return bool(np.diff(self.table.input_start).max() <= MAX_INPUTS)

    def at(self, time: float) -> LawTable:
        """Return the table with the coefficients at this time."""
        return self.table._replace(coefficients=self.coefficients.at(time))

    def restricted_to(self, sites: Array) -> "LawRates":
        """Return the laws with the coefficients of these sites only."""
        return replace(self, coefficients=self.coefficients.restricted_to(sites))


def coefficient_rates(trees: list[Node], labels: list[str], size: int) -> Rates:
    """Return the coefficients with these trees as `Rates` on `size` sites. The labels name them in messages."""
    constant = np.zeros((size, len(trees)))
    timed = []
    for slot, (tree, label) in enumerate(zip(trees, labels, strict=True)):
        if mentions(tree, "t"):
            timed.append(TimedRate(slot, label, tree, np.ones(size), signed=True))
        else:
            constant[:, slot] = evaluate(tree, 0.0)
    return Rates(constant, tuple(timed))


def well_mixed_law(law: Law, label: str, allowed: Array) -> Law:
    """Return a law summed over the compartments, with each species spread evenly over allowed[compartment, species]."""
    open_sizes = (law.sizes * allowed).sum(axis=0)
    weights = law.factor
    if law.is_full_law:
        weights = weights * allowed[:, list(law.reactants)].all(axis=1)
    else:
        for a, order in law.reactants.items():
            weights = weights * (law.sizes[:, a] * allowed[:, a] / open_sizes[a]) ** order
    fields = filter(np.ndim, leaf_values(law.rate, "value"))
    first, form = distinct_rows(1.0 * allowed[:, list(law.degrees)], *fields)
    sums = np.bincount(form, weights)
    if np.count_nonzero(sums) > _MAX_LOCAL_FORMS:
        raise InputError(
            f"the rate of reaction '{label}' has over {_MAX_LOCAL_FORMS} forms in space, too many to average. "
            "Drop --well-mixed, or use a coarser grid."
        )

    def term(site: int, weight: float) -> Node:
        def local(leaf: Node) -> Node:
            return number(0.0) if leaf.op == "density" and not allowed[site, leaf.value] else leaf

        return fold_constants("*", number(weight), map_leaves(at_sites(law.rate, site), local))

    terms = [term(site, weight) for site, weight in zip(first.tolist(), sums.tolist(), strict=True) if weight]
    rate = fold_all("+", terms) if terms else number(0.0)
    return replace(law, factor=np.ones(1), sizes=open_sizes[None], rate=rate)
