"""This module holds the rate laws beyond mass action of order three, as trees over the counts of one compartment.

It also finds each law's polynomial degree in each species, which decides the quadrature rule for its average.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement

import numpy as np

from ..base.arrays import Array
from ..base.errors import LawFailure, RunError
from ..model.intervals import PIECEWISE_CONSTANT
from ..model.operations import evaluate, factors, fold_constants, map_fields, map_leaves, mentions, walk
from ..model.syntax import Node, number, operation_node

MAX_DEGREE = 4
SMOOTH = MAX_DEGREE + 1  # stands in for the degree of a smooth function that is no polynomial of low degree
NONSMOOTH = SMOOTH + 1  # stands in for the degree of a function with a jump or a kink
_KINKS = (*PIECEWISE_CONSTANT, "min", "max", "abs", "%", "and", "or", "not")


def scalar_if_uniform(field: Array) -> Array:
    """Return a field as one number if all its entries are equal, and otherwise as it is."""
    return field.flat[0] if (field == field.flat[0]).all() else field


def with_counts(tree: Node, sizes: Array) -> Node:
    """Return the tree with each density replaced by a count over sizes[compartment, species], a volume or an area."""

    def change(leaf: Node) -> Node:
        if leaf.op != "density":
            return leaf
        return _product(Node("count", value=leaf.value), number(scalar_if_uniform(1 / sizes[:, leaf.value])))

    return map_leaves(tree, change)


def _product(*parts: Node) -> Node:
    """Return the tree of a product, without the factors that are 1."""
    kept = [part for part in parts if not (part.op == "value" and np.all(part.value == 1))]
    return reduce(lambda left, right: fold_constants("*", left, right), kept) if kept else number(1.0)


def _count_minus(a: int, taken: int) -> Node:
    """Return the tree of the count of species `a`, less `taken`."""
    return operation_node("-", Node("count", value=a), number(float(taken))) if taken else Node("count", value=a)


@dataclass(frozen=True, eq=False)
class Law:
    """A law is a reaction with the propensity factor * prod n! / (n - r)! * rate, which is 0 if a reactant is lacking.

    Attributes:
        reaction: The reaction's index in the network.
        reactants: The number r of molecules that react, by species.
        factor: The constant factor in each compartment.
        sizes: At [compartment, species], the volume or the area that turns a count into a density.
        rate: A tree over densities, fields and the time.
        is_full_law: The rate replaces the mass-action term too. The rate equations then take it as it is, negative or
            not.
    """

    reaction: int
    reactants: dict[int, int]
    factor: Array
    sizes: Array
    rate: Node
    is_full_law: bool = False

    @cached_property
    def _rate(self) -> Node:
        return with_counts(self.rate, self.sizes)

    @cached_property
    def propensity(self) -> Node:
        """Return the tree of the propensity at whole counts."""
        falling_factors = [_count_minus(a, taken) for a, r in self.reactants.items() for taken in range(r)]
        return self._guarded(self._indicators if self.is_full_law else falling_factors)

    @cached_property
    def rate_equation(self) -> Node:
        """Return the tree of the flux at given means, without noise."""
        powers = [Node("count", value=a) for a, r in self.reactants.items() for _ in range(r)]
        return self._guarded([] if self.is_full_law else powers)

    def propensity_error(self, label: str, value: float, where: str) -> RunError:
        """Return the error for a propensity of this value, which is negative or not finite."""
        problem, remedy = ("negative", "Bound it with max(0, ...)")
        if not np.isfinite(value):
            problem, remedy = ("not a finite number", "Guard its divisions and roots with where(...)")
        cause = f"the propensity of reaction '{label}' is {problem} ({value:.3g}) {where}"
        if self.is_full_law:
            return LawFailure(cause, f"{remedy}; or use --method mak, which takes the law as it is written.")
        return RunError(f"{cause}. {remedy}.")

    def _guarded(self, parts: list[Node]) -> Node:
        """Return the product of the factor, the parts and the rate, which may be undefined where the others are 0."""
        first = _product(number(scalar_if_uniform(self.factor)), *parts)
        may_vanish = parts or not np.all(self.factor)
        return operation_node("guard", first, self._rate) if may_vanish else _product(first, self._rate)

    @cached_property
    def _indicators(self) -> list[Node]:
        """Return factors that are 1 with enough molecules of a reactant, and else 0.

        There is one for each reactant without which a full law does not vanish by itself.
        """
        excesses = [_count_minus(a, r - 1) for a, r in self.reactants.items() if not self._vanishes_below(a, r)]
        return [operation_node("min", operation_node("max", excess, number(0.0)), number(1.0)) for excess in excesses]

    def _vanishes_below(self, a: int, needed: int) -> bool:
        """Return whether the rate is 0 with fewer than `needed` molecules of species `a`.

        This is tested at small and large counts of the other species. Such a test cannot be trusted for a rate with
        kinks or one that depends on the time, so that must have the count as a factor.
        """
        if mentions(self._rate, "t", *_KINKS) or needed > MAX_DEGREE:
            in_numerator = [part.value for part, power in factors(self._rate) if part.op == "count" and power > 0]
            return needed == 1 and a in in_numerator
        species = 1 + max([a, *(leaf.value for leaf in walk(self._rate) if leaf.op == "count")])
        counts = np.floor(10 ** np.random.default_rng(0).uniform(-1, 3, (needed, 32, 1, species)))
        counts[:, 0] = 0
        counts[..., a] = np.arange(needed)[:, None, None]
        return not np.any(evaluate(map_fields(self._rate, lambda field: field[:: 1 + len(field) // 64]), 0.0, counts))

    @cached_property
    def degrees(self) -> dict[int, int]:
        """Return the law's polynomial degree in each species that it depends on, or else SMOOTH or NONSMOOTH."""
        found = _degrees(self._rate)
        if self.is_full_law:
            for indicator in self._indicators:  # a kink among the first counts does no harm, since all are summed
                (a,) = _degrees(indicator)
                found[a] = max(found.get(a, 0), SMOOTH if self.reactants[a] <= MAX_DEGREE else NONSMOOTH)
        else:
            found |= {a: _product_degree(found.get(a, 0), r) for a, r in self.reactants.items()}
        return dict(sorted(found.items()))

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """Return the pairs of species whose correlation enters the law's mean flux."""
        return [(a, b) for a, b in combinations_with_replacement(self.degrees, 2) if a != b or self.degrees[a] > 1]


def _product_degree(first: int, second: int) -> int:
    """Return the degree of a product from those of its two factors."""
    return max(first, second, min(first + second, SMOOTH))


def _degrees(node: Node) -> dict[int, int]:
    """Return the degree of a tree in each species that it depends on."""
    if node.op == "count":
        return {node.value: 1}
    parts = [_degrees(arg) for arg in node.args]
    species = {a for part in parts for a in part}
    return {a: _degree(node, [part.get(a, 0) for part in parts]) for a in species}


def _degree(node: Node, degrees: list[int]) -> int:
    """Return the degree of an operation in one species, from those of its arguments."""
    if node.op in _KINKS or (node.op == "where" and degrees[0]):
        return NONSMOOTH
    if node.op in ("+", "-", "neg", "where") or (node.op == "/" and not degrees[1]):
        return max(degrees)
    if node.op in ("*", "guard"):
        return _product_degree(*degrees)
    power = node.args[-1].value
    if node.op == "**" and node.args[1].op == "value" and not np.ndim(power) and power in range(1, SMOOTH):
        return max(degrees[0], min(degrees[0] * int(power), SMOOTH))
    return max(*degrees, SMOOTH)
