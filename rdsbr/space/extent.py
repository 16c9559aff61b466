"""This module works out the shape and the spacing of a grid, from the model and from the image of its mask."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, error_context
from ..model.grid import DefaultSpacing, Grid, per_axis
from ..model.image_sizes import PIXEL_SIZE_TOLERANCE, format_lengths, is_stretched
from ..model.raster import Raster
from ..model.scope import Scope
from ..model.units import LENGTH


def _lengths(grid: Grid, key: str, scope: Scope) -> Array:
    """Return the grid's `spacing` or `pixel`, as `key` says, with one length for each axis."""
    with error_context(key):
        return np.array([scope.positive_number(value, LENGTH) for value in per_axis(grid, key)])


def grid_extent(grid: Grid, scope: Scope) -> tuple[tuple[int, ...], tuple[float, ...], tuple[str, ...]]:
    """Return the shape and the spacing of a grid, and any warnings about the scale of its image.

    If the model gives both `pixel` and `spacing` for an image, but no other shape, the image is coarsened to the
    whole number of compartments that comes nearest to that spacing. Without `spacing`, the grid spans the image.
    """
    image = grid.mask
    if not isinstance(image, Raster) or image.ndim != len(grid.shape):
        return grid.shape, tuple(_lengths(grid, "spacing", scope).tolist()), ()
    n_pixels, shape = np.array(image.shape), np.array(grid.shape)
    pixel = _pixel_size(grid, image, scope)
    if pixel is not None and isinstance(grid.spacing, DefaultSpacing):
        spacing = n_pixels * pixel / shape
    elif pixel is not None and grid.pixel is not None and grid.shape == image.shape:
        shape = np.clip(np.rint(n_pixels * pixel / _lengths(grid, "spacing", scope)), 1, n_pixels).astype(int)
        spacing = n_pixels * pixel / shape
    else:
        spacing = _lengths(grid, "spacing", scope)
    warnings = _size_warnings(image, spacing * shape / n_pixels, pixel, coarsened=grid.shape != image.shape)
    return tuple(shape.tolist()), tuple(spacing.tolist()), warnings


def _pixel_size(grid: Grid, image: Raster, scope: Scope) -> Array | None:
    """Return the size of a pixel along each axis, as the model or else the file states it, or None if neither does."""
    from_file = isinstance(grid.pixel, str) and grid.pixel == "file"
    if from_file and not image.pixel:
        raise InputError('pixel: the mask\'s file states no size for its pixels. Give one, like "0.02 um".')
    if grid.pixel is not None and not from_file:
        return _lengths(grid, "pixel", scope)
    pixel = np.array(image.pixel)
    if np.isnan(pixel).any() and (from_file or isinstance(grid.spacing, DefaultSpacing)):
        missing = " and ".join(axis for axis, size in zip("xyz", pixel, strict=False) if np.isnan(size))
        raise InputError(
            f"'{image.file}' states a pixel size of {format_lengths(pixel)} um, with none along {missing}. "
            "Give 'pixel', with one length for each axis."
        )
    return pixel if image.pixel else None


def _size_warnings(image: Raster, implied: Array, pixel: Array | None, coarsened: bool) -> tuple[str, ...]:
    """Warn if `implied`, the size that the grid gives a pixel, differs from the stated size or stretches the image."""
    start = f"Image size: the grid makes a pixel of '{image.file or 'the mask'}' {format_lengths(implied)}"
    stated = np.array(image.pixel) if image.pixel else pixel
    if stated is not None and (abs(implied - stated) > PIXEL_SIZE_TOLERANCE * stated).any():
        remedy = "Drop 'spacing', or coarsen to it with pixel = \"file\"."
        if np.isnan(stated).any():
            remedy = "Check 'spacing' and 'pixel'."
        return (f"{start}, where {format_lengths(stated)} um is stated. {remedy}",)
    if stated is None and coarsened and is_stretched(implied):
        return (f"{start}, which stretches it. Give 'shape' the image's proportions, or state 'pixel'.",)
    return ()
