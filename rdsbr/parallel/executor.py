"""A domain executor runs the regions of a domain decomposition, and exchanges their halos between calls.

A solver sees the same few methods whether the regions are on threads (here) or on dask workers (`ranks.py`).
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from ..base import memory
from .group import RegionGroup
from .region import CommunicatingRegionFactory, RegionCall, RegionFactory, call_region
from .resources import Resources
from .thread_pool import ThreadPool

_MIN_REGION_COMPARTMENTS = 64  # For a smaller region, a thread costs more than it saves.


def region_count(compartments: int, threads: int, wanted: int | None) -> int:
    """Return the number of regions: as many as are wanted, or else one for each thread that has enough to do."""
    return min(wanted or max(1, min(threads, compartments // _MIN_REGION_COMPARTMENTS)), compartments)


class DomainExecutor(ABC):
    """A domain executor builds a solver's regions and calls them, wherever they are.

    `threads` counts those of all workers. `thread_pool` is for the solver's own work, between calls.
    """

    threads: int
    workers = 1
    thread_pool: ThreadPool

    @abstractmethod
    def require_memory(self, sizes: list[float], what: str, remedies: str, error: type[Exception]) -> None:
        """Raise `error` if regions of these sizes in bytes do not fit into memory."""

    @abstractmethod
    def build_regions(self, factories: list[RegionFactory]) -> None:
        """Build the regions, in place of any earlier ones."""

    def build_one_per_worker(self, factories: list[CommunicatingRegionFactory]) -> None:
        """Build one region on each of several workers, and give each region a `Communicator`."""
        raise TypeError("an executor in one process has no workers")

    @abstractmethod
    def call(self, task: RegionCall, *args: Any) -> list[Any]:
        """Deliver the halos of the previous call, run `task` on every region, and return the results in order."""

    def call_deferred(self, task: RegionCall, *args: Any) -> None:
        """Run `task` on every region, without results. It may be deferred, and sent together with the next call."""
        self.call(task, *args)

    def halo_bytes(self) -> int:
        """Return the bytes of all halos that have gone between processes."""
        return 0


class ThreadExecutor(DomainExecutor):
    """This domain executor runs all regions on threads of this process."""

    def __init__(self, resources: Resources) -> None:
        self.threads = resources.local_threads
        self.resources = resources
        self.group = RegionGroup(self.threads)
        self.thread_pool = self.group.thread_pool

    @cached_property
    def memory_limit(self) -> float:
        """Return the limit in bytes. It is found only once, before the regions have taken much of the free memory."""
        return self.resources.memory_limit

    def require_memory(self, sizes: list[float], what: str, remedies: str, error: type[Exception]) -> None:
        if not self.resources.surely_fits(sum(sizes)):
            memory.require(sum(sizes), self.memory_limit, what, remedies, error)

    def build_regions(self, factories: list[RegionFactory]) -> None:
        self.group.build(dict(enumerate(factories)))

    def call(self, task: RegionCall, *args: Any) -> list[Any]:
        if len(self.group.regions) == 1:  # It has no halos, and looking for them may take longer than its work.
            return [call_region(self.group.regions[0], task, args)]
        return list(self.group.call(task, args, {})[0].values())

    def close(self) -> None:
        self.group.close()
