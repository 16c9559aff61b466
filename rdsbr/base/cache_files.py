"""This module reads and writes the files of the kernel cache.

A damaged file counts as absent, and a file that cannot be written is skipped.
Machine code is run as it is read, so a single wrong byte could crash the process or change a result.
Every file therefore begins with a checksum.
"""

import hashlib
from pathlib import Path

from .atomic import atomic_write

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _checksum(content: bytes, version: str) -> bytes:
    return hashlib.sha256(version.encode() + content).digest()


def read_cached(path: Path, version: str) -> bytes | None:
    """Return what `write_cached` stored with the same `version`, or None if that cannot be read whole."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if checksum == _checksum(content, version) else None


def write_cached(path: Path, version: str, content: bytes) -> bool:
    """Store `content`, and return whether that succeeded."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as temporary:
            temporary.write_bytes(_checksum(content, version) + content)
    except OSError:
        return False
    return True
