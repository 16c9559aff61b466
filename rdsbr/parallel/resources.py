"""Describes where a solve runs and what it may use: threads, a dask cluster, memory and a checkpoint folder."""

from dataclasses import dataclass
from typing import Any

from ..base.machine import cores, free_memory
from ..base.memory import ALWAYS_FITS_BYTES


@dataclass(frozen=True)
class Resources:
    """The machines and the storage of a solve. Most fields are the options of the same name.

    Attributes:
        client: A dask `Client`, once there is a connection to a cluster.
        shares_checkpoint: Whether the solve may join others in the checkpoint folder. If not, a folder that holds
            only other solves is refused.
    """

    threads: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    regions: int | None = None
    max_memory: float | None = None
    checkpoint: str | None = None
    checkpoint_every: float = 300.0
    shares_checkpoint: bool = False
    client: Any = None

    @property
    def has_cluster(self) -> bool:
        return bool(self.client or self.workers or self.scheduler)

    @property
    def local_threads(self) -> int:
        return self.threads or cores()

    @property
    def memory_limit(self) -> float:
        return self.max_memory or free_memory()

    def surely_fits(self, size: float) -> bool:
        """Return whether these bytes are so few that there is no need to look up `memory_limit`."""
        return size < min(ALWAYS_FITS_BYTES, self.max_memory or ALWAYS_FITS_BYTES)
