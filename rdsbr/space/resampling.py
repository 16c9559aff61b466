"""This module divides the thick slices of a shape that is known only as pixels into thin ones.

The method is shape-based interpolation: the signed distance to the outline within each slice is interpolated
between the slices, and the shape is where it is positive. As in a finite-volume scheme, a limiter on the slope
keeps a true edge sharp.
"""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array

_MAX_SLOPE_RATIO = 2  # A slope may be at most this many times the one on the other side of its slice.


def interpolate_shape(shape: Array, spacing: Array, factors: Array, periodic: Sequence[bool]) -> Array:
    """Return a boolean array in which each voxel of `shape` is divided by these factors along the axes.

    At least one factor is 1. The axes are divided one by one, from the finest to the coarsest.
    """
    spacing = spacing.astype(float)
    is_fine = factors == 1
    for axis in np.argsort(factors, kind="stable").tolist():
        if not is_fine[axis]:
            distance = _signed_distance(shape, spacing, is_fine, periodic)
            shape = _subdivide_slices(distance, axis, int(factors[axis]), periodic[axis])
            spacing[axis] /= factors[axis]
            is_fine[axis] = True
    return shape


def _signed_distance(shape: Array, spacing: Array, is_fine: Array, periodic: Sequence[bool]) -> Array:
    """Return the distance to the outline along the fine axes, which is positive inside.

    In a slice without an outline it is larger than the grid.
    """
    from scipy.ndimage import distance_transform_edt

    if shape.all() or not shape.any():
        return np.where(shape, 1.0, -1.0)
    extent = float(np.linalg.norm(spacing * shape.shape))
    sampling = np.where(is_fine, spacing, 10 * extent)
    margins = [size // 2 if wraps else 0 for size, wraps in zip(shape.shape, is_fine & periodic, strict=True)]
    wrapped = np.pad(shape, [(margin, margin) for margin in margins], "wrap")
    half = spacing[is_fine].min() / 2  # The transform measures to the centres of voxels, not to their edges.
    inward, outward = (distance_transform_edt(part, sampling) - half for part in (wrapped, ~wrapped))
    distance = np.clip(np.where(wrapped, inward, -outward), -4 * extent, 4 * extent)
    return distance[tuple(slice(margin, margin + size) for margin, size in zip(margins, shape.shape, strict=True))]


def _subdivide_slices(distance: Array, axis: int, factor: int, wraps: bool) -> Array:
    """Return where the distance is positive, in slices that are `factor` times thinner along the axis."""
    distance = np.moveaxis(distance, axis, 0)
    index = np.arange(len(distance))
    below, above = (distance.take(index + step, axis=0, mode="wrap" if wraps else "clip") for step in (-1, 1))
    lower_slope, upper_slope = distance - below, above - distance
    lower_half, upper_half = _limit_slope(lower_slope, upper_slope), _limit_slope(upper_slope, lower_slope)
    result = np.empty((len(distance) * factor, *distance.shape[1:]), bool)
    for part in range(factor):
        offset = (part + 0.5) / factor - 0.5
        result[part::factor] = distance + offset * (upper_half if offset > 0 else lower_half) > 0
    return np.moveaxis(result, 0, axis)


def _limit_slope(slope: Array, other: Array) -> Array:
    """Return the slope, or less where the `other` one, on the opposite side of the slice, does not bear it out."""
    return np.where(slope * other > 0, np.sign(slope) * np.minimum(abs(slope), _MAX_SLOPE_RATIO * abs(other)), 0)
