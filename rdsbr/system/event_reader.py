"""From the events of a model to those of a system.

A parameter that changes only at known times, and by known amounts, becomes a function of time, which every
method can follow. Any other that an event changes becomes a *variable*: a species that no reaction touches.
"""

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError, place, require_known
from ..kinetics.laws import with_counts
from ..model.events import Event, assignments
from ..model.intervals import RESOLUTION, switch_times
from ..model.model import Model, formula_of
from ..model.operations import evaluate, map_leaves, mentions, walk
from ..model.scope import Scope, require_valid
from ..model.syntax import Node, branch, normalise, number
from ..model.units import NUMBER, TIME
from .events import Change, Events, Jump, Trigger
from .start import whole_counts
from .zones import listed, union


class _Assignment(NamedTuple):
    name: str
    adds: bool
    value: Node


class _Draft(NamedTuple):
    """`firings` holds each time and whether it is late; it is None if the counts decide."""

    label: str
    event: Event
    condition: Node | None
    firings: list[tuple[float, bool]] | None
    assignments: list[_Assignment]


def switches_of(model: Model) -> list[str]:
    """The parameters that events change."""
    names = (name for event in model.events.values() for name, _, _ in assignments(event))
    return list(dict.fromkeys(name for name in names if name in model.parameters and name not in model.species))


class EventReader:
    def __init__(self, model: Model, start: Scope, scope: Scope, end: float) -> None:
        """`start` has the parameters' first values. In `scope` they are switches, and a species is its count."""
        self.model, self.start, self.scope, self.end = model, start, scope, end
        self.drafts = []
        for label, event in model.events.items():
            with place(f"event '{label}'"):
                self.drafts.append(self._draft(label, event))
        self.first = {name: start.field(name, self._dimension(name), signed=True) for name in switches_of(model)}
        self.variables = self._variables()
        moving = sum(not species.constant for species in model.species.values())
        self.courses = {name: Node("count", value=moving + index) for index, name in enumerate(self.variables)}
        self.courses |= self._courses()

    def resolved(self, tree: Node) -> Node:
        """Without switches."""
        if not mentions(tree, "switch"):
            return tree
        return map_leaves(tree, lambda leaf: self.courses[leaf.value] if leaf.op == "switch" else leaf)

    def _dimension(self, name: str) -> Any:
        return NUMBER if name in self.model.species else self.start.lookup(normalise(name)).dimension

    def _tree(self, value: Any, dimension: Any = NUMBER) -> Node:
        return self.scope.timed(formula_of(self.model, value, bool(self.scope.used_units)), dimension)

    def _draft(self, label: str, event: Event) -> _Draft:
        found = []
        for name, adds, value in assignments(event):
            require_known([name], [*self.model.species, *self.model.parameters], "species or parameter")
            if name in self.model.species and self.model.species[name].constant:
                raise InputError(f"'{name}' is constant. Make it a parameter, which events may change.")
            with place(f"'{name}'"):
                found.append(_Assignment(name, adds, self._tree(value, self._dimension(name))))
        if event.at is not None:
            with place("at"):
                times = [self.start.number(time, TIME) for time in listed(event.at)]
            return _Draft(label, event, None, [(time, False) for time in times], found)
        with place("when"):
            condition = self._tree(event.when)
            if any(leaf.op == "value" and np.ndim(leaf.value) for leaf in walk(condition)):
                raise InputError("the condition varies in space. Remove x, y, z, zones and arrays from it.")
            timed = not mentions(condition, "count", "density", "switch")
            firings = list(_rises(condition, event.initially, self.end)) if timed else None
        return _Draft(label, event, condition, firings, found)

    def _variables(self) -> list[str]:
        found: dict[str, None] = {}
        for _ in self.first:
            for draft in self.drafts:
                for name, _, value in draft.assignments:
                    unknown = any(leaf.op == "switch" and leaf.value in found for leaf in walk(value))
                    if name in self.first and (draft.firings is None or unknown or mentions(value, "count", "density")):
                        found[name] = None
        return list(found)

    def _firings(self) -> list[tuple[tuple[float, bool], list[_Draft]]]:
        """In order, with the events of each."""
        firings = sorted(
            ((firing, draft) for draft in self.drafts for firing in draft.firings or ()), key=lambda x: x[0]
        )
        if len(firings) > limits.EVENT_TIMES:
            raise InputError(
                f"the events fire over {limits.EVENT_TIMES:,} times. Write them as a rate that depends on t."
            )
        return [(firing, [draft for _, draft in group]) for firing, group in groupby(firings, lambda x: x[0])]

    def _courses(self) -> dict[str, Node]:
        """Also note the values that each firing sees."""
        values = {name: number(value) for name, value in self.first.items() if name not in self.variables}
        steps: dict[str, list[tuple[float, Node]]] = {name: [(0.0, value)] for name, value in values.items()}
        self.seen = {}
        for firing, drafts in self._firings():
            self.seen[firing] = before = dict(values)
            for draft in drafts:
                for name, adds, value in draft.assignments:
                    if name in values:
                        with place(f"event '{draft.label}': '{name}'"):
                            new = evaluate(self._at(value, firing[0], before), firing[0]) + adds * values[name].value
                            values[name] = number(require_valid(np.asarray(new), signed=True))
                        steps[name].append((firing[0], values[name]))
        return {name: _stepwise(own) for name, own in steps.items()}

    def _at(self, tree: Node, time: float, values: Mapping[str, Node]) -> Node:
        """At a known time, at which the switches have these values."""

        def change(leaf: Node) -> Node:
            if leaf.op == "switch":
                return values.get(leaf.value) or self.courses[leaf.value]
            return number(time) if leaf.op == "t" else leaf

        return map_leaves(tree, change)

    def events(self, species: list[str], allowed: Array, sizes: Array, zones: Mapping[str, Array]) -> Events:
        """`species` are the moving ones and then the variables, and the arrays are [compartment, species]."""

        def changes(draft: _Draft, firing: tuple[float, bool] | None) -> Iterator[Change]:
            with place(f"event '{draft.label}'"):
                inside = union(zones, draft.event.zone, len(sizes))
                if len(sizes) > 1 and (firing is None or any(one.name in self.variables for one in draft.assignments)):
                    raise InputError("on a grid, the counts cannot set off an event or change a parameter. Use 'at'.")
                if draft.event.zone is not None and any(one.name in self.first for one in draft.assignments):
                    raise InputError("a zone applies to species only. Give the parameter a value with the zone in it.")
                for name, adds, value in draft.assignments:
                    if name in species:
                        a = species.index(name)
                        tree = self._at(value, firing[0], self.seen[firing]) if firing else self.resolved(value)
                        with place(f"'{name}'"):
                            tree = self._checked(name, with_counts(tree, sizes))
                        yield Change(draft.label, a, adds, tree, inside & allowed[:, a])

        jumps = [
            Jump(*firing, tuple(change for draft in drafts for change in changes(draft, firing)))
            for firing, drafts in self._firings()
        ]
        triggers = [
            Trigger(
                draft.label,
                with_counts(self.resolved(draft.condition), sizes),
                draft.event.initially,
                tuple(changes(draft, None)),
            )
            for draft in self.drafts
            if draft.condition and draft.firings is None
        ]
        variables = tuple(map(species.index, self.variables))
        return Events(tuple(jump for jump in jumps if jump.changes), tuple(triggers), variables)

    def _checked(self, name: str, tree: Node) -> Node:
        if tree.op != "value" or name in self.variables:
            return tree
        return number(whole_counts(require_valid(np.asarray(tree.value, float)), self.model.species[name].fractional))


def _stepwise(steps: list[tuple[float, Node]]) -> Node:
    """Each value holds from its time on."""
    middle = len(steps) // 2
    if not middle:
        return steps[0][1]
    early = branch("<", Node("t"), number(steps[middle][0]))
    return branch("where", early, _stepwise(steps[:middle]), _stepwise(steps[middle:]))


def _rises(condition: Node, initially: bool, end: float) -> Iterator[tuple[float, bool]]:
    """The times at which a condition in time turns true, and whether it does so only just after them."""
    horizon = 1.01 * end
    gap = RESOLUTION * horizon
    found = switch_times(condition, horizon)
    found = found[np.diff(found, prepend=0) > gap]
    times = np.array([0.0, *(_roundest(time, gap / 20) for time in found.tolist())])
    between = (times + np.append(times[1:], horizon)) / 2
    then, later = (evaluate(condition, moments) + 0 * moments != 0 for moments in (times, between))
    earlier = np.append(initially, later[:-1])
    for time, before, on_time, after in zip(times.tolist(), earlier, then, later, strict=True):
        if (on_time and not before) or (after and not on_time):
            yield time, not on_time


def _roundest(time: float, slack: float) -> float:
    """The number with the fewest digits that is so near. Most thresholds are round, and `==` needs them exactly."""
    return next(near for digits in range(18) if abs((near := float(f"{time:.{digits}e}")) - time) <= slack)
