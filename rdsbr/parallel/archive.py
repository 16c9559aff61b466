"""The files of a checkpoint are uncompressed .npz archives, whose members carry checksums."""

import zipfile
from pathlib import Path

import numpy as np

from ..base.arrays import Array
from ..base.atomic import atomic_write


def write_arrays(path: Path, arrays: dict[str, Array]) -> None:
    """Write named arrays to an archive, atomically."""
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def find_damage(path: Path) -> str | None:
    """Return what is wrong with an archive, or None if it is whole. The file is streamed, and not held in memory."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "a checksum fails" if archive.testzip() else None
    except (OSError, zipfile.BadZipFile, EOFError, NotImplementedError, RuntimeError, ValueError) as error:
        return getattr(error, "strerror", None) or "it is cut short or overwritten"
