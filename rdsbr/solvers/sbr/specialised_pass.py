"""This module steps a region's history with a kernel that is specialised to the network.

`specialised_code.py` writes the kernel. Here are the sparsity pattern that it exploits, and the code that calls it.
"""

from typing import Any

import numpy as np

from ...base.arrays import Array, address
from ...base.specialisation.native import compile_cached
from ...kinetics.network import Network
from ...kinetics.reaction_tables import ReactionTables
from .block import SourceBlock
from .layout import HistoryLayout
from .specialised_code import BLOCK_ARGUMENTS, write_pass
from .storage import SiteFields
from .time_step import HistoryUpdate, TimeStep

# These compile times include the kernels of the means.
_BASE_SECONDS = 0.3
_SECONDS_PER_TERM = 6e-3
_MAX_TERMS = 20_000


def coefficient_pattern(network: Network, tables: ReactionTables) -> Array:
    """Return an array [rhs row, stage row] that is false where `SiteFields.coefficients` is always zero."""
    species, n_flux_pairs = tables.n_species, tables.n_flux_pairs
    uses = np.zeros((len(tables.effect), species + n_flux_pairs + 1), bool)  # The last column takes the padding of -1.
    for table in (tables.reactants, tables.pair_slots):
        uses[np.arange(len(uses))[:, None], table] = True
    changes = tables.effect != 0
    for law in network.laws:
        uses[law.reaction, [*law.degrees, *range(species, species + n_flux_pairs)]] = True
        changes[law.reaction, species:] = True
    jacobian = changes.T @ uses[:, :-1]
    jacobian[range(species), range(species)] = True
    source_of = tables.source_index[:n_flux_pairs]
    # The end point of the memory integral lets dc follow whatever drives its source.
    has_source = source_of >= 0
    follows = np.zeros((n_flux_pairs, species + n_flux_pairs), bool)
    follows[has_source] = jacobian[species + source_of[has_source]]
    for _ in range(n_flux_pairs + 1):
        jacobian |= jacobian[:, species:] @ follows
    return jacobian[: species + tables.n_state_dependent_sources]


def compile_seconds(layout: HistoryLayout, pattern: Array) -> float:
    """Estimate the time to compile the specialised kernels. It is infinite where there are none."""
    terms = 2 * pattern.sum() + len(layout.pairs) * len(layout.sources) + len(layout.columns) * len(pattern)
    if not layout.stride or layout.full or terms >= _MAX_TERMS:
        return np.inf
    return _BASE_SECONDS + _SECONDS_PER_TERM * terms


class SpecialisedPass:
    """The specialised form of `advance_block`, for one layout.

    Attributes:
        filled: [lane, lane of the column] Whether dW may be other than zero there, in any source.
    """

    def __init__(self, layout: HistoryLayout, pattern: Array, links: int, dtype: Any) -> None:
        kernel = compile_cached(write_pass, layout, pattern, links, np.dtype(dtype).name)
        assert kernel
        self.kernel = kernel
        self.block_arguments: dict[int, tuple[int, ...]] = {}
        self.filled = np.ones((layout.nodes, layout.nodes), bool)

    def _stale_lanes(self, step: TimeStep, update: HistoryUpdate) -> Array:
        """Update `filled` for a step, and return the lanes that hold dW of the column which the new one replaces."""
        filled, new_lane = self.filled, update.new_lane
        filled[[step.last_lane, step.before_lane]] = True
        if update.dropped_lane >= 0:
            filled[list(update.stencil)] |= filled[update.dropped_lane]
        if new_lane < 0:
            return np.zeros(0, np.int64)
        stale = np.flatnonzero(filled[:, new_lane]).astype(np.int64)
        filled[new_lane] = True
        filled[:, new_lane] = False
        return stale

    def advance(
        self, blocks: list[SourceBlock], fields: SiteFields, step: TimeStep, update: HistoryUpdate, next_step: TimeStep
    ) -> None:
        """Do what `advance_block` does with `take_step`, for each block."""
        stale = self._stale_lanes(step, update)
        addresses = map(address, fields)
        lanes = (step.last_lane, step.before_lane, update.dropped_lane, update.new_lane, update.previous_lane)
        other = (*update.stencil, update.deferred, address(stale), len(stale))
        integers = np.array([0] * len(BLOCK_ARGUMENTS) + [*addresses, *lanes, *other], np.int64)
        weights = (*step.predictor, step.w_new, step.w_last, step.w_before, *next_step.predictor)
        reals = np.array([*weights, update.leak_span, *update.stencil_weights], float)
        arguments = (address(integers), address(reals))
        for block in blocks:
            integers[: len(BLOCK_ARGUMENTS)] = self._block_arguments(block)
            self.kernel(*arguments)

    def _block_arguments(self, block: SourceBlock) -> tuple[int, ...]:
        """Return the values of `BLOCK_ARGUMENTS`. They are cached, as new blocks come only with a new pass."""
        key = id(block.history)
        if key not in self.block_arguments:
            arrays = (*block.windows, *block.history, *block.stages)
            self.block_arguments[key] = (*block.windows.sites.shape, *map(address, arrays))
        return self.block_arguments[key]
