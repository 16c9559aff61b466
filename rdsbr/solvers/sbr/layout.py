"""This module describes the shape of the stored history.

A source compartment owns its response columns. Column `j * nodes + lane` is the response to a molecule of the j-th
column species, added at the time of the history node in `lane`. Lanes are an unordered pool, so dropping a node moves
no data.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.simd import WIDE
from ...kinetics.reaction_tables import ReactionTables


class HistoryLayout(NamedTuple):
    """The sizes and index tables of the history, which are the same in every compartment.

    Attributes:
        pairs: [pair, 2] The species of each pair. The first `n_flux_pairs` of them enter fluxes.
        sources: [pair source, 2] The species of each pair source, as indices into `columns`. The first
            `n_memory_sources` of them depend on the state, and so give the responses a memory.
        columns: The species that have response columns.
        mobile: [species] Whether the species hops anywhere.
        species, nodes: The numbers of species, and of lanes in the pool.
        stride: The length of a row of columns, padded to whole SIMD vectors.
        full: Whether the self-energy keeps its spread in space, instead of being local.
    """

    pairs: Array
    sources: Array
    columns: Array
    mobile: Array
    species: int
    n_flux_pairs: int
    n_memory_sources: int
    full: bool
    nodes: int = 0
    stride: int = 0

    def with_nodes(self, nodes: int) -> "HistoryLayout":
        """Return this layout for a pool of another size."""
        return self._replace(nodes=nodes, stride=math.ceil(len(self.columns) * nodes / WIDE) * WIDE)

    def history_shapes(self, width: int) -> dict[str, tuple[int, ...]]:
        """Return the shapes of the `History` arrays of one source, whose window has `width` slots."""
        response = (width, self.species, self.stride)
        rhs = (width, self.species + self.n_memory_sources, self.stride)
        memory = (width, self.n_memory_sources, self.nodes, self.stride)
        return {"response": response, "rhs": rhs, "old_rhs": rhs, "memory": memory}

    def bytes_per_source(self, width: int, links: int, dtype: Any) -> float:
        """Return the memory of one compartment: its history, its window's tables and its other arrays."""
        floats = sum(math.prod(shape) for shape in self.history_shapes(width).values())
        bubble = (width if self.full else 1) * self.n_flux_pairs * self.n_memory_sources
        floats += self.nodes * (2 * bubble + (len(self.pairs) + 4) * len(self.sources) + 2)
        floats += 2 * (self.species + self.n_memory_sources) * (self.species + self.n_flux_pairs)
        fields = 12 * self.species + 4 * len(self.pairs) + 6 * len(self.sources) + 2 * links * self.species
        return float(floats * np.dtype(dtype).itemsize + 4 * width * (links + 1) + 8 * fields)


def build_layout(tables: ReactionTables, mobile: Array, every_column: bool, full: bool) -> HistoryLayout:
    """Return the first layout of a run. Only species in pair sources get columns, unless `every_column` is set."""
    columns = np.arange(tables.n_species) if every_column else np.unique(tables.sources)
    sources = np.searchsorted(columns, tables.sources)
    sizes = (tables.n_species, tables.n_flux_pairs, tables.n_state_dependent_sources)
    return HistoryLayout(tables.pairs, sources, columns, mobile.astype(np.uint8), *sizes, full).with_nodes(WIDE)


def copy_overlap(target: Array, rows: Any, source: Array) -> None:
    """Set target[rows] = source, as far as both reach along the other axes."""
    common = tuple(slice(min(a, b)) for a, b in zip(target.shape[1:], source.shape[1:], strict=True))
    target[(rows, *common)] = source[(slice(None), *common)]
