"""This module answers the questions that the run loop asks about a state.

`StateProbe` answers them for an array. `DistributedProbe` has the same methods for a state that is on a cluster, and
passes each question on to a `StateProbe` in every region.
"""

import numpy as np

from ...base.arrays import Array
from ..sample import Sample
from .accuracy import MomentErrorEstimator
from .chebyshev import RKC, OdeSystem
from .correlations import LocalTerms
from .stepper import CountEvaluation, Interval, StepSizeState


class StateProbe:
    """This class answers questions about a state that is an array. In a region, all answers but samples are global."""

    def __init__(self, estimator: MomentErrorEstimator) -> None:
        self.estimator, self.equations, self.domain = estimator, estimator.equations, estimator.domain

    def start_rkc(
        self, state: Array, saved: Array | None, interval: Interval, controller: StepSizeState, count: CountEvaluation
    ) -> RKC:
        """Return an RKC stepper for the equations. `saved` is the state's time derivative, if a checkpoint has it."""
        equations = self.equations
        terms = equations.new_terms()

        def rhs(time: float, state: Array, out: Array) -> LocalTerms:
            count(time)
            equations.rhs(interval.rate_time(time), state, out, terms)
            return terms

        def spectral_radius(time: float, state: Array) -> float:
            return equations.spectral_radius(interval.rate_time(time), state, terms)

        ode = OdeSystem(rhs, spectral_radius, self.estimator.error_norm, equations.add_step_error, equations.pool)
        return RKC(ode, state, saved, interval, controller)

    def gather(self, state: Array) -> Array:
        """Return the state as one array."""
        return state

    def extremes(self, state: Array) -> tuple[list[float], list[float], float]:
        """Return each species' largest negated mean and largest mean, and a number that is finite if the state is."""
        means = self.equations.means(state)[: self.domain.n_own].T.copy()  # numpy is slow on short rows.
        check = np.full(len(means), abs(np.einsum("i->", state)))
        ends = [-means.min(axis=1, initial=np.inf), means.max(axis=1, initial=-np.inf), check]
        deepest, highest, checks = self.domain.max(np.array(ends)).tolist()
        return deepest, highest, checks[0]

    def totals(self, state: Array) -> Array:
        """Return the mean of each species, summed over the grid."""
        return self.domain.totals(self.equations.means(state))[0]

    def total_variance(self, state: Array) -> Array:
        """Return the variance of each of the model's totals."""
        return self.equations.total_variance(state, self.equations.block_weights(state))

    def record_step(self, state: Array, dt: float) -> float:
        """Tell the error estimator of a step that ends at `state`, and return the present error of the windows."""
        return self.estimator.record_step(state, dt)

    def sample(self, state: Array, time: float) -> Sample:
        return self.equations.sample(time, state)
