"""This module decodes image files. It passes TIFF files to `tiff.py`, and reads the other formats with Pillow."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError
from .decoded_image import DecodedImage, chosen_index, damage_error, opaque_pixels, oriented, require_size, with_channel

_TIFF_SIGNATURES = (b"II", b"MM")
_PNG_BIT_DEPTH_OFFSET = 24  # in bytes from the start of the file
_GIF_ENDING = b"\0;"  # the end of the last block, and the trailer
_PILLOW_SETTINGS_LOCK = threading.Lock()


def read_image(path: Path, channel: Any, frame: Any, image: Any) -> DecodedImage:
    """Decode the chosen channel, frame and image of a file. Its first bytes decide the format."""
    with path.open("rb") as file:
        header = file.read(256)
    if header.startswith(_TIFF_SIGNATURES):
        from .tiff import read_tiff

        return read_tiff(path, channel, frame, image)
    chosen_index(image, 1, "image")
    with _pillow_settings():
        return with_channel(_read_with_pillow(path, header, frame), channel)


@contextmanager
def _pillow_settings() -> Iterator[None]:
    """Have Pillow apply our limit of pixels, and refuse cut files. It takes both settings only as globals."""
    from PIL import Image, ImageFile

    with _PILLOW_SETTINGS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("error", Image.DecompressionBombWarning)
        previous = Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES
        Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES = limits.PIXELS, False
        try:
            yield
        except (Image.DecompressionBombWarning, Image.DecompressionBombError):
            raise InputError(f"it is over the limit of {limits.PIXELS:.0e} pixels. Scale it down.") from None
        finally:
            Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES = previous


def _read_with_pillow(path: Path, header: bytes, frame: Any) -> DecodedImage:
    """Decode one frame of an image and turn it upright. `header` holds the first bytes of the file."""
    from PIL import Image, ImageMode, ImageOps

    with Image.open(path) as file:
        mode = ImageMode.getmode(file.mode)
        require_size(file.size, len(mode.bands) * np.dtype(mode.typestr).itemsize)
        file.verify()  # decoding alone does not look at a PNG's checksums
    with Image.open(path) as file:
        if file.format == "GIF" and not path.read_bytes().rstrip(b"\0\r\n").endswith(_GIF_ENDING):
            raise damage_error("the GIF trailer is missing")
        frames = 1 if file.format == "MPO" else getattr(file, "n_frames", 1)
        file.seek(chosen_index(frame, frames, "frame"))
        if file.format == "PNG" and header[_PNG_BIT_DEPTH_OFFSET] == 16 and len(mode.bands) > 1 and frames == 1:
            return _read_16_bit_colour_png(path, file)
        lossy = file.format in ("JPEG", "MPO") or (file.format == "WEBP" and b"VP8L" not in header)
        ImageOps.exif_transpose(file, in_place=True)
        return _stored_values(file)._replace(lossy=lossy)


def _stored_values(image: Any) -> DecodedImage:
    """Return the values of a Pillow image. Grey values and palette indices are not converted to colours."""
    if image.mode == "P":
        indices = np.asarray(image)
        entries = image.crop((0, 0, 256, 1))  # a strip with the same palette and transparency
        entries.putdata(range(256))
        table = np.asarray(entries.convert("RGBA"))[0]
        return DecodedImage(indices[..., None], opaque_pixels(table[:, 3][indices]), table[:, :3])
    if image.mode[0] in "1IF" or image.mode == "L":
        grey = np.asarray(image)
        if grey.dtype == bool:  # Pillow stores true as 255, which numpy does not expect
            grey = grey.view(np.uint8) != 0
        transparent = image.info.get("transparency")
        opaque = None if transparent is None else opaque_pixels(grey != grey.dtype.type(transparent))
        return DecodedImage(grey[..., None], opaque)
    pixels = np.asarray(image.convert("RGBA"))
    return DecodedImage(pixels[..., :3], opaque_pixels(pixels[..., 3]))


def _read_16_bit_colour_png(path: Path, image: Any) -> DecodedImage:
    """Decode a PNG with several 16-bit samples for each pixel, which Pillow would cut to 8 bits."""
    from imagecodecs import png_decode
    from PIL import ExifTags

    samples = oriented(png_decode(path.read_bytes()), image.getexif().get(ExifTags.Base.Orientation, 1))
    if samples.shape[-1] in (2, 4):
        return DecodedImage(samples[..., :-1], opaque_pixels(samples[..., -1]))
    return DecodedImage(samples)
