"""This module checks that the images of a model cover the same box as each other and as the grid."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from .raster import Raster

PIXEL_SIZE_TOLERANCE = 0.03  # pixel sizes whose relative difference is smaller get no warning
_ROUNDING = 1e-3  # the relative error of a stated pixel size, whose inverse ImageJ stores to six decimals


def format_lengths(lengths: Array) -> str:
    """Return lengths as text such as "0.1 x 0.1 x 0.3", with a question mark for one that is unknown."""
    return " x ".join("?" if np.isnan(length) else f"{length:.6g}" for length in lengths)


def is_stretched(pixel: Array) -> bool:
    """Return whether a pixel of this size is not square in the plane of the image."""
    return len(pixel) > 1 and not np.isclose(pixel[0], pixel[1], rtol=PIXEL_SIZE_TOLERANCE, atol=0)


def _stated_pixel(image: Raster | None, axes: int) -> Array:
    """Return the size of a pixel along each axis as the file states it, with NaN where it states none."""
    return np.array(image.pixel) if image is not None and image.pixel else np.full(axes, np.nan)


def _describe(image: Raster) -> str:
    counts = " x ".join(map(str, image.shape))
    return f"'{image.file}' has {counts} pixels of {format_lengths(np.array(image.pixel))} um"


def _differ(shape: Array, step: Array, other_shape: Array, other_step: Array) -> Array:
    """Return whether two boxes differ along each axis by over half a pixel. An unknown length differs from none."""
    is_rounding = (shape == other_shape) & (abs(step - other_step) <= _ROUNDING * step)
    return (abs(shape * step - other_shape * other_step) > np.minimum(step, other_step) / 2) & ~is_rounding


class ImageSizeChecker:
    """The checker compares each image of a model with the grid, the mask and the images before it."""

    def __init__(self, shape: tuple[int, ...], spacing: tuple[float, ...], mask: object) -> None:
        self.shape, self.spacing = shape, np.array(spacing)
        self.mask = mask if isinstance(mask, Raster) and mask.ndim == len(shape) else None
        self._stated: dict[tuple[tuple[int, ...], str], Raster] = {}
        if self.mask is not None:
            self._require_same_box(self.mask)

    def check(self, image: Raster) -> str:
        """Refuse an image that would have to be stretched. Return a warning about its size, or an empty string."""
        self._require_same_box(image)
        pixels, pixel = np.array(image.shape), _stated_pixel(image, len(self.shape))
        mask_pixel = _stated_pixel(self.mask, len(self.shape))
        implied = self.spacing * self.shape / pixels
        start = f"Image size: the grid makes a pixel of '{image.file}' {format_lengths(implied)}"
        # Along an axis where the mask states a size, the image agrees with the mask, which has been held to the grid.
        misfit = _differ(pixels, pixel, np.array(self.shape), self.spacing) & np.isnan(mask_pixel)
        matches_pixels = image.shape == self.shape or (self.mask is not None and image.shape == self.mask.shape)
        if misfit.any() and not matches_pixels:
            raise InputError(
                f"{_describe(image)}, but the grid measures {format_lengths(self.spacing * self.shape)}. Crop the "
                f"image to the grid, or give the grid a spacing of {format_lengths(pixels * pixel / self.shape)} um."
            )
        if (misfit & (abs(implied - pixel) > PIXEL_SIZE_TOLERANCE * pixel)).any():
            return f"{start}, where {format_lengths(pixel)} um is stated. Give the grid the spacing that fits."
        if matches_pixels:
            return ""
        if self.mask is not None and (np.isnan(pixel) & (pixels != self.mask.shape)).any():
            return f"{start}, to cover the mask, which has another number of pixels. Save both at one size."
        if self.mask is None and not image.pixel and is_stretched(implied):
            return f"{start}, which stretches it. Give 'shape' the image's proportions."
        return ""

    def _require_same_box(self, image: Raster) -> None:
        """Refuse an image whose stated extent differs from that of an earlier one, and remember it otherwise."""
        if not image.pixel:
            return
        for other in self._stated.values():
            if _differ(*map(np.array, (image.shape, image.pixel, other.shape, other.pixel))).any():
                raise InputError(
                    f"{_describe(image)}, and {_describe(other)}, so they do not show the same region. "
                    "Crop or pad them to the same region, or correct the size that one of them states."
                )
        self._stated.setdefault((image.shape, str(image.pixel)), image)
