"""What the operators and functions of an expression compute."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .syntax import Node

OPERATIONS: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    "**": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "neg": np.negative,
    "min": np.minimum,
    "max": np.maximum,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "where": np.where,
} | {
    name: getattr(np, name)
    for name in (
        *("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log2", "log10"),
        *("sqrt", "abs", "sign", "floor", "ceil", "hypot"),
    )
}
# The names by which a user calls them.
FUNCTIONS = {name: name for name in OPERATIONS if name[0].isalpha() and name not in ("and", "or", "not", "neg")}
FUNCTIONS |= {"mod": "%", "pow": "**", "ln": "log", "minimum": "min", "maximum": "max"}
FUNCTIONS |= {"arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}


def arity(op: str) -> int:
    return 3 if op == "where" else OPERATIONS[op].nin


def apply(op: str, *values: Any) -> Any:
    with np.errstate(all="ignore"):
        return np.asarray(OPERATIONS[op](*values), dtype=float)


def evaluate(node: Node, time: Any) -> Any:
    """The value of a resolved tree, whose leaves are values and the time."""

    def value_of(node: Node) -> Any:
        if node.args:
            return np.asarray(OPERATIONS[node.op](*map(value_of, node.args)), dtype=float)
        return time if node.op == "t" else node.value

    with np.errstate(all="ignore"):
        return value_of(node)


def walk(node: Node) -> Iterator[Node]:
    yield node
    for arg in node.args:
        yield from walk(arg)


def map_fields(node: Node, change: Callable[[Any], Any]) -> Node:
    """The tree with `change` applied to each leaf that varies in space."""
    if node.op == "value" and np.ndim(node.value):
        return Node("value", value=change(node.value))
    return replace(node, args=tuple(map_fields(arg, change) for arg in node.args))


def at_sites(node: Node, sites: Any) -> Node:
    return map_fields(node, lambda field: field[sites])


def unparse(node: Node) -> str:
    """Text for a resolved tree. A leaf that varies in space is shown as `field`."""
    if node.op == "value":
        text = "field" if np.ndim(node.value) else repr(float(node.value))
        return f"({text})" if text.startswith("-") else text
    if node.op == "t":
        return "t"
    args = [unparse(arg) for arg in node.args]
    if node.op in FUNCTIONS:
        return f"{node.op}({', '.join(args)})"
    if len(args) == 1:
        return f"({'-' if node.op == 'neg' else 'not '}{args[0]})"
    return f"({args[0]} {node.op} {args[1]})"
