"""The history of a run of source compartments.

A region holds many small blocks, so that growing the pool of nodes never needs
a second copy of more than one block.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.simd import aligned_together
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
        self.history = History(*aligned_together([(sources, *shapes[name]) for name in History._fields], dtype))
        state = (width + 1, layout.species + layout.feeding, layout.stride)
        buffers = aligned_together((state, state, shapes["response"]), dtype)
        self.scratch = Scratch(*buffers, slot_of)  # type: ignore[call-arg]
        parts = self.windows._asdict() | self.history._asdict() | self.scratch._asdict()
        self.addresses: dict[str, int] = {name: array.ctypes.data for name, array in parts.items()}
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
        response, slope, old_slope, memory = self.history
        self.history = History(response, old_slope, slope, memory)
        self.addresses |= {"slope": self.addresses["old_slope"], "old_slope": self.addresses["slope"]}
