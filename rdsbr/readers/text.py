"""This module reads text files in whichever encoding, and with whichever line ends, they were saved."""

import codecs
import os
from pathlib import Path

from ..base.errors import InputError, suggestion
from ..base.memory import format_size

FilePath = str | os.PathLike[str]


def require_file(path: Path, limit: float = float("inf")) -> None:
    """Refuse a path that is not an existing file of at most `limit` bytes."""
    try:
        if not path.exists():
            near = suggestion(path.name, (p.name for p in path.parent.glob("*"))) if path.parent.is_dir() else ""
            raise InputError(f"there is no such file. {near if near.startswith('Did') else 'Check the path.'}")
        if not path.is_file():
            raise InputError("this is not a file. Give the path of one.")
        if path.stat().st_size > limit:
            shown = format_size(limit)
            raise InputError(f"the file is larger than the limit of {shown}. Put large fields in .npy files.")
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror}). Check the path and its permissions.") from None


def read_text(path: Path, limit: float, notes: list[str]) -> str:
    """Return the text of a file of at most `limit` bytes, with Unix line ends.

    If the encoding had to be guessed, a note that says so is appended to `notes`.
    """
    require_file(path, limit)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror}). Check its permissions.") from None
    encoding = "utf-8"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:200].rstrip(b"\0"):  # In UTF-16, every other byte of ASCII text is zero.
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError("this is not a text file, or it is cut short. Save it as UTF-8 text.") from None
        # The signs that carry meaning here (micro, powers, times) have the same bytes in most Windows code pages.
        text = data.decode("cp1252", errors="replace")
        notes.append(f"{path.name} is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8.")
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
