"""Responses and two-time covariances from a source time T:

    cov(t, T) = R(t, T) mu(T) + sum over nodes m <= T of R(t, m) W(m) R(T, m)^T

The nodes that are alive at T are never dropped afterwards, so the second factor is stored once.
"""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from ...base.arrays import Array
from ...space.windows import window_matrix
from ..job import TwoTime
from .block import Block


def freeze(block: Block, key: int, lane: int, weights: Array, mean: Array) -> None:
    """Store all that multiplies R(t, .). `weights` is [source, pair source, lane], and every species has columns."""
    response = block.arrays()["response"]
    factor = np.zeros(response.shape)
    for q, (i, j) in enumerate(block.layout.sources):
        for left, right in {(i, j), (j, i)}:
            factor[:, :, :, left] += weights[:, None, None, q] * response[:, :, :, right]
    species = np.arange(block.layout.species)
    factor[:, 0, species, species, lane] += mean
    block.frozen[f"frozen{key}"] = factor


def evaluate(block: Block, key: int, lane: int, sites: Array, size: int, species: int) -> TwoTime:
    """This block's part of the two matrices. `sites` numbers the patch's compartments among all `size`."""
    factor = block.frozen[f"frozen{key}"][:, :, :species]
    response = block.arrays()["response"][:, :, :species, :, : factor.shape[-1]]
    windows = sites[block.windows.sites]
    direct = window_matrix(windows, response[..., :species, lane], size, windows[:, 0])
    left, right = (window_matrix(windows, array.reshape(*array.shape[:3], -1), size) for array in (response, factor))
    return TwoTime(direct, left @ right.T)


def combine(parts: Iterable[TwoTime]) -> TwoTime:
    return reduce(lambda a, b: TwoTime(a.response + b.response, a.covariance + b.covariance), parts)
