"""Events in the equations without memory. Only the rate equations follow those that depend on the counts."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ...base.arrays import Array
from ..job import Job
from .equations import Equations

_LOOKS = 4  # at the conditions, within a step
_BISECTIONS = 50


class Firing:
    def __init__(self, job: Job, equations: Equations) -> None:
        self.equations, self.events, self.schedule = equations, job.system.events, job.schedule
        self.pending = deque(job.schedule.jumps.items())
        self.slack = 1e-5 * (job.options.dt or 0)  # an Euler step need not land on an event
        self.truths = self.events.initial_truths(())

    def is_due(self, time: float) -> bool:
        """Whether anything may fire."""
        return bool(self.events.triggers or (self.pending and self.pending[0][0] <= time + self.slack))

    def skip_to(self, time: float) -> None:
        self.pending = deque(item for item in self.pending if item[0] > time + self.slack)

    def fire(self, time: float, state: Array) -> Array:
        """The state after all that is due at this time; the same array if that is nothing."""
        means = self.equations.means
        while self.pending and self.pending[0][0] <= time + self.slack:
            for jump in self.pending.popleft()[1]:
                if self.events.reading:
                    state = self._with_means(state, self.events.after(jump.changes, means(state), time))
                else:
                    state = self.equations.reset(state, self.events.reset(jump.changes, means(state).shape, time))
        if self.events.triggers:
            before = means(state)
            after, self.truths = self.events.settled(before, self.truths, self.schedule.inside(time, time))
            state = state if after is before else self._with_means(state, after)
        return state

    def _with_means(self, state: Array, means: Array) -> Array:
        state = state.copy()
        self.equations.parts(state).mean[:] = means
        return state

    def first_rise(self, start: float, end: float, state_at: Callable[[float], Array]) -> float | None:
        """The time within a step at which a condition first turns true."""

        def truths(time: float) -> Array:
            return self.events.truths(self.equations.means(state_at(time)), self.schedule.inside(time, start))

        low = start
        for high in np.linspace(start, end, _LOOKS + 1)[1:].tolist() if self.events.triggers else ():
            now = truths(high)
            if (now & ~self.truths).any():
                for _ in range(_BISECTIONS):
                    middle = (low + high) / 2
                    low, high = (low, middle) if (truths(middle) & ~self.truths).any() else (middle, high)
                return high
            low = high
            self.truths = now
        return None
