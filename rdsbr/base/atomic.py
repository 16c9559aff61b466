"""Files are written atomically, so that they appear whole or not at all.

The contents go to a temporary name in the same folder, are flushed to the disk, and are then renamed.
"""

import os
import secrets
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from .errors import InputError


def _unused_sibling(path: Path) -> Path:
    """Return a hidden, unused name in the same folder, with the same ending."""
    return path.with_name(f".rdsbr-{secrets.token_hex(6)}{path.suffix}")


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file or folder takes the place of `path` unless an error is raised."""
    temporary = _unused_sibling(path)
    try:
        yield temporary
        move_into_place(temporary, path)
    finally:
        remove(temporary)


def move_into_place(temporary: Path, path: Path) -> None:
    """Move a file or folder to `path`. The new contents and their name are on the disk before the old ones go."""
    for part in [*temporary.rglob("*"), temporary]:
        sync(part)
    old = path.rename(_unused_sibling(path)) if temporary.is_dir() and path.is_dir() else None
    temporary.replace(path)
    sync(path.parent)
    if old:
        remove(old)


def sync(path: Path) -> None:
    """Flush a file, or the names in a folder. Not every system can do that for a folder."""
    is_folder = path.is_dir()
    with suppress(OSError) if is_folder else nullcontext():
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove(path: Path) -> None:
    """Delete a file or a whole folder, if it exists."""
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def require_writable(path: Path, endings: Collection[str]) -> None:
    """Raise InputError if a result cannot be written to `path`, so that this is known before the work is done."""
    ending = path.suffix.lower()
    if ending not in endings:
        raise InputError(f"output '{path}': unknown file type. End the name with one of {', '.join(endings)}.")
    try:
        if path.is_dir() and not (ending == ".zarr" and ((path / "zarr.json").exists() or not any(path.iterdir()))):
            raise InputError(f"output '{path}' is a folder that holds no result. Give another name.")
        if ending == ".zarr" and path.is_file():
            raise InputError(f"output '{path}' is a file, and a Zarr result is a folder. Give another name.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"output '{path}' is write-protected. Give another name.")
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        remedy = f"Create the folder '{path.parent}', or give another."
        raise InputError(f"output '{path}' cannot be written ({error.strerror}). {remedy}") from None
