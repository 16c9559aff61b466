"""This module builds the generator A(t) of the master equation dp/dt = A(t) p on the present states.

The constant rates make one sparse matrix. Each rate or law that depends on time has a matrix of its own, which is only
rescaled as time passes.
"""

from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse

from ...base.arrays import Array
from ...kinetics.laws import Law
from ...kinetics.propensities import format_counts
from ...model.operations import evaluate, mentions
from ...system.system import System
from .state_space import StateSpace


def flat_rates(system: System, rates: Array) -> Array:
    """Return the rates[compartment, reaction] and those of the hops, in the order of the flat network."""
    return np.concatenate([rates.ravel(), system.hops.entries()[3]])


def timed_reactions(system: System) -> list[int]:
    """Return the reactions of the flat network whose rate constants depend on time."""
    return [x * len(system.network.labels) + rate.reaction for rate in system.rates.timed for x in range(system.size)]


class GeneratorMatrix:
    """The generator as a sum of terms. Each is a matrix times one weight, or times a weight for each column."""

    def __init__(self, system: System, space: StateSpace, slack: float) -> None:
        """Build the terms. A propensity that is negative by no more than `slack` is round-off."""
        self.system, self.space, self.slack = system, space, slack
        self.sinks = len(space.bounds)
        self.timed = timed_reactions(system)
        self.steady = space.generator(flat_rates(system, system.rates.constant))
        self.timed_matrices = [self._reaction_matrix(reaction) for reaction in self.timed]
        self.timed_laws = []
        self.steady_values = []
        for law in space.network.laws:
            if mentions(law.propensity, "t"):
                self.timed_laws.append((law, self._reaction_matrix(law.reaction)))
            else:
                values = self._values(law, 0.0)
                self.steady_values.append((law, values))
                self.steady += self._reaction_matrix(law.reaction) @ sparse.diags_array(self._weights(values))

    def _reaction_matrix(self, reaction: int) -> Any:
        """Return the generator of one reaction at unit rate."""
        return self.space.generator(1.0 * (np.arange(len(self.space.network.labels)) == reaction))

    def _values(self, law: Law, time: float) -> Array:
        """Return a law's propensity in each state."""
        return evaluate(law.propensity, time, self.space.states.astype(float)) + np.zeros(len(self.space.states))

    def _weights(self, values: Array) -> Array:
        """Return a law's propensities as the weights of columns, with 0 for those that are invalid.

        States that cannot be reached may have any value; `require_valid` sees to the others.
        """
        return np.pad(np.where(np.isfinite(values) & (values > 0), values, 0), (self.sinks, 0))

    def _terms(self, time: float) -> Iterator[tuple[Any, Any]]:
        """Yield the weight and the matrix of each term at this time."""
        yield 1.0, self.steady
        if self.timed:
            rates = flat_rates(self.system, self.system.rates.at(time))
            yield from zip(rates[self.timed], self.timed_matrices, strict=True)
        for law, matrix in self.timed_laws:
            yield self._weights(self._values(law, time))[:, None], matrix

    def multiply(self, time: float, columns: Array) -> Array:
        """Return A(time) @ columns, without assembling the matrix."""
        return reduce(add, (matrix @ (weight * columns) for weight, matrix in self._terms(time)))

    def matrix(self, time: float) -> Any:
        return reduce(add, (matrix * np.transpose(weight) for weight, matrix in self._terms(time))).tocsr()

    def require_valid(self, time: float, probability: Array, allowed: float) -> None:
        """Refuse a law that is negative or not finite where more than the `allowed` probability lies."""
        timed_values = [(law, self._values(law, time)) for law, _ in self.timed_laws]
        for law, values in self.steady_values + timed_values:
            weights = probability * ~((values >= -self.slack) & (values < np.inf))
            if weights.sum() > allowed:
                state = int(weights.argmax())
                label = self.system.network.labels[law.reaction % len(self.system.network.labels)]
                network = self.space.network if self.system.size > 1 else self.system.network
                where = f"{format_counts(network, law, self.space.states[state])}, by t = {time:.4g}"
                raise law.propensity_error(label, values[state], where)
