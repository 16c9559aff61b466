"""This module lists the states of the master equation at time 0, with their probabilities.

Each count is a whole number plus independent Poisson and Bernoulli parts. Scattered molecules add a multinomial part.
"""

import numpy as np
from scipy import special

from ...base.arrays import Array
from ...system.initial_distribution import InitialDistribution, ScatterBatch
from .state_space import TooManyStates


def initial_states(initial: InitialDistribution, allowed_loss: float, capacity: int) -> tuple[Array, Array]:
    """Return the states and their probabilities, without the least likely ones, which sum to `allowed_loss` at most."""
    states = np.zeros((1, 0), np.int64)
    probability = np.ones(1)
    for mean, whole, fraction in zip(initial.poisson.flat, initial.whole.flat, initial.fraction.flat, strict=True):
        reach = 8 * np.sqrt(mean) + 30 if mean > 0 else 0
        if len(states) * (2 * reach + 1) > 50 * capacity or mean + whole > 1e15:
            raise TooManyStates(capacity)
        counts = np.arange(int(max(mean - reach, 0)), int(mean + reach) + 2)
        poisson = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
        joint = np.outer(probability, np.convolve(poisson, [1 - fraction, fraction])[:-1])
        ordered = np.sort(joint[joint < allowed_loss])
        dropped = ordered.cumsum().searchsorted(allowed_loss / initial.poisson.size)
        old, new = np.nonzero(joint >= (ordered[dropped] if dropped < len(ordered) else allowed_loss))
        if len(old) > capacity:
            raise TooManyStates(capacity)
        states = np.column_stack([states[old], counts[new] + int(whole)])
        probability = joint[old, new]
    for batch in initial.batches:
        states, probability = _with_scattered(states, probability, batch, capacity)
    return states, probability


def _with_scattered(states: Array, probability: Array, batch: ScatterBatch, capacity: int) -> tuple[Array, Array]:
    """Add scattered molecules to the states one by one. Of a number that is not whole, the last may be left out."""
    sites, parts = np.nonzero(batch.probability)
    whole, fraction = divmod(batch.number, 1)
    placements = special.comb(np.unique([whole, np.ceil(batch.number)]) + len(sites) - 1, len(sites) - 1).sum()
    if placements * len(states) > capacity:
        raise TooManyStates(capacity)
    added = np.zeros((len(sites) + 1, states.shape[1]), np.int64)  # The last row adds nothing.
    n_species = states.shape[1] // len(batch.probability)
    added[np.arange(len(sites)), sites * n_species + np.array(batch.species)[parts]] = 1
    chance = batch.probability[sites, parts]
    for _ in range(int(whole)):
        states, probability = _with_one_more(states, probability, added[:-1], chance)
    if fraction:
        states, probability = _with_one_more(states, probability, added, np.append(fraction * chance, 1 - fraction))
    return states, probability


def _with_one_more(states: Array, probability: Array, added: Array, chance: Array) -> tuple[Array, Array]:
    """Add one of the rows of `added` to each state, with the probabilities `chance`."""
    states, index = np.unique((states[:, None] + added).reshape(-1, states.shape[1]), axis=0, return_inverse=True)
    return states, np.bincount(index.ravel(), np.outer(probability, chance).ravel())
