"""This module defines what each operation of an expression computes, and evaluates, rewrites and prints trees."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np

from .syntax import COMPARISONS, KEYWORDS, PRECEDENCE, Node, number, operation_node


def _hill(amount: Any, half: Any, power: Any) -> Any:
    """Return the Hill function x^n / (K^n + x^n), in a form that cannot overflow."""
    return 1 / (1 + np.where(amount == 0, np.inf, np.divide(half, amount)) ** power)


def _guard(factor: Any, value: Any) -> Any:
    """Return the product, which is 0 wherever `factor` is, even if `value` is not a number there."""
    return np.where(factor == 0, 0.0, factor * value)


_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "%": np.mod, "**": np.power}
_ORDERINGS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_LOGICAL = {"==": np.equal, "!=": np.not_equal, "and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
OPERATIONS: dict[str, Any] = {**_ARITHMETIC, **_ORDERINGS, **_LOGICAL, "neg": np.negative}
OPERATIONS |= {"min": np.minimum, "max": np.maximum, "where": np.where, "hill": _hill, "guard": _guard}
# These operations have the same names in numpy.
_TRIGONOMETRIC = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh")
_ELEMENTARY = ("exp", "log", "log2", "log10", "sqrt", "abs", "sign", "floor", "ceil", "hypot")
OPERATIONS |= {name: getattr(np, name) for name in _TRIGONOMETRIC + _ELEMENTARY}
# These are the names by which a user calls the operations.
FUNCTIONS = {name: name for name in OPERATIONS if name[0].isalpha() and name not in (*KEYWORDS, "neg", "guard")}
FUNCTIONS |= {"mod": "%", "pow": "**", "ln": "log", "minimum": "min", "maximum": "max"}
FUNCTIONS |= {"arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}


def arity(op: str) -> int:
    """Return the number of arguments that an operation takes."""
    return getattr(OPERATIONS[op], "nin", 2 if op == "guard" else 3)  # "guard", "where" and "hill" are no ufuncs


def apply(op: str, *values: Any) -> Any:
    """Return the result of an operation as an array of floats, without warnings about overflow or NaN."""
    with np.errstate(all="ignore"):
        return np.asarray(OPERATIONS[op](*values), dtype=float)


def evaluate(node: Node, time: Any, counts: Any = None) -> Any:
    """Return the value of a tree whose leaves are values, the time, and counts[..., species].

    A branch of `where` that is not taken anywhere is not evaluated. A rate with many steps therefore costs only
    the logarithm of their number.
    """

    def value_of(node: Node) -> Any:
        if node.op == "where":
            return value_of_where(value_of(node.args[0]), *node.args[1:])
        if node.args:
            return np.asarray(OPERATIONS[node.op](*map(value_of, node.args)), dtype=float)
        if node.op == "count":
            return counts[..., node.value]
        return time if node.op == "t" else node.value

    def value_of_where(condition: Any, first: Node, second: Node) -> Any:
        n_true = np.count_nonzero(condition)
        if_true = value_of(first) if n_true else 0.0
        if_false = value_of(second) if n_true < np.size(condition) else 0.0
        return np.asarray(np.where(condition, if_true, if_false), dtype=float)

    with np.errstate(all="ignore"):
        return value_of(node)


def walk(node: Node) -> Iterator[Node]:
    """Yield every node of the tree, with each parent before its arguments."""
    pending = [node]
    while pending:
        node = pending.pop()
        yield node
        pending += reversed(node.args)


def leaf_values(node: Node, kind: str) -> Iterator[Any]:
    """Yield the value of each leaf of this kind, from left to right."""
    return (leaf.value for leaf in walk(node) if leaf.op == kind)


def mentions(node: Node, *leaves: str) -> bool:
    """Return whether the tree has a leaf or an operation of one of these kinds."""
    return any(part.op in leaves for part in walk(node))


def fold_constants(op: str, *args: Node) -> Node:
    """Return the node of an operation, or the leaf of its result if all its arguments are values."""
    if all(arg.op == "value" for arg in args):
        return number(apply(op, *(arg.value for arg in args)))
    return operation_node(op, *args)


def fold_all(op: str, args: Iterable[Node]) -> Node:
    """Join one or more trees from the left with a binary operation, as `fold_constants` joins two."""
    return reduce(partial(fold_constants, op), args)


def map_leaves(node: Node, change: Callable[[Node], Node]) -> Node:
    """Return the tree with `change` applied to each leaf, and with constant parts folded into values."""
    return fold_constants(node.op, *(map_leaves(arg, change) for arg in node.args)) if node.args else change(node)


def replace_leaves(node: Node, kind: str, replacement: Callable[[Any], Node]) -> Node:
    """Return the tree with each leaf of this kind replaced by replacement(its value), and constant parts folded."""
    return map_leaves(node, lambda leaf: replacement(leaf.value) if leaf.op == kind else leaf)


def map_fields(node: Node, change: Callable[[Any], Any]) -> Node:
    """Return the tree with `change` applied to the value of each leaf that varies in space."""
    if node.op == "value" and np.ndim(node.value):
        return number(change(node.value))
    return Node(node.op, tuple(map_fields(arg, change) for arg in node.args), node.value, node.size, node.depth)


def factors(node: Node, power: int = 1) -> Iterator[tuple[Node, int]]:
    """Yield the factors of a product, each with its power: 1, or -1 in a denominator."""
    if node.op in ("*", "/"):
        yield from factors(node.args[0], power)
        yield from factors(node.args[1], power if node.op == "*" else -power)
    else:
        yield node, power


def at_sites(node: Node, sites: Any) -> Node:
    """Return the tree with each value that varies in space restricted to these compartments."""
    return map_fields(node, lambda field: field[sites])


def _format_leaf(leaf: Node) -> str:
    """Return a leaf as text, with all the digits of a number."""
    if leaf.op == "value":
        return "field" if np.ndim(leaf.value) else repr(float(leaf.value))
    return {"t": "t", "bracket": f"[{leaf.value}]"}.get(leaf.op, str(leaf.value))


def unparse(node: Node, show: Callable[[Node], str] = _format_leaf, outer_precedence: int = 0) -> str:
    """Return text that parses to the same tree, in brackets unless it binds more tightly than `outer_precedence`.

    `show` writes the leaves. By default, one that varies in space is shown as `field`.
    """
    op = "*" if node.op == "guard" else node.op
    if not node.args:
        text = show(node)
        return f"({text})" if outer_precedence and (text.startswith("-") or " " in text) else text
    if op in FUNCTIONS or op.endswith("()"):
        return f"{op.removesuffix('()')}({', '.join(unparse(arg, show) for arg in node.args)})"
    if len(node.args) == 1:
        text = f"{'-' if op == 'neg' else 'not '}{unparse(node.args[0], show, PRECEDENCE['**'])}"
        return f"({text})" if outer_precedence else text
    own = PRECEDENCE[op]
    left_precedence = own
    if op not in (*COMPARISONS, "**"):  # the others group to the left, where an equal precedence needs no brackets
        left_precedence = 0 if op == node.args[0].op else max(own - 1, 1)
    text = f"{unparse(node.args[0], show, left_precedence)} {op} {unparse(node.args[1], show, own)}"
    return text if own > outer_precedence else f"({text})"
