"""This module stores the history of a range of consecutive source compartments.

A region holds many such small blocks, so that growing the pool of nodes never needs a second copy of more than one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.simd import aligned_zeros
from ...space.windows import build_windows
from .layout import HistoryLayout, copy_overlap
from .storage import History, Stages

SOURCES_PER_BLOCK = 256


class SourceBlock:
    """The windows, history and scratch arrays of the source compartments `rows` of a region."""

    def __init__(
        self, rows: slice, neighbours: Array, radius: int, layout: HistoryLayout, dtype: Any, slot_of: Array
    ) -> None:
        self.rows, self.layout = rows, layout
        self.windows = build_windows(neighbours, np.arange(rows.start, rows.stop), radius)
        sources, width = self.windows.sites.shape
        shapes = layout.history_shapes(width)
        self.history = History(*(aligned_zeros((sources, *shapes[name]), dtype) for name in History._fields))
        stage = (width + 1, layout.species + layout.n_flux_pairs, layout.stride)
        predicted, corrected = aligned_zeros(stage, dtype), aligned_zeros(stage, dtype)
        self.stages = Stages(predicted, corrected, aligned_zeros(shapes["response"], dtype), slot_of)
        self.swapped_history = self.history._replace(rhs=self.history.old_rhs, old_rhs=self.history.rhs)
        self.two_time_factors: dict[str, Array] = {}  # See `two_time.py`. Checkpoints store the keys.

    def arrays(self) -> dict[str, Array]:
        """Return views of the history whose last axes are [column species, lane], and the two-time factors."""
        columns, nodes = len(self.layout.columns), self.layout.nodes
        views = (array[..., : columns * nodes].reshape(*array.shape[:-1], columns, nodes) for array in self.history)
        return dict(zip(History._fields, views, strict=True)) | self.two_time_factors

    def copy_from(self, rows: Any, arrays: Mapping[str, Array]) -> None:
        """Fill the sources `rows` from `arrays`, which may have another window width or fewer lanes."""
        own = self.arrays()
        for name, array in arrays.items():
            if name not in own:
                shape = self.windows.sites.shape + array.shape[2:]
                own[name] = self.two_time_factors[name] = np.zeros(shape, array.dtype)
            copy_overlap(own[name], rows, array)

    def swap_rhs(self) -> None:
        """Exchange `rhs` and `old_rhs`, after a step has written the newest derivatives over the older ones."""
        self.history, self.swapped_history = self.swapped_history, self.history
