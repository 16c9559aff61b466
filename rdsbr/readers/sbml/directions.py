"""This module splits a kinetic law into its forward and its backward rate, following the way that it is written.

SBML gives only the net rate of a reversible reaction, but the noise depends on the rate in each direction. For example,
V (S - P / K) / (1 + S + P) splits into V S / (1 + S + P) and V (P / K) / (1 + S + P).
"""

from collections.abc import Collection, Iterator
from functools import reduce
from typing import NamedTuple

from ...model.linear import NotLinear, linear_terms
from ...model.operations import factors, folded, map_leaves, walk
from ...model.syntax import Node, number
from .polynomial import NotPolynomial, expand

_ZERO = number(0.0)


class LawDirections(NamedTuple):
    """The two parts of a law that equals forward - backward. A part that the law lacks is None."""

    forward: Node | None
    backward: Node | None


def is_linear(tree: Node) -> bool:
    """Return whether the tree is linear in the species."""
    try:
        linear_terms(map_leaves(tree, lambda leaf: Node("count", value=leaf.value) if leaf.op == "bracket" else leaf))
    except NotLinear:
        return False
    return True


def species_in(node: Node | None) -> set[str]:
    """Return the names of the species whose counts appear in a tree."""
    return {leaf.value for leaf in walk(node) if leaf.op == "bracket"} if node else set()


def split_directions(node: Node, products: Collection[str]) -> LawDirections:
    """Split a law into its forward and its backward part.

    If a product has several factors that are differences, only one of them is split. A difference that subtracts the
    reaction's `products` is preferred.
    """
    if node.op == "value":
        return LawDirections(node, None) if node.value >= 0 else LawDirections(None, number(-node.value))
    if not species_in(node):
        return LawDirections(node, None)
    if node.op in ("+", "-", "neg"):
        parts = [split_directions(arg, products) for arg in node.args]
        if node.op != "+":
            parts[-1] = LawDirections(parts[-1].backward, parts[-1].forward)
        return LawDirections(*(_joined("+", side) for side in zip(*parts, strict=True)))
    if node.op == "where":
        sides = zip(*(split_directions(arg, products) for arg in node.args[1:]), strict=True)
        return LawDirections(
            *(folded("where", node.args[0], a or _ZERO, b or _ZERO) if a or b else None for a, b in sides)
        )
    return _split_product(list(factors(node)), products) if node.op in ("*", "/") else LawDirections(node, None)


def _joined(op: str, parts: Collection[Node | None]) -> Node | None:
    """Combine the parts that are not None with the operator `op`. Return None if there are none."""
    present = [part for part in parts if part]
    return reduce(lambda left, right: folded(op, left, right), present) if present else None


def _split_product(parts: list[tuple[Node, int]], products: Collection[str]) -> LawDirections:
    """Split a product into its two directions. Each factor comes with the power 1, or -1 in a denominator."""
    falling = set(_falling_factors([part for part, power in parts if power > 0]))
    split = {
        place: split_directions(part, products)
        for place, (part, power) in enumerate(parts)
        if power > 0 and part not in falling
    }
    differences = [place for place, sides in split.items() if all(sides)]
    chosen = max(differences, key=lambda place: bool(species_in(split[place].backward) & set(products)), default=-1)
    negative = [place for place, sides in split.items() if not sides.forward]
    rest = [(split[place].backward if place in negative else part, power) for place, (part, power) in enumerate(parts)]

    def product(side: Node | None) -> Node | None:
        result = number(1.0)
        for place, (part, power) in enumerate(rest):
            factor = side if place == chosen else part
            assert factor
            result = folded("*" if power > 0 else "/", result, factor) if place or power < 0 else factor
        return result

    sides = [product(side) for side in split[chosen]] if chosen >= 0 else [product(None), None]
    return LawDirections(*(reversed(sides) if len(negative) % 2 else sides))


def _falling_factors(parts: list[Node]) -> Iterator[Node]:
    """Yield the factors such as X - 1 and X - 2 that stand beside X.

    They count the ways to pick molecules, and so are not differences between two directions.
    """
    polynomials = {}
    for part in parts:
        try:
            polynomials[part] = expand(part, {}) if len(species_in(part)) == 1 and part.size < 12 else {}
        except (NotPolynomial, ValueError):
            continue
    singles = {term for polynomial in polynomials.values() if len(polynomial) == 1 for term in polynomial}
    for part, polynomial in polynomials.items():
        terms = polynomial.keys() - {()}
        if len(polynomial) == 2 and len(terms) == 1 and terms <= singles and polynomial[min(terms)] > 0:
            taken = -polynomial[()] / polynomial[min(terms)]
            if abs(taken - round(taken)) < 1e-9 and round(taken) in range(1, 10):
                yield part


def may_be_negative(node: Node) -> bool:
    """Return whether the form of a tree allows a negative value when no count is negative."""
    if node.op in ("+", "*", "/", "min", "max", "sqrt"):
        return any(map(may_be_negative, node.args))
    if node.op in ("**", "where"):
        return any(map(may_be_negative, node.args[:1] if node.op == "**" else node.args[1:]))
    if node.op == "value":
        return bool(node.value < 0)
    return node.op in ("-", "neg", "name", "sin", "cos", "tan", "sinh", "tanh", "log", "log10", "sign", "atan", "asin")
