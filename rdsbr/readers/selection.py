"""This module turns stored values into a field: by a label, by a threshold, or as they are.

A lookup table (a palette, or min-is-white) is for display, so numbers refer to the stored values. The displayed colours
matter only for a label that is a colour, and for the background of a drawing that is used as a mask.
"""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..model.raster import Raster
from .decoded_image import DecodedImage

_LUMINANCE = np.array([299, 587, 114])  # the weights of red, green and blue in a grey level, in thousandths
_RGB_PLACE_VALUES = np.array([1 << 16, 1 << 8, 1])
_MAX_LABEL_VALUES = 8  # An image with at most this many values is taken for labels, whatever their brightness.
_MAX_FAINT_FRACTION = 0.03  # A mask gets a warning if more of its inside than this is nearly black.


def select_values(values: Array, label: Any, threshold: Any, invert: bool | None) -> Array:
    """Apply a label or a threshold to an array or to a column of a table."""
    if label is not None:
        convert = str if values.dtype.kind == "U" else _label_number
        values = _match_labels(label, lambda one: values == convert(one), values)
    elif threshold is not None:
        values = values >= _threshold_value(threshold, values)
    return values == 0 if invert else values


def _as_list(label: Any) -> list[Any]:
    return list(label) if isinstance(label, list | tuple) else [label]


def _label_number(label: Any) -> float:
    """Return a label as a number. The colour "#rrggbb" becomes 0xrrggbb."""
    try:
        return int(label[1:], 16) if str(label)[:1] == "#" else float(label)
    except (ValueError, TypeError):
        raise InputError(f"the label {label!r} is not a number or a colour '#rrggbb'.") from None


def _match_labels(label: Any, find: Callable[[Any], Array], values: Array, show: Callable[[Any], str] = str) -> Array:
    """Return where `find` locates a label, or any of a list of labels.

    A label that does not occur is refused, with a message that lists the `values` that do.
    """
    found = np.zeros(values.shape, bool)
    for one in _as_list(label):
        pixels = find(one)
        if not pixels.any():
            present = ", ".join(map(show, np.unique(values)[:20].tolist()))
            raise InputError(f"the label {one} does not occur. It has: {present}.")
        found |= pixels
    return found


def _threshold_value(given: Any, values: Array) -> float:
    """Return the user's threshold as a number, which must split the values into two classes."""
    if not np.isfinite(values).all():
        raise InputError("some of its values are not numbers (NaN). Replace them.")
    low, high = float(values.min()), float(values.max())
    if isinstance(given, str) and given == "auto" and low < high:
        return _otsu_threshold(values)
    if not isinstance(given, Real) or isinstance(given, bool) or not low < float(given) <= high:
        raise InputError(
            f"the threshold {given!r:.20} does not part its values, which run from {low:g} to {high:g}. "
            'Give a number between them, or "auto".'
        )
    return float(given)


def _otsu_threshold(values: Array) -> float:
    """Return the threshold that maximises the variance between the two classes of a histogram (Otsu's method).

    Where several thresholds tie, as they do across a gap in the histogram, their mean is taken.
    """
    counts, edges = np.histogram(values.astype(np.uint8) if values.dtype == bool else values, 256)
    weighted = counts * np.arange(len(counts))
    share_below = counts.cumsum()[:-1] / counts.sum()
    moment_below = weighted.cumsum()[:-1] / counts.sum()
    variance = (moment_below - share_below * weighted.sum() / counts.sum()) ** 2 / (share_below * (1 - share_below))
    return float(edges[1:-1][variance >= variance.max() * (1 - 1e-12)].mean())


def image_field(image: DecodedImage, file: str, label: Any, threshold: Any, invert: bool | None) -> Raster:
    """Apply a label or a threshold to an image, and return it indexed [x, y, z].

    A user who gives `invert` at all, even as false, has looked at the image and so gets no warning about it.
    """
    warning = ""
    if label is not None:
        field = Raster.of(_labelled_pixels(image, label) ^ bool(invert), file, ())
    elif threshold is not None:
        inside, warning = _above_threshold(image, threshold)
        field = Raster.of(_where_opaque(inside ^ bool(invert), image), file, ())
    else:
        field = _stored_field(image)
        if invert:
            outside = ~field.inside()
            brightness = _displayed_brightness(image)
            field = Raster.of(outside if outside.any() else brightness < brightness.max(), file, ())
        elif invert is None and image.opaque is None:
            warning = _mask_warning(field, _displayed_brightness(image))
    upright = np.array(np.asarray(field)[..., ::-1, :].T, order="C")
    warning = warning if invert is None else ""
    return Raster.of(upright, file, image.pixel_size, field.threshold, warning, field.background)


def _where_opaque(inside: Array, image: DecodedImage) -> Array:
    """Return the mask `inside` without the image's transparent pixels."""
    return inside if image.opaque is None else inside & image.opaque


def _is_grey(colours: Array) -> bool:
    return colours.shape[-1] == 1 or bool((colours == colours[..., :1]).all())


def _brightness(colours: Array) -> Array:
    """Return the grey level of each colour."""
    return colours[..., 0] if _is_grey(colours) else colours @ _LUMINANCE / 1000


def _displayed_brightness(image: DecodedImage) -> Array:
    """Return the brightness that a viewer shows; or, for measured data, that of the stored values."""
    if image.is_measurement:
        return _brightness(image.samples)
    if image.palette is None:
        return _brightness(image.displayed())
    return np.ceil(_brightness(image.palette)).astype(np.uint8)[image.samples[..., 0]]


def _pack_rgb(colours: Array) -> Array:
    """Return each colour as the number 0xrrggbb."""
    if colours.dtype.kind in "bf" and colours.max() <= 1:
        colours = np.rint(255.0 * colours)
    elif colours.max() > 255:
        colours = colours // 256
    return np.broadcast_to(colours, (*colours.shape[:-1], 3)).astype(np.int64) @ _RGB_PLACE_VALUES


def _used_palette_entries(image: DecodedImage, palette: Array) -> Array:
    """Return the indices of the palette's entries that occur in the image."""
    used = np.zeros(len(palette), bool)
    used[image.samples[..., 0]] = True
    return np.flatnonzero(used)


def _has_compact_palette(image: DecodedImage) -> bool:
    """Return whether the palette holds just the colours that occur, as when an encoder made it to save space."""
    if image.palette is None or image.is_measurement:
        return False
    used = _used_palette_entries(image, image.palette)
    padding = image.palette[len(used) :]
    return bool(used[-1] == len(used) - 1 and len(padding) and (padding == padding[0]).all())


def _grey_levels(image: DecodedImage) -> Array | None:
    """Return the levels of a grey image that an encoder stored as a palette of them, or None for any other."""
    if image.palette is None or not _has_compact_palette(image):
        return None
    indices = image.samples[..., 0]
    return image.palette[:, 0][indices] if _is_grey(image.palette[: int(indices.max()) + 1]) else None


def _stored_field(image: DecodedImage) -> Raster:
    """Return the stored values, with a colour as 0xrrggbb, and note which of them are background."""
    if image.lossy:  # Lossy compression leaves the background not quite black.
        brightness = _displayed_brightness(image)
        return Raster.of(brightness, "", (), threshold=(float(brightness.min()) + float(brightness.max())) / 2)
    levels = _grey_levels(image)
    samples = image.samples if levels is None else levels[..., None]
    values = samples[..., 0] if _is_grey(samples) else _pack_rgb(samples)
    if image.opaque is not None:  # every opaque pixel is inside, even a black one
        return Raster.of(np.where(values == 0, True, values) * image.opaque, "", ())
    return Raster.of(values, "", (), background=_background(image) if levels is None else (0,))


def _background(image: DecodedImage) -> tuple[float, ...]:
    """Return the stored values that are outside a mask: 0 in measured data, and black in a drawing."""
    if image.is_measurement:
        return (0,)
    if image.palette is not None:
        used = _used_palette_entries(image, image.palette)
        return tuple(used[~image.palette[used].any(axis=1)].tolist())
    return (0,) if image.black_value is None else (float(image.black_value),)


def _above_threshold(image: DecodedImage, threshold: Any) -> tuple[Array, str]:
    """Return where the stored value reaches the threshold, and a warning if that may not be what was meant."""
    values = _brightness(image.samples)
    levels = _grey_levels(image)
    is_stored_value = isinstance(threshold, Real) and 0 < float(threshold) <= values.max()
    if levels is not None and not is_stored_value:
        return levels >= _image_threshold(threshold, levels, image), ""
    inside = values >= _image_threshold(threshold, values, image)
    if image.palette is None or image.is_measurement:
        return inside, ""
    steps = np.diff(_brightness(image.palette[_used_palette_entries(image, image.palette)]))
    is_ramp = ((steps >= 0).all() or (steps <= 0).all()) and not _has_compact_palette(image)
    displayed = _displayed_brightness(image)
    displayed_threshold = displayed[inside].min() if threshold == "auto" else threshold
    if is_ramp or np.array_equal(inside, displayed >= displayed_threshold):
        return inside, ""
    return inside, (
        "the threshold applies to the numbers in its palette, which do not follow its brightness. "
        'If that is meant, add invert = false; if not, choose a colour, like channel = "green".'
    )


def _image_threshold(threshold: Any, values: Array, image: DecodedImage) -> float:
    """Return the threshold as a number. Transparent pixels count as 0."""
    return _threshold_value(threshold, values if image.opaque is None else np.append(values, 0))


def _labelled_pixels(image: DecodedImage, label: Any) -> Array:
    """Return which pixels have the label, or any of a list of labels.

    A colour is compared with the displayed colours, and a number with the stored values. A number may also be the level
    of a grey in a colour image, or in a compact palette.
    """
    samples = image.samples
    is_grey = _is_grey(samples)
    values = samples[..., 0] if is_grey else _pack_rgb(samples)
    if image.opaque is not None and image.palette is None:
        values = values * image.opaque

    def find(one: Any) -> Array:
        number = _label_number(one)
        if str(one).startswith("#"):
            return _where_opaque(_pack_rgb(image.displayed()) == number, image)
        if not is_grey and number:
            grey = _where_opaque((samples == number).all(axis=-1), image)
            if grey.any():
                return grey
        found = values == number
        if not found.any() and (levels := _grey_levels(image)) is not None:
            return _where_opaque(levels == number, image)
        return found

    names_colour = any(str(one).startswith("#") for one in _as_list(label))
    if not is_grey or (image.palette is not None and names_colour):
        return _match_labels(label, find, _pack_rgb(image.displayed()), "#{:06x}".format)
    return _match_labels(label, find, values)


def _mask_warning(field: Raster, grey: Array) -> str:
    """Return a warning if the field's background may not be the outside of a mask, or else an empty string."""
    inside = field.inside()
    rim = np.concatenate([inside[..., [0, -1], :].ravel(), inside[..., [0, -1]].ravel()])
    if inside.all() and grey.min() < grey.max():
        remedy = 'Part cell and background with threshold = "auto" or a number, and invert = true if the cell is dark.'
        return f"no pixel is black, so all of it counts as inside. {remedy}"
    corners = inside[..., [0, 0, -1, -1], [0, -1, 0, -1]]
    if corners.all() and rim.mean() > 0.75 and not inside.all():
        return "its rim counts as inside, like a light background. If so, add invert = true; if not, invert = false."
    faint = np.count_nonzero(inside & (grey < grey.max() / 4))
    if not field.threshold and faint > _MAX_FAINT_FRACTION * inside.sum() and len(np.unique(field)) > _MAX_LABEL_VALUES:
        share = faint / inside.sum()
        return f'{share:.0%} of the pixels that count as inside are nearly black. Add threshold = "auto", or a number.'
    return ""
