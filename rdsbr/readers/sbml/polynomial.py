"""This module expands an expression tree into a polynomial in the molecule counts, however it was written.

A coefficient is a number, or the text of a formula if it depends on the time or on a switch. A polynomial maps the
sorted factors of each term to a number. A factor is the name of a species, or the text of a coefficient, which starts
with "(". For example, 2 X^2 exp(t) is {("(exp(t))", "X", "X"): 2.0}.
"""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from ...kinetics.network import MAX_ORDER
from ...model.operations import FUNCTIONS, apply, evaluate, unparse
from ...model.scope import Scope
from ...model.syntax import Node

Coefficient = float | str
Term = tuple[str, ...]
Polynomial = dict[Term, float]
Switches = Mapping[str, float]  # the initial value of each switch

_MAX_TERMS = 5000
_PROBE_TIMES = np.r_[0, np.geomspace(1e-9, 1e9, 500)]  # They span many decades, since the run's end is unknown.


class NotPolynomial(Exception):
    """The formula is not mass action: a species appears where it cannot, or the expansion is too long."""


def combine_coefficients(op: str, *values: Coefficient) -> Coefficient:
    """Apply an operator or a function to coefficients. The result is a number if they all are, and else text."""
    if not any(isinstance(value, str) for value in values):
        return float(apply(op, *values))
    texts = [value if isinstance(value, str) else f"({value!r})" for value in values]
    if sum(map(len, texts)) > 4 * _MAX_TERMS or {"(inf)", "(-inf)", "(nan)"} & set(texts):
        raise NotPolynomial
    if op in FUNCTIONS:
        return f"{op}({', '.join(texts)})"
    return f"(not {texts[0]})" if op == "not" else f"({texts[0]} {op} {texts[1]})"


def values_over_time(coefficient: Coefficient, switches: Switches) -> np.ndarray:
    """Return the values of a coefficient from the start to far in the future, supposing that no event fires."""
    return evaluate(Scope(switches, set()).expression(coefficient), _PROBE_TIMES) + 0 * _PROBE_TIMES


def constant(value: Coefficient) -> Polynomial:
    """Return the polynomial that consists of this coefficient alone."""
    if isinstance(value, str):
        return {(f"({value})",): 1.0}
    return {(): value} if value != 0 else {}


def species_of(term: Term) -> Term:
    """Return the factors of a term that are species."""
    return tuple(factor for factor in term if not factor.startswith("("))


def add(left: Polynomial, right: Polynomial) -> Polynomial:
    """Return the sum of two polynomials, without the terms that cancel to within round-off."""
    result = dict(left)
    for term, value in right.items():
        total = result.pop(term, 0.0) + value
        if total != 0 and not abs(total) < 1e-12 * abs(value):
            result[term] = total
    return result


def multiply(left: Polynomial, right: Polynomial) -> Polynomial:
    """Return the product of two polynomials. Raise NotPolynomial if it is too long, or of too high an order."""
    if min(len(left), len(right)) > 1 and len(left) * len(right) > _MAX_TERMS:
        raise NotPolynomial
    result: Polynomial = {}
    shorter, longer = sorted((left, right), key=len)
    for first, a in shorter.items():
        result = add(result, {tuple(sorted(first + second)): a * b for second, b in longer.items()})
    if any(len(species_of(term)) > MAX_ORDER or len(term) > _MAX_TERMS // 100 for term in result):
        raise NotPolynomial
    return result


def group_by_species(polynomial: Polynomial) -> dict[Term, Coefficient]:
    """Return the coefficient of each product of species, with the factors that vary in time moved into it."""
    result: dict[Term, Coefficient] = {}
    value: Coefficient
    for term, value in polynomial.items():
        species = species_of(term)
        for factor in term[: len(term) - len(species)]:  # "(" sorts before any name
            value = combine_coefficients("*", value, factor)
        result[species] = combine_coefficients("+", result[species], value) if species in result else value
    return result


def as_coefficient(polynomial: Polynomial) -> Coefficient:
    """Return a polynomial without species as a coefficient, or raise NotPolynomial."""
    terms = group_by_species(polynomial)
    if any(terms):
        raise NotPolynomial
    return terms.get((), 0.0)


def expand(node: Node, switches: Switches) -> Polynomial:
    """Expand a tree into a polynomial, or raise NotPolynomial. `switches` holds the initial value of each switch."""
    if node.op == "bracket":
        return {(node.value,): 1.0}
    if not node.args:
        return constant(float(node.value) if node.op == "value" else unparse(node))
    args = [expand(arg, switches) for arg in node.args]
    if node.op == "+":
        return add(*args)
    if node.op == "*":
        return multiply(*args)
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


def _only_if(holds: Coefficient, polynomial: Polynomial, switches: Switches) -> Polynomial:
    """Return a polynomial that equals the given one where the condition `holds`, and is 0 elsewhere.

    Multiplying by the condition is not enough if a coefficient is infinite or NaN where the condition fails.
    """
    terms = group_by_species(polynomial)
    if all(np.isfinite(values_over_time(value, switches)).all() for value in terms.values()):
        return multiply(polynomial, constant(holds))
    guarded = {term: combine_coefficients("where", holds, value, 0.0) for term, value in terms.items()}
    return reduce(add, (multiply({term: 1.0}, constant(value)) for term, value in guarded.items()), {})
