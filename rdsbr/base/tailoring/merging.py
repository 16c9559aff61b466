"""This module merges the two branches of a traced `if`.

LLVM code is in static single assignment form, so each value that differs between the branches becomes a phi node.
"""

from typing import Any, NamedTuple

import numpy as np

from .arrays import Lane
from .emit import Value, promotion_target


class BranchState(NamedTuple):
    """This is the tracer's state at the end of a branch."""

    block: Any
    result: Any
    names: dict[str, Any]
    scratch: list[list[Any]]


def merge_branches(builder: Any, first: BranchState, second: BranchState) -> BranchState:
    """Return the state after two branches have met. A name that only one of them sets is dropped."""
    choices: dict[Any, Value] = {}

    def single(branch: BranchState, value: Any) -> Any:
        with builder.goto_block(branch.block):
            return value.vector.lane(value.position) if isinstance(value, Lane) else value

    def choice(one: Any, other: Any) -> Any:
        if one is other or (not isinstance(one, np.ndarray) and one == other):
            return one
        if isinstance(one, Lane) and isinstance(other, Lane) and one.position == other.position:
            return Lane(choice(one.vector, other.vector), one.position)
        if isinstance(one, tuple) and not isinstance(one, Lane):
            return tuple(map(choice, one, other))
        key = one, other, type(one), type(other)
        if key not in choices:
            choices[key] = phi(single(first, one), single(second, other))
        return choices[key]

    def phi(*values: Any) -> Value:
        model, incoming = promotion_target(builder, *values), []
        for value, branch in zip(values, (first, second), strict=True):
            with builder.goto_block(branch.block):
                incoming.append(model.like(value))
        node = builder.phi(model.raw.type)
        for value, branch in zip(incoming, (first, second), strict=True):
            node.add_incoming(value.raw, branch.block)
        return Value(builder, node)

    names = {name: choice(value, second.names[name]) for name, value in first.names.items() if name in second.names}
    both = zip(first.scratch, second.scratch, strict=True)
    elements = [one if one == other else list(map(choice, one, other)) for one, other in both]
    return BranchState(builder.block, choice(first.result, second.result), names, elements)
