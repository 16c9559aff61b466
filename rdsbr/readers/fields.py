"""Masks, labels and other fields, from images, arrays and tables."""

import os
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, place
from ..model.raster import Raster
from ..model.site_column import SiteColumn
from .graphs import site_numbers
from .images import Picture, read_picture, require_size
from .tables import Table
from .text import require_file

FIELD_ENDINGS = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".npy")
FIELD_KEYS = ("label", "column", "threshold", "invert", "channel", "frame")
_LUMINANCE = np.array([299, 587, 114])  # thousandths
_PACKING = np.array([1 << 16, 1 << 8, 1])
_FEW_VALUES = 8  # an image with no more is taken for labels, whatever their brightness
_FAINT_SHARE = 0.03
_Decoded = TypeVar("_Decoded")


def read_field(
    path: str | os.PathLike[str],
    *,
    label: Any = None,
    column: str | None = None,
    threshold: float | str | None = None,
    invert: bool | None = None,
    channel: int | str | None = None,
    frame: int | None = None,
) -> Array:
    """An array indexed [x, y, z], for a mask, a zone or any other value.

    In an image, x runs to the right, y runs up from the bottom row, and z counts pages, so a map looks like the
    image. A `.npy` array is taken as it is. A grid with fewer compartments than it has pixels coarsens it.

    Args:
        label: A pixel value, a colour "#rrggbb", or a list of them. The result is 1 there and 0 elsewhere.
        column: For a CSV table with one row for each site of a graph, the column to read. A model matches
            the rows to its sites by name, also after arithmetic on the array.
        threshold: The result is 1 where the brightness is at least this. "auto" takes Otsu's threshold.
        invert: Swap inside and outside, as for a dark cell on a light background.
        channel: Its number from 0, or "red", "green" or "blue".
        frame: Of a time series, its number from 0.
    """
    path = Path(path)
    with place(str(path)):
        if label is not None and threshold is not None:
            raise InputError("both 'label' and 'threshold' are given. Keep one.")
        if not isinstance(invert, bool | np.bool_ | None):
            raise InputError("'invert' must be true or false.")
        if (column is not None or path.suffix.lower() == ".npy") and (channel, frame) != (None, None):
            raise InputError("only an image has channels and frames. Remove that key.")
        if column is not None:
            return _read_column(path, str(column), label, threshold, invert)
        if path.suffix.lower() == ".npy":
            return Raster.of(_selected(_decoded(path, _read_npy), label, threshold, invert), path.name, ())
        picture = _decoded(path, lambda file: read_picture(file, channel, frame))
        _require_numbers(picture.colours)
        return _raster(picture, path.name, label, threshold, invert)


def _read_column(path: Path, column: str, label: Any, threshold: Any, invert: bool | None) -> Array:
    table = Table(path, ["site", column])
    values = table.numbers(column) if label is None else np.array(table.texts(column))
    return SiteColumn.of(_selected(values, label, threshold, invert), list(site_numbers(table)), path.name)


def _decoded(path: Path, decode: Callable[[Path], _Decoded]) -> _Decoded:
    if path.suffix.lower() not in FIELD_ENDINGS:
        raise InputError(f'unknown file type. Use {", ".join(FIELD_ENDINGS)}, or a .csv table with column = "name".')
    require_file(path)
    try:
        return decode(path)
    except InputError:
        raise
    except Exception as error:  # each decoder has its own errors
        raise InputError(f"cannot read it as {path.suffix} ({error!s:.120}). Save it again.") from None


def _require_numbers(values: Array) -> None:
    if values.dtype.kind not in "biuf":
        raise InputError(f"it holds {values.dtype}. Save plain numbers.")


def _read_npy(path: Path) -> Array:
    values = np.load(path, mmap_mode="r", allow_pickle=False)
    require_size(values.shape)
    _require_numbers(values)
    return np.array(values)


def _selected(values: Array, label: Any, threshold: Any, invert: bool | None) -> Array:
    if label is not None:
        values = _labelled(
            label, lambda one: values == (str(one) if values.dtype.kind == "U" else _number(one)), values
        )
    elif threshold is not None:
        values = values >= _threshold(threshold, values)
    return values == 0 if invert else values


def _number(label: Any) -> float:
    try:
        return int(label[1:], 16) if str(label)[:1] == "#" else float(label)
    except (ValueError, TypeError):
        raise InputError(f"the label {label!r} is not a number or a colour '#rrggbb'.") from None


def _labelled(label: Any, find: Callable[[Any], Array], values: Array, shown: Callable[[Any], str] = str) -> Array:
    found = np.zeros(values.shape, bool)
    for one in label if isinstance(label, list | tuple) else [label]:
        if not (pixels := find(one)).any():
            present = ", ".join(map(shown, np.unique(values)[:20].tolist()))
            raise InputError(f"the label {one} does not occur. It has: {present}.")
        found |= pixels
    return found


def _threshold(given: Any, values: Array) -> float:
    if not np.isfinite(values).all():
        raise InputError("some of its values are not numbers (NaN). Replace them.")
    low, high = float(values.min()), float(values.max())
    if isinstance(given, str) and given == "auto" and low < high:
        return _otsu(values)
    if not isinstance(given, Real) or isinstance(given, bool) or not low < float(given) <= high:
        raise InputError(
            f"the threshold {given!r:.20} does not part its values, which run from {low:g} to {high:g}. "
            'Give a number between them, or "auto".'
        )
    return float(given)


def _otsu(values: Array) -> float:
    """The cut that leaves the least variance within its two classes."""
    counts, edges = np.histogram(1.0 * values, 256)
    weighted = counts * np.arange(len(counts))
    below, sums = counts.cumsum()[:-1] / counts.sum(), weighted.cumsum()[:-1] / counts.sum()
    between = (sums - below * weighted.sum() / counts.sum()) ** 2 / (below * (1 - below))
    return float(edges[1:-1][between >= between.max() * (1 - 1e-12)].mean())


def _raster(picture: Picture, file: str, label: Any, threshold: Any, invert: bool | None) -> Raster:
    opaque = picture.opaque
    grey = _brightness(picture.colours)
    floor, doubt = 0.0, ""
    if label is not None:
        values = _with_label(picture, label) ^ bool(invert)
    elif threshold is not None:
        values = (grey >= _threshold(threshold, grey if opaque is None else np.append(grey, 0))) ^ bool(invert)
        values = values if opaque is None else values & opaque
    else:
        values = _values(picture)
        if picture.lossy:  # its black is not quite black
            values, floor = grey, (float(grey.min()) + float(grey.max())) / 2
        if invert:
            values = abs(values) <= floor if (abs(values) <= floor).any() else grey < grey.max()
        elif invert is None and opaque is None:
            doubt = _doubt(values, floor, grey)
    upright = np.ascontiguousarray(values[..., ::-1, :].T)
    return Raster.of(
        upright, file, picture.pixel if len(picture.pixel) == upright.ndim else (), floor * (not invert), doubt
    )


def _is_grey(colours: Array) -> bool:
    return bool((colours == colours[..., :1]).all())


def _brightness(colours: Array) -> Array:
    return colours[..., 0] if colours.shape[-1] == 1 or _is_grey(colours) else colours @ _LUMINANCE / 1000


def _packed(colours: Array) -> Array:
    """As 0xrrggbb."""
    if colours.dtype.kind in "bf" and colours.max() <= 1:
        colours = np.rint(255.0 * colours)
    elif colours.max() > 255:
        colours = colours // 256
    return np.broadcast_to(colours, (*colours.shape[:-1], 3)).astype(np.int64) @ _PACKING


def _values(picture: Picture) -> Array:
    """Grey stays grey. A colour is its number in the palette where that is 0 for black alone, and else 0xrrggbb."""
    colours, opaque, indices = picture[:3]
    values = colours[..., 0] if colours.shape[-1] == 1 or _is_grey(colours) else _packed(colours)
    if opaque is not None:  # black counts as inside
        values = np.where(values == 0, True, values) * opaque
    if indices is not None and not _is_grey(colours) and ((indices == 0) == (values == 0)).all():
        return indices
    return values


def _with_label(picture: Picture, label: Any) -> Array:
    colours, opaque, indices = picture[:3]
    visible = True if opaque is None else opaque
    packed = _packed(colours)

    def find(one: Any) -> Array:
        number = _number(one)
        if str(one)[:1] == "#":
            return (packed == number) & visible
        if indices is not None and number in indices:
            return indices == number
        grey = np.where(visible, (colours == number).all(axis=-1), number == 0)
        return grey if grey.any() or _is_grey(colours) else (packed == number) & visible

    if _is_grey(colours):
        return _labelled(label, find, colours[..., 0] * visible)
    return _labelled(label, find, packed * visible, "#{:06x}".format)


def _doubt(values: Array, floor: float, grey: Array) -> str:
    """About taking every pixel above `floor` for inside."""
    inside = abs(values) > floor
    rim = np.concatenate([inside[..., [0, -1], :].ravel(), inside[..., [0, -1]].ravel()])
    if inside.all() and grey.min() < grey.max():
        remedy = 'Part cell and background with threshold = "auto" or a number, and invert = true if the cell is dark.'
        return f"no pixel is black, so all of it counts as inside. {remedy}"
    if inside[..., [0, 0, -1, -1], [0, -1, 0, -1]].all() and rim.mean() > 0.75 and not inside.all():
        return "its rim counts as inside, like a light background. If so, add invert = true; if not, invert = false."
    faint = np.count_nonzero(inside & (grey < grey.max() / 4))
    if not floor and faint > _FAINT_SHARE * inside.sum() and len(np.unique(values)) > _FEW_VALUES:
        share = faint / inside.sum()
        return f'{share:.0%} of the pixels that count as inside are nearly black. Add threshold = "auto", or a number.'
    return ""
