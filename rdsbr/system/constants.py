"""This module reads the amounts of the species that are held constant.

Solvers do not follow such a species. Its amount becomes a factor of the propensities, and an offset of the results. The
amount is an expression tree, because it follows any parameter that an event changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import error_context
from ..kinetics.laws import scalar_if_uniform
from ..model.coarsening import SpeciesSupport
from ..model.operations import at_sites, evaluate, fold_all, fold_constants, map_fields, mentions
from ..model.scope import Scope, require_valid
from ..model.species import Species, density_dimension
from ..model.syntax import Node, number
from .initial_distribution import read_amounts, whole_counts
from .mobility import Mobility
from .zones import as_list


class ConstantAmount(NamedTuple):
    """A constant amount is the sum of a Poisson part and an exact count, in each compartment.

    Attributes:
        poisson: The mean of the Poisson part.
        exact: The exact count.
    """

    poisson: Node
    exact: Node

    @property
    def amount(self) -> Node:
        return fold_constants("+", self.poisson, self.exact)

    def density(self, sizes: Array | float) -> Node:
        """Return the amount divided by these volumes or areas."""
        return map_fields(fold_constants("/", self.amount, number(sizes)), scalar_if_uniform)

    def mapped(self, change: Callable[[Node], Node]) -> "ConstantAmount":
        """Return the amount with `change` applied to both of its trees."""
        return ConstantAmount(change(self.poisson), change(self.exact))

    def at(self, compartments: Array) -> "ConstantAmount":
        """Return the amount in the compartments that this index selects."""
        return self.mapped(lambda tree: at_sites(tree, compartments))

    def propensity_factor(self, taken: int) -> Node:
        """Return the factor of this species in the propensity of a reaction that takes `taken` of its molecules.

        It is the product of poisson + max(exact - k, 0) over k = 0, ..., taken - 1.
        """
        differences = (fold_constants("-", self.exact, number(float(k))) for k in range(taken))
        remaining = (fold_constants("max", count, number(0.0)) for count in differences)
        return fold_all("*", (fold_constants("+", self.poisson, count) for count in remaining))


def read_constant(mobility: Mobility, initial: ConstantAmount, scope: Scope, initial_scope: Scope) -> ConstantAmount:
    """Return the amount of a constant species, with a "switch" leaf for each parameter that events change.

    `initial` is its amount at time 0.
    """
    species, space = mobility.species, mobility.space
    support = SpeciesSupport(species, space.allowed)
    density = scope.expression(0 if species.initial is None else species.initial, density_dimension(species), support)
    poisson = initial.poisson
    if mentions(density, "switch"):
        poisson = fold_constants("*", density, number(space.sizes * space.allowed))
    parts = [(0 if species.count is None else species.count, 1.0 * space.allowed)]
    for point in as_list(species.place):
        one_molecule = Species(on=species.on, place={**point, "count": 1})
        parts.append((point["count"], read_amounts(one_molecule, space, mobility.geometry, initial_scope).exact))
    counts = [fold_constants("*", scope.expression(value, support=support), number(field)) for value, field in parts]
    exact = fold_all("+", counts)
    return ConstantAmount(poisson, exact if mentions(exact, "switch") else initial.exact)


def require_valid_amounts(constant: ConstantAmount, species: Species, times: Array) -> None:
    """Refuse an amount that events make negative, or an exact count that they make fractional, at any of the times."""
    if mentions(constant.amount, "count"):
        return
    for time in times.tolist():
        with error_context(f"after the event at t = {max(round(time, 9), 0):.6g}"):
            require_valid(np.asarray(evaluate(constant.poisson, time)))
            whole_counts(require_valid(np.asarray(evaluate(constant.exact, time))), species.fractional)
