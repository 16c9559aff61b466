"""Expands a tree into a polynomial in the molecule counts, however it was written."""

from collections.abc import Mapping
from functools import reduce
from typing import cast

import numpy as np

from ...kinetics.network import MAX_ORDER
from ...model.operations import FUNCTIONS, apply, evaluate, unparse
from ...model.scope import Scope
from ...model.syntax import Node

Coefficient = float | str  # text where it depends on the time, or on a parameter that events change
# By the sorted factors of each term. A factor is a species, or the text of a coefficient, which starts with "(".
Polynomial = dict[tuple[str, ...], float]

_MAX_TERMS = 5000
_PROBE_TIMES = np.r_[0, np.geomspace(1e-9, 1e9, 500)]  # at which a coefficient is tried, since the run's end is unknown


class NotPolynomial(Exception):
    """A species appears where mass action cannot have one, or the expansion is too long."""


def combine_coefficients(op: str, *values: Coefficient) -> Coefficient:
    if not any(isinstance(value, str) for value in values):
        return float(apply(op, *values))
    texts = [value if isinstance(value, str) else f"({value!r})" for value in values]
    if sum(map(len, texts)) > 4 * _MAX_TERMS or {"(inf)", "(-inf)", "(nan)"} & set(texts):
        raise NotPolynomial
    if op in FUNCTIONS:
        return f"{op}({', '.join(texts)})"
    return f"(not {texts[0]})" if op == "not" else f"({texts[0]} {op} {texts[1]})"


def values_over_time(coefficient: Coefficient, switches: Mapping[str, float]) -> np.ndarray:
    """Its values from the start to far in the future, if no event fired."""
    return evaluate(Scope(switches, set()).timed(coefficient), _PROBE_TIMES) + 0 * _PROBE_TIMES


def constant(value: Coefficient) -> Polynomial:
    if isinstance(value, str):
        return {(f"({value})",): 1.0}
    return {(): value} if value != 0 else {}


def species_of(term: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(factor for factor in term if not factor.startswith("("))


def add(left: Polynomial, right: Polynomial) -> Polynomial:
    result = dict(left)
    for term, value in right.items():
        total = result.pop(term, 0.0) + value
        if total != 0 and not abs(total) < 1e-12 * abs(value):
            result[term] = total
    return result


def multiply(left: Polynomial, right: Polynomial) -> Polynomial:
    if min(len(left), len(right)) > 1 and len(left) * len(right) > _MAX_TERMS:
        raise NotPolynomial
    result: Polynomial = {}
    for first, a in min(left, right, key=len).items():
        others = right if len(left) <= len(right) else left
        result = add(result, {tuple(sorted(first + second)): a * b for second, b in others.items()})
    if any(len(species_of(term)) > MAX_ORDER or len(term) > _MAX_TERMS // 100 for term in result):
        raise NotPolynomial
    return result


def group_by_species(polynomial: Polynomial) -> dict[tuple[str, ...], Coefficient]:
    """With the functions of time moved into the coefficients."""
    result: dict[tuple[str, ...], Coefficient] = {}
    for term, number in polynomial.items():
        species, value = species_of(term), cast(Coefficient, number)
        for factor in term[: len(term) - len(species)]:  # "(" sorts before any name
            value = combine_coefficients("*", value, factor)
        result[species] = combine_coefficients("+", result[species], value) if species in result else value
    return result


def as_coefficient(polynomial: Polynomial) -> Coefficient:
    terms = group_by_species(polynomial)
    if any(terms):
        raise NotPolynomial
    return terms.get((), 0.0)


def expand(node: Node, switches: Mapping[str, float]) -> Polynomial:
    """`switches` holds the first values of the parameters that events change, by their names in the tree."""
    if not node.args:
        if node.op == "bracket":
            return {(node.value,): 1.0}
        return constant(float(node.value) if node.op == "value" else unparse(node))
    args = [expand(arg, switches) for arg in node.args]
    if node.op in ("+", "*"):
        return (add if node.op == "+" else multiply)(*args)
    if node.op in ("-", "neg"):
        return add(args[0] if node.op == "-" else {}, multiply(args[-1], constant(-1.0)))
    if node.op == "/":
        return multiply(args[0], constant(combine_coefficients("/", 1.0, as_coefficient(args[1]))))
    if node.op == "**" and any(map(species_of, args[0])) and as_coefficient(args[1]) in range(MAX_ORDER + 1):
        return reduce(multiply, [args[0]] * int(as_coefficient(args[1])), constant(1.0))
    if node.op == "where":
        holds = as_coefficient(args[0])
        return add(_only_if(holds, args[1], switches), _only_if(combine_coefficients("not", holds), args[2], switches))
    return constant(combine_coefficients(node.op, *map(as_coefficient, args)))


def _only_if(holds: Coefficient, polynomial: Polynomial, switches: Mapping[str, float]) -> Polynomial:
    """A product would not be 0 where the condition fails, if the branch is not a number there."""
    terms = group_by_species(polynomial)
    if all(np.isfinite(values_over_time(value, switches)).all() for value in terms.values()):
        return multiply(polynomial, constant(holds))
    guarded = (
        multiply({term: 1.0}, constant(combine_coefficients("where", holds, value, 0.0)))
        for term, value in terms.items()
    )
    return reduce(add, guarded, {})
