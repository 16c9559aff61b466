"""This module decodes TIFF files with tifffile, including the stacks of ImageJ and OME.

tifffile presents a file as one or more *series*, each an array whose axes are named by letters. The image, the frame
and the channel are chosen from those, and what remains must be one plane or one stack along z.
"""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TiffFile

from ..base.arrays import Array
from ..base.errors import InputError
from .decoded_image import DecodedImage, chosen_index, damage_error, opaque_pixels, oriented, require_size, with_channel
from .pixel_size import stated_pixel_size

_JPEG_COMPRESSIONS = (6, 7, 33007, 34892)  # values of the Compression tag
# tifffile names each axis by a letter.
_IMAGE_AXES = "RPM"  # regions, stage positions and mosaic tiles
_DEPTH_AXES = "ZIQ"  # z, and pages whose meaning the file does not state
# tifffile logs most damage as errors, and these kinds as warnings. Their wording is not part of its documented API, so
# test_image_files.py checks that each phrase is still in use.
LOST_DATA_PHRASES = ("Missing data", "missing files", "corrupted file", "failed to reshape", "could not read all")
_LOST_DATA = re.compile("|".join([*LOST_DATA_PHRASES, r"expected \d+ "]))
_LOGGER_LOCK = threading.Lock()


def read_tiff(path: Path, channel: Any, frame: Any, image: Any) -> DecodedImage:
    """Decode one plane, or one stack along z."""
    with _refusing_damage() as require_sound, TiffFile(path) as file:
        _require_all_pages(file)
        require_sound()
        stack = _chosen_series(file, image)
        first = stack[0]
        page = first.keyframe
        require_size((len(stack), *first.shape), first.dtype.itemsize)
        pixels = np.stack([series.asarray() for series in stack])
        pixel_size = stated_pixel_size(file, first)
        palette = page.colormap if page.photometric == PHOTOMETRIC.PALETTE else None
        orientation = int(page.tags.valueof("Orientation", 1))
        is_imagej_data = file.is_imagej and not (file.imagej_metadata or {}).get("8bitcolor")
        is_measurement = bool(file.is_ome or is_imagej_data)
    axes = "Q" + first.axes  # The first axis runs over the stacked series.
    if image_axis := _image_axis(first):
        pixels, axes = _take_axis(pixels, axes, image_axis, image, "image")
    pixels, axes = _take_axis(pixels, axes, "T", frame, "frame")
    if "C" in axes:
        pixels, axes = _take_axis(pixels, axes, "C", channel, "channel")
        channel = None
    pixels = oriented(_as_stack(pixels, axes), orientation)
    if pixel_size and orientation > 4:  # These orientations swap x and y.
        pixel_size = (pixel_size[1], pixel_size[0], pixel_size[2])
    lossy = page.compression in _JPEG_COMPRESSIONS
    decoded = _apply_colour_space(pixels, page, palette)
    decoded = decoded._replace(pixel_size=pixel_size[: pixels.ndim - 1], lossy=lossy, is_measurement=is_measurement)
    if decoded.samples.shape[-1] not in (1, 3):
        chosen_index(channel, decoded.samples.shape[-1], "channel")
    return with_channel(decoded, channel)


@contextmanager
def _refusing_damage() -> Iterator[Any]:
    """Raise an error for the damage that tifffile only logs, as it goes on to return what it could read.

    The error is raised on leaving, or earlier by the function that this yields.
    """
    faults = []

    def collect(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if record.levelno >= logging.ERROR or _LOST_DATA.search(message):
            faults.append(re.sub(r"^<[^>]*> ", "", message))
        return False

    def require_sound() -> None:
        if faults:
            raise damage_error(faults[0])

    logger = logging.getLogger("tifffile")
    with _LOGGER_LOCK:
        level, disabled = logger.level, logger.disabled
        logger.setLevel(logging.WARNING)
        logger.disabled = False
        logger.addFilter(collect)
        try:
            yield require_sound
            require_sound()
        finally:
            logger.removeFilter(collect)
            logger.setLevel(level)
            logger.disabled = disabled


def _require_all_pages(file: Any) -> None:
    """Refuse a file that lacks a page which its metadata lists, or a part of a page."""
    if not len(file.pages):
        raise damage_error("it has no pages")
    for series in file.series:
        for page in series.pages:
            if page is None:
                raise damage_error("a page that its metadata lists is missing, or is in another file that is")
            size = page.parent.filehandle.size
            for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True):
                if not 0 < offset < offset + count <= size:
                    raise damage_error("a page lacks some of its pixels")
    if file.is_imagej and not file.is_ome:
        listed = (file.imagej_metadata or {}).get("images", 1)
        found = sum(series.size // series.keyframe.size * series.keyframe.samplesperpixel for series in file.series)
        if found < listed:
            raise damage_error(f"it has {found} of its {listed} planes")


def _image_axis(series: Any) -> str:
    """Return the axis along which a series holds separate images, or an empty string."""
    return next((axis for axis in series.axes if axis in _IMAGE_AXES), "")


def _chosen_series(file: Any, image: Any) -> list[Any]:
    """Return the series of pages to stack: the chosen image, or planes that were appended to the file one by one."""
    found = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    first = found[0]
    if len(found) == 1 and _image_axis(first):
        return found
    are_planes = all(series.shape == first.shape == series.keyframe.shape for series in found)
    is_named = any(series.name for series in found)
    if image is None and are_planes and not is_named and not file.is_ome:
        return found
    return [found[chosen_index(image, len(found), "image", [series.name for series in found])]]


def _take_axis(pixels: Array, axes: str, axis: str, given: Any, key: str) -> tuple[Array, str]:
    """Return the pixels at the chosen index of an axis, and the axes that remain."""
    if axis not in axes:
        chosen_index(given, 1, key)
        return pixels, axes
    position = axes.index(axis)
    index = chosen_index(given, pixels.shape[position], key)
    return pixels.take(index, position), axes.replace(axis, "", 1)


def _as_stack(pixels: Array, axes: str) -> Array:
    """Return the pixels as [page, row, column, sample], or without the first axis if there is one page."""
    pixels = np.moveaxis(pixels, axes.index("S"), -1) if "S" in axes else pixels[..., None]
    leading = zip(axes.replace("S", ""), pixels.shape[:-3], strict=False)
    stacked = [(axis, size) for axis, size in leading if size > 1]
    if len(stacked) > 1 or any(axis not in _DEPTH_AXES for axis, _ in stacked):
        raise InputError(f"it has the axes {axes[1:]}, which are not one plane or one stack. Save one stack along z.")
    return pixels.reshape(*(size for _, size in stacked), *pixels.shape[-3:])


def _apply_colour_space(samples: Array, page: Any, palette: Array | None) -> DecodedImage:
    """Return the image that the samples make in the page's colour space."""
    opaque = None
    if page.extrasamples and page.extrasamples[-1] != EXTRASAMPLE.UNSPECIFIED:
        samples, opaque = samples[..., :-1], opaque_pixels(samples[..., -1])
    if palette is not None:
        if palette.max() > 255:  # the standard asks for 16 bits, and some programs write 8
            palette = palette >> 8
        indices = samples.astype(np.uint8) if samples.dtype == bool else samples
        return DecodedImage(indices[..., :1], opaque, palette.astype(np.uint8).T)
    white = samples.max() if samples.dtype.kind in "fi" else 2**page.bitspersample - 1
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        return DecodedImage(samples, opaque, black_value=white)
    if page.photometric == PHOTOMETRIC.SEPARATED:  # cyan, magenta, yellow and black
        samples = ((white - samples[..., :3]) * (1 - samples[..., 3:4] / white)).astype(samples.dtype)
    elif page.photometric == PHOTOMETRIC.RGB:
        samples = samples[..., :3]
    elif page.photometric != PHOTOMETRIC.MINISBLACK and page.compression not in _JPEG_COMPRESSIONS:
        raise InputError(f"its colour space {getattr(page.photometric, 'name', '')} is not supported. Save it as RGB.")
    return DecodedImage(samples, opaque)
