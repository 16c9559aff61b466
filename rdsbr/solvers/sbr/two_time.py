"""This module computes responses and two-time covariances from a source time T:

    cov(t, T) = R(t, T) mu(T) + sum over nodes m <= T of R(t, m) W(m) R(T, m)^T

The nodes that exist at T are never dropped afterwards, so the factor that multiplies R(t, m) is stored once.
"""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from ...base.arrays import Array
from ...space.windows import window_matrix
from ..responses import relative_loss
from ..sample import TwoTime
from .block import SourceBlock
from .storage import SiteFields


def add_source_time(block: SourceBlock, key: int, lane: int, weights: Array, mean: Array) -> None:
    """Store the factor that multiplies R(t, m) for the source time number `key`, whose node is `lane`.

    `weights` is [source, pair source, lane], and every species must have columns.
    """
    response = block.arrays()["response"]
    factor = np.zeros(response.shape)
    for q, (i, j) in enumerate(block.layout.sources):
        for left, right in {(i, j), (j, i)}:
            factor[:, :, :, left] += weights[:, None, None, q] * response[:, :, :, right]
    species = np.arange(block.layout.species)
    factor[:, 0, species, species, lane] += mean
    block.two_time_factors[f"frozen{key}"] = factor


def evaluate(block: SourceBlock, key: int, lane: int, sites: Array, size: int, species: int) -> TwoTime:
    """Return this block's part of the two matrices. `sites` numbers the region's sites among all `size`."""
    factor = block.two_time_factors[f"frozen{key}"][:, :, :species]
    response = block.arrays()["response"][:, :, :species, :, : factor.shape[-1]]
    windows = sites[block.windows.sites]
    direct = window_matrix(windows, response[..., :species, lane], size, windows[:, 0])
    lanes = factor.any(axis=(0, 1, 2, 3))
    left = window_matrix(windows, response[..., lanes].reshape(*response.shape[:3], -1), size)
    right = window_matrix(windows, factor[..., lanes].reshape(*factor.shape[:3], -1), size)
    return TwoTime(direct, left @ right.T)


def losses(block: SourceBlock, fields: SiteFields, lanes: list[int]) -> Array:
    """Return what a block's windows have lost of each function, and its size, as sums of absolute values.

    The axes are [source time, response or covariance, lost or size, source compartment, species, source species].
    """
    magnitudes = abs(block.arrays()["response"])
    outside = block.windows.links == magnitudes.shape[1]
    leaving = np.einsum("ysl,ysla->ysa", outside, fields.inflow[block.windows.sites])
    sizes = magnitudes.sum(axis=1, dtype=float)
    flux = np.einsum("ysa,ysajm->yajm", leaving, magnitudes).astype(float)
    # The pass measures each node's loss for all species together. It is shared out as they leak at present.
    node_losses = fields.leak[block.rows] * sizes.sum(axis=(1, 2)) / (flux.sum(axis=(1, 2)) + 1e-100)
    both = np.array([flux * node_losses[:, None, None], sizes])
    result = []
    for key, lane in enumerate(lanes):
        factor = abs(block.two_time_factors[f"frozen{key}"]).sum(axis=1)
        of_covariance = np.einsum("kyajm,ybjm->kyab", both[..., : factor.shape[-1]], factor)
        # A covariance is a product of two responses, and that up to the source time has lost no more than this one.
        older = np.delete(np.arange(factor.shape[-1]), lane)
        of_covariance[0] += np.einsum("yajm,ybjm->yab", both[0][..., older], factor[..., older])
        result.append([both[..., lane], of_covariance])
    return np.array(result)


def window_error(parts: list[Array], mean: Array) -> float:
    """Return the largest relative loss of any function, from each region's `losses` and mean[compartment, species]."""
    species = mean.shape[1]
    errors = [0.0]
    floors = (1.0, abs(mean).mean(axis=0))  # These are for the response and for the covariance.
    for functions in np.concatenate(parts, axis=3)[..., :species, :species]:
        for (lost, kept), floor in zip(functions, floors, strict=True):
            errors.append(relative_loss(lost, lost + kept, floor))
    return max(errors)


def combine(parts: Iterable[TwoTime]) -> TwoTime:
    """Add up the parts of the two-time functions."""
    return reduce(lambda a, b: TwoTime(a.response + b.response, a.covariance + b.covariance), parts)
