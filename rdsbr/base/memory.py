"""This module compares estimates of memory with a limit before anything is allocated, and reports failures."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

from .errors import InputError, MethodFailure, RunError, TooLarge
from .machine import free_memory, process_limits

# So many bytes are assumed to fit. Asking what is free takes as long as several steps of a small run.
ALWAYS_FITS_BYTES = 1e6
_SIZE = re.compile(r"\s*(\d{1,400}+\.?\d{0,400}+(?:e\d{1,2})?)\s*+([kmgt]?)(i?)b?\s*", re.IGNORECASE)
# In these words the dynamic loader, the thread library and C++ say that they were refused memory.
_LOADER_FAILURE = "failed to map segment|cannot map zero-fill|cannot allocate memory"
_ALLOCATION_FAILURE = re.compile(f"{_LOADER_FAILURE}|memory allocation|can't start new thread|bad_alloc", re.IGNORECASE)


def parse_size(size: str | float) -> float:
    """Return the bytes that a number stands for, or a text such as "500 MB" or "8GiB"."""
    match = _SIZE.fullmatch(size if isinstance(size, str) else f"{size:.0f}")
    if not match or float(match[1]) == 0:
        raise InputError(f"'{size}' is not a size. Write it like 500MB or 8GB.")
    number, prefix, binary = match.groups()
    return float(number) * (1024 if binary else 1000) ** ["", "k", "m", "g", "t"].index(prefix.lower())


def format_size(size: float) -> str:
    """Return a number of bytes in a decimal unit, to three significant figures."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def require(needed: float, limit: float, what: str, remedies: str, error: type[Exception] = InputError) -> None:
    """Raise `error` if `needed` bytes exceed `limit`. Its message says `what` needs them, and gives the remedies."""
    if needed > limit:
        cause = f"{what} needs about {format_size(needed)} of memory, but the limit is {format_size(limit)}"
        raise error(cause, remedies) if issubclass(error, MethodFailure | TooLarge) else error(f"{cause}. {remedies}")


def require_free(needed: float, what: str, remedies: str) -> None:
    """Raise InputError if `needed` bytes exceed the memory that is free now."""
    if needed >= ALWAYS_FITS_BYTES:
        require(needed, free_memory(), what, remedies)


def is_out_of_memory(error: BaseException | None) -> bool:
    """Tell whether this error, or one that led to it, is a failure to get memory."""
    while error is not None:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return True
        if process_limits() and _ALLOCATION_FAILURE.search(str(error)):
            return True
        error = error.__cause__ or error.__context__
    return False


@contextmanager
def reporting_out_of_memory() -> Iterator[None]:
    """Turn a failure to get memory, which no estimate foresaw, into a RunError."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError | RunError) or not is_out_of_memory(error):
            raise
        limits = [f"{format_size(limit.size)} that '{limit.command}' sets" for limit in process_limits()]
        remedy = f"Raise the limit of {' and of '.join(limits)}" if limits else "Close other programs"
        raise RunError(f"the process ran out of memory. {remedy}, or use a coarser grid or fewer --samples.") from None
