"""Whether equations hold a whole grid, or a region's part of it with copies of what that reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...parallel.region import Circle
from ...space.cascade_parts import Part, Rows


class Share:
    """The whole.

    Attributes:
        size, own: The sites of the grid, and how many of the first here are no copies.
        cut: The blocks from this one on are summed up only after `complete`.
    """

    def __init__(self, size: int) -> None:
        self.size = self.own = size
        self.cut = 0

    def complete(self, cells: Sequence[Array] = (), blocks: Sequence[Array] = (), sites: Sequence[Array] = ()) -> None:
        """Bring the copies up to date, in arrays with a row for each of these."""

    def sum(self, value: Any) -> Any:
        """Over the regions."""
        return value

    def max(self, value: Any) -> Any:
        return value

    def total(self, values: Array) -> Array:
        """Of values[site, ...], over the whole grid."""
        return self.sum(np.einsum("x...->...", values[: self.own]))  # several times as quick as `sum` on short rows


class RegionShare(Share):
    def __init__(self, size: int, part: Part, circle: Circle) -> None:
        self.size, self.own, self.cut = size, part.own, part.cut
        self.lent, self.borrowed, self.circle = part.lent, part.borrowed, circle

    def complete(self, cells: Sequence[Array] = (), blocks: Sequence[Array] = (), sites: Sequence[Array] = ()) -> None:
        def matched(rows: Rows) -> list[tuple[Array, Array]]:
            return [(array, own) for arrays, own in zip((cells, blocks, sites), rows, strict=True) for array in arrays]

        letters = {
            other: [array.take(own, axis=0) for array, own in matched(rows)] for other, rows in self.lent.items()
        }
        for other, letter in self.circle.exchange(letters).items():
            for (array, own), values in zip(matched(self.borrowed[other]), letter, strict=True):
                array[own] = values

    def sum(self, value: Any) -> Any:
        return self.circle.agreed(value, np.add)

    def max(self, value: Any) -> Any:
        return self.circle.agreed(value, np.maximum)
