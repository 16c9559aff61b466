"""Memory is estimated before it is allocated."""

import re

from .errors import InputError, MethodFailure
from .machine import free_memory

LITTLE = 1e6  # bytes that always fit. Asking what is free takes as long as several steps of a small run.
_SIZE = re.compile(r"\s*(\d+\.?\d*(?:e\d{1,2})?)\s*([kmgt]?)(i?)b?\s*", re.IGNORECASE)


def parse_size(size: str | float) -> float:
    """Bytes from a number, or from text such as "500 MB" or "8GiB"."""
    match = _SIZE.fullmatch(size if isinstance(size, str) else f"{size:.0f}")
    if not match or float(match[1]) == 0:
        raise InputError(f"'{size}' is not a size. Write it like 500MB or 8GB.")
    return float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2].lower() or " ")


def format_size(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def require(needed: float, limit: float, what: str, remedies: str, error: type[Exception] = InputError) -> None:
    """Refuse to go on when `needed` bytes exceed `limit`."""
    if needed > limit:
        cause = f"{what} needs about {format_size(needed)} of memory, but the limit is {format_size(limit)}"
        raise error(cause, remedies) if issubclass(error, MethodFailure) else error(f"{cause}. {remedies}")


def require_free(needed: float, what: str, remedies: str) -> None:
    if needed >= LITTLE:
        require(needed, free_memory(), what, remedies)
