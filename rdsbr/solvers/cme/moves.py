"""What events do to the states of the master equation."""

import numpy as np

from ...base.arrays import Array
from ...base.errors import MethodFailure
from ...system.events import Events, Jump
from .state_space import StateSpace


def _whole(counts: Array) -> Array:
    rounded = np.rint(counts)
    if (abs(counts - rounded) > 1e-9).any() or (rounded < 0).any():
        raise MethodFailure(
            "cme needs whole counts, and an event that the counts set off gives others", "Use --method ssa."
        )
    return rounded


def _split(counts: Array) -> tuple[Array, Array, Array]:
    """Counts that are not whole go up or down. Return whole ones, the row that each is from, and its share."""
    rows = np.arange(len(counts))
    shares = np.ones(len(counts))
    whole = np.floor(counts + 1e-9)
    for column in np.flatnonzero((counts - whole > 1e-9).any(axis=0)):
        chance = np.maximum(counts[rows, column] - whole[:, column], 0)
        raised = whole + (np.arange(counts.shape[1]) == column)
        shares = np.concatenate([shares * (1 - chance), shares * chance])
        kept = shares > 0
        whole, rows, shares = np.vstack([whole, raised])[kept], np.tile(rows, 2)[kept], shares[kept]
    return whole, rows, shares


def after_events(
    events: Events,
    jumps: list[Jump],
    states: Array,
    shape: tuple[int, ...],
    before: Array | None,
    times: tuple[float, float],
) -> tuple[Array, Array, Array]:
    """Apply the jumps to states[state, count], and then the triggers. Return as `_split` does.

    `shape` is [compartment, species]. `before` holds the conditions beforehand, and `times` is this time
    and one just after it.
    """
    rows = np.arange(len(states))
    shares = np.ones(len(states))
    counts = states.astype(float)
    for jump in jumps:
        changed = events.after(jump.changes, counts.reshape(-1, *shape), times[0])
        counts, earlier, split = _split(changed.reshape(len(counts), -1))
        rows, shares = rows[earlier], shares[earlier] * split
    if before is not None:
        counts = events.settled(counts[:, None], before[rows], times[1], _whole)[0][:, 0]
    return counts.astype(np.int64), rows, shares


def redirect(space: StateSpace, events: Events, time: float) -> None:
    """A reaction that sets off an event leads straight to the state after it."""
    while True:
        known = len(space.states)
        counts = space.states[:, None].astype(float)
        truths = events.truths(counts, time)
        origin, reaction = np.nonzero(space.targets >= 0)
        target = space.targets[origin, reaction]
        firing = (truths[target] & ~truths[origin]).any(axis=1)
        ends = events.settled(counts[target[firing]], truths[origin[firing]], time, _whole)[0][:, 0].astype(np.int64)
        places, beyond = space.include(ends)
        if len(space.states) == known:
            space.targets[origin[firing], reaction[firing]] = np.where(beyond < 0, places, -2 - beyond)
            return
