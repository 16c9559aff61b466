"""This module does halo exchanges and global sums, so that the same equations serve a whole grid and a region."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...parallel.region import Communicator
from ...space.hierarchy_parts import HaloRows, HierarchyPart


class WholeDomain:
    """This domain is the whole grid in one process, where an exchange does nothing and every sum is already global.

    Attributes:
        size: The number of sites of the whole grid.
        n_own: The number of sites that are computed here. They come first, and the halo follows.
        cut: The first of the blocks that are summed upward only after an `exchange`.
    """

    def __init__(self, size: int) -> None:
        self.size = self.n_own = size
        self.cut = 0

    def exchange(self, **arrays: Sequence[Array]) -> Callable[[], None]:
        """Start a halo exchange, and return the call that waits for its end. Such calls must keep their order.

        Each keyword is a field of `HaloRows`, and its arrays have a row for each block pair, block or site.
        """
        return lambda: None

    def sums(self, *values: Any) -> tuple[Any, ...]:
        """Return each value summed over the regions. That takes a round of messages, so ask for many at once."""
        return values

    def max(self, value: Any) -> Any:
        """Return the largest value over the regions, entry by entry."""
        return value

    def own_sum(self, values: Array) -> Array:
        """Return the sum of values[site, ...] over the own sites."""
        return np.einsum("x...->...", values[: self.n_own])  # On short rows, `sum` is several times slower.

    def totals(self, *arrays: Array) -> tuple[Array, ...]:
        """Return the sum of each array[site, ...] over the whole grid."""
        return self.sums(*map(self.own_sum, arrays))


class Subdomain(WholeDomain):
    """This domain is one region's part of the grid, which exchanges its halo and its sums with the other regions."""

    def __init__(self, size: int, part: HierarchyPart, communicator: Communicator) -> None:
        self.size, self.n_own, self.cut = size, part.n_own, part.cut
        self.to_send, self.to_receive, self.communicator = part.to_send, part.to_receive, communicator

    def exchange(self, **arrays: Sequence[Array]) -> Callable[[], None]:
        def matched(rows: HaloRows) -> list[tuple[Array, Array]]:
            return [(array, getattr(rows, kind)) for kind, group in arrays.items() for array in group]

        def wait() -> None:
            for other, rows in self.to_receive.items():
                for (array, indices), values in zip(matched(rows), self.communicator.receive(other), strict=True):
                    array[indices] = values

        def packed(rows: HaloRows) -> list[Array]:
            return [array.take(indices, axis=0) for array, indices in matched(rows)]

        self.communicator.send({other: packed(rows) for other, rows in self.to_send.items()})
        return wait

    def sums(self, *values: Any) -> tuple[Any, ...]:
        return self.communicator.allreduce(values, lambda first, second: tuple(map(np.add, first, second)))

    def max(self, value: Any) -> Any:
        return self.communicator.allreduce(value, np.maximum)
