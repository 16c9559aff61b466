"""This module defines the arrays that come from images. They know their pixels' size, and can be coarsened."""

from typing import Any

import numpy as np

from ..base.arrays import Array

Floats = tuple[float, ...]


class Raster(np.ndarray[Any, np.dtype[Any]]):
    """A raster is an array that was read from an image, with what the file says about it.

    Attributes:
        file: The file's name, for messages.
        pixel: The size of a pixel along each axis in um, if the file states one. It is NaN on an axis that the
            file leaves out. Arithmetic keeps it, and cropping does not.
        threshold: In a mask or a zone, values up to this are outside.
        warning: Why the image may not be the mask or the zone that was meant.
        background: In a mask or a zone without a threshold, these values are outside.
    """

    file = ""
    pixel: Floats = ()
    threshold = 0.0
    warning = ""
    background: Floats = (0,)
    # `read_field` returns a raster, so programs may use the names that release 0.2.0 gave to these two.
    floor = property(lambda self: self.threshold)
    doubt = property(lambda self: self.warning)

    @classmethod
    def of(
        cls, values: Array, file: str, pixel: Floats, threshold: float = 0, warning: str = "", background: Floats = (0,)
    ) -> "Raster":
        """Return a view of `values` as a raster with these attributes."""
        raster = np.asarray(values).view(cls)
        raster.file, raster.pixel, raster.warning = file, pixel, warning
        raster.threshold, raster.background = threshold, background
        return raster

    def inside(self) -> Array:
        """Return whether each pixel is inside, when the image is a mask or a zone."""
        values = np.asarray(self)
        if self.threshold:
            return abs(values) > self.threshold
        inside = np.ones(self.shape, bool)
        for value in self.background:
            inside &= values != value
        return inside

    def __array_finalize__(self, source: Any) -> None:
        if not isinstance(source, Raster):
            return
        self.file, self.threshold, self.background = source.file, source.threshold, source.background
        if source.shape == self.shape and self.flags.c_contiguous:
            self.pixel = source.pixel

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if return_scalar:
            return array[()]
        result = super().__array_wrap__(array, context, False)
        if isinstance(result, Raster):  # arithmetic gives new values, of which only 0 is outside
            result.threshold, result.background = 0.0, (0,)
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return Raster.of, (np.asarray(self), self.file, self.pixel, self.threshold, self.warning, self.background)


def as_region(value: Any) -> Any:
    """Return an image as true and false, which must come before coarsening. Any other value stays as it is."""
    if not isinstance(value, Raster) or not np.isfinite(value).all():
        return value
    return Raster.of(value.inside(), value.file, value.pixel)
