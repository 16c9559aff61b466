"""This module estimates the errors of the closures without memory, as relative errors of the result.

There are two sources of error. The local error of a time step gives the norm that controls the step size. The coarse
levels of the block hierarchy misplace a part of the correlations, which decides when the windows widen. Both errors
drive linearised equations that are integrated with the state (see `StateViews`), and those give the global error of the
means.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .correlations import LocalTerms
from .equations import MomentEquations
from .pair_kernels import MeanFloors
from .response_windows import response_error

WINDOW_SHARE = 0.4  # The windows may use up this share of the tolerance.
_STEP_TOLERANCE = 4.0  # A step may err by this times tol^1.5, since the steps are of second order.
_TRUE_OVER_ESTIMATED = 0.6  # This is the ratio of a step's true error to its estimate.
_UNSTABLE_ERROR = 0.1  # A step error this large has been amplified by the equations.
_VARIANCE_SLACK = 2  # Variances may be this many times less accurate than means.
# This replaces that slack while C is still to start a two-time covariance, which adds errors of its own.
_SOURCE_SLACK = 0.3
# The next four give the share of the coarse levels' c that is wrong. examples/benchmarks/hierarchy.py tests them.
_MOBILE_ERROR = 0.2  # For two species that move, the share is this number over the radius.
_UNIFORM_DISCOUNT = 0.8  # The part of their c that is uniform over the whole grid counts this much less.
_IMMOBILE_ERROR = 0.5  # This is the share if one species does not move, since its blocks never even out.
_SHORT_RANGE = 0.03  # Where the coarse levels hold less than this share of c, blocks are too large for it.
# Two-time functions below this share of the largest for their source species need less relative accuracy.
_MINOR_FUNCTION = 0.03
_FLOOR = 1e-3  # The `MeanFloors` are this share of a species' typical mean.


class MomentErrorState(NamedTuple):
    """This record holds what a `MomentErrorEstimator` has found so far. Checkpoints store the fields in this order.

    Attributes:
        average: Each species' total, averaged over the whole run.
        errors: The relative errors so far, by their source.
        unstable: Whether the equations have amplified numerical errors.
        floors: The equations' `MeanFloors`.
    """

    average: list[float]
    errors: dict[str, float]
    unstable: bool
    floors: list[list[float]]


def _function_error(function: Array, error: Array) -> float:
    """Return a step's relative error in a two-time function, for the worst pair of species."""
    size, deviation = (np.einsum("ysab->ab", abs(array)) for array in (function, error))
    return float((deviation / (size + _MINOR_FUNCTION * size.max(axis=0) + 1e-6 * size.max() + 1e-9)).max())


class MomentErrorEstimator:
    """This class measures the error of each time step, and accumulates the errors of a run."""

    def __init__(self, equations: MomentEquations, controls_steps: bool) -> None:
        """Start with no error. `controls_steps` says whether `error_norm` may be called."""
        self.equations, self.settings, self.domain = equations, equations.settings, equations.domain
        self.average = np.zeros(equations.system.n_species)
        self.is_needed = controls_steps or self.domain.size > 1 or equations.variant.treatment.renormalised
        self.unstable = False
        self.errors = {"window": 0.0}
        self.variance_columns = equations.tables.pair_indices((a, a) for a in range(equations.system.n_species))
        self.both_move = equations.system.mobile[equations.tables.pairs].all(axis=1)

    @property
    def statistics(self) -> dict[str, float]:
        """Return the result's error estimates. That of the windows covers the hierarchy and the two-time functions."""
        errors = dict(self.errors)
        errors["window"] = max(errors["window"], errors.pop("responses", 0.0))
        return {f"error_{name}": float(value) for name, value in errors.items()}

    @property
    def error_state(self) -> MomentErrorState:
        """Return the findings so far, in plain types for a checkpoint or a message."""
        floors = np.array(self.equations.floors).tolist()
        return MomentErrorState(self.average.tolist(), dict(self.errors), bool(self.unstable), floors)

    @error_state.setter
    def error_state(self, saved: MomentErrorState) -> None:
        self.average, self.errors, self.unstable = np.array(saved.average), dict(saved.errors), saved.unstable
        self.equations.floors = MeanFloors(*np.array(saved.floors))

    def _scale(self, total: Array) -> Array:
        """Return the total of each species against which its errors count."""
        return np.maximum(total, self.average) + 1e-4 * min(total.max(), self.domain.size) + 1e-10

    def error_norm(self, error: Array, state: Array, terms: LocalTerms) -> float:
        """Return a step's error over the allowed one. `terms` are those of the right-hand side at `state`, its end.

        In a region, this also brings the halo of `error` up to date.
        """
        equations, totals = self.equations, self.domain.totals
        if equations.correlations:
            top_pairs = [equations.correlations.matrices(error)]
            self.domain.exchange(top_pairs=top_pairs, sites=list(equations.site_vectors(error)))()
        parts, errors = equations.parts(state), equations.parts(error)
        size, deviation = totals(abs(parts.mean), abs(errors.mean) + abs(errors.shift).sum(axis=0))
        scale = self._scale(size)
        relative = [(deviation / scale).max(), *self._correlation_errors(error, state, terms, scale)]
        relative += map(_function_error, parts.functions, errors.functions)
        for both in zip(parts.scattered, errors.scattered, strict=True):
            size, deviation = totals(*map(abs, both))
            relative.append(deviation.sum() / (size.sum() + 1e-3 * min(scale.sum(), 1)))
        return float(np.max(relative)) / max(_STEP_TOLERANCE * self.settings.tol**1.5, 1e-11)

    def _correlation_errors(self, error: Array, state: Array, terms: LocalTerms, scale: Array) -> list[float]:
        """Return a step's relative errors in C as a whole, and in the local correlations c that enter the fluxes."""
        equations, correlations, domain = self.equations, self.equations.correlations, self.domain
        if not correlations:
            return []
        mean, (a, b) = equations.parts(state).mean, equations.flux_pairs.T
        encounters = abs(mean[:, a] * mean[:, b]) + abs(terms.sites.pairs)
        local_errors = abs(correlations.local(error, terms.weights, equations.flux_pairs))
        own = correlations.sizes(state), correlations.sizes(error), *map(domain.own_sum, (encounters, local_errors))
        sizes, deviations, encounters, local_deviations = domain.sums(*own)
        variance_scale = scale + sizes.diagonal()
        slack = _SOURCE_SLACK if len(equations.sources) < len(equations.source_times) else _VARIANCE_SLACK
        in_all = (deviations / np.sqrt(np.outer(variance_scale, variance_scale))).max() / slack
        in_fluxes = (local_deviations / (encounters + scale[a] * scale[b] / domain.size)).max(initial=0)
        return [in_all, in_fluxes]

    def _window_error(self, state: Array, totals: Array) -> float:
        """Return the relative error that the coarse levels cause now, and update the equations' `correlation_error`.

        c is wrong by a part of what the coarse levels give it, and the equations carry that error on to the means.
        """
        equations, correlations = self.equations, self.equations.correlations
        if not correlations or correlations.hierarchy.n_levels == 1:
            equations.correlation_error[:] = 0
            return 0.0
        parts = equations.parts(state)
        pairs = equations.tables.pairs
        local = correlations.local(state, equations.block_weights(state), pairs)
        finest = correlations.finest(state, pairs)
        # `uniform` is the c that the top level would give if it were spread over the whole grid.
        a, b = pairs.T
        (top,) = self.domain.sums(correlations.top_level_sum(state))
        shares = abs(parts.mean) / (totals + 1e-100)
        uniform = _UNIFORM_DISCOUNT * self.both_move * top[a, b] * shares.take(a, axis=1) * shares.take(b, axis=1)
        coarse = abs(local - finest - uniform)
        propagated = abs(parts.window_error).sum(axis=0)
        all_coarse, all_finest, all_local, in_means = self.domain.totals(coarse, abs(finest), local, propagated)
        coarse_share = all_coarse / (all_coarse + all_finest + 1e-300)
        smooth_error = np.where(self.both_move, _MOBILE_ERROR / max(correlations.hierarchy.radius, 1), _IMMOBILE_ERROR)
        wrong_share = smooth_error + (1 - coarse_share) * _SHORT_RANGE / (_SHORT_RANGE + coarse_share)
        if len(equations.correlation_error):
            in_flux = slice(equations.tables.n_flux_pairs)
            screening = self._screening(parts.mean, all_local[in_flux])
            equations.correlation_error[:] = coarse[:, in_flux] * (wrong_share[in_flux] * screening)
        scale = self._scale(totals)
        variances = scale + np.maximum(all_local[self.variance_columns], 0)
        in_variances = (all_coarse * wrong_share)[self.variance_columns] / variances
        return float(max((in_means / scale).max(), in_variances.max() / _VARIANCE_SLACK))

    def _screening(self, mean: Array, summed: Array) -> Array:
        """Return the factor by which each flux pair screens its own errors, given its c summed over the whole grid.

        Where c lowers a flux, it lowers its own errors by the same factor. Kirkwood's J already includes that.
        """
        a, b = self.equations.flux_pairs.T
        if self.equations.variant.treatment.renormalised:
            return np.ones(len(a))
        (encounters,) = self.domain.totals(abs(mean[:, a] * mean[:, b]))
        return np.clip(1 + summed / (encounters + 1e-300), 0, 1)

    def record_step(self, state: Array, dt: float) -> float:
        """Add the errors of a step that ends at `state`, and return the present error of the windows.

        This also updates the two parameters that the equations take from the run, `floors` and `correlation_error`.
        """
        equations = self.equations
        weight = dt / equations.t_end
        if not self.is_needed:
            return 0.0
        parts = equations.parts(state)
        totals, *step_errors = self.domain.totals(abs(parts.mean), *abs(parts.step_error))
        self.average += weight * totals
        for deviation in step_errors:
            steps = _TRUE_OVER_ESTIMATED * (deviation / self._scale(totals)).max()
            self.errors["steps"] = self.errors.get("steps", 0.0) + weight * steps
            self.unstable |= steps > max(_UNSTABLE_ERROR, 10 * self.settings.tol)
        window = self._window_error(state, totals)
        self.errors["window"] += weight * window
        if equations.source_times:
            self.errors["responses"] = max(self.errors.get("responses", 0.0), response_error(equations, state))
        typical = np.maximum(totals, self.average) / self.domain.size
        equations.floors = MeanFloors(_FLOOR * typical, _FLOOR * np.minimum(typical, 1) + 1e-12)
        return window
