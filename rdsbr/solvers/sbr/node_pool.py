"""The nodes of the history, and which one to drop.

chi(t, t') is smooth in t' once t' is old. Dropping a node hands its weights to four others with
cubic Lagrange shares. A node is dropped only when the pool is full, and only if the error, measured
on the chi of this very run, is small. Otherwise the pool grows.
"""

from operator import mul

import msgspec
import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from .time_step import STENCIL_SIZE, HistoryUpdate

_MAX_LEBESGUE_SUM = 8.0  # beyond this sum, interpolation amplifies noise
_NEGLIGIBLE = 1e-3  # of the allowed error; such a drop is made even when the allowance is used up


@kernel
def _lagrange_stencils(times: Array, order: Array, stencil: Array, stencil_weights: Array) -> None:
    """For the lanes `order`, oldest first. The oldest has no heirs: it can only fade away."""
    for rank in range(1, len(order) - 1 if len(order) > STENCIL_SIZE else 0):
        lane = order[rank]
        first = max(0, min(rank - STENCIL_SIZE // 2, len(order) - STENCIL_SIZE - 1))
        for k in range(STENCIL_SIZE):
            stencil[k, lane] = order[first + k + (first + k >= rank)]
        for k in range(STENCIL_SIZE):
            weight = 1.0
            for other in range(STENCIL_SIZE):
                if other != k:
                    pivot = times[stencil[other, lane]]
                    weight *= (times[lane] - pivot) / (times[stencil[k, lane]] - pivot)
            stencil_weights[k, lane] = weight


@kernel
def _lane_to_drop(errors: Array, stencil_weights: Array, candidates: Array) -> int:
    """The lane, or -1. Errors that differ by round-off count as equal, so that round-off cannot pick it."""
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
    """Lanes are listed in `order`, oldest first. The first `pinned` of them are never dropped.

    `flaws` holds, for each lane, the relative error that thinning has put into its weights.
    """

    times: list[float]
    thinning_errors: list[float] = msgspec.field(name="flaws")
    order: list[int] = []
    pinned: int = 0

    @classmethod
    def empty(cls, nodes: int) -> "NodePool":
        return cls([0.0] * nodes, [0.0] * nodes)

    @property
    def nodes(self) -> int:
        return len(self.times)

    @property
    def full(self) -> bool:
        return len(self.order) == self.nodes

    def newest(self) -> tuple[int, int]:
        return self.order[-1], self.order[max(len(self.order) - 2, 0)]

    def grow(self, extra: int) -> None:
        self.times += [0.0] * extra
        self.thinning_errors += [0.0] * extra

    def stencils(self) -> tuple[Array, Array]:
        """heirs and shares, each [STENCIL, lane]."""
        shape = STENCIL_SIZE, self.nodes
        stencil, stencil_weights = np.zeros(shape, np.int64), np.zeros(shape)
        if self.full:
            _lagrange_stencils(np.array(self.times, float), np.array(self.order, int), stencil, stencil_weights)
        return stencil, stencil_weights

    def lane_at(self, time: float) -> int:
        """An event may leave two nodes at one time. The later counts."""
        return min(reversed(self.order), key=lambda lane: abs(self.times[lane] - time))

    def accumulated_error(self, contributions: list[float]) -> float:
        """What all the thinning so far costs now. `sizes` is each lane's contribution."""
        return sum(map(mul, contributions, self.thinning_errors))

    def thin(
        self,
        errors: Array,
        contributions: list[float],
        stencil: Array,
        stencil_weights: Array,
        accumulated: float,
        allowed: float,
    ) -> HistoryUpdate:
        """Drop the node with the least of `errors`, if the `standing` error stays within what is allowed."""
        lane = _lane_to_drop(errors, stencil_weights, np.array(self.order[self.pinned : -1], int))
        error = errors.item(lane)
        if lane < 0 or not error < max(allowed - accumulated, _NEGLIGIBLE * allowed):
            return HistoryUpdate()
        carried = error + self.thinning_errors[lane] * contributions[lane]
        update = HistoryUpdate(lane, tuple(stencil[:, lane].tolist()), tuple(stencil_weights[:, lane].tolist()))
        for node, weight in zip(update.stencil, update.stencil_weights, strict=True):
            size = contributions[node] + abs(weight) * contributions[lane]
            if weight > 0 and size > 0:
                self.thinning_errors[node] = (
                    self.thinning_errors[node] * contributions[node] + min(weight, 1) * carried
                ) / size
        self.order.remove(lane)
        return update

    def add(self, time: float, update: HistoryUpdate, deferred: bool) -> HistoryUpdate:
        """Start a node in the dropped lane, or else in a free one."""
        lane = update.dropped_lane if update.dropped_lane >= 0 else len(self.order)
        previous_lane = self.order[-1] if self.order else -1
        self.order.append(lane)
        self.times[lane] = time
        self.thinning_errors[lane] = 0.0
        return HistoryUpdate(update.dropped_lane, update.stencil, update.stencil_weights, lane, previous_lane, deferred)
