"""This module finds the cores and the memory that this process may use.

dask knows the limits of a container, SLURM states its own in environment variables, and `ulimit` may set more.
"""

import ctypes
import os
import runpy
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import psutil

_M_ARENA_MAX = -8  # from <malloc.h>


class ProcessLimit(NamedTuple):
    """The shell `command` limits this process to `size` bytes. psutil reports their use as `usage_field`."""

    command: str
    size: int
    usage_field: str


def _slurm_limit(variable: str) -> float:
    """Return a limit that SLURM sets for the job, or infinity if it sets none."""
    value = os.environ.get(f"SLURM_{variable}", "")
    return int(value) if value.isdecimal() and int(value) else float("inf")


@cache
def _fixed(limit: Callable[[], int]) -> int:
    """Asking for a container's limits takes a tenth of a small run."""
    return limit()


def cores() -> int:
    """Return the number of cores that this process may use."""
    from dask.system import cpu_count

    return int(min(_fixed(cpu_count), _slurm_limit("CPUS_PER_TASK"), _slurm_limit("CPUS_ON_NODE")))


@cache
def _memory_limit_alone() -> Callable[[], int] | None:
    """dask's function without the rest of `distributed`, whose import would add a fifth to a small run."""
    package = find_spec("distributed")
    try:
        return runpy.run_path(str(Path(package.origin).with_name("system.py")))["memory_limit"]  # type: ignore
    except (AttributeError, ImportError, KeyError, OSError, TypeError):
        return None


def _container_memory() -> int:
    if "distributed" not in sys.modules and (alone := _memory_limit_alone()):
        return _fixed(alone)
    from distributed.system import memory_limit

    return _fixed(memory_limit)


def process_limits() -> list[ProcessLimit]:
    """Return the limits that `ulimit -v` and `ulimit -d` have set. They count reserved memory, even if untouched."""
    if sys.platform != "linux":  # other systems do not enforce them, or do not report what counts against them
        return []
    import resource

    found = []
    for command, kind, measure in (
        ("ulimit -v", resource.RLIMIT_AS, "vms"),
        ("ulimit -d", resource.RLIMIT_DATA, "data"),
    ):
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            found.append(ProcessLimit(command, soft_limit, measure))
    return found


def conserve_address_space() -> None:
    """Under `ulimit -v`, let all threads share one heap. glibc would otherwise reserve 64 MB for each of them."""
    if any(limit.usage_field == "vms" for limit in process_limits()):
        with suppress(AttributeError):  # another C library
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def free_memory() -> float:
    """Return the bytes that this process may still allocate. At least a twentieth of each limit counts as free."""
    cpus = _slurm_limit("CPUS_ON_NODE")
    granted = min(
        _slurm_limit("MEM_PER_NODE"), _slurm_limit("MEM_PER_CPU") * (cpus if cpus < float("inf") else cores())
    )
    usage = psutil.Process().memory_info()
    limits_and_uses = [(min(_container_memory(), granted * 2**20), usage.rss)]
    limits_and_uses += [(limit.size, getattr(usage, limit.usage_field)) for limit in process_limits()]
    unused = min(max(limit - used, limit / 20) for limit, used in limits_and_uses)
    return float(min(psutil.virtual_memory().available, unused))
