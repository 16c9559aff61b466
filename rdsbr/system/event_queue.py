"""This module is the event queue of SBML Level 3 Version 2 (Hucka et al., 2019, section 4.12), without delays.

At one instant, every event whose condition has turned true joins the queue. Then, until the queue is empty:

1. The event of the highest priority is executed. Of equal ones, that is the first to have joined.
2. The conditions are checked again. Events that have turned true join the queue, and those that have turned
   false leave it, unless they are persistent.

The state maps each count or parameter to an expression tree. The trees are plain values while a solver runs, with one
entry for each run. Before the run the counts are left as symbols, so the same queue finds out what the timed events do
to any counts.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import RunError
from ..model.operations import apply, fold_constants, map_leaves, mentions, walk
from ..model.syntax import COMPARISONS, Node, number

_MAX_EXTRA_EXECUTIONS = 1000  # At one instant, this many executions are allowed beyond one for each event.
_ROUND_OFF = 1e-12  # Two times are the same if their relative difference is below this.

EventState = dict[Hashable, Node]


class Assignment(NamedTuple):
    """An assignment is one change that an event makes, to a species or to a parameter.

    Attributes:
        target: The index of a species, or the name of a parameter.
        adds: Whether the value is added to the target, rather than put in its place.
        value: A tree over counts, parameters, fields and the time.
        inside: Whether the assignment applies in each compartment.
        fractional: Whether a value that is known beforehand may have a fraction of a molecule.
    """

    target: int | str
    adds: bool
    value: Node
    inside: Array
    fractional: bool


class EventRule(NamedTuple):
    """An event rule is an event of the model, with its formulas resolved into expression trees.

    The trees have a "switch" leaf for each changing parameter whose values are known before the run.

    Attributes:
        position: The index of the event in the model's table of events.
        condition: The event fires when this turns true. It is None for an event with a list of `times`.
        initially: The value of the condition before time 0.
        persistent: Whether the event stays in the queue if its condition turns false again.
        values_from_trigger_time: Whether its values are computed when it joins the queue, not when it is executed.
        scatter: Whether the fractions of molecules that it gives are pooled over the compartments.
    """

    label: str
    position: int
    condition: Node | None
    times: tuple[float, ...]
    initially: bool
    persistent: bool
    values_from_trigger_time: bool
    priority: Node
    assignments: tuple[Assignment, ...]
    scatter: bool

    @property
    def trees(self) -> list[Node]:
        """List all expression trees of the event."""
        return [*self.deciding_trees, *(one.value for one in self.assignments)]

    @property
    def deciding_trees(self) -> list[Node]:
        """List the trees that decide when the event is executed."""
        return [self.condition, self.priority] if self.condition else [self.priority]

    @property
    def is_triggered(self) -> bool:
        """Tell whether the counts decide when the event is executed."""
        return any(mentions(tree, "count") for tree in self.deciding_trees)


class Instant(NamedTuple):
    """An instant is a time at which events fire, together with the time at which their conditions are checked.

    Attributes:
        time: The value of t in assignments and priorities.
        condition_time: The value of t in conditions. If it is None, they are checked at `time` itself, where `t >=
            time` holds and `t > time` does not, whatever the round-off.
    """

    time: Any
    condition_time: Any = None

    def condition_value(self, tree: Node, state: EventState) -> Array:
        """Return the value of a condition, or of a part of one."""
        if self.condition_time is None:
            return np.asarray(_value_up_to_round_off(tree, state, self.time))
        return np.asarray(substituted(tree, state, self.condition_time).value)

    def holds(self, condition: Node, state: EventState) -> Array:
        """Return whether the condition is true."""
        return np.asarray(self.condition_value(condition, state) != 0)


class Execution(NamedTuple):
    """An execution records that an event was executed.

    Attributes:
        values: The values of its assignments.
        rank: Its priority, and the number of the check at which it joined the queue. Between events of one rank, only
            the order of the model's table decides.
    """

    rule: EventRule
    values: list[Node]
    rank: tuple[Array, int]


def substituted(tree: Node, state: Mapping[Any, Node], time: Any = None) -> Node:
    """Return the tree with the values that the state has, and with the time if one is given."""

    def replacement(leaf: Node) -> Node:
        if leaf.op == "t" and time is not None:
            return number(time)
        return state.get(leaf.value, leaf) if leaf.op in ("count", "switch") else leaf

    return map_leaves(tree, replacement)


def keys_in(trees: Iterable[Node]) -> set[Hashable]:
    """Return the counts and the parameters that the trees read."""
    return {leaf.value for tree in trees for leaf in walk(tree) if leaf.op in ("count", "switch")}


def _snapped(value: Any, target: Any) -> Any:
    """Return the target where the value is within round-off of it, and the value elsewhere."""
    return np.where(np.isclose(value, target, rtol=_ROUND_OFF, atol=0), target, value)


def _value_up_to_round_off(tree: Node, state: EventState, time: float) -> Any:
    """Evaluate a tree, and take a function of time that is within round-off of a threshold to be on it."""
    if not (tree.args and mentions(tree, "t")):
        return substituted(tree, state, time).value
    first, *others = (_value_up_to_round_off(arg, state, time) for arg in tree.args)
    if tree.op in (*COMPARISONS, "-"):
        first = _snapped(first, others[0])
    elif tree.op in ("floor", "ceil"):
        first = _snapped(first, np.rint(first))
    elif tree.op == "%":
        turns = apply("/", first, others[0])
        first = np.where(_snapped(turns, np.rint(turns)) == np.rint(turns), 0.0, first)
    return apply(tree.op, first, *others)


class _QueuedEvent(NamedTuple):
    """A queued event has turned true, and waits to be executed.

    Attributes:
        rule: The index of its rule.
        runs: Whether it waits, in each run.
        values: The values of its assignments, or None if they are computed when it is executed.
        joined: The number of the check at which it joined the queue.
    """

    rule: int
    runs: Array
    values: list[Node] | None
    joined: int


class EventQueue:
    """An event queue executes events in order, and remembers their conditions from one instant to the next.

    Attributes:
        trigger_states: The last value of each rule's condition, which may have an entry for each run.
    """

    def __init__(self, rules: Sequence[EventRule], trigger_states: Sequence[Any]) -> None:
        self.rules = rules
        self.trigger_states = list(map(np.asarray, trigger_states))
        self._waiting: list[_QueuedEvent] = []
        self._checks = 0
        self._readers: dict[Hashable, set[int]] = defaultdict(set)
        for index, rule in enumerate(rules):
            for key in keys_in([rule.condition] if rule.condition else []):
                self._readers[key].add(index)

    def readers(self, keys: Iterable[Hashable]) -> set[int]:
        """Return the indices of the rules whose conditions read any of these counts or parameters."""
        return {index for key in keys for index in self._readers.get(key, ())}

    def run(self, state: EventState, instant: Instant, due: Iterable[int]) -> Iterator[Execution]:
        """Check the rules that are `due`, and change the state until the queue is empty.

        A rule without a condition fires if it is due. An assignment to something that the state lacks is yielded
        like any other, and changes nothing.
        """
        self._check(due, state, instant)
        for _ in range(len(self._waiting) + len(self.rules) + _MAX_EXTRA_EXECUTIONS):
            if not self._waiting:
                return
            executions = list(self._execute_first(state, instant))
            yield from executions
            changed = {one.target for execution in executions for one in execution.rule.assignments}
            self._check(self.readers(changed), state, instant)
        label = executions[0].rule.label
        raise RunError(f"the event '{label}' and others set each other off without end. Change their conditions.")

    def _check(self, indices: Iterable[int], state: EventState, instant: Instant) -> None:
        """Queue the events that have turned true, and cancel those that have turned false and are not persistent."""
        self._checks += 1
        for index in sorted(indices, key=lambda index: self.rules[index].position):
            rule = self.rules[index]
            rising = np.asarray(True)
            if rule.condition:
                now = instant.holds(rule.condition, state)
                rising = now & ~self.trigger_states[index]
                self.trigger_states[index] = now
                if not rule.persistent:
                    self._waiting = [q._replace(runs=q.runs & now) if q.rule == index else q for q in self._waiting]
            if rising.any():
                values = _assignment_values(rule, state, instant) if rule.values_from_trigger_time else None
                self._waiting.append(_QueuedEvent(index, rising, values, self._checks))
        self._waiting = [one for one in self._waiting if one.runs.any()]

    def _execute_first(self, state: EventState, instant: Instant) -> Iterator[Execution]:
        """Execute the event that comes first in each run."""
        priorities = [self._priority(one, state, instant) for one in self._waiting]
        first = np.argmax(np.broadcast_arrays(*priorities), axis=0)
        for index in np.unique(first).tolist():
            queued = self._waiting[index]
            runs = queued.runs & (first == index)
            self._waiting[index] = queued._replace(runs=queued.runs & ~runs)
            rule = self.rules[queued.rule]
            values = queued.values or _assignment_values(rule, state, instant)
            for assignment, value in zip(rule.assignments, values, strict=True):
                if assignment.target in state:
                    state[assignment.target] = _assigned(state[assignment.target], assignment, value, runs)
            yield Execution(rule, values, (priorities[index], queued.joined))

    def _priority(self, queued: _QueuedEvent, state: EventState, instant: Instant) -> Array:
        """Return the priority of a queued event in each run. It is minus infinity where the event does not wait."""
        rule = self.rules[queued.rule]
        priority = np.where(queued.runs, substituted(rule.priority, state, instant.time).value, 0.0)
        if not np.isfinite(priority).all():
            raise RunError(f"the priority of the event '{rule.label}' is not a finite number. Check its divisions.")
        return np.where(queued.runs, priority, -np.inf)


def _assignment_values(rule: EventRule, state: EventState, instant: Instant) -> list[Node]:
    return [substituted(one.value, state, instant.time) for one in rule.assignments]


def _assigned(old: Node, assignment: Assignment, value: Node, runs: Array) -> Node:
    """Return the value of a target after an assignment that is made in these runs."""
    applies = runs if assignment.inside.all() else runs & assignment.inside
    if assignment.adds:
        return fold_constants("+", old, _where(applies, value, number(0.0)))
    return _where(applies, value, old)


def _where(condition: Array, first: Node, second: Node) -> Node:
    return first if condition.all() else fold_constants("where", number(condition), first, second)
