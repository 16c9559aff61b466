"""Turns errors in the state into relative errors of the result, and shares out the tolerance."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .equations import MomentEquations
from .pair_kernels import MeanFloors
from .response_windows import response_error

WINDOW_SHARE = 0.4  # of the tolerance
_STEP_TOLERANCE = 4.0  # a step may err by this times tol^1.5, since the steps are of second order
_TRUE_OVER_ESTIMATED = 0.6  # a step's true error, over its estimate
_UNSTABLE_ERROR = 0.1  # an error of the steps this large has been amplified
_VARIANCE_SLACK = 2  # variances may be this many times less accurate than means
_SOURCE_SLACK = 0.3  # the same while C is still to start a two-time covariance, which adds errors of its own
# The part of the coarse levels' c that is wrong. examples/benchmarks/cascade.py tests these.
_MOBILE_ERROR = 0.2  # over the radius, for two species that move
_UNIFORM_DISCOUNT = 0.8  # their c that is even over the whole grid counts this much less
_IMMOBILE_ERROR = 0.5  # for one that does not, since its blocks never even out
_SHORT_RANGE = 0.03  # where the coarse levels hold less than this share of c, blocks are too large for it
_MINOR_FUNCTION = 0.03  # of the largest two-time function of a source species; smaller ones need less relative accuracy
_FLOOR = 1e-3  # of a species' typical mean; see `Floors`


class MomentErrorState(NamedTuple):
    """What a gauge has found so far.

    Attributes:
        average: Each species' total, averaged over the whole run.
        unstable: Whether the equations have amplified numerical errors.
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
    def __init__(self, equations: MomentEquations, controls_steps: bool) -> None:
        """`controls_steps` says whether `excess` may be called."""
        self.equations, self.options, self.domain = equations, equations.options, equations.domain
        species = equations.system.species
        self.average = np.zeros(species)
        self.is_needed = controls_steps or self.domain.size > 1 or equations.variant.treatment.renormalised
        self.unstable = False
        self.errors = {"window": 0.0}
        self.variance_columns = equations.tables.pair_places((a, a) for a in range(species))
        self.both_move = equations.system.mobile[equations.tables.pairs].all(axis=1)

    @property
    def statistics(self) -> dict[str, float]:
        """The error estimates of the result. That of the windows covers the cascade and the two-time functions."""
        errors = dict(self.errors)
        errors["window"] = max(errors["window"], errors.pop("responses", 0.0))
        return {f"error_{name}": float(value) for name, value in errors.items()}

    @property
    def error_state(self) -> MomentErrorState:
        return MomentErrorState(
            self.average.tolist(), dict(self.errors), bool(self.unstable), np.array(self.equations.floors).tolist()
        )

    @error_state.setter
    def error_state(self, error_state: MomentErrorState) -> None:
        self.average, self.errors, self.unstable = (
            np.array(error_state.average),
            dict(error_state.errors),
            error_state.unstable,
        )
        self.equations.floors = MeanFloors(*np.array(error_state.floors))

    def _scale(self, total: Array) -> Array:
        """[species] the total against which errors count."""
        return np.maximum(total, self.average) + 1e-4 * min(total.max(), self.domain.size) + 1e-10

    def error_norm(self, error: Array, state: Array) -> float:
        """A step's error over the allowed one. The equations' slope was last taken at `state`."""
        equations, totals = self.equations, self.domain.totals
        equations.refresh_halo(error)
        parts, errors = equations.parts(state), equations.parts(error)
        size, deviation = totals(abs(parts.mean), abs(errors.mean) + abs(errors.shift).sum(axis=0))
        scale = self._scale(size)
        relative = [(deviation / scale).max(), *self._correlation_errors(error, state, scale)]
        relative += map(_function_error, parts.functions, errors.functions)
        for both in zip(parts.scattered, errors.scattered, strict=True):
            size, deviation = totals(*map(abs, both))
            relative.append(deviation.sum() / (size.sum() + 1e-3 * min(scale.sum(), 1)))
        return float(np.max(relative)) / max(_STEP_TOLERANCE * self.options.tol**1.5, 1e-11)

    def _correlation_errors(self, error: Array, state: Array, scale: Array) -> list[float]:
        """Relative, in C as a whole and in the c that feeds the fluxes."""
        equations, correlations, domain = self.equations, self.equations.correlations, self.domain
        if not correlations:
            return []
        mean, (a, b) = equations.parts(state).mean, equations.flux_pairs.T
        sizes, deviations, encounters, local_deviations = domain.sums(
            correlations.sizes(state),
            correlations.sizes(error),
            domain.own_sum(abs(mean[:, a] * mean[:, b]) + abs(equations.sites.pairs)),
            domain.own_sum(abs(correlations.local(error, equations.flux_pairs))),
        )
        variance_scale = scale + sizes.diagonal()
        slack = _SOURCE_SLACK if len(equations.sources) < len(self.options.response_from) else _VARIANCE_SLACK
        return [
            (deviations / np.sqrt(np.outer(variance_scale, variance_scale))).max() / slack,
            (local_deviations / (encounters + scale[a] * scale[b] / domain.size)).max(initial=0),
        ]

    def _window_error(self, state: Array, totals: Array) -> float:
        """c errs by a part of what the coarse levels give it, and the equations carry that on to the means."""
        equations, correlations = self.equations, self.equations.correlations
        if not correlations or correlations.hierarchy.n_levels == 1:
            equations.correlation_error[:] = 0
            return 0.0
        parts = equations.parts(state)
        pairs = equations.tables.pairs
        equations.weigh(state)
        local, finest = correlations.local(state, pairs), correlations.finest(state, pairs)
        # The c that the top level would give if it were spread over the whole grid.
        a, b = pairs.T
        (top,) = self.domain.sums(correlations.top_level_sum(state))
        shares = abs(parts.mean) / (totals + 1e-100)
        uniform = _UNIFORM_DISCOUNT * self.both_move * top[a, b] * shares.take(a, axis=1) * shares.take(b, axis=1)
        coarse = abs(local - finest - uniform)
        all_coarse, all_finest, all_local, carried = self.domain.totals(
            coarse, abs(finest), local, abs(parts.window_error).sum(axis=0)
        )
        coarse_share = all_coarse / (all_coarse + all_finest + 1e-300)
        smooth_error = np.where(self.both_move, _MOBILE_ERROR / max(correlations.hierarchy.radius, 1), _IMMOBILE_ERROR)
        wrong_share = smooth_error + (1 - coarse_share) * _SHORT_RANGE / (_SHORT_RANGE + coarse_share)
        if len(equations.correlation_error):
            in_flux = slice(equations.tables.feeding)
            equations.correlation_error[:] = coarse[:, in_flux] * (
                wrong_share[in_flux] * self._screening(parts.mean, all_local[in_flux])
            )
        scale = self._scale(totals)
        on_variances = (all_coarse * wrong_share)[self.variance_columns] / (
            scale + np.maximum(all_local[self.variance_columns], 0)
        )
        return float(max((carried / scale).max(), on_variances.max() / _VARIANCE_SLACK))

    def _screening(self, mean: Array, summed: Array) -> Array:
        """[feeding pair] Where c lowers a flux, it screens its own errors by the same factor. Kirkwood's J has that.

        `summed` is c over the whole grid.
        """
        a, b = self.equations.flux_pairs.T
        if self.equations.variant.treatment.renormalised:
            return np.ones(len(a))
        (encounters,) = self.domain.totals(abs(mean[:, a] * mean[:, b]))
        return np.clip(1 + summed / (encounters + 1e-300), 0, 1)

    def record_step(self, state: Array, dt: float) -> float:
        """Add a step of this size that ends at `state`, and return the error of the windows now."""
        equations = self.equations
        weight = dt / self.options.t_end
        if not self.is_needed:
            return 0.0
        parts = equations.parts(state)
        totals, *step_errors = self.domain.totals(abs(parts.mean), *abs(parts.step_error))
        self.average += weight * totals
        for deviation in step_errors:
            steps = _TRUE_OVER_ESTIMATED * (deviation / self._scale(totals)).max()
            self.errors["steps"] = self.errors.get("steps", 0.0) + weight * steps
            self.unstable |= steps > max(_UNSTABLE_ERROR, 10 * self.options.tol)
        window = self._window_error(state, totals)
        self.errors["window"] += weight * window
        if self.options.response_from:
            self.errors["responses"] = max(self.errors.get("responses", 0.0), response_error(equations, state))
        typical = np.maximum(totals, self.average) / self.domain.size
        equations.floors = MeanFloors(_FLOOR * typical, _FLOOR * np.minimum(typical, 1) + 1e-12)
        return window
