"""Decodes image files into what a viewer shows."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError

_BANDS = ("red", "green", "blue")
_MICROMETRES = {"um": 1, "micron": 1, "microns": 1, "micrometer": 1, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6}
_LARGEST_PIXEL = 20  # um; a coarser resolution in a plain TIFF is a printer's
_JPEG = (6, 7, 33007, 34892)  # TIFF's numbers for it


class Picture(NamedTuple):
    """Arrays are [page, row, column] or [row, column], with the first row at the top.

    Attributes:
        colours: With a last axis of one grey value, or of red, green and blue.
        opaque: None if nothing is transparent.
        indices: Into the palette, if the file has one.
        pixel: The size along x, y and z in um, where the file says.
    """

    colours: Array
    opaque: Array | None = None
    indices: Array | None = None
    pixel: tuple[float, ...] = ()
    lossy: bool = False


def require_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > limits.PIXELS:
        raise InputError(f"its shape {shape} is over the limit of {limits.PIXELS:.0e} pixels. Scale it down.")


def read_picture(path: Path, channel: Any, frame: Any) -> Picture:
    reader = _read_tiff if path.suffix.lower() in (".tif", ".tiff") else _read_with_pillow
    return reader(path, channel, frame)


def _choice(given: Any, count: int, key: str, names: tuple[str, ...] = ()) -> int:
    options = f"from 0 to {count - 1}" + "".join(f', or "{name}"' for name in names)
    if given is None and count > 1:
        raise InputError(f"it has {count} {key}s. Choose one, like {{ file = ..., {key} = 0 }}: {options}.")
    if isinstance(given, str) and given in names:
        return names.index(given)
    if given is not None and (isinstance(given, bool | str) or given not in range(count)):
        raise InputError(f"it has no {key} {given!r:.20}. Choose one {options}.")
    return int(given or 0)


def _opaque(alpha: Array) -> Array | None:
    opaque = alpha > alpha.max() / 2
    return None if opaque.all() else opaque


def _with_band(picture: Picture, channel: Any) -> Picture:
    if channel is None:
        return picture
    bands = picture.colours.shape[-1]
    band = _choice(channel, bands, "channel", _BANDS if bands == 3 else ())
    return picture._replace(colours=picture.colours[..., [band]], indices=None)


def _read_with_pillow(path: Path, channel: Any, frame: Any) -> Picture:
    from PIL import Image, ImageOps

    with Image.open(path) as file:
        require_size(file.size)
        lossy = file.format in ("JPEG", "MPO") or (file.format == "WEBP" and b"VP8L" not in path.read_bytes()[:200])
        file.seek(_choice(frame, 1 if file.format == "MPO" else getattr(file, "n_frames", 1), "frame"))
        image = ImageOps.exif_transpose(file) or file
        if image.mode[0] in "IF":  # converting would clip it to 8 bits
            grey = np.array(image)
            picture = Picture(grey[..., None], _opaque(grey != image.info.get("transparency", np.nan)))
        else:
            pixels = np.array(image.convert("RGBA"))
            colours = np.array(image)[..., None] if image.mode == "1" else pixels[..., :3]
            picture = Picture(colours, _opaque(pixels[..., 3]), np.array(image) if image.mode == "P" else None)
    return _with_band(picture._replace(lossy=lossy), channel)


def _read_tiff(path: Path, channel: Any, frame: Any) -> Picture:
    import tifffile

    with tifffile.TiffFile(path) as file:
        first = file.series[0]
        stack = [one for one in file.series if one.shape == first.shape]  # the others are thumbnails
        require_size((len(stack), *first.shape))
        pixels, axes = np.stack([one.asarray() for one in stack]), "Q" + first.axes
        page = first.keyframe
        pixel = _calibration(file, page)
        palette = page.colormap if page.photometric == tifffile.PHOTOMETRIC.PALETTE else None
        orientation = int(page.tags.valueof("Orientation", 1))
    has_channels = "C" in axes
    for axis, given, key in (("T", frame, "frame"), ("C", channel if has_channels else None, "channel")):
        index = _choice(given, pixels.shape[axes.index(axis)] if axis in axes else 1, key)
        if axis in axes:
            pixels, axes = pixels.take(index, axes.index(axis)), axes.replace(axis, "")
    pixels = np.moveaxis(pixels, axes.index("S"), -1) if "S" in axes else pixels[..., None]
    pages = [size for size in pixels.shape[:-3] if size > 1]
    if len(pages) > 1:
        raise InputError(f"it has the axes {first.axes}, or several stacks. Save one stack along z.")
    pixels = _oriented(pixels.reshape(*pages, *pixels.shape[-3:]), orientation)
    pixel = (pixel[1], pixel[0], *pixel[2:]) if pixel and orientation > 4 else pixel
    picture = _shown(pixels, page, palette)._replace(pixel=pixel[: 2 + len(pages)], lossy=page.compression in _JPEG)
    if picture.colours.shape[-1] not in (1, 3):
        _choice(channel, picture.colours.shape[-1], "channel")
    return _with_band(picture, None if has_channels else channel)


def _oriented(pixels: Array, orientation: int) -> Array:
    """For pixels[..., row, column, sample], by the numbers of the TIFF and EXIF standards."""
    pixels = pixels.swapaxes(-3, -2) if orientation > 4 else pixels
    pixels = pixels[..., ::-1, :, :] if orientation in (3, 4, 7, 8) else pixels
    return pixels[..., ::-1, :] if orientation in (2, 3, 6, 7) else pixels


def _shown(samples: Array, page: Any, palette: Array | None) -> Picture:
    from tifffile import EXTRASAMPLE, PHOTOMETRIC

    opaque = None
    if page.extrasamples and page.extrasamples[-1] != EXTRASAMPLE.UNSPECIFIED:
        samples, opaque = samples[..., :-1], _opaque(samples[..., -1])
    if palette is not None:
        indices = samples[..., 0].astype(np.intp)
        return Picture((palette >> 8 * (palette.max() > 255)).astype(np.uint8).T[indices], opaque, indices)
    white = samples.max() if samples.dtype.kind in "fi" else 2**page.bitspersample - 1
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        samples = ~samples if samples.dtype == bool else white - samples
    elif page.photometric == PHOTOMETRIC.SEPARATED:  # cyan, magenta, yellow and black
        samples = ((white - samples[..., :3]) * (1 - samples[..., 3:4] / white)).astype(samples.dtype)
    elif page.photometric == PHOTOMETRIC.RGB:
        samples = samples[..., :3]
    elif page.photometric != PHOTOMETRIC.MINISBLACK and page.compression not in _JPEG:
        raise InputError(f"its colour space {getattr(page.photometric, 'name', '')} is not supported. Save it as RGB.")
    return Picture(samples, opaque)


def _size_of(unit: str) -> float:
    plain = re.sub(r"(?i)µ|μ|\\u00b5", "u", unit).lower().replace("metre", "meter")
    return _MICROMETRES[plain]


def _calibration(file: Any, page: Any) -> tuple[float, ...]:
    """Along x, y and z. Empty if the file gives none that makes sense."""
    from tifffile import RESUNIT, xml2dict

    sizes: list[float] = []
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
        if file.is_ome:
            images = xml2dict(file.ome_metadata)["OME"]["Image"]
            stated = (images[0] if isinstance(images, list) else images)["Pixels"]
            for key in ("PhysicalSizeX", "PhysicalSizeY", "PhysicalSizeZ"):
                sizes.append(stated[key] * _size_of(stated.get(f"{key}Unit", "um")))
        elif stated := file.imagej_metadata:
            steps = (1 / page.resolution[0], 1 / page.resolution[1], stated.get("spacing", 1.0))
            for step, key in zip(steps, ("unit", "yunit", "zunit"), strict=True):
                sizes.append(abs(step) * _size_of(stated.get(key, stated["unit"])))
        elif page.resolutionunit == RESUNIT.CENTIMETER and 1e4 / min(page.resolution) < _LARGEST_PIXEL:
            sizes = [1e4 / count for count in page.resolution]
    return tuple(float(f"{size:.7g}") for size in sizes) if len(sizes) > 1 and min(sizes) > 0 else ()
