"""Where regions run. The driver sees the same few calls on threads and on dask."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from ..base import memory
from ..base.machine import cores
from ..model.options import Options
from .crew import Crew
from .group import RegionGroup
from .region import CommunicatingRegionFactory, RegionCall, RegionFactory, call_region

_MIN_REGION_COMPARTMENTS = 64  # below this, a thread costs more than it saves


def useful_regions(compartments: int, threads: int, wanted: int | None) -> int:
    return min(wanted or max(1, min(threads, compartments // _MIN_REGION_COMPARTMENTS)), compartments)


class Team(ABC):
    """`crew` is for the driver's own work, between calls."""

    threads: int
    workers = 1
    crew: Crew

    @abstractmethod
    def require(self, sizes: list[float], what: str, remedies: str, error: type[Exception]) -> None:
        """Refuse regions of these sizes in bytes if they do not fit."""

    @abstractmethod
    def install(self, blueprints: list[RegionFactory]) -> None:
        """Build the regions."""

    def join(self, partners: list[CommunicatingRegionFactory]) -> None:
        """Build one region on each of several workers."""
        raise TypeError("a team in one process has no workers to join")

    @abstractmethod
    def call(self, task: RegionCall, *args: Any) -> list[Any]:
        """Run `task` on every region, after delivering the halos of the call before."""

    def tell(self, task: RegionCall, *args: Any) -> None:
        """The same without an answer. It may wait, and travel with the next call."""
        self.call(task, *args)

    def halo_bytes(self) -> int:
        """Of all that went between processes."""
        return 0


class ThreadTeam(Team):
    def __init__(self, options: Options) -> None:
        self.threads = options.threads or cores()
        self.options = options
        self.group = RegionGroup(self.threads)
        self.crew = self.group.crew

    @cached_property
    def memory_limit(self) -> float:
        """From before the regions took much."""
        return self.options.memory_limit

    def require(self, sizes: list[float], what: str, remedies: str, error: type[Exception]) -> None:
        if not self.options.surely_fits(sum(sizes)):
            memory.require(sum(sizes), self.memory_limit, what, remedies, error)

    def install(self, blueprints: list[RegionFactory]) -> None:
        self.group.build(dict(enumerate(blueprints)))

    def call(self, task: RegionCall, *args: Any) -> list[Any]:
        if len(self.group.regions) == 1:  # it has no halos, and may be so small that the mail would take longer
            return [call_region(self.group.regions[0], task, args)]
        return list(self.group.call(task, args, {})[0].values())

    def close(self) -> None:
        self.group.close()
