"""The cores and the memory that this process may use. dask knows the limits of containers, and SLURM states its own."""

import os
import runpy
import sys
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import psutil


def _granted(variable: str) -> float:
    """A number that SLURM sets for the job; infinite if it sets none."""
    value = os.environ.get(f"SLURM_{variable}", "")
    return int(value) if value.isdecimal() and int(value) else float("inf")


@cache
def _fixed(limit: Callable[[], int]) -> int:
    """Asking for a container's limits takes a tenth of a small run."""
    return limit()


def cores() -> int:
    from dask.system import cpu_count

    return int(min(_fixed(cpu_count), _granted("CPUS_PER_TASK"), _granted("CPUS_ON_NODE")))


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


def free_memory() -> float:
    cpus = _granted("CPUS_ON_NODE")
    granted = min(_granted("MEM_PER_NODE"), _granted("MEM_PER_CPU") * (cpus if cpus < float("inf") else cores()))
    limit = min(_container_memory(), granted * 2**20)
    unused = max(limit - psutil.Process().memory_info().rss, limit / 20)
    return float(min(psutil.virtual_memory().available, unused))
