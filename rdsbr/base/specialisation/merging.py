"""This module merges the two branches of a traced `if`.

LLVM code is in static single assignment form, so each value that differs between the branches becomes a phi node.
"""

from typing import Any, NamedTuple

import numpy as np

from .arrays import Lane
from .emit import Value, promotion_target


class BranchState(NamedTuple):
    """This is the tracer's state at the end of a branch."""

    block: Any  # the basic block in which the branch ends
    result: Any  # the value of the branch, if it is an expression
    names: dict[str, Any]  # the function's local variables
    scratch: list[list[Any]]  # the elements of each scratch array


def merge_branches(builder: Any, first: BranchState, second: BranchState) -> BranchState:
    """Return the state after two branches have met. A name that only one of them sets is dropped."""
    phi_nodes: dict[Any, Value] = {}

    def extract(branch: BranchState, value: Any) -> Any:
        with builder.goto_block(branch.block):
            return value.extract() if isinstance(value, Lane) else value

    def merge(one: Any, other: Any) -> Any:
        if one is other or (not isinstance(one, np.ndarray) and one == other):
            return one
        if isinstance(one, Lane) and isinstance(other, Lane) and one.position == other.position:
            return Lane(merge(one.vector, other.vector), one.position)
        if isinstance(one, tuple) and not isinstance(one, Lane):
            return tuple(map(merge, one, other))
        key = one, other, type(one), type(other)
        if key not in phi_nodes:
            phi_nodes[key] = phi(extract(first, one), extract(second, other))
        return phi_nodes[key]

    def phi(*values: Any) -> Value:
        target = promotion_target(builder, *values)
        node = builder.phi(target.raw.type)
        for value, branch in zip(values, (first, second), strict=True):
            with builder.goto_block(branch.block):
                node.add_incoming(target.convert(value).raw, branch.block)
        return Value(builder, node)

    names = {name: merge(value, second.names[name]) for name, value in first.names.items() if name in second.names}
    both = zip(first.scratch, second.scratch, strict=True)
    scratch = [one if one == other else list(map(merge, one, other)) for one, other in both]
    return BranchState(builder.block, merge(first.result, second.result), names, scratch)
