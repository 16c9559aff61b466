"""What the run loop asks of a state, whether that is an array or is spread over regions."""

from collections.abc import Callable

import numpy as np

from ...base.arrays import Array
from ..job import Sample
from .accuracy import MomentErrorEstimator
from .chebyshev import OdeCallbacks

Clock = Callable[[float], float]  # from a stepper's time to that of the rates
Extremes = tuple[list[float], list[float], float]  # for `Watchdog.inspect`


class StateProbe:
    """Of an array. In a region, each answer but a sample is for the whole grid."""

    def __init__(self, estimator: MomentErrorEstimator) -> None:
        self.estimator, self.equations, self.domain = estimator, estimator.equations, estimator.domain

    def problem(
        self, clock: Clock, count: Callable[[float], None], rhs: Callable[[float, Array, Array], None]
    ) -> OdeCallbacks:
        """`count` is told the time of each evaluation."""

        def counted(time: float, state: Array, result: Array) -> None:
            count(time)
            rhs(clock(time), state, result)

        def spectral_radius(time: float, state: Array) -> float:
            return self.equations.spectral_radius(clock(time), state)

        return OdeCallbacks(counted, spectral_radius, self.estimator.error_norm, self.equations.add_step_error)

    def extremes(self, state: Array) -> Extremes:
        means = self.equations.means(state)[: self.domain.n_own].T.copy()  # numpy is slow on short rows
        check = np.full(len(means), abs(np.einsum("i->", state)))
        ends = [-means.min(axis=1, initial=np.inf), means.max(axis=1, initial=-np.inf), check]
        deepest, highest, checks = self.domain.max(np.array(ends)).tolist()
        return deepest, highest, checks[0]

    def totals(self, state: Array) -> Array:
        return self.domain.totals(self.equations.means(state))[0]

    def total_variance(self, state: Array) -> Array:
        return self.equations.total_variance(state)

    def record_step(self, state: Array, size: float) -> float:
        return self.estimator.record_step(state, size)

    def sample(self, state: Array, time: float) -> Sample:
        return self.equations.sample(time, state)
