"""This module finds the cores and the memory that this process may use.

dask knows the limits of a container, SLURM states its own in environment variables, and `ulimit` may set more.
"""

import ctypes
import math
import os
import sys
from contextlib import suppress
from typing import NamedTuple

import psutil

from .dask_internals import container_cores, container_memory

_M_ARENA_MAX = -8  # from <malloc.h>


class ProcessLimit(NamedTuple):
    """The shell `command` limits this process to `size` bytes. psutil reports their use as `usage_field`."""

    command: str
    size: int
    usage_field: str


def _slurm_limit(variable: str) -> float:
    """Return a limit that SLURM sets for the job, or infinity if it sets none."""
    value = os.environ.get(f"SLURM_{variable}", "")
    return int(value) if value.isdecimal() and int(value) else math.inf


def cores() -> int:
    """Return the number of cores that this process may use."""
    return int(min(container_cores(), _slurm_limit("CPUS_PER_TASK"), _slurm_limit("CPUS_ON_NODE")))


def process_limits() -> list[ProcessLimit]:
    """Return the limits that `ulimit -v` and `ulimit -d` have set. They count reserved memory, even if untouched."""
    if sys.platform != "linux":  # Other systems do not enforce them, or do not report what counts against them.
        return []
    import resource

    found = []
    for flag, kind, usage_field in (("-v", resource.RLIMIT_AS, "vms"), ("-d", resource.RLIMIT_DATA, "data")):
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            found.append(ProcessLimit(f"ulimit {flag}", soft_limit, usage_field))
    return found


def conserve_address_space() -> None:
    """Under `ulimit -v`, let all threads share one heap. glibc would otherwise reserve 64 MB for each of them."""
    if any(limit.usage_field == "vms" for limit in process_limits()):
        with suppress(AttributeError):  # Other C libraries have no mallopt.
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def free_memory() -> float:
    """Return the bytes that this process may still allocate. At least a twentieth of each limit counts as free."""
    cpus = _slurm_limit("CPUS_ON_NODE")
    if cpus == math.inf:
        cpus = cores()
    slurm_megabytes = min(_slurm_limit("MEM_PER_NODE"), _slurm_limit("MEM_PER_CPU") * cpus)
    usage = psutil.Process().memory_info()
    limits_and_uses = [(min(container_memory(), slurm_megabytes * 2**20), usage.rss)]
    limits_and_uses += [(limit.size, getattr(usage, limit.usage_field)) for limit in process_limits()]
    unused = min(max(limit - used, limit / 20) for limit, used in limits_and_uses)
    return float(min(psutil.virtual_memory().available, unused))
