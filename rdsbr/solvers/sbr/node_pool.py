"""This module keeps the nodes of the history, and thins them by interpolation.

chi(t, t') is smooth in t' once t' is old. So a node can be dropped by adding its W to four others, with the weights of
cubic Lagrange interpolation. A node is dropped only when the pool is full, and only if the error, measured on the chi
of this very run, is small. Otherwise the pool grows.
"""

from operator import mul

import msgspec
import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from .error_estimates import StepErrors
from .time_step import STENCIL_SIZE, HistoryUpdate, Stencils

_MAX_LEBESGUE_SUM = 8.0  # If a stencil's absolute weights sum to more, it amplifies noise.
_NEGLIGIBLE = 1e-3  # A drop that costs this fraction of the allowed error is made even when that is used up.


@kernel
def _lagrange_stencils(times: Array, order: Array, stencil: Array, stencil_weights: Array) -> None:
    """Fill in the stencil of each of the lanes `order`, a full pool listed oldest first.

    The newest has none. Nor has the oldest, which can be dropped only once its contribution has faded away.
    """
    for rank in range(1, len(order) - 1):
        lane = order[rank]
        first = max(0, min(rank - STENCIL_SIZE // 2, len(order) - STENCIL_SIZE - 1))
        for k in range(STENCIL_SIZE):
            stencil[k, lane] = order[first + k if first + k < rank else first + k + 1]  # It skips the node itself.
        for k in range(STENCIL_SIZE):
            weight = 1.0
            for other in range(STENCIL_SIZE):
                if other != k:
                    pivot = times[stencil[other, lane]]
                    weight *= (times[lane] - pivot) / (times[stencil[k, lane]] - pivot)
            stencil_weights[k, lane] = weight


@kernel
def _lane_to_drop(errors: Array, stencil_weights: Array, candidates: Array) -> int:
    """Return the candidate with the least error whose stencil is well conditioned, or -1.

    Errors that differ by round-off count as equal, so that round-off cannot decide the choice.
    """
    best, least = -1, np.inf
    for lane in candidates:
        lebesgue_sum = 0.0
        for k in range(STENCIL_SIZE):
            lebesgue_sum += abs(stencil_weights[k, lane])
        rounded_error = np.ceil(16 * np.log2(errors[lane] + 1e-15))
        if lebesgue_sum <= _MAX_LEBESGUE_SUM and (rounded_error < least or (rounded_error == least and lane < best)):
            best, least = lane, rounded_error
    return best


class NodePool(msgspec.Struct):
    """The nodes of the history, each of which has a lane in the arrays.

    Attributes:
        times: [lane] The time of the node.
        thinning_errors: [lane] The relative error that thinning has put into the node's W.
        order: The lanes in use, oldest first. The first `pinned` of them are never dropped.
    """

    times: list[float]
    thinning_errors: list[float] = msgspec.field(name="flaws")
    order: list[int] = []
    pinned: int = 0

    @property
    def nodes(self) -> int:
        return len(self.times)

    @property
    def full(self) -> bool:
        return len(self.order) == self.nodes

    def newest(self) -> tuple[int, int]:
        """Return the lanes of the newest node and of the one before it, or the same lane twice if it is alone."""
        return self.order[-1], self.order[max(len(self.order) - 2, 0)]

    def grow(self, extra: int) -> None:
        self.times += [0.0] * extra
        self.thinning_errors += [0.0] * extra

    def stencils(self) -> Stencils:
        """Return the interpolation stencil of every node. They are all zero until the pool is full."""
        shape = STENCIL_SIZE, self.nodes
        stencils = Stencils(np.zeros(shape, np.int64), np.zeros(shape))
        if self.full:
            _lagrange_stencils(np.array(self.times, float), np.array(self.order, int), *stencils)
        return stencils

    def lane_at(self, time: float) -> int:
        """Return the lane of the node nearest to `time`. If an event left two nodes there, the later one counts."""
        return min(reversed(self.order), key=lambda lane: abs(self.times[lane] - time))

    def accumulated_error(self, contributions: list[float]) -> float:
        """Return the present error from all the thinning so far, given each lane's contribution to the result."""
        return sum(map(mul, contributions, self.thinning_errors))

    def thin(self, errors: StepErrors, stencils: Stencils, accumulated: float, allowed: float) -> HistoryUpdate:
        """Drop the node whose loss costs least, if the `accumulated` error then stays within what is `allowed`."""
        lane = _lane_to_drop(errors.thinning, stencils.weights, np.array(self.order[self.pinned : -1], int))
        error, contributions = errors.thinning.item(lane), errors.contribution
        if lane < 0 or not error < max(allowed - accumulated, _NEGLIGIBLE * allowed):
            return HistoryUpdate()
        carried = error + self.thinning_errors[lane] * contributions[lane]
        update = HistoryUpdate(lane, tuple(stencils.lanes[:, lane].tolist()), tuple(stencils.weights[:, lane].tolist()))
        for node, weight in zip(update.stencil, update.stencil_weights, strict=True):
            size = contributions[node] + abs(weight) * contributions[lane]
            if weight > 0 and size > 0:
                own = self.thinning_errors[node] * contributions[node]
                self.thinning_errors[node] = (own + min(weight, 1) * carried) / size
        self.order.remove(lane)
        return update

    def add(self, time: float, update: HistoryUpdate, deferred: bool) -> HistoryUpdate:
        """Start a node in the dropped lane, or else in a free one, and return `update` with that node added."""
        lane = update.dropped_lane if update.dropped_lane >= 0 else len(self.order)
        previous_lane = self.order[-1] if self.order else -1
        self.order.append(lane)
        self.times[lane] = time
        self.thinning_errors[lane] = 0.0
        return HistoryUpdate(update.dropped_lane, update.stencil, update.stencil_weights, lane, previous_lane, deferred)
