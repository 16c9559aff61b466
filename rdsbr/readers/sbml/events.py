"""This module reads the events of an SBML model that affect its dynamics."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from ...base.errors import InputError, error_context
from ...model.operations import leaf_values, walk
from ...model.pulses import is_smooth_in_time
from ...model.syntax import Node
from .document import formula_text
from .symbols import SbmlSymbols, scaled


class SbmlEvent(NamedTuple):
    """This is an SBML event, with its formulas as expression trees.

    Attributes:
        values: What the event assigns: molecules for a floating species, and the symbol's own value for anything else.
        flags: The fields of `Event` that say how it is queued.
    """

    name: str
    condition: Node
    priority: Node | None
    values: dict[str, Node]
    flags: dict[str, bool]

    @property
    def trees(self) -> list[Node]:
        """List all of its expressions."""
        return [tree for tree in (self.condition, self.priority, *self.values.values()) if tree]


def switches_in(trees: Iterable[Node]) -> set[str]:
    """Return the names of the switches that appear in any of the trees."""
    return {name for tree in trees for name in leaf_values(tree, "name")}


def read_events(symbols: SbmlSymbols, switches: set[str], notes: list[str]) -> list[SbmlEvent]:
    """Return the events that change a floating species or a switch that matters.

    At first `switches` holds those that the kinetic laws use. An event that is kept may use further switches, so these
    are added to the set in place, and the search is repeated until it finds no more.
    """
    while True:
        events, skipped = [], []
        relevant = symbols.floating | switches
        for position, source in enumerate(symbols.model.getListOfEvents(), 1):
            name = source.getId() or f"event_{position}"
            if assignments := [one for one in source.getListOfEventAssignments() if one.getVariable() in relevant]:
                with error_context(f"event '{name}'"):
                    events.append(_read_event(symbols, name, source, assignments))
            else:
                skipped.append(f"'{name}'")
        used = switches_in(tree for one in events for tree in one.trees)
        if used <= switches:
            break
        switches |= used
    if skipped:
        notes.append(f"The events {', '.join(skipped)} change nothing that the reactions use, and were left out.")
    _note_equal_priorities(events, notes)
    return events


def _note_equal_priorities(events: list[SbmlEvent], notes: list[str]) -> None:
    """Add a note if two events have the same constant priority, since SBML would order them at random."""
    first_with: dict[float, str] = {}
    for event in events:
        if event.priority and event.priority.op == "value":
            other = first_with.setdefault(float(event.priority.value), event.name)
            if other != event.name:
                notes.append(
                    f"Events of equal priority, such as '{other}' and '{event.name}', are applied in the order of "
                    "the file if they fire together. SBML would choose their order at random."
                )
                return


def _read_event(symbols: SbmlSymbols, name: str, source: Any, assignments: list[Any]) -> SbmlEvent:
    """Translate the libsbml event `source`, with only the given `assignments`."""
    if source.isSetDelay() and source.getDelay().isSetMath():
        delay = symbols.during_run.translate(source.getDelay().getMath(), {})
        if delay.op != "value" or delay.value:
            shown = formula_text(source.getDelay().getMath())
            raise InputError(f"its delay '{shown}' is not supported. Remove it, or add it to the time in the trigger.")
    trigger = source.getTrigger()
    if trigger is None:
        raise InputError("it has no trigger. Give it one.")
    condition = symbols.during_run.translate(trigger.getMath(), {})
    if any(part.op == "==" and any(map(is_smooth_in_time, part.args)) for part in walk(condition)):
        raise InputError(
            f"its trigger '{formula_text(trigger.getMath())}' holds only for an instant, which some SBML tools see and "
            "others miss. Write it with >=."
        )
    values = {}
    for assignment in assignments:
        target = assignment.getVariable()
        values[target] = symbols.during_run.translate(assignment.getMath(), {})
        if target in symbols.floating:
            symbols.require_fixed_size(target)
            values[target] = scaled(values[target], symbols.molecules_per_symbol(target))
    flags = {"initially": True, "persistent": True, "values_from_trigger_time": source.getUseValuesFromTriggerTime()}
    priority = None
    if source.getLevel() > 2:
        flags |= {"initially": trigger.getInitialValue(), "persistent": trigger.getPersistent()}
        if source.isSetPriority() and source.getPriority().isSetMath():
            priority = symbols.during_run.translate(source.getPriority().getMath(), {})
    return SbmlEvent(name, condition, priority, values, flags)
