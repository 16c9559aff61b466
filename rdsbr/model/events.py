"""An event: counts or parameters change at once, at given times or when a condition turns true."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..base.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False)
class Event:
    """Attributes:
    at: A time, or a list of them.
    when: A condition, in place of `at`.
    set, add: By species, a count for each compartment; or by parameter, a value.
    zone: A zone or a list of zones, outside which no count changes.
    initially: The condition counts as true before the start, so the event cannot fire at time 0.
    """

    at: Any = None
    when: Any = None
    set: Any = None
    add: Any = None
    zone: Any = None
    initially: bool = False

    def __post_init__(self) -> None:
        if (self.at is None) == (self.when is None):
            raise InputError('give either a time, like at = 25, or a condition, like when = "A > 30".')
        tables = [table for table in (self.set, self.add) if table is not None]
        if not all(isinstance(table, Mapping) for table in tables) or not any(tables):
            raise InputError("say what it does, like set = { A = 0 } or add = { A = 5 }.")
        if twice := (self.set or {}).keys() & (self.add or {}).keys():
            raise InputError(f"'{min(twice)}' is under both 'set' and 'add'. Keep one.")
        if not isinstance(self.initially, bool):
            raise InputError("'initially' must be true or false.")


def assignments(event: Event) -> list[tuple[str, bool, Any]]:
    """Each name, whether the value is added to it, and the value."""
    return [
        (name, table is event.add, value) for table in (event.set, event.add) for name, value in (table or {}).items()
    ]
