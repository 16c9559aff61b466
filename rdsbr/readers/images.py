"""Decodes image files: TIFF with tifffile, and the other formats with Pillow."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError
from .picture import Picture, chosen_index, damaged, opaque_pixels, oriented, require_size, with_channel
from .tiff import read_tiff

_TIFF_SIGNATURES = (b"II", b"MM")
_PNG_BIT_DEPTH = 24  # the offset of that field in the file
_GIF_ENDING = b"\0;"  # the end of the last block, and the trailer
_PILLOW_SETTINGS = threading.Lock()


def read_picture(path: Path, channel: Any, frame: Any, image: Any) -> Picture:
    """Decode the chosen channel, frame and image of a file. Its first bytes decide the format."""
    with path.open("rb") as file:
        header = file.read(256)
    if header.startswith(_TIFF_SIGNATURES):
        return read_tiff(path, channel, frame, image)
    chosen_index(image, 1, "image")
    with _pillow_settings():
        return with_channel(_read_with_pillow(path, header, frame), channel)


@contextmanager
def _pillow_settings() -> Iterator[None]:
    """Have Pillow apply our limit of pixels, and refuse cut files. It takes both settings only as globals."""
    from PIL import Image, ImageFile

    with _PILLOW_SETTINGS, warnings.catch_warnings():
        warnings.simplefilter("error", Image.DecompressionBombWarning)
        previous = Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES
        Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES = limits.PIXELS, False
        try:
            yield
        except (Image.DecompressionBombWarning, Image.DecompressionBombError):
            raise InputError(f"it is over the limit of {limits.PIXELS:.0e} pixels. Scale it down.") from None
        finally:
            Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES = previous


def _read_with_pillow(path: Path, header: bytes, frame: Any) -> Picture:
    from PIL import Image, ImageMode, ImageOps

    with Image.open(path) as file:
        mode = ImageMode.getmode(file.mode)
        require_size(file.size, len(mode.bands) * np.dtype(mode.typestr).itemsize)
        file.verify()  # decoding alone does not look at a PNG's checksums
    with Image.open(path) as file:
        if file.format == "GIF" and not path.read_bytes().rstrip(b"\0\r\n").endswith(_GIF_ENDING):
            raise damaged("the GIF trailer is missing")
        frames = 1 if file.format == "MPO" else getattr(file, "n_frames", 1)
        file.seek(chosen_index(frame, frames, "frame"))
        if file.format == "PNG" and header[_PNG_BIT_DEPTH] == 16 and len(mode.bands) > 1 and frames == 1:
            return _deep_colour_png(path, file)
        lossy = file.format in ("JPEG", "MPO") or (file.format == "WEBP" and b"VP8L" not in header)
        ImageOps.exif_transpose(file, in_place=True)
        return _stored_values(file)._replace(lossy=lossy)


def _stored_values(image: Any) -> Picture:
    """Return the values of a Pillow image. Grey values and palette indices are not converted to colours."""
    if image.mode == "P":
        indices = np.asarray(image)
        entries = image.crop((0, 0, 256, 1))  # a strip with the same palette and transparency
        entries.putdata(range(256))
        table = np.asarray(entries.convert("RGBA"))[0]
        return Picture(indices[..., None], opaque_pixels(table[:, 3][indices]), table[:, :3])
    if image.mode[0] in "1IF" or image.mode == "L":
        grey = np.asarray(image)
        if grey.dtype == bool:  # Pillow stores true as 255, which numpy does not expect
            grey = grey.view(np.uint8) != 0
        clear = image.info.get("transparency")
        return Picture(grey[..., None], None if clear is None else opaque_pixels(grey != grey.dtype.type(clear)))
    pixels = np.asarray(image.convert("RGBA"))
    return Picture(pixels[..., :3], opaque_pixels(pixels[..., 3]))


def _deep_colour_png(path: Path, image: Any) -> Picture:
    """Decode a PNG with several 16-bit samples for each pixel, which Pillow would cut to 8 bits."""
    from imagecodecs import png_decode
    from PIL import ExifTags

    samples = oriented(png_decode(path.read_bytes()), image.getexif().get(ExifTags.Base.Orientation, 1))
    if samples.shape[-1] in (2, 4):
        return Picture(samples[..., :-1], opaque_pixels(samples[..., -1]))
    return Picture(samples)
