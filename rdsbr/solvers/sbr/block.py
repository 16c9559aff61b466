"""The history of a run of source compartments.

A region holds many small blocks, so that growing the pool of nodes never needs
a second copy of more than one block.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.simd import aligned_zeros
from ...space.windows import build_windows
from .layout import Layout, copy_overlap
from .storage import History, Scratch

SOURCES_PER_BLOCK = 256


class Block:
    def __init__(self, rows: slice, neighbours: Array, radius: int, layout: Layout, dtype: Any, slot_of: Array) -> None:
        self.rows, self.layout = rows, layout
        self.windows = build_windows(neighbours, np.arange(rows.start, rows.stop), radius)
        sources, width = self.windows.sites.shape
        shapes = layout.history_shapes(width)
        self.history = History(*(aligned_zeros((sources, *shapes[name]), dtype) for name in History._fields))
        state = (width + 1, layout.species + layout.feeding, layout.stride)
        guess, better, base = (aligned_zeros(shape, dtype) for shape in (state, state, shapes["response"]))
        self.scratch = Scratch(guess, better, base, slot_of)
        self.swapped = self.history._replace(slope=self.history.old_slope, old_slope=self.history.slope)
        self.frozen: dict[str, Array] = {}  # copies kept for two-time covariances

    def arrays(self) -> dict[str, Array]:
        """Views of the history whose last axes are [column species, lane], and the frozen copies."""
        columns = len(self.layout.columns)
        nodes = self.layout.nodes
        return {
            name: array[..., : columns * nodes].reshape(*array.shape[:-1], columns, nodes)
            for name, array in self.history._asdict().items()
        } | self.frozen

    def adopt(self, rows: Any, arrays: Mapping[str, Array]) -> None:
        """Take over some sources from `arrays`, which may have another window width or fewer lanes."""
        own = self.arrays()
        (sources, width) = self.windows.sites.shape
        for name, array in arrays.items():
            if name not in own:
                own[name] = self.frozen[name] = np.zeros((sources, width, *array.shape[2:]), array.dtype)
            copy_overlap(own[name], rows, array)

    def swap_slopes(self) -> None:
        self.history, self.swapped = self.swapped, self.history
