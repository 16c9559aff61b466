"""Reads and writes the manifest of a checkpoint folder, which lists the solves that the folder holds."""

import hashlib
from pathlib import Path
from typing import Any

import msgspec

from ..base.atomic import atomic_write
from ..base.errors import InputError

FORMAT_VERSION = 2
MANIFEST = "checkpoint.json"
# In format 1, `auto` kept each of these in a subfolder with a manifest of its own. It tried them in this order.
FORMAT_1_SUBFOLDERS = ("kirkwood", "pair", "sampling")


class SavedSolve(msgspec.Struct):
    """The checkpoint of one solve. Its field names are part of the stored format.

    Attributes:
        run: The method, and all else that the saved state depends on.
        position: The solver's own record of where it stands.
        folder, files: The files of the state, one for each region, and their folder within the checkpoint folder.
        times: The times of the saved samples.
        sample_prefix: The start of the path of each sample's file, within the checkpoint folder.
    """

    run: dict[str, str]
    t_end: float
    samples: int
    position: Any
    folder: str
    files: list[str]
    times: list[float]
    sample_prefix: str = "samples/"

    @property
    def method(self) -> str:
        return self.run["method"]


class _Envelope(msgspec.Struct):
    """Wraps the manifest's JSON with the version of the format and a checksum."""

    format_version: int
    sha256: str = ""
    manifest: msgspec.Raw = msgspec.Raw(b"null")


def write_manifest(folder: Path, solves: list[SavedSolve]) -> None:
    """Replace the folder's manifest in one step."""
    content = msgspec.json.encode(solves, enc_hook=float)
    envelope = _Envelope(FORMAT_VERSION, hashlib.sha256(content).hexdigest(), msgspec.Raw(content))
    with atomic_write(folder / MANIFEST) as temporary:
        temporary.write_bytes(msgspec.json.encode(envelope))


def read_manifest(folder: Path) -> list[SavedSolve]:
    """Return the folder's solves in the order in which they were saved. A folder of format 1 is read as one of these.

    The message of an InputError continues the sentence "the checkpoint ...".
    """
    content = _read(folder / MANIFEST) if (folder / MANIFEST).exists() or (folder / "samples").exists() else None
    if isinstance(content, list):
        return content
    solves = [content] if content else []
    for path in sorted(folder.glob(f"*/{MANIFEST}")):
        subfolder = path.parent.name
        if subfolder.startswith(FORMAT_1_SUBFOLDERS) and isinstance(saved := _read(path), SavedSolve):
            saved.folder = f"{subfolder}/{saved.folder}"
            saved.sample_prefix = f"{subfolder}/{saved.sample_prefix}"
            solves.append(saved)
    return solves


def readable_solves(folder: Path) -> list[SavedSolve]:
    """Return the folder's solves, or none if they cannot be read. Opening its store then explains why."""
    try:
        return read_manifest(folder)
    except (InputError, OSError):
        return []


def _read(path: Path) -> list[SavedSolve] | SavedSolve | None:
    """Verify one file, and return its list of solves. In format 1 it holds a single solve, or none."""
    try:
        envelope = msgspec.json.decode(path.read_bytes(), type=_Envelope)
        if not 1 <= envelope.format_version <= FORMAT_VERSION:
            raise InputError(f"has format version {envelope.format_version}, which this release does not know")
        if hashlib.sha256(envelope.manifest).hexdigest() != envelope.sha256:
            raise InputError(f"is damaged ({path.name} fails its checksum)")
        return msgspec.json.decode(envelope.manifest, type=list[SavedSolve] | SavedSolve | None)
    except (OSError, msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"is damaged ({path.name}: {getattr(error, 'strerror', error)})") from None
