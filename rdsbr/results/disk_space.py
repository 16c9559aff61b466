"""This module checks the free disk space before a run, and finds other folders for a result if a write still fails."""

import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ..base.errors import InputError, announce
from ..base.memory import format_size
from ..solvers.problem import Problem
from ..solvers.settings import Settings
from .contents import packed_bytes, unpacked_bytes

_METADATA_BYTES = 20e3  # The coordinates and attributes take about this much.
_CSV_SIZE_FACTOR = 1.5  # A table takes at least this many times the bytes of its numbers.


def require_disk_space(problem: Problem, settings: Settings, path: Path) -> None:
    """Refuse a solve whose result would not fit on the disk of `path`.

    Zarr compresses by an unknown factor, so a Zarr output is refused only if a single output time may not fit.
    """
    suffix = path.suffix.lower()
    needed = _METADATA_BYTES + unpacked_bytes(problem, settings) * len(problem.times)
    if suffix == ".csv":
        needed *= _CSV_SIZE_FACTOR * packed_bytes(problem, settings) / unpacked_bytes(problem, settings)
    try:
        free = shutil.disk_usage(path.parent).free
    except OSError:  # Some file systems do not report their free space.
        return
    if needed <= free:
        return
    cause = f"output '{path}' needs about {format_size(needed)}, but its disk has {format_size(free)} free"
    if suffix != ".zarr" or free < _METADATA_BYTES + unpacked_bytes(problem, settings):
        raise InputError(f"{cause}. Free some space, give another path, or use fewer --samples.")
    announce(f"Before compression, the {cause}.")


def fallback_paths(path: Path) -> Iterator[Path]:
    """Yield unused paths for a result that could not be written, in the working, home and temporary folders."""
    name = f"{path.stem[:50]}-rescued-{secrets.token_hex(3)}{path.suffix}"
    folders = []
    for find_folder in (Path.cwd, Path.home, tempfile.gettempdir):
        with suppress(OSError, RuntimeError):
            folders.append(Path(find_folder()).resolve())
    yield from (folder / name for folder in dict.fromkeys(folders) if folder != path.parent.resolve())
