"""These protocols say what a domain executor needs of a solver's regions, and what it offers them."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from ..base.arrays import Array
from .thread_pool import ThreadPool

Message = dict[str, Array]
RegionCall = str | Callable[..., Any]  # This is the name of a region's method, or a function of a region.


class Region(Protocol):
    """A region is one part of a solver's domain.

    After each call, the messages in `outbox` go to the regions whose numbers are its keys.
    """

    outbox: dict[int, Message]

    def receive(self, messages: Mapping[int, Message]) -> None:
        """Take in the messages that were sent after the previous call. The keys are their senders."""


def call_region(region: Region, task: RegionCall, args: tuple[Any, ...]) -> Any:
    """Call the region's method of this name, or call this function with the region as its first argument."""
    return getattr(region, task)(*args) if isinstance(task, str) else task(region, *args)


class Communicator(Protocol):
    """A communicator lets regions exchange messages within a call, as in MPI.

    Each region has a worker of its own, and all of them make these calls in the same order.
    """

    def send(self, messages: Mapping[int, Any]) -> None:
        """Send each message to the region whose number is its key, without waiting."""

    def receive(self, sender: int) -> Any:
        """Wait for the oldest message from that region, and return it."""

    def allreduce(self, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
        """Combine the values of all regions in a fixed order, and return the result to each of them."""


# A factory builds a region in the process that will hold it.
RegionFactory = Callable[[], Region]
CommunicatingRegionFactory = Callable[[Communicator, ThreadPool], Region]
