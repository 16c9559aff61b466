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
from .plan import STENCIL, Turnover

_LARGEST_SHARES = 8.0  # beyond this sum, interpolation amplifies noise
_TRIFLE = 1e-3  # of the allowed error; such a drop is made even when the allowance is used up


@kernel
def _interpolate(times: Array, order: Array, heirs: Array, shares: Array) -> None:
    """For the lanes `order`, oldest first. The oldest has no heirs: it can only fade away."""
    for rank in range(1, len(order) - 1 if len(order) > STENCIL else 0):
        lane = order[rank]
        first = max(0, min(rank - STENCIL // 2, len(order) - STENCIL - 1))
        for heir in range(STENCIL):
            heirs[heir, lane] = order[first + heir + (first + heir >= rank)]
        for heir in range(STENCIL):
            share = 1.0
            for other in range(STENCIL):
                if other != heir:
                    pivot = times[heirs[other, lane]]
                    share *= (times[lane] - pivot) / (times[heirs[heir, lane]] - pivot)
            shares[heir, lane] = share


@kernel
def _cheapest(errors: Array, shares: Array, candidates: Array) -> int:
    """The lane, or -1. Errors that differ by round-off count as equal, so that round-off cannot pick it."""
    best, least = -1, np.inf
    for lane in candidates:
        spread = 0.0
        for heir in range(STENCIL):
            spread += abs(shares[heir, lane])
        grade = np.ceil(16 * np.log2(errors[lane] + 1e-15))
        if spread <= _LARGEST_SHARES and (grade < least or (grade == least and lane < best)):
            best, least = lane, grade
    return best


class Pool(msgspec.Struct):
    """Lanes are listed in `order`, oldest first. The first `pinned` of them are never dropped.

    `flaws` holds, for each lane, the relative error that thinning has put into its weights.
    """

    times: list[float]
    flaws: list[float]
    order: list[int] = []
    pinned: int = 0

    @classmethod
    def empty(cls, nodes: int) -> "Pool":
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
        self.flaws += [0.0] * extra

    def stencils(self) -> tuple[Array, Array]:
        """heirs and shares, each [STENCIL, lane]."""
        shape = STENCIL, self.nodes
        heirs, shares = np.zeros(shape, np.int64), np.zeros(shape)
        if self.full:
            _interpolate(np.array(self.times, float), np.array(self.order, int), heirs, shares)
        return heirs, shares

    def lane_at(self, time: float) -> int:
        """An event may leave two nodes at one time. The later counts."""
        return min(reversed(self.order), key=lambda lane: abs(self.times[lane] - time))

    def standing_error(self, sizes: list[float]) -> float:
        """What all the thinning so far costs now. `sizes` is each lane's contribution."""
        return sum(map(mul, sizes, self.flaws))

    def thin(
        self, errors: Array, sizes: list[float], heirs: Array, shares: Array, standing: float, allowed: float
    ) -> Turnover:
        """Drop the node with the least of `errors`, if the `standing` error stays within what is allowed."""
        lane = _cheapest(errors, shares, np.array(self.order[self.pinned : -1], int))
        error = errors.item(lane)
        if lane < 0 or not error < max(allowed - standing, _TRIFLE * allowed):
            return Turnover()
        carried = error + self.flaws[lane] * sizes[lane]
        turnover = Turnover(lane, tuple(heirs[:, lane].tolist()), tuple(shares[:, lane].tolist()))
        for heir, share in zip(turnover.heirs, turnover.shares, strict=True):
            size = sizes[heir] + abs(share) * sizes[lane]
            if share > 0 and size > 0:
                self.flaws[heir] = (self.flaws[heir] * sizes[heir] + min(share, 1) * carried) / size
        self.order.remove(lane)
        return turnover

    def add(self, time: float, turnover: Turnover, waiting: bool) -> Turnover:
        """Start a node in the dropped lane, or else in a free one."""
        lane = turnover.dropped if turnover.dropped >= 0 else len(self.order)
        elder = self.order[-1] if self.order else -1
        self.order.append(lane)
        self.times[lane] = time
        self.flaws[lane] = 0.0
        return Turnover(turnover.dropped, turnover.heirs, turnover.shares, lane, elder, waiting)
