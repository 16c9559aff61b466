"""This module turns the events that were executed at one instant into changes of the counts.

Each change takes its simplest form, because every method can follow the addition of a known amount, whereas few can
follow a value that depends on the counts. The module also finds events whose order matters but was not stated.
"""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ..base.arrays import Array
from ..base.errors import error_context
from ..model.linear import CONSTANT, NotLinear, linear_terms
from ..model.operations import mentions
from ..model.scope import require_valid
from ..model.syntax import Node, number
from .event_queue import Assignment, Execution
from .events import Change, whole_and_fraction
from .initial_distribution import whole_counts


def checked_amount(value: Node, assignment: Assignment) -> Node:
    """Refuse a known number of molecules that the assignment cannot give. Any other value is returned as it is."""
    if value.op != "value":
        return value
    amount = require_valid(np.asarray(value.value, float), signed=assignment.adds)
    return number(whole_counts(amount, assignment.fractional))


def changes_of(executions: Sequence[Execution], names: Sequence[str], variables: Sequence[int]) -> tuple[Change, ...]:
    """Return the changes of species that these executions make, in order.

    `names` holds the names of the species, for messages. `variables` are the species that stand for parameters.
    """
    changes: list[Change] = []
    for rule, values, _ in executions:
        for assignment, value in zip(rule.assignments, values, strict=True):
            species = assignment.target
            if isinstance(species, str):
                continue
            if species not in variables and not mentions(assignment.value, "count"):
                with error_context(f"event '{rule.label}': '{names[species]}'"):
                    value = checked_amount(value, assignment)
            scatter = (species,) if rule.scatter else ()
            change = Change(rule.label, species, assignment.adds, value, assignment.inside, scatter)
            changes = _with_change(changes, change)
    return tuple(change if _may_have_fractions(change) else change._replace(scatter=()) for change in changes)


def _may_have_fractions(change: Change) -> bool:
    return change.value.op != "value" or bool(np.any(whole_and_fraction(change.value.value)[1] * change.inside))


def _with_change(changes: list[Change], change: Change) -> list[Change]:
    """Append a change. One that sets a count to its old value plus a known amount becomes an addition.

    Every method can follow an addition. The old value is the one from before the jump, so such a change also undoes
    what the earlier changes did to its species.
    """
    addition = None if change.adds else _as_addition(change)
    if addition is None:
        return [*changes, change]
    keeps, amount = addition
    outside = ~change.inside
    result = [one._replace(inside=one.inside & outside) if one.species == change.species else one for one in changes]
    result.append(change._replace(value=amount, inside=change.inside & ~keeps))
    result.append(change._replace(adds=True, value=amount, inside=change.inside & keeps))
    return [one for one in result if one.species != change.species or one.inside.any()]


def _as_addition(change: Change) -> tuple[Array, Node] | None:
    """Return `keeps` and `amount` if the value is keeps * count + amount, with keeps 0 or 1 in each compartment."""
    try:
        terms = linear_terms(change.value)
    except NotLinear:
        return None
    if terms.keys() - {CONSTANT} != {change.species}:
        return None
    factor = terms[change.species].value
    keeps = np.isclose(factor, 1, rtol=1e-9, atol=0)
    amount = terms.get(CONSTANT, number(0.0))
    is_addition = np.all(keeps | (factor == 0) | ~change.inside) and np.isfinite(amount.value).all()
    return (keeps, amount) if is_addition else None


def order_conflicts(executions: Sequence[Execution]) -> Iterator[tuple[str, str, int | str]]:
    """Yield the labels of two events and a target, wherever their order in the model decided the target's value."""
    earlier: dict[Hashable, list[tuple[str, Assignment, Node]]] = {}
    for rule, values, (priority, joined) in executions:
        for assignment, value in zip(rule.assignments, values, strict=True):
            competing = earlier.setdefault((assignment.target, float(priority), joined), [])
            for label, other, other_value in competing:
                if label != rule.label and not _commute(other, other_value, assignment, value):
                    yield label, rule.label, assignment.target
                    break
            competing.append((rule.label, assignment, value))


def _commute(first: Assignment, first_value: Node, second: Assignment, second_value: Node) -> bool:
    """Tell whether two assignments to one target give the same result in either order."""
    if first.adds and second.adds:
        return True
    shared = first.inside & second.inside
    if first.adds or second.adds or first_value.op != "value" or second_value.op != "value":
        return not shared.any()
    return not np.any(shared & (first_value.value != second_value.value))
