"""This module applies a model's events to the states of the master equation.

A timed event maps each state to one new state, or to several if it leaves fractional counts that are rounded at random.
A triggered event changes the target of the transition that sets it off.
"""

import numpy as np

from ...base.arrays import Array
from ...base.errors import MethodFailure
from ...system.events import WHOLE_TOLERANCE, Events, Jump, whole_and_fraction
from .state_space import StateSpace, TooManyStates


def _require_whole(counts: Array) -> Array:
    """Round counts to integers, and refuse those that are negative or not whole."""
    rounded = np.rint(counts)
    if (abs(counts - rounded) > WHOLE_TOLERANCE).any() or (rounded < 0).any():
        cause = "cme needs whole numbers, and an event that depends on the counts gives others"
        raise MethodFailure(cause, "Use --method ssa.")
    return rounded


class _RoundingOutcomes:
    """The whole counts that fractional ones may be rounded to.

    Attributes:
        counts: [outcome, entry] the rounded counts, where an entry is a species in a compartment.
        rows, shares: [outcome] the state that each comes from, and its probability given that state.
    """

    def __init__(self, counts: Array, capacity: int) -> None:
        self.counts, self.fractions = whole_and_fraction(counts)
        self.rows = np.arange(len(counts))
        self.shares: Array = np.ones(len(counts))
        self.capacity = capacity

    def scatter(self, entries: Array) -> None:
        """Pool the fractions of these entries, and place those molecules one by one. A single entry is just rounded."""
        fractions = self.fractions[:, entries]
        total = fractions.sum(axis=1, keepdims=True)
        places = fractions / np.where(total > 0, total, 1)
        left = np.sum(whole_and_fraction(total), axis=0)
        while left.max() > 0:
            self._add_molecule(entries, np.clip(left, 0, 1) * places)
            left = left - 1

    def _add_molecule(self, entries: Array, probabilities: Array) -> None:
        """Add a molecule to one of the entries with probabilities[state, entry], and otherwise to none."""
        probabilities = np.column_stack([probabilities, 1 - probabilities.sum(axis=1)])[self.rows]
        outcome, chosen = np.nonzero(probabilities > WHOLE_TOLERANCE / 2)
        if len(outcome) > 10 * self.capacity:
            raise TooManyStates(self.capacity)
        counts = self.counts[outcome]
        counts[:, entries] += chosen[:, None] == np.arange(len(entries))
        keys = np.column_stack([self.rows[outcome], counts])
        _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.shares = np.bincount(same.ravel(), self.shares[outcome] * probabilities[outcome, chosen])
        self.counts, self.rows = counts[first], self.rows[outcome[first]]


def truths_before(events: Events, jump: Jump, counts: Array) -> Array:
    """Return the conditions [state, trigger] just before a jump. They depend on the counts alone."""
    if jump.replay is None or (jump.time == 0 and not jump.late):
        return events.initial_trigger_states((len(counts),))
    return events.trigger_states(counts, jump.replay.before)


def whole_states(events: Events, jump: Jump, counts: Array, truths: Array, capacity: int) -> tuple[Array, Array, Array]:
    """Round the counts[state, compartment, species] that a jump has left, and fire the triggers that this sets off.

    It returns the new states, the row of `counts` that each comes from, and its share of that row's probability.
    """
    _require_whole(counts[..., list(events.variables)])
    outcomes = _RoundingOutcomes(counts.reshape(len(counts), -1), capacity)
    entries = np.arange(counts[0].size).reshape(counts.shape[1:])
    for group in jump.scatter_groups:
        outcomes.scatter(entries[:, group].ravel())
    pooled = [species for group in jump.scatter_groups for species in group]
    for entry in np.delete(entries, pooled, axis=1).reshape(-1, 1):
        outcomes.scatter(entry)
    whole = outcomes.counts.reshape(-1, *entries.shape)
    if jump.replay:
        whole, _ = events.fire_triggers(whole, truths[outcomes.rows], jump.replay.after, _require_whole)
    return whole.reshape(len(whole), -1).astype(np.int64), outcomes.rows, outcomes.shares


def redirect_triggered(space: StateSpace, events: Events, time: float) -> None:
    """Make each reaction that sets off an event lead straight to the state after that event."""
    context = events.context_at(time)
    while True:
        known = len(space.states)
        counts = space.states[:, None].astype(float)
        truths = events.trigger_states(counts, context)
        origin, reaction = np.nonzero(space.targets >= 0)
        target = space.targets[origin, reaction]
        firing = (truths[target] & ~truths[origin]).any(axis=1)
        ends, _ = events.fire_triggers(counts[target[firing]], truths[origin[firing]], context, _require_whole)
        places, beyond = space.include(ends[:, 0].astype(np.int64))
        if len(space.states) == known:
            space.targets[origin[firing], reaction[firing]] = np.where(beyond < 0, places, -2 - beyond)
            return
