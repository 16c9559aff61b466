"""What the run loop asks of a state, whether that is an array or is spread over regions."""

from collections.abc import Callable

import numpy as np

from ...base.arrays import Array
from ..job import Sample
from .accuracy import Gauge
from .chebyshev import Problem

Clock = Callable[[float], float]  # from a stepper's time to that of the rates
Extremes = tuple[list[float], list[float], float]  # for `Watchdog.inspect`


class Probe:
    """Of an array. In a region, each answer but a sample is for the whole grid."""

    def __init__(self, gauge: Gauge) -> None:
        self.gauge, self.equations, self.share = gauge, gauge.equations, gauge.share

    def problem(
        self, clock: Clock, count: Callable[[float], None], slope: Callable[[float, Array, Array], None]
    ) -> Problem:
        """`count` is told the time of each evaluation."""

        def counted(time: float, state: Array, result: Array) -> None:
            count(time)
            slope(clock(time), state, result)

        def fastest(time: float, state: Array) -> float:
            return self.equations.fastest(clock(time), state)

        return Problem(counted, fastest, self.gauge.excess, self.equations.add_step_error)

    def extremes(self, state: Array) -> Extremes:
        means = self.equations.means(state)[: self.share.own].T.copy()  # numpy is slow on short rows
        check = np.full(len(means), abs(np.einsum("i->", state)))
        ends = [-means.min(axis=1, initial=np.inf), means.max(axis=1, initial=-np.inf), check]
        deepest, highest, checks = self.share.max(np.array(ends)).tolist()
        return deepest, highest, checks[0]

    def totals(self, state: Array) -> Array:
        return self.share.totals(self.equations.means(state))[0]

    def total_variance(self, state: Array) -> Array:
        return self.equations.total_variance(state)

    def account(self, state: Array, size: float) -> float:
        return self.gauge.account(state, size)

    def sample(self, state: Array, time: float) -> Sample:
        return self.equations.sample(time, state)
