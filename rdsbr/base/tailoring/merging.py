"""Where the two branches of a traced `if` meet, each value that differs becomes a choice between them."""

from typing import Any, NamedTuple

import numpy as np

from .arrays import Lane
from .emit import Value, common


class Branch(NamedTuple):
    """At its end: its block of code, the value that it gives, the function's own names, and the scratch."""

    block: Any
    answer: Any
    names: dict[str, Any]
    elements: list[list[Any]]


def merged(builder: Any, first: Branch, second: Branch) -> Branch:
    """A name that only one branch sets is dropped."""
    choices: dict[Any, Value] = {}

    def single(branch: Branch, value: Any) -> Any:
        with builder.goto_block(branch.block):
            return value.vector.lane(value.place) if isinstance(value, Lane) else value

    def choice(one: Any, other: Any) -> Any:
        if one is other or (not isinstance(one, np.ndarray) and one == other):
            return one
        if isinstance(one, Lane) and isinstance(other, Lane) and one.place == other.place:
            return Lane(choice(one.vector, other.vector), one.place)
        if isinstance(one, tuple) and not isinstance(one, Lane):
            return tuple(map(choice, one, other))
        key = one, other, type(one), type(other)
        if key not in choices:
            choices[key] = phi(single(first, one), single(second, other))
        return choices[key]

    def phi(*values: Any) -> Value:
        model, incoming = common(builder, *values), []
        for value, branch in zip(values, (first, second), strict=True):
            with builder.goto_block(branch.block):
                incoming.append(model.like(value))
        node = builder.phi(model.raw.type)
        for value, branch in zip(incoming, (first, second), strict=True):
            node.add_incoming(value.raw, branch.block)
        return Value(builder, node)

    names = {name: choice(value, second.names[name]) for name, value in first.names.items() if name in second.names}
    both = zip(first.elements, second.elements, strict=True)
    elements = [one if one == other else list(map(choice, one, other)) for one, other in both]
    return Branch(builder.block, choice(first.answer, second.answer), names, elements)
