"""What a team needs of a solver's regions."""

from collections.abc import Callable, Mapping
from typing import Protocol

from ..base.arrays import Array

Message = dict[str, Array]


class Region(Protocol):
    """After each call, the messages in `outbox` go to the regions whose numbers are its keys."""

    outbox: dict[int, Message]

    def receive(self, messages: Mapping[int, Message]) -> None:
        """Take in the messages of the call before, by sender."""


Blueprint = Callable[[], Region]  # builds a region in the process that will hold it
