"""This module computes a digest of all the source that a module's compiled code can depend on.

numba notices changes only in a kernel's own file. Caches are therefore named after a digest that also covers every
file that is reached through relative imports at the top level.
"""

import hashlib
import re
from functools import cache
from pathlib import Path

_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

# Nothing in these modules becomes machine code, so an edit to them leaves the cached kernels valid.
_PYTHON_ONLY = ("atomic", "cache_files", "dask_internals", "errors", "machine", "memory", "sources")
_NEVER_COMPILED = {Path(__file__).with_name(f"{name}.py") for name in _PYTHON_ONLY}


@cache
def source_text(file: str) -> str:
    """Return a file's text as it was first read, so that an edit during a run cannot part a kernel from its digest."""
    try:
        return Path(file).read_text("utf-8")
    except OSError:
        return ""


@cache
def _digest_and_imports(path: Path) -> tuple[bytes, list[Path]]:
    """Return the digest of one file, and the files that it imports from its own package."""
    text = source_text(str(path))
    imported = []
    for dots, module, names in _RELATIVE_IMPORT.findall(text):
        base = path.parents[len(dots) - 1].joinpath(*module.split("."))
        if base.is_dir():
            imported += [base / f"{name}.py" for name in re.findall(r"\w+", names)]
        else:
            imported.append(base.with_suffix(".py"))
    return hashlib.sha256(text.encode()).digest(), imported


@cache
def source_digest(file: str) -> str:
    """Return a digest of this file and of all that it imports from its package, directly or indirectly."""
    digests = {}
    waiting = [Path(file)]
    while waiting:
        path = waiting.pop()
        if path not in digests and path not in _NEVER_COMPILED:
            digests[path], imported = _digest_and_imports(path)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()[:12]
