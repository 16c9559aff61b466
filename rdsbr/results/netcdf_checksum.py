"""This module keeps a CRC-32 checksum of a whole netCDF-4 file, in a trailer after the end of its HDF5 data.

HDF5's own checksums leave out strings and the index of chunks, and they accept a chunk that is zeroed whole.
The library can also crash on a damaged file, so the trailer is checked before the library sees it.

Readers ignore the trailer. A program that edits the file through HDF5 cuts it off, so an edit is not taken for damage.
"""

import struct
import zlib
from pathlib import Path
from typing import BinaryIO

from .damage import damage_error

_MARK = b"rdsbr crc32 v1: "
_TRAILER = struct.Struct(f"<{len(_MARK)}sI")
_BLOCK_BYTES = 2**22

# This reads the signature, the version and the end of the data from an HDF5 superblock of version 2 or 3.
_SUPERBLOCK = struct.Struct("<8sB19xQ")
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def append_checksum(path: Path) -> None:
    """Append the trailer to a file that the netCDF library has closed."""
    with path.open("r+b") as file:
        file.write(_trailer(file, path.stat().st_size))


def verify_checksum(path: Path) -> None:
    """Raise an InputError if the file is cut short, or has a trailer that does not match it."""
    size = path.stat().st_size
    with path.open("rb") as file:
        data_end = _end_of_data(file) or size
        has_room_for_trailer = size == data_end + _TRAILER.size
        if size != data_end and size < data_end + _TRAILER.size:
            raise damage_error("the file is cut short")
        trailer_start = max(size - _TRAILER.size, 0)
        file.seek(trailer_start)
        stored = file.read()
        # Damage may have taken either the mark or the superblock.
        has_trailer = stored.startswith(_MARK) or has_room_for_trailer
        if has_trailer and stored != _trailer(file, trailer_start):
            raise damage_error("the file does not match its checksum")


def _end_of_data(file: BinaryIO) -> int | None:
    """Return the length that the file states for itself, or None if it has no superblock of the kind that we write."""
    header = file.read(_SUPERBLOCK.size).ljust(_SUPERBLOCK.size, b"\0")
    signature, version, end = _SUPERBLOCK.unpack(header)
    return end if signature == _SIGNATURE and version in (2, 3) else None


def _trailer(file: BinaryIO, length: int) -> bytes:
    """Read the first `length` bytes, and return the trailer that belongs after them."""
    file.seek(0)
    checksum = 0
    for start in range(0, length, _BLOCK_BYTES):
        checksum = zlib.crc32(file.read(min(_BLOCK_BYTES, length - start)), checksum)
    return _TRAILER.pack(_MARK, checksum)
