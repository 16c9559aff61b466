"""The events of an SBML model that touch its dynamics."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from ...base.errors import InputError, place
from ...model.operations import walk
from ...model.pulses import is_smooth_in_time
from ...model.syntax import Node, number
from .document import formula
from .polynomial import NotPolynomial, expand
from .symbols import Symbols, scaled


class SbmlEvent(NamedTuple):
    """`set` and `add` hold molecules for a floating species, and the symbol's own value for anything else."""

    name: str
    condition: Node
    initially: bool
    set: dict[str, Node]
    add: dict[str, Node]
    reads_late: bool  # whether it would see what events at the same time do


def switches_in(trees: Iterable[Node]) -> set[str]:
    return {leaf.value for tree in trees for leaf in walk(tree) if leaf.op == "name"}


def read_events(symbols: Symbols, switches: set[str], notes: list[str]) -> list[SbmlEvent]:
    """`switches` are those that the laws use. It gains those that the events use."""
    sources = sorted(enumerate(symbols.model.getListOfEvents(), 1), key=lambda pair: -_priority(symbols, pair[1]))
    while True:
        events = []
        skipped = []
        for position, source in sources:
            name = source.getId() or f"event_{position}"
            assignments = [
                one for one in source.getListOfEventAssignments() if one.getVariable() in symbols.floating | switches
            ]
            with place(f"event '{name}'"):
                events += [_event(symbols, name, source, assignments)] if assignments else []
            skipped += [] if assignments else [f"'{name}'"]
        used = switches_in(tree for one in events for tree in (one.condition, *one.set.values(), *one.add.values()))
        if used <= switches:
            break
        switches |= used
    if skipped:
        notes.append(f"The events {', '.join(skipped)} change nothing that the reactions use, and were left out.")
    _refuse_races(events)
    return events


def _priority(symbols: Symbols, event: Any) -> float:
    """Of two events at one time, the lower is applied later."""
    if event.getLevel() < 3 or not event.isSetPriority():
        return 0.0
    priority = symbols.later.tree(event.getPriority().getMath(), {})
    if priority.op != "value":
        raise InputError(f"the priority of the event '{event.getId()}' varies, which is not supported. Fix it.")
    return float(priority.value)


def _event(symbols: Symbols, name: str, source: Any, assignments: list[Any]) -> SbmlEvent:
    if source.isSetDelay() and source.getDelay().isSetMath():
        delay = symbols.later.tree(source.getDelay().getMath(), {})
        if delay.op != "value" or delay.value:
            shown = formula(source.getDelay().getMath())
            raise InputError(f"its delay '{shown}' is not supported. Remove it, or add it to the time in the trigger.")
    trigger = source.getTrigger()
    if trigger is None:
        raise InputError("it has no trigger. Give it one.")
    initially = trigger.getInitialValue() if source.getLevel() > 2 else True
    condition = symbols.later.tree(trigger.getMath(), {})
    if any(part.op == "==" and any(map(is_smooth_in_time, part.args)) for part in walk(condition)):
        raise InputError(
            f"its trigger '{formula(trigger.getMath())}' holds only for an instant, which some SBML tools see and "
            "others miss. Write it with >=."
        )
    event = SbmlEvent(name, condition, initially, {}, {}, not source.getUseValuesFromTriggerTime())
    for assignment in assignments:
        target = assignment.getVariable()
        value = symbols.later.tree(assignment.getMath(), {})
        if target not in symbols.floating:
            event.set[target] = value
            continue
        symbols.require_fixed_size(target)
        value = scaled(value, symbols.per_symbol(target))
        if dose := _dose(value, target):
            event.add[target] = dose
        else:
            event.set[target] = value
    return event


def _dose(value: Node, species: str) -> Node | None:
    """What the value adds to the species' own count, if that is all that it does."""
    with suppress(NotPolynomial, InputError):
        terms = expand(value, {})
        if terms.keys() == {(species,), ()} and abs(terms[species,] - 1) < 1e-12 and terms[()] > 0:
            return number(terms[()])
    return None


def _refuse_races(events: list[SbmlEvent]) -> None:
    """Here all events that fire together read the state before any of them."""
    for event in events:
        values = (*event.set.values(), *event.add.values())
        read = {leaf.value for value in values for leaf in walk(value) if leaf.op in ("name", "bracket")}
        for other in events if event.reads_late else ():
            if other is not event and (shared := read & {*other.set, *other.add}):
                raise InputError(
                    f"the event '{event.name}' reads '{min(shared)}' only as it is executed, and '{other.name}' "
                    "changes that. This is not supported; set useValuesFromTriggerTime to true."
                )
