"""Right-hand sides of the closures without memory.

A windowed matrix X[y, slot, a, b] has rows (a, the compartment in that slot) and columns (b, y).
"""

import numpy as np

from ..arrays import Array
from ..grid.windows import Windows
from ..jit import allocating_kernel, kernel
from ..system.fluxes import linearise, relaxation_rate
from ..system.network import Closure
from ..system.transport import Hops, diffusion


@allocating_kernel
def local_terms(
    closure: Closure, rates: Array, hops: Hops, mean: Array, pairs: Array, drift: Array, jacobian: Array
) -> float:
    """Fill drift[site, species + source], with the hops, and jacobian[site, species, state]. Return the fastest rate."""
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
    width, species, columns = matrix.shape[1:]
    for y in range(len(matrix)):
        for slot in range(windows.count[y]):
            site = windows.sites[y, slot]
            for a in range(species):
                for b in range(columns):
                    value = -hops.loss[site, a] * matrix[y, slot, a, b]
                    for other in range(species):
                        value += jacobian[site, a, other] * matrix[y, slot, other, b]
                    for link in range(hops.inflow.shape[1]):
                        origin = windows.links[y, slot, link]
                        if origin < width:
                            value += hops.inflow[site, link, a] * matrix[y, origin, a, b]
                    result[y, slot, a, b] = value


@kernel
def add_transpose(windows: Windows, mirror: Array, matrix: Array, result: Array) -> None:
    """mirror[y, slot] is the slot of y in the window of that slot's compartment."""
    for y in range(len(matrix)):
        for slot in range(windows.count[y]):
            site, back = windows.sites[y, slot], mirror[y, slot]
            for a in range(matrix.shape[2]):
                for b in range(matrix.shape[3]):
                    result[y, slot, a, b] += matrix[site, back, b, a]


def mirror_slots(windows: Windows) -> Array:
    size, width = windows.sites.shape
    sources = np.arange(size)[:, None]
    keys = np.where(windows.sites >= 0, sources * size + windows.sites, -1).ravel()
    order = np.argsort(keys)
    wanted = np.maximum(windows.sites, 0).astype(np.int64) * size + sources
    return order[np.minimum(keys.searchsorted(wanted, sorter=order), len(keys) - 1)] % width
