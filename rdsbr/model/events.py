"""This module defines events, which change counts or parameters at given times or when a condition turns true."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..base.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False)
class Event:
    """An event is a sudden change of counts or parameters. Events that fire together are queued as in SBML Level 3.

    Attributes:
        at: The time at which it fires, or a list of times.
        when: A condition, in place of `at`. The event fires whenever the condition turns true.
        set, add: The new values, or what is added to the old ones. A species takes a count or a concentration for
            each compartment, and a parameter takes a value.
        zone: A zone or a list of zones, outside which no count changes.
        initially: The condition counts as true before the start, so the event cannot fire at time 0.
        priority: Of the events that fire together, those with a higher priority are applied first.
        persistent: The event is applied even if an earlier one makes its condition false again.
        values_from_trigger_time: Its values are computed as it fires. Otherwise they are computed when its turn comes.
        scatter: Fractions of molecules are pooled over the compartments and placed at random, so that the total
            is rounded only once.
    """

    at: Any = None
    when: Any = None
    set: Any = None
    add: Any = None
    zone: Any = None
    initially: bool = False
    priority: Any = 0
    persistent: bool = True
    values_from_trigger_time: bool = True
    scatter: bool = False

    def __post_init__(self) -> None:
        if (self.at is None) == (self.when is None):
            raise InputError('give either a time, like at = 25, or a condition, like when = "A > 30".')
        tables = [table for table in (self.set, self.add) if table is not None]
        if not all(isinstance(table, Mapping) for table in tables) or not any(tables):
            raise InputError("say what it does, like set = { A = 0 } or add = { A = 5 }.")
        if twice := (self.set or {}).keys() & (self.add or {}).keys():
            raise InputError(f"'{min(twice)}' is under both 'set' and 'add'. Keep one.")
        for key in ("initially", "persistent", "values_from_trigger_time", "scatter"):
            if not isinstance(getattr(self, key), bool):
                raise InputError(f"'{key}' must be true or false.")


def assignments(event: Event) -> list[tuple[str, bool, Any]]:
    """List each name that the event changes, whether the value is added to it, and the value."""
    tables = ((False, event.set or {}), (True, event.add or {}))
    return [(name, adds, value) for adds, table in tables for name, value in table.items()]
