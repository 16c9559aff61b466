"""This module enumerates the states of the master equation, by breadth-first search within bounds on the counts.

Only states that reactions can reach are listed, so every conservation law is used without being found.
"""

from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.errors import TooCostly
from ...base.jit import allocating_kernel, kernel
from ...kinetics.network import Network
from ...kinetics.propensities import combinations

IMPOSSIBLE = -1  # This is the target of a reaction that cannot fire. The target -2 - b means that it crosses bound b.


class TooManyStates(TooCostly):
    """The error that the state space would exceed its capacity."""

    def __init__(self, capacity: int) -> None:
        remedy = "Use --method guided, which is exact too, or a model with fewer molecules or compartments."
        super().__init__(f"the master equation needs more than {capacity:.2g} states", remedy)


@kernel
def _find_or_add(states: Array, count: int, table: Array, state: Array) -> int:
    """Return the number of `state`, from a hash table with open addressing. A new one is stored as number `count`."""
    key = np.uint64(0)
    for value in state:
        key = (key + np.uint64(value) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
    place = np.int64(key >> np.uint64(8)) % len(table)
    while table[place] >= 0:
        column = 0
        while column < len(state) and states[table[place], column] == state[column]:
            column += 1
        if column == len(state):
            return table[place]
        place = (place + 1) % len(table)
    table[place] = count
    for column in range(len(state)):
        states[count, column] = state[column]
    return count


@allocating_kernel
def _explore(
    seeds: Array, tables: tuple[Array, ...], bounds: Array, states: Array, places: Array, targets: Array
) -> int:
    """Fill `states`, the seeds' `places` and targets[state, reaction].

    Return the number of states, or -1 if they do not fit.
    """
    consumed, change, bounds_of_count = tables
    table = np.full(2 * len(states) + 1, -1, np.int32)
    count = 0
    done = 0
    state = np.empty(seeds.shape[1], np.int64)
    totals = np.empty(len(bounds), np.int64)
    for seed in range(len(seeds)):
        places[seed] = _find_or_add(states, count, table, seeds[seed])
        count += places[seed] == count
        if count == len(states):
            return -1
    while done < count:
        for reaction in range(len(change)):
            target = 0
            totals[:] = 0
            for column in range(len(state)):
                state[column] = states[done, column] + change[reaction, column]
                if states[done, column] < consumed[reaction, column]:
                    target = IMPOSSIBLE
                for bound in bounds_of_count[column]:
                    totals[bound] += state[column]
            for bound in range(len(bounds)):
                if target == 0 and totals[bound] > bounds[bound]:
                    target = -2 - bound
            if target == 0:
                target = _find_or_add(states, count, table, state)
                count += target == count
                if count == len(states):
                    return -1
            targets[done, reaction] = target
        done += 1
    return count


class StateSpace:
    """The states within bounds on each count, on each species' total over the compartments, and on the grand total.

    Attributes:
        active: The reactions of the flat network that can have a rate.
        bounds_of_count: [count, 3] the three bounds to which each count contributes.
        summing: [count, bound] the same as a matrix of ones and zeros.
        max_increase: [bound] the most that one reaction adds to a bounded sum, and at least 1.
        states, targets: [state, count] the states, and [state, active reaction] where each reaction leads.
    """

    def __init__(self, network: Network, species: int, active: Array, capacity: int) -> None:
        self.network, self.active, self.capacity = network, active, capacity
        columns = np.arange(len(network.species))
        grand_total = np.full_like(columns, len(columns) + species)
        self.bounds_of_count = np.column_stack([columns, len(columns) + columns % species, grand_total])
        self.summing = np.zeros((len(columns), self.bounds_of_count.max() + 1), int)
        self.summing[columns[:, None], self.bounds_of_count] = 1
        self.max_increase = (network.change @ self.summing).max(axis=0, initial=1)
        self.bounds = np.zeros(len(self.max_increase), int)
        self.states = np.zeros((0, len(columns)), np.int64)

    def extend(self, seeds: Array) -> Array:
        """Add `seeds` and all that can be reached. Earlier states keep their numbers. Return the seeds' numbers."""
        if len(seeds):
            self.bounds = np.maximum(self.bounds, (seeds @ self.summing).max(axis=0) + self.max_increase)
        return self._grow(seeds)

    def include(self, seeds: Array) -> tuple[Array, Array]:
        """Add the seeds that lie within the present bounds, and all that they reach.

        Return the seeds' numbers, and the bound that each seed is beyond, or -1.
        """
        crossed = seeds @ self.summing > self.bounds
        beyond = np.where(crossed.any(axis=1), crossed.argmax(axis=1), -1)
        places = np.zeros(len(seeds), np.int64)
        places[beyond < 0] = self._grow(seeds[beyond < 0])
        return places, beyond

    def _grow(self, seeds: Array) -> Array:
        """Search again from the known states and the seeds, and return the seeds' numbers."""
        known = len(self.states)
        tables = (self.network.consumed[self.active], self.network.change[self.active], self.bounds_of_count)
        seeds = np.vstack([self.states, seeds], dtype=np.int64)
        size = min(4 * len(seeds) + 10_000, self.capacity)
        while True:
            states = np.empty((size, seeds.shape[1]), np.int64)
            places = np.empty(len(seeds), np.int64)
            targets = np.empty((size, len(self.active)), np.int32)
            count = _explore(seeds, tables, self.bounds, states, places, targets)
            if count >= 0:
                self.states, self.targets = states[:count].copy(), targets[:count].copy()
                return places[known:]
            if size == self.capacity:
                raise TooManyStates(self.capacity)
            size = min(8 * size, self.capacity)

    def clear(self) -> None:
        """Drop all states and bounds, since after an event the old ones may all be out of reach."""
        self.states = self.states[:0]
        self.bounds = 0 * self.bounds

    def widen_bounds(self, crossed: Array) -> None:
        """Raise the bounds in the mask `crossed`, and add the states that this admits."""
        self.bounds = self.bounds + crossed * (self.bounds // 5 + 2 * self.max_increase)
        self.extend(self.states[:0])

    def generator(self, rates: Array) -> Any:
        """Return the sparse generator for these rates of the flat reactions.

        One row for each bound comes first, and collects the probability that crosses it.
        """
        from scipy.sparse import csr_array

        sinks, size = len(self.bounds), len(self.states)
        rows = [np.arange(size) + sinks]
        columns = [np.arange(size) + sinks]
        values = []
        leaving = np.zeros(size)
        for index in np.flatnonzero(rates[self.active]):
            reaction = self.active[index]
            origins = np.flatnonzero(self.targets[:, index] != IMPOSSIBLE)
            propensity = rates[reaction] * combinations(self.network, reaction, self.states)[origins]
            targets = self.targets[origins, index]
            rows.append(np.where(targets < 0, -2 - targets, targets + sinks))
            columns.append(origins + sinks)
            values.append(propensity)
            leaving[origins] += propensity
        places = (np.concatenate(rows, dtype=np.int32), np.concatenate(columns, dtype=np.int32))
        return csr_array((np.concatenate([-leaving, *values]), places), (size + sinks, size + sinks))
