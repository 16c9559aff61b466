"""Whether equations hold a whole grid, or a region's part of it with copies of what that reads."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...parallel.region import Circle
from ...space.hierarchy_parts import HaloRows, HierarchyPart


class WholeDomain:
    """The whole.

    Attributes:
        size, own: The sites of the grid, and how many of the first here are no copies.
        cut: The blocks from this one on are summed up only after an `exchange`.
    """

    def __init__(self, size: int) -> None:
        self.size = self.n_own = size
        self.cut = 0

    def exchange(self, **arrays: Sequence[Array]) -> Callable[[], None]:
        """Send for new copies, and return the call that waits for them. Such calls must keep their order.

        A keyword is a field of `Rows`, and its arrays have a row for each of those.
        """
        return lambda: None

    def sums(self, *values: Any) -> tuple[Any, ...]:
        """Over the regions. That takes a round of messages, so ask for many at once."""
        return values

    def max(self, value: Any) -> Any:
        return value

    def own_sum(self, values: Array) -> Array:
        """The sum of values[site, ...] over the own sites."""
        return np.einsum("x...->...", values[: self.n_own])  # several times as quick as `sum` on short rows

    def totals(self, *arrays: Array) -> tuple[Array, ...]:
        """The same over the whole grid."""
        return self.sums(*map(self.own_sum, arrays))


class Subdomain(WholeDomain):
    def __init__(self, size: int, part: HierarchyPart, communicator: Circle) -> None:
        self.size, self.n_own, self.cut = size, part.n_own, part.cut
        self.to_send, self.to_receive, self.communicator = part.to_send, part.to_receive, communicator

    def exchange(self, **arrays: Sequence[Array]) -> Callable[[], None]:
        def matched(rows: HaloRows) -> list[tuple[Array, Array]]:
            return [(array, getattr(rows, kind)) for kind, group in arrays.items() for array in group]

        def wait() -> None:
            for other, rows in self.to_receive.items():
                for (array, indices), values in zip(matched(rows), self.communicator.receive(other), strict=True):
                    array[indices] = values

        self.communicator.send(
            {
                other: [array.take(indices, axis=0) for array, indices in matched(rows)]
                for other, rows in self.to_send.items()
            }
        )
        return wait

    def sums(self, *values: Any) -> tuple[Any, ...]:
        return self.communicator.agreed(values, lambda first, second: tuple(map(np.add, first, second)))

    def max(self, value: Any) -> Any:
        return self.communicator.agreed(value, np.maximum)
