"""Where regions run. The driver sees the same few calls on threads and on dask."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from ..base import memory
from ..base.machine import cores
from ..model.options import Options
from .group import RegionGroup
from .region import Blueprint

_SMALLEST_REGION = 64  # below this, a thread costs more than it saves


class Team(ABC):
    threads: int
    relayed = 0  # bytes of halos that crossed between processes

    def regions(self, compartments: int, wanted: int | None) -> int:
        return wanted or max(1, min(self.threads, compartments // _SMALLEST_REGION))

    @abstractmethod
    def require(self, sizes: list[float], what: str, remedies: str, error: type[Exception]) -> None:
        """Refuse regions of these sizes in bytes if they do not fit."""

    @abstractmethod
    def install(self, blueprints: list[Blueprint]) -> None:
        """Build the regions."""

    @abstractmethod
    def call(self, task: str | Callable[..., Any], *args: Any) -> list[Any]:
        """Run `task` on every region, after delivering the halos of the call before."""

    @abstractmethod
    def close(self) -> None:
        """Release the regions."""


class ThreadTeam(Team):
    def __init__(self, options: Options) -> None:
        self.threads = options.threads or cores()
        self.limit = options.memory_limit
        self.group = RegionGroup(self.threads)

    def require(self, sizes: list[float], what: str, remedies: str, error: type[Exception]) -> None:
        memory.require(sum(sizes), self.limit, what, remedies, error)

    def install(self, blueprints: list[Blueprint]) -> None:
        self.group.install(dict(enumerate(blueprints)))

    def call(self, task: str | Callable[..., Any], *args: Any) -> list[Any]:
        return list(self.group.call(task, args, {})[0].values())

    def close(self) -> None:
        self.group.close()


@contextmanager
def start_team(options: Options, client: Any, lost: list[str]) -> Iterator[Team]:
    """`lost` lists the workers to avoid, and gains any that fail."""
    if client is None:
        team: Team = ThreadTeam(options)
    else:
        from .actors import DaskTeam

        team = DaskTeam(options, client, lost)
    with closing(team):
        yield team
