"""The step of a region's history, by a kernel that is compiled for the network."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...base.arrays import Array, address
from ...base.tailoring.native import native
from ...kinetics.closure import Closure
from ...kinetics.network import Network
from .block import Block
from .layout import Layout
from .plan import Step, Turnover
from .storage import Field
from .tailored_code import OF_BLOCK, OF_FIELD, write_pass

_SECONDS, _SECONDS_PER_TERM = 0.3, 6e-3  # with the kernels of the means
_MOST_TERMS = 20_000


def coefficient_pattern(network: Network, closure: Closure) -> Array:
    """[slope row, guess row] false where `Field.coefficients` is always zero."""
    species, feeding = closure.species, closure.feeding
    uses = np.zeros((len(closure.effect), species + feeding + 1), bool)  # the last column takes the padding of -1
    for table in (closure.reactants, closure.partners):
        uses[np.arange(len(uses))[:, None], table] = True
    changes = closure.effect != 0
    for law in network.laws:
        uses[law.reaction, [*law.degrees, *range(species, species + feeding)]] = True
        changes[law.reaction, species:] = True
    jacobian = changes.T @ uses[:, :-1]
    jacobian[range(species), range(species)] = True
    source_of = closure.source_of[:feeding]
    # The end point of the memory integral lets dc follow whatever drives its source.
    has_source = source_of >= 0
    follows = np.zeros((feeding, species + feeding), bool)
    follows[has_source] = jacobian[species + source_of[has_source]]
    for _ in range(feeding + 1):
        jacobian |= jacobian[:, species:] @ follows
    return jacobian[: species + closure.responsive]


def compile_seconds(layout: Layout, pattern: Array) -> float:
    """An estimate; infinite where there is no such kernel."""
    terms = 2 * pattern.sum() + len(layout.pairs) * len(layout.sources) + len(layout.columns) * len(pattern)
    return _SECONDS + _SECONDS_PER_TERM * terms if layout.stride and not layout.full and terms < _MOST_TERMS else np.inf


class TailoredPass:
    """`filled` is [lane, lane of the column] whether the memory may be other than zero there, in any source."""

    def __init__(self, layout: Layout, pattern: Array, links: int, dtype: Any) -> None:
        kernel = native(write_pass, layout, pattern, links, np.dtype(dtype).name)
        assert kernel
        self.kernel = kernel
        self.known: dict[int, tuple[int, ...]] = {}
        self.filled = np.ones((layout.nodes, layout.nodes), bool)

    def _stale_lanes(self, step: Step, turnover: Turnover) -> Array:
        """Those that hold memory of the column which the new one replaces. It takes `filled` through the step."""
        filled, born = self.filled, turnover.born
        filled[[step.last_lane, step.before_lane]] = True
        if turnover.dropped >= 0:
            filled[list(turnover.heirs)] |= filled[turnover.dropped]
        if born < 0:
            return np.zeros(0, np.int64)
        stale = np.flatnonzero(filled[:, born]).astype(np.int64)
        filled[born] = True
        filled[:, born] = False
        return stale

    def advance(
        self, blocks: Sequence[Block], field: Field, next_bubble: Array, step: Step, turnover: Turnover, following: Step
    ) -> None:
        """Like `advance_block` with `move`, for each block."""
        arrays = field._asdict() | {"next_bubble": next_bubble}
        lanes = (step.last_lane, step.before_lane, turnover.dropped, turnover.born, turnover.elder, turnover.waiting)
        stale = self._stale_lanes(step, turnover)
        of_step = (*lanes, address(stale), len(stale), *turnover.heirs)
        addresses = (address(arrays[name]) for name in OF_FIELD)
        integers = np.array([0] * len(OF_BLOCK) + [*addresses, *of_step], np.int64)
        weights = (*step.predict, step.end, step.last, step.before, *following.predict)
        reals = np.array([*weights, turnover.leak_span, *turnover.shares], float)
        arguments = (address(integers), address(reals))
        for block in blocks:
            integers[: len(OF_BLOCK)] = self._of_block(block)
            self.kernel(*arguments)

    def _of_block(self, block: Block) -> tuple[int, ...]:
        """A region makes new blocks only together with a new pass."""
        key = id(block.history)
        if key not in self.known:
            arrays = block.windows._asdict() | block.history._asdict() | block.scratch._asdict()
            self.known[key] = (*block.windows.sites.shape, *(address(arrays[name]) for name in OF_BLOCK[2:]))
        return self.known[key]
