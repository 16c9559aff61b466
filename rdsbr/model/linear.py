"""This module splits an expression that is linear in the counts into its coefficients and its constant term."""

from typing import Any

import numpy as np

from .operations import fold_constants, mentions
from .syntax import Node, number

CONSTANT = None  # the key of the term that multiplies no count

Terms = dict[Any, Node]  # the coefficient of each count, and of CONSTANT


class NotLinear(Exception):
    """The expression is not a sum of counts times coefficients."""


def is_zero(tree: Node) -> bool:
    """Return whether the tree is a value that is 0 in every compartment."""
    return tree.op == "value" and not np.any(tree.value)


def linear_terms(tree: Node) -> Terms:
    """Return the coefficient of each "count" leaf, by the leaf's value, and the constant term.

    A coefficient is any tree without counts. Terms that are 0 are left out.
    """
    return {key: coefficient for key, coefficient in _terms(tree).items() if not is_zero(coefficient)}


def _terms(tree: Node) -> Terms:
    if tree.op == "count":
        return {tree.value: number(1.0)}
    if not mentions(tree, "count"):
        return {CONSTANT: tree}
    parts = [linear_terms(arg) for arg in tree.args]
    is_constant = [part.keys() <= {CONSTANT} for part in parts]
    if tree.op == "neg":
        return {key: fold_constants("neg", coefficient) for key, coefficient in parts[0].items()}
    if tree.op in ("+", "-"):
        first, second = parts
        return first | {key: fold_constants(tree.op, _term(first, key), second[key]) for key in second}
    if tree.op == "*" and is_constant[0]:
        return _scaled(parts[1], "*", _term(parts[0], CONSTANT))
    if tree.op in ("*", "/") and is_constant[1]:
        return _scaled(parts[0], tree.op, _term(parts[1], CONSTANT))
    if tree.op == "where" and is_constant[0]:
        condition = _term(parts[0], CONSTANT)
        keys = parts[1] | parts[2]
        return {key: fold_constants("where", condition, _term(parts[1], key), _term(parts[2], key)) for key in keys}
    raise NotLinear


def _term(terms: Terms, key: Any) -> Node:
    return terms.get(key, number(0.0))


def _scaled(terms: Terms, op: str, factor: Node) -> Terms:
    """Return the terms with each coefficient multiplied or divided by `factor`."""
    return {key: fold_constants(op, coefficient, factor) for key, coefficient in terms.items()}
