"""This module defines what an image decoder returns, and holds the checks that all image formats share."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..base import limits, memory
from ..base.arrays import Array
from ..base.errors import InputError

_BANDS = ("red", "green", "blue")
_WORKING_COPIES = 6  # of the decoded pixels, while they are selected and turned upright


class DecodedImage(NamedTuple):
    """A decoded image holds the values that a file stores, and separately the way in which it displays them.

    Arrays are indexed [page, row, column] or [row, column], with the first row at the top.

    Attributes:
        samples: The stored values, with a last axis of one value, or of red, green and blue.
        opaque: Whether each pixel is opaque, or None if all are.
        palette: The red, green and blue in which each stored value is displayed, if the file has a lookup table.
        black_value: The largest value of a min-is-white image, which is displayed as black.
        pixel_size: The size of a pixel in um along each axis, if the file states one. It is NaN on an axis left out.
        lossy: Whether the compression has changed the values.
        is_measurement: Whether this is an ImageJ or OME file, whose values are data however they are displayed.
    """

    samples: Array
    opaque: Array | None = None
    palette: Array | None = None
    black_value: float | None = None
    pixel_size: tuple[float, ...] = ()
    lossy: bool = False
    is_measurement: bool = False

    def displayed(self) -> Array:
        """Return the colours that a viewer shows, with a last axis like that of `samples`."""
        if self.palette is not None:
            return self.palette[self.samples[..., 0]]
        if self.black_value is None:
            return self.samples
        return ~self.samples if self.samples.dtype == bool else self.black_value - self.samples


def damage_error(cause: object) -> InputError:
    """Return the error for a file that is cut short or corrupt."""
    return InputError(f"the file is damaged or cut short ({cause!s:.160}). Copy or save it again.")


def require_size(shape: Sequence[int], bytes_per_pixel: int) -> None:
    """Refuse an image that is over the limit of pixels, or too large for the free memory."""
    pixels = math.prod(shape)
    if pixels > limits.PIXELS:
        raise InputError(f"its shape {tuple(shape)} is over the limit of {limits.PIXELS:.0e} pixels. Scale it down.")
    memory.require_free(_WORKING_COPIES * pixels * bytes_per_pixel, "the image", "Scale it down.")


def chosen_index(given: Any, count: int, key: str, names: Sequence[str] = ()) -> int:
    """Return the index of the frame, channel or image that the user chose by number or by name.

    `key` says which of these three it is, and `count` is how many the file has. A choice is needed only if there are
    several.
    """
    options = f"from 0 to {count - 1}" + "".join(f', or "{name:.40}"' for name in names[:10] if name)
    if given is None and count > 1:
        raise InputError(f"it has {count} {key}s. Choose one, like {{ file = ..., {key} = 0 }}: {options}.")
    if isinstance(given, str) and names.count(given) == 1:
        return names.index(given)
    if given is not None and (isinstance(given, bool | str) or given not in range(count)):
        raise InputError(f"it has no {key} {given!r:.40}. Choose one {options}.")
    return int(given or 0)


def opaque_pixels(alpha: Array) -> Array | None:
    """Return whether each pixel is opaque, or None if all are."""
    opaque = alpha > alpha.max() / 2
    return None if opaque.all() else opaque


def with_channel(image: DecodedImage, channel: Any) -> DecodedImage:
    """Return one colour band of the image, or the whole image if no channel is chosen."""
    if channel is None:
        return image
    colours_are_data = image.palette is not None and not image.is_measurement
    samples = image.displayed() if colours_are_data else image.samples
    bands = samples.shape[-1]
    if bands == 1:
        if channel not in _BANDS:  # the three colours of a grey image are the same
            chosen_index(channel, 1, "channel")
        return image
    band = chosen_index(channel, bands, "channel", _BANDS if bands == 3 else ())
    return image._replace(samples=samples[..., [band]], palette=None)


def oriented(pixels: Array, orientation: int) -> Array:
    """Turn pixels[..., row, column, sample] upright, by the Orientation tag of the TIFF and EXIF standards."""
    if orientation > 4:
        pixels = pixels.swapaxes(-3, -2)
    if orientation in (3, 4, 7, 8):
        pixels = pixels[..., ::-1, :, :]
    if orientation in (2, 3, 6, 7):
        pixels = pixels[..., ::-1, :]
    return pixels
