"""The files of a checkpoint: uncompressed .npz archives, whose members carry checksums."""

import zipfile
from pathlib import Path

import numpy as np

from ..base.arrays import Array
from ..base.atomic import replacing


def write_arrays(path: Path, arrays: dict[str, Array]) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def find_damage(path: Path) -> str | None:
    """What is wrong with a file, if anything. It is streamed, never held."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "a checksum fails" if archive.testzip() else None
    except (OSError, zipfile.BadZipFile, EOFError, NotImplementedError, RuntimeError, ValueError) as error:
        return getattr(error, "strerror", None) or "it is cut short or overwritten"
