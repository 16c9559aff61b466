"""A digest of all the source that a module's compiled code can depend on."""

import hashlib
import re
from functools import cache
from pathlib import Path

_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

# Nothing in these modules becomes machine code, so an edit to them leaves the cached kernels valid.
_NEVER_COMPILED = {
    Path(__file__).with_name(f"{name}.py")
    for name in ("atomic", "cache_files", "errors", "machine", "memory", "numba_internals", "sources")
}


@cache
def source_text(file: str) -> str:
    """As it was first read, so that an edit during a run cannot part a kernel from its digest."""
    try:
        return Path(file).read_text("utf-8")
    except OSError:
        return ""


@cache
def _digest_and_imports(path: Path) -> tuple[bytes, list[Path]]:
    """Its digest, and the files that it imports from its own package."""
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
    """Of this file, of those that it imports, of theirs, and so on."""
    found, waiting = {}, [Path(file)]
    while waiting:
        path = waiting.pop()
        if path not in found and path not in _NEVER_COMPILED:
            found[path], imported = _digest_and_imports(path)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(found.values()))).hexdigest()[:12]
