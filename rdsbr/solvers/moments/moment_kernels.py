"""Right-hand sides of the closures without memory.

A windowed matrix X[y, slot, a, b] has rows (a, the compartment in that slot) and columns (b, y).
"""

import numpy as np

from ...base.arrays import Array
from ...base.jit import allocating_kernel, kernel
from ...base.simd import at, put
from ...kinetics.closure import Closure
from ...kinetics.fluxes import linearise, relaxation_rate
from ...space.windows import Windows
from ...system.transport import Hops, diffusion


@allocating_kernel
def local_terms(
    closure: Closure, rates: Array, hops: Hops, mean: Array, pairs: Array, drift: Array, jacobian: Array
) -> float:
    """Fill drift[site, species + source], hops included, and jacobian[site, species, state]. Return the top rate."""
    species, rows, inputs = closure.species, drift.shape[1], jacobian.shape[2]
    state, whole, slope, fastest = np.empty(inputs), np.empty((rows, inputs)), np.empty(6), 0.0
    gross = np.empty(rows)
    for site in range(len(mean)):
        for k in range(inputs):
            state[k] = mean[site, k] if k < species else pairs[site, k - species]
        linearise(closure, rates[site], state, drift[site], gross, whole, slope)
        for a in range(species):
            drift[site, a] += diffusion(hops, mean, site, a)
            for k in range(inputs):
                jacobian[site, a, k] = whole[a, k]
        fastest = max(fastest, relaxation_rate(whole, hops.loss[site]))
    return fastest


@kernel
def propagate(windows: Windows, hops: Hops, jacobian: Array, matrix: Array, result: Array) -> None:
    """result = (H + J) matrix, with zero outside the windows."""
    width, species, links = matrix.shape[1], matrix.shape[2], hops.inflow.shape[1]
    inputs = jacobian.shape[2]
    for y in range(len(matrix)):
        for slot in range(windows.count[y]):
            place = y * width + slot
            site = at(windows.sites, place)
            for a in range(species):
                row, loss = (place * species + a) * species, at(hops.loss, site * species + a)
                for b in range(0, species, 2):  # two columns at once share the look-ups
                    c = min(b + 1, species - 1)
                    first, second = -loss * at(matrix, row + b), -loss * at(matrix, row + c)
                    for other in range(species):
                        rate, start = (
                            at(jacobian, (site * species + a) * inputs + other),
                            (place * species + other) * species,
                        )
                        first, second = first + rate * at(matrix, start + b), second + rate * at(matrix, start + c)
                    for link in range(links if loss else 0):
                        origin = at(windows.links, place * links + link)
                        if origin < width:
                            rate = at(hops.inflow, (site * links + link) * species + a)
                            start = ((y * width + origin) * species + a) * species
                            first, second = first + rate * at(matrix, start + b), second + rate * at(matrix, start + c)
                    put(result, row + b, first)
                    put(result, row + c, second)


@kernel
def transpose_sum(windows: Windows, mirror: Array, matrix: Array, result: Array) -> None:
    """result = matrix + its transpose. mirror[y, slot] is the slot of y in the window of that slot's compartment."""
    width, species = matrix.shape[1], matrix.shape[2]
    for y in range(len(matrix)):
        for place in range(y * width, y * width + windows.count[y]):
            here, there = place * species**2, (at(windows.sites, place) * width + at(mirror, place)) * species**2
            for a in range(species):
                for b in range(species):
                    value = at(matrix, here + a * species + b) + at(matrix, there + b * species + a)
                    put(result, here + a * species + b, value)


def mirror_slots(windows: Windows) -> Array:
    size, width = windows.sites.shape
    sources = np.arange(size)[:, None]
    keys = np.where(windows.sites >= 0, sources * size + windows.sites, -1).ravel()
    order = np.argsort(keys)
    wanted = np.maximum(windows.sites, 0).astype(np.int64) * size + sources
    return order[np.minimum(keys.searchsorted(wanted, sorter=order), len(keys) - 1)] % width
