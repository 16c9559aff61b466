"""This module splits a kinetic law into its forward and its backward rate, following the way that it is written.

SBML gives only the net rate of a reversible reaction, but the noise depends on the rate in each direction. For example,
V (S - P / K) / (1 + S + P) splits into V S / (1 + S + P) and V (P / K) / (1 + S + P).
"""

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from ...model.linear import NotLinear, linear_terms
from ...model.operations import factors, fold_all, fold_constants, leaf_values, replace_leaves
from ...model.syntax import Node, number
from .polynomial import NotPolynomial, expand

_ZERO = number(0.0)


class LawDirections(NamedTuple):
    """The directions of a law are the two parts of which it is the difference. A part that the law lacks is None."""

    forward: Node | None
    backward: Node | None


def is_linear(tree: Node) -> bool:
    """Return whether the tree is linear in the species."""
    try:
        linear_terms(replace_leaves(tree, "bracket", lambda name: Node("count", value=name)))
    except NotLinear:
        return False
    return True


def species_in(node: Node | None) -> set[str]:
    """Return the names of the species whose counts appear in a tree."""
    return set(leaf_values(node, "bracket")) if node else set()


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
        return LawDirections(*map(_sum, zip(*parts, strict=True)))
    if node.op == "where":
        test, *branches = node.args
        sides = zip(*(split_directions(branch, products) for branch in branches), strict=True)
        directions = (fold_constants("where", test, a or _ZERO, b or _ZERO) if a or b else None for a, b in sides)
        return LawDirections(*directions)
    return _split_product(list(factors(node)), products) if node.op in ("*", "/") else LawDirections(node, None)


def _sum(parts: Collection[Node | None]) -> Node | None:
    """Return the sum of the parts that are not None, or None if there are none."""
    present = [part for part in parts if part]
    return fold_all("+", present) if present else None


def _split_product(parts: list[tuple[Node, int]], products: Collection[str]) -> LawDirections:
    """Split a product into its two directions. Each factor comes with the power 1, or -1 in a denominator."""
    numerator = {index: part for index, (part, power) in enumerate(parts) if power > 0}
    falling = set(_falling_factors(numerator.values()))
    split = {index: split_directions(part, products) for index, part in numerator.items() if part not in falling}
    differences = [index for index, sides in split.items() if all(sides)]
    chosen = max(differences, key=lambda index: bool(species_in(split[index].backward) & set(products)), default=None)
    # A negative factor is replaced by its magnitude, and each one swaps the two directions.
    magnitudes = {index: sides.backward for index, sides in split.items() if not sides.forward}

    def product_with(replacements: dict[int, Any]) -> Node:
        result = number(1.0)
        for index, (part, power) in enumerate(parts):
            factor = replacements.get(index, part)
            op = "*" if power > 0 else "/"
            result = factor if index == 0 and op == "*" else fold_constants(op, result, factor)
        return result

    if chosen is None:
        forward, backward = product_with(magnitudes), None
    else:
        forward, backward = (product_with(magnitudes | {chosen: side}) for side in split[chosen])
    return LawDirections(backward, forward) if len(magnitudes) % 2 else LawDirections(forward, backward)


def _falling_factors(parts: Collection[Node]) -> Iterator[Node]:
    """Yield the factors such as X - 1 and X - 2 that stand beside X.

    They count the ways to pick molecules, and so are not differences between two directions.
    """
    polynomials = {}
    for part in parts:
        if len(species_in(part)) == 1 and part.size < 12:
            with suppress(NotPolynomial, ValueError):
                polynomials[part] = expand(part, {})
    singles = {term for polynomial in polynomials.values() if len(polynomial) == 1 for term in polynomial}
    for part, polynomial in polynomials.items():
        terms = polynomial.keys() - {()}
        if len(polynomial) == 2 and len(terms) == 1 and terms <= singles and polynomial[min(terms)] > 0:
            root = -polynomial[()] / polynomial[min(terms)]
            if abs(root - round(root)) < 1e-9 and round(root) in range(1, 10):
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
