"""This module is the event calendar: a heap of the future times at which the conditions of events must be checked.

The times come from an event's list of times, or from the parts of its condition that depend on the time and on no
count. A part such as `t >= due` is searched again whenever its parameter changes.
"""

import heapq
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import error_context
from ..model.intervals import TIME_RESOLUTION, is_threshold, switch_times
from ..model.operations import mentions
from ..model.syntax import Node
from .event_queue import EventRule, EventState, keys_in, substituted


def _functions_of_time(tree: Node) -> Iterator[Node]:
    """Yield the parts of a condition that read the time and no count."""
    if not mentions(tree, "t"):
        return
    if tree.op in ("and", "or", "not") or mentions(tree, "count"):
        for arg in tree.args:
            yield from _functions_of_time(arg)
    else:
        yield tree


def _shortest_decimal(time: float, slack: float) -> float:
    """Return the number with the fewest digits that is within `slack` of the time.

    Most thresholds are round numbers, and a condition with `==` holds only if the time is exactly on its threshold.
    """
    candidates = (float(f"{time:.{digits}e}") for digits in range(18))
    return next(near for near in candidates if abs(near - time) <= slack)


class TimeSource(NamedTuple):
    """A time source puts times on the calendar for one event rule.

    Attributes:
        part: The part of the rule's condition that may switch. It is None if the source is the rule's list of times.
    """

    rule: EventRule
    part: Node | None


class EventCalendar:
    """An event calendar is a priority queue of all listed times, and of the times at which conditions may switch.

    Attributes:
        state: It holds the present values of the parameters.
        horizon: Conditions are searched up to this time.
        resolution: Times that differ by no more than this count as one.
    """

    def __init__(self, rules: Sequence[EventRule], state: EventState, horizon: float) -> None:
        self.state, self.horizon = state, horizon
        self.resolution = TIME_RESOLUTION * horizon
        self.sources = [TimeSource(rule, None) for rule in rules if not rule.condition]
        for rule in rules:
            if rule.condition:
                self.sources += [TimeSource(rule, part) for part in _functions_of_time(rule.condition)]
        self._readers: dict[Hashable, list[int]] = defaultdict(list)
        self._times: dict[int, Array] = {}
        self._is_exact = [True] * len(self.sources)  # The times of the other sources come from bisection.
        self._next: dict[int, float] = {}  # An entry of the heap that differs from this is out of date.
        self._heap: list[tuple[float, int]] = []
        for index, source in enumerate(self.sources):
            for key in keys_in([source.part] if source.part else []):
                self._readers[key].append(index)
            self._search(index, -np.inf)

    def next_time(self) -> float | None:
        """Return the earliest time that is left, if there is one."""
        while self._heap and self._next.get(self._heap[0][1]) != self._heap[0][0]:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else None

    def pop_due(self, time: float) -> list[TimeSource]:
        """Remove and return the sources that are due at this time. Each is listed once for each time that it is due."""
        due = []
        while (first := self.next_time()) is not None and first <= time + self.resolution:
            index = heapq.heappop(self._heap)[1]
            times = self._times[index]
            repeats = times.searchsorted(time + self.resolution, "right") - times.searchsorted(time - self.resolution)
            due += [self.sources[index]] * max(int(repeats), 1)
            self._queue_next(index, time)
        return due

    def update(self, changed: Collection[Hashable], time: float) -> list[TimeSource]:
        """Search again for the times of the sources that read these parameters, and return those sources."""
        indices = sorted({index for key in changed for index in self._readers.get(key, ())})
        for index in indices:
            self._search(index, time)
        return [self.sources[index] for index in indices]

    def _search(self, index: int, now: float) -> None:
        """Find all times of a source, and queue the first one after `now`."""
        rule, part = self.sources[index]
        if part is None:
            self._times[index] = np.sort(rule.times)
        else:
            tree = substituted(part, self.state)
            self._is_exact[index] = is_threshold(tree)
            with error_context(f"event '{rule.label}': when"):
                self._times[index] = switch_times(tree, self.horizon)
        self._queue_next(index, now)

    def _queue_next(self, index: int, now: float) -> None:
        """Put the first time of a source after `now` on the heap, if it has one."""
        times = self._times[index]
        following = times.searchsorted(now + self.resolution, "right")
        if following == len(times):
            self._next.pop(index, None)
            return
        time = float(times[following])
        if not self._is_exact[index]:
            rounded = _shortest_decimal(time, self.resolution / 20)
            if rounded > now + self.resolution:
                time = rounded
        self._next[index] = time
        heapq.heappush(self._heap, (time, index))
