"""This module simulates the events whose times do not depend on the counts, before any solver starts.

It is a discrete-event simulation with symbols in place of the counts. The outcome is a list of jumps, and a step
function of time for each parameter that those events change. Every method can follow those.
"""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError, RunError, error_context
from ..model.pulses import is_smooth_in_time
from ..model.scope import require_valid
from ..model.syntax import Node, number, operation_node
from .event_calendar import EventCalendar, TimeSource
from .event_changes import changes_of, order_conflicts
from .event_queue import EventQueue, EventRule, EventState, Execution, Instant, keys_in
from .events import EventContext, Jump, JumpReplay, ParameterStep

_HORIZON_FACTOR = 1.01  # Conditions are searched a little beyond the end, so that a switch at the end is found.

Rules = Sequence[EventRule]


def _stepwise(times: Sequence[float], values: Sequence[Node]) -> Node:
    """Return a balanced tree in which each value holds from its time on, and the first one before that too."""
    middle = len(values) // 2
    if not middle:
        return values[0]
    early = _stepwise(times[:middle], values[:middle])
    late = _stepwise(times[middle:], values[middle:])
    return operation_node("where", operation_node("<", Node("t"), number(times[middle])), early, late)


class TimedEvents:
    """This class simulates the timed events of a run, and holds their outcome.

    Attributes:
        jumps: The jumps, in order of time.
        steps: The values of each parameter in order, beginning with its initial value.
        read_by_triggers: The counts and parameters that are read by the events which the counts set off.
        warnings: For each pair of events whose order matters but was not stated, a warning.
    """

    def __init__(
        self, rules: Rules, parameters: Mapping[str, Node], names: list[str], variables: Sequence[int], end: float
    ) -> None:
        """Simulate the timed events up to the time `end`.

        Args:
            rules: All events. For those that the counts set off, a jump is made wherever their conditions may switch in
                time.
            parameters: The initial values of the parameters that only the timed rules change, by known amounts.
            names: The names of the species, for messages.
            variables: The species that stand for the other parameters.
        """
        self.names, self.variables = names, variables
        self.jumps: list[Jump] = []
        self.steps: dict[str, list[ParameterStep]] = {name: [] for name in parameters}
        self.warnings: dict[frozenset[str], str] = {}
        timed = [rule for rule in rules if not rule.is_triggered]
        self._triggered = triggered = [rule for rule in rules if rule.is_triggered]
        self._state: EventState = dict(parameters.items())
        self._queue = EventQueue(timed, [rule.initially for rule in timed])
        self._index = {rule.label: index for index, rule in enumerate(timed)}
        self._counts_read = keys_in(tree for rule in timed for tree in rule.trees) - parameters.keys()
        self._deciding = keys_in(tree for rule in rules for tree in rule.deciding_trees)
        self.read_by_triggers = keys_in(tree for rule in triggered for tree in rule.trees)
        self._firings = 0
        for name in parameters:
            with error_context(f"parameter '{name}'"):
                self._record_step("", name, 0.0, False)
        self._calendar = EventCalendar([*timed, *triggered], self._state, _HORIZON_FACTOR * end)
        self._simulate()

    def function_of_time(self, name: str) -> Node:
        """Return a parameter as a function of time, for rates."""
        steps = self.steps[name]
        return _stepwise([step.time for step in steps], [step.value for step in steps])

    def output_step_times(self, name: str) -> Array:
        """Return the earliest output time that shows each step of a parameter, other than its first value."""
        margin = self._calendar.resolution
        times = [step.time + margin if step.late else step.time - margin for step in self.steps[name][1:]]
        return np.maximum.accumulate(np.array(times, float))

    def function_of_output_time(self, name: str) -> Node:
        """Return a parameter as a function of an output time. Before time 0 it has its first value."""
        return _stepwise([-np.inf, *self.output_step_times(name).tolist()], [step.value for step in self.steps[name]])

    def _simulate(self) -> None:
        """Go through the calendar. All conditions are checked at time 0, and later those that may have switched."""
        calendar = self._calendar
        conditional = [rule for rule in (*self._queue.rules, *self._triggered) if rule.condition]
        parts = [source for source in calendar.sources if source.part]
        self._process_time(0.0, [*calendar.pop_due(0.0), *parts], conditional)
        while (time := calendar.next_time()) is not None:
            due = calendar.pop_due(time)
            self._process_time(time, due, [source.rule for source in due if source.part])

    def _process_time(self, time: float, due: list[TimeSource], checked: Rules) -> None:
        """Run the queue at this very time, and again just after it, where `t > time` turns true."""
        calendar = self._calendar
        before = Instant(time, time - calendar.resolution)
        exact = Instant(time)
        late = Instant(time, time + calendar.resolution)
        listed = [source.rule for source in due if not source.part]
        moved = calendar.update(self._record_jump(before, exact, checked, listed), time)
        switching = [source.rule for source in (*due, *moved) if self._may_differ(source, exact, late)]
        if switching:
            calendar.update(self._record_jump(exact, late, switching, []), time)

    def _may_differ(self, source: TimeSource, first: Instant, second: Instant) -> bool:
        """Tell whether a part of a condition may have different values at two neighbouring instants.

        A part that varies smoothly is left to the solver, if it belongs to an event that the counts set off.
        """
        if source.part is None:
            return False
        if is_smooth_in_time(source.part):
            return source.rule.label in self._index
        earlier = first.condition_value(source.part, self._state)
        return bool(np.any(earlier != second.condition_value(source.part, self._state)))

    def _record_jump(self, before: Instant, instant: Instant, checked: Rules, listed: Rules) -> set[Hashable]:
        """Run the queue, record what it does as a jump, and return the targets of its assignments.

        `checked` are the rules whose conditions may have switched, and `listed` those that have this time in a list.
        """
        is_late = instant.condition_time is not None
        labels = {rule.label for rule in checked}
        due = [self._index[label] for label in labels if label in self._index]
        due += [self._index[rule.label] for rule in listed]
        if self._triggered:  # Only a replay needs these copies.
            earlier_state, earlier_conditions = dict(self._state), list(self._queue.trigger_states)
        executions = self._run_queue(due, instant, is_late)
        self._warn_of_conflicts(executions, instant.time)
        changes = changes_of(executions, self.names, self.variables)
        replay = None
        if self._triggered and (executions or labels - self._index.keys()):
            fired = {rule.label: rule for rule, _, _ in executions if rule.condition}
            rules = (*fired.values(), *listed)
            read = keys_in(tree for rule in rules for tree in rule.trees)
            changed = {one.target for rule in rules for one in rule.assignments}
            needed = (self.read_by_triggers | read | changed) & self.steps.keys()
            conditions = tuple(bool(earlier_conditions[self._index[rule.label]]) for rule in rules)
            earlier = EventContext(before, {name: earlier_state[name] for name in needed})
            later = EventContext(instant, {name: self._state[name] for name in needed})
            replay = JumpReplay(rules, conditions, earlier, later)
        if changes or replay:
            self.jumps.append(Jump(instant.time, is_late, changes, replay))
        return {one.target for rule, _, _ in executions for one in rule.assignments}

    def _run_queue(self, due: list[int], instant: Instant, is_late: bool) -> list[Execution]:
        """Run the queue on symbols for the counts, record each step of a parameter, and return the executions."""
        self._state.update((species, Node("count", value=species)) for species in self._counts_read)
        executions = []
        try:
            for execution in self._queue.run(self._state, instant, due):
                executions.append(execution)
                for assignment in execution.rule.assignments:
                    if isinstance(assignment.target, str):
                        with error_context(f"event '{execution.rule.label}': '{assignment.target}'"):
                            self._record_step(execution.rule.label, assignment.target, instant.time, is_late)
        except RunError as error:
            raise InputError(str(error)) from None
        self._firings += len(executions)
        if self._firings > limits.EVENT_TIMES:
            limit = limits.EVENT_TIMES
            raise InputError(f"the events fire over {limit:,} times. Write them as a rate that depends on t.")
        return executions

    def _record_step(self, label: str, name: str, time: float, is_late: bool) -> None:
        """Check the present value of a parameter, and append it to the parameter's steps."""
        value = self._state[name]
        require_valid(np.asarray(value.value), signed=True)
        if name in self._deciding and np.ndim(value.value):
            raise InputError("it varies in space, but a condition or a priority reads it. Give it one number.")
        self.steps[name].append(ParameterStep(label, time, is_late, value))

    def _warn_of_conflicts(self, executions: Sequence[Execution], time: float) -> None:
        for first, second, target in order_conflicts(executions):
            name = target if isinstance(target, str) else self.names[target]
            self.warnings.setdefault(
                frozenset((first, second)),
                f"Simultaneous events: '{first}' and '{second}' both change '{name}' at t = {time:g}, and were "
                "applied in that order. Give the one that should come first a higher priority.",
            )
