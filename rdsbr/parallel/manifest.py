"""This module reads and writes the manifest, which says what a checkpoint holds and to which run it belongs."""

import hashlib
from pathlib import Path
from typing import Any

import msgspec

from ..base.atomic import atomic_write
from ..base.errors import InputError

FORMAT_VERSION = 1


class Manifest(msgspec.Struct):
    """A manifest describes one checkpoint. Its field names are part of the stored format.

    `run` says what the saved state depends on. `position` is the solver's own record of where it stands. The state's
    `files` are in `folder`, one for each region. `times` are those of the saved samples.
    """

    run: dict[str, str]
    t_end: float
    samples: int
    position: Any
    folder: str
    files: list[str]
    times: list[float]


class _Envelope(msgspec.Struct):
    """An envelope wraps the manifest's JSON with the version of the format and a checksum."""

    format_version: int
    sha256: str = ""
    manifest: msgspec.Raw = msgspec.Raw(b"null")


def write_manifest(path: Path, manifest: Manifest | None) -> None:
    """Write a manifest atomically. None marks a folder whose run has saved nothing yet."""
    content = msgspec.json.encode(manifest, enc_hook=float)
    envelope = _Envelope(FORMAT_VERSION, hashlib.sha256(content).hexdigest(), msgspec.Raw(content))
    with atomic_write(path) as temporary:
        temporary.write_bytes(msgspec.json.encode(envelope))


def read_manifest(path: Path) -> Manifest | None:
    """Read and verify a manifest. The message of an InputError continues the sentence "the checkpoint ..."."""
    try:
        envelope = msgspec.json.decode(path.read_bytes(), type=_Envelope)
        if envelope.format_version != FORMAT_VERSION:
            raise InputError(f"has format version {envelope.format_version}, which this release does not know")
        if hashlib.sha256(envelope.manifest).hexdigest() != envelope.sha256:
            raise InputError(f"is damaged ({path.name} fails its checksum)")
        return msgspec.json.decode(envelope.manifest, type=Manifest | None)
    except (OSError, msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"is damaged ({path.name}: {getattr(error, 'strerror', error)})") from None
