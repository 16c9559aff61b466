"""This module applies events to the state of the closures without memory.

Every closure follows the events whose times are known in advance. Only the rate equations follow those whose times or
values depend on the counts.
"""

from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from ...base.arrays import Array
from ...system.events import Jump
from ..monitor import Attempt
from ..removals import inspect_removals
from .equations import MomentEquations
from .event_location import StepPolynomial


class EventHandler:
    """This class applies the events to the states of one run.

    Attributes:
        pending: The jumps that are still to come, by time.
        truths: The value of each trigger's condition when it was last checked.
    """

    def __init__(self, attempt: Attempt, equations: MomentEquations) -> None:
        problem, settings, _ = attempt
        self.attempt, self.equations = attempt, equations
        self.events, self.schedule = problem.system.events, problem.schedule
        self.pending = deque(problem.schedule.jumps.items())
        self.slack = 1e-5 * (settings.dt or 0)  # An Euler step need not land exactly on an event.
        self.truths = self.events.initial_trigger_states(())
        # Once a condition has turned true, this holds the counts and the time until its event has fired.
        self._crossing: tuple[Array, float] | None = None
        # An implicit step can leave round-off in a count that no reaction changes, and `done == 0` would notice.
        self._is_inert = ~problem.system.network.change.any(axis=0) & (problem.system.size == 1)
        self._last_assigned = problem.system.initial.mean

    def is_due(self, time: float) -> bool:
        """Return whether anything fires at this time."""
        return self._crossing is not None or self._has_jump(time)

    def skip_to(self, time: float) -> None:
        """Drop the jumps that a resumed run has already made."""
        self.pending = deque(item for item in self.pending if item[0] > time + self.slack + self.schedule.resolution)

    def fire(self, time: float, state: Array) -> Array:
        """Return the state after all that is due at this time."""
        jumps: list[Jump] = []
        while self._has_jump(time):
            jumps += self.pending.popleft()[1]
        if self.events.count_dependent_event:
            after = state.copy()
            self.equations.parts(after).mean[:] = self._means_after(jumps, time, state)
            return after
        reset = self.events.reset_map(jumps, self.equations.system.initial.mean.shape)
        inspect_removals(self.attempt, jumps, reset, partial(self.equations.sample, time, state))
        return self.equations.reset(state, reset)

    def first_rise(self, start: float, end: float, state_at: Callable[[float], Array]) -> float | None:
        """Return the time within a step at which a condition first turns true, if one does."""
        if not self.events.triggers or self.schedule.precedes_late_jump(start):
            return None
        limits = (self.schedule.clamp_to_interval(start, start), self.schedule.clamp_to_interval(end, start))
        step = StepPolynomial(start, end, lambda time: self._means(state_at(time))[0], limits)
        time, counts, self.truths = step.first_rise([one.condition for one in self.events.triggers], self.truths)
        if time is not None:
            self._crossing = (counts[None], float(np.clip(time, *limits)))
        return time

    def _has_jump(self, time: float) -> bool:
        return bool(self.pending) and self.pending[0][0] <= time + self.slack

    def _means_after(self, jumps: list[Jump], time: float, state: Array) -> Array:
        """Return the means after the jumps, and after the events that a condition has set off.

        A condition that rises at the very time of a jump joins the queue of that jump.
        """
        events = self.events
        means = self._crossing[0] if self._crossing else self._means(state)
        for jump in jumps:
            changed, self.truths = events.apply_jump(jump, means, self.truths)
            events.require_valid(means, changed, time, jump.changes)
            means = changed
        if self._crossing and not jumps:
            means, self.truths = events.fire_triggers(means, self.truths, events.context_at(self._crossing[1]))
        self._crossing = None
        self._last_assigned = means
        return means

    def _means(self, state: Array) -> Array:
        """Return the means, with the exact value of each count that only events change."""
        return np.where(self._is_inert, self._last_assigned, self.equations.means(state))
