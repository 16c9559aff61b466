"""This module finds a network's conservation laws, the weighted sums of species that no reaction changes.

They span the null space of change[reaction, species], which is found by sparse, fraction-free Gaussian elimination.
"""

import math
from collections import defaultdict

import numpy as np

from ..base.arrays import Array

Weights = dict[int, int]  # the weight of each species in a sum


def conserved_totals(change: Array) -> list[list[int]]:
    """Return a basis of the conserved sums, each as a whole weight for every species.

    The elimination is exact, and a reaction touches only the sums that hold its species.
    """
    size = change.shape[1]
    basis = {a: {a: 1} for a in range(size)}
    sums_with = {a: {a} for a in range(size)}  # the sums that may hold each species
    for row in change:
        effects: dict[int, int] = defaultdict(int)
        for a in np.flatnonzero(row).tolist():
            for index in sums_with[a] & basis.keys():
                effects[index] += basis[index].get(a, 0) * int(row[a])
        moved = sorted(index for index, effect in effects.items() if effect)
        if not moved:
            continue
        # Combining with a sum that moves the other way keeps the weights positive where that is possible.
        rising = sum(effects[index] > 0 for index in moved)
        pivot = min(moved, key=lambda index: rising if effects[index] > 0 else len(moved) - rising)
        pivot_weights = basis.pop(pivot)
        for index in basis.keys() & moved:
            _cancel(basis[index], effects[index], pivot_weights, effects[pivot])
            for a in pivot_weights:
                sums_with[a].add(index)
    return [_in_lowest_terms(weights, size) for weights in basis.values()]


def _cancel(weights: Weights, effect: int, pivot_weights: Weights, pivot_effect: int) -> None:
    """Scale `weights`, and add the multiple of the pivot's weights that cancels the reaction's effect on the sum."""
    scale = abs(pivot_effect) // math.gcd(effect, pivot_effect)
    if scale > 1:
        weights.update({a: weight * scale for a, weight in weights.items()})
    for a, weight in pivot_weights.items():
        weights[a] = weights.get(a, 0) - weight * (scale * effect // pivot_effect)


def _in_lowest_terms(weights: Weights, size: int) -> list[int]:
    """Return the weights as a dense list, divided by their greatest common divisor."""
    common = math.gcd(*weights.values())
    return [weights.get(a, 0) // common for a in range(size)]
