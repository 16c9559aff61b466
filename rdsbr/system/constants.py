"""Species that are held constant. Their amounts follow any parameter that an event changes."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import place
from ..model.coarsening import Holder
from ..model.operations import at_sites, evaluate, folded, mentions
from ..model.scope import Scope, require_valid
from ..model.species import Species, density_of
from ..model.syntax import Node, number
from ..space.mesh import Mesh
from .start import Amounts, Room, read_amounts, whole_counts
from .zones import listed


class Held(NamedTuple):
    """The amount of a constant species in each compartment: a mean amount, and an exact count."""

    poisson: Node
    counted: Node

    @property
    def amount(self) -> Node:
        return folded("+", self.poisson, self.counted)

    def mapped(self, change: Callable[[Node], Node]) -> "Held":
        """Return the amount with `change` applied to both of its trees."""
        return Held(change(self.poisson), change(self.counted))

    def at(self, compartments: Array) -> "Held":
        return self.mapped(lambda tree: at_sites(tree, compartments))

    def ways(self, taken: int) -> Node:
        """Return the factor of a propensity that has so many reactants of this species."""
        left = (folded("max", folded("-", self.counted, number(float(gone))), number(0.0)) for gone in range(taken))
        return reduce(lambda first, second: folded("*", first, second), (folded("+", self.poisson, n) for n in left))


def read_held(species: Species, first: Amounts, room: Room, mesh: Mesh, scope: Scope, start: Scope) -> Held:
    """Return the amounts with a "switch" leaf for each parameter that changes. `first` are those at the start."""
    holder = Holder(species, room.allowed)
    poisson = number(first.poisson)
    density = scope.timed(0 if species.initial is None else species.initial, density_of(species), holder)
    if mentions(density, "switch"):
        poisson = folded("*", density, number(room.sizes * room.allowed))
    parts = [(0 if species.count is None else species.count, 1.0 * room.allowed)]
    for point in listed(species.place):
        one_molecule = Species(on=species.on, place={**point, "count": 1})
        parts.append((point["count"], read_amounts(one_molecule, room, mesh, start, {}).counted))
    counts = [folded("*", scope.timed(value, holder=holder), number(field)) for value, field in parts]
    counted = reduce(lambda first, second: folded("+", first, second), counts)
    return Held(poisson, counted if mentions(counted, "switch") else number(first.counted))


def require_valid_course(held: Held, species: Species, times: Array) -> None:
    """Refuse an amount that events make negative, or an exact count that they make fractional, at any of the times."""
    if mentions(held.amount, "count"):
        return
    for time in times.tolist():
        with place(f"after the event at t = {max(round(time, 9), 0):.6g}"):
            require_valid(np.asarray(evaluate(held.poisson, time)))
            whole_counts(require_valid(np.asarray(evaluate(held.counted, time))), species.fractional)
