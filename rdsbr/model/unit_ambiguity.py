"""This module tells a species from a unit of the same name, such as M or L, in a model with units.

The name is the unit where it is written like one: beside other units in a product, or as a bare divisor.
"""

from collections.abc import Collection

from .operations import factors
from .syntax import Node, operation_node
from .units import is_unit


def mark_species(node: Node, ambiguous: Collection[str], defined: Collection[str], kind: str) -> Node:
    """Return the parsed tree with a leaf of this kind wherever one of the `ambiguous` names means a species.

    `defined` holds the names of parameters and zones, which hide units.
    """

    def base(factor: Node) -> Node:
        return factor.args[0] if factor.op == "**" else factor

    def is_other_unit(leaf: Node) -> bool:
        named = leaf.op == "name" and is_unit(leaf.value) and leaf.value not in (*ambiguous, *defined)
        return named or leaf.op == "unit"

    def marked(part: Node, units: Collection[Node]) -> Node:
        if part.op == "name" and part.value in ambiguous and part not in units:
            return Node(kind, value=part.value)
        if part.op in ("*", "/"):
            found = [(base(factor), power) for factor, power in factors(part)]
            among_units = any(is_other_unit(leaf) for leaf, _ in found)
            units = [*units, *(leaf for leaf, power in found if among_units or power < 0)]
        return operation_node(part.op, *(marked(arg, units) for arg in part.args)) if part.args else part

    return marked(node, ()) if ambiguous else node
