"""What a team needs of a solver's regions."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from ..base.arrays import Array
from .crew import Crew

Message = dict[str, Array]
RegionCall = str | Callable[..., Any]  # a method of a region, or a function of it


class Region(Protocol):
    """After each call, the messages in `outbox` go to the regions whose numbers are its keys."""

    outbox: dict[int, Message]

    def receive(self, messages: Mapping[int, Message]) -> None:
        """Take in the messages of the call before, by sender."""


def call_region(region: Region, task: RegionCall, args: tuple[Any, ...]) -> Any:
    return getattr(region, task)(*args) if isinstance(task, str) else task(region, *args)


class Circle(Protocol):
    """For regions that talk within a call. Each has a worker of its own, and all make these calls in the same order."""

    def send(self, messages: Mapping[int, Any]) -> None:
        """To these regions, without waiting."""

    def receive(self, sender: int) -> Any:
        """The oldest message from that region."""

    def agreed(self, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
        """The values of all regions, combined in a fixed order."""


# Each builds a region in the process that will hold it.
RegionFactory = Callable[[], Region]
CommunicatingRegionFactory = Callable[[Circle, Crew], Region]
