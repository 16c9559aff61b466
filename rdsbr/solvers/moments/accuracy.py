"""Turns errors in the state into relative errors of the result, and shares out the tolerance."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .cascade_kernels import Floors
from .equations import Equations
from .response_windows import response_error

WINDOW_SHARE = 0.4  # of the tolerance
_STEP = 4.0  # a step may err by this times tol^1.5, since the steps are of second order
_OVERSTATED = 0.6  # a step's true error, over its estimate
_UNSTABLE = 0.1  # an error of the steps this large has been amplified
_VARIANCE_SLACK = 2  # variances may be this many times less accurate than means
_SOURCE_SLACK = 0.3  # the same while C is still to start a two-time covariance, which adds errors of its own
# The part of the coarse levels' c that is wrong. examples/benchmarks/cascade.py tests these.
_MOBILE = 0.2  # over the radius, for two species that move
_EVEN = 0.8  # their c that is even over the whole grid counts this much less
_STILL = 0.5  # for one that does not, since its blocks never even out
_SHORT_RANGE = 0.03  # where the coarse levels hold less than this share of c, blocks are too large for it
_MINOR = 0.03  # of the largest two-time function of a source species; smaller ones need less relative accuracy
_FLOOR = 1e-3  # of a species' typical mean; see `Floors`


class Ledger(NamedTuple):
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
    size, flaw = (np.einsum("ysab->ab", abs(array)) for array in (function, error))
    return float((flaw / (size + _MINOR * size.max(axis=0) + 1e-6 * size.max() + 1e-9)).max())


class Gauge:
    def __init__(self, equations: Equations, controls_steps: bool) -> None:
        """`controls_steps` says whether `excess` may be called."""
        self.equations, self.options, self.share = equations, equations.options, equations.share
        species = equations.system.species
        self.average = np.zeros(species)
        self.needed = controls_steps or self.share.size > 1 or equations.variant.treatment.renormalised
        self.unstable = False
        self.errors = {"window": 0.0}
        self.own = equations.closure.pair_places((a, a) for a in range(species))
        self.both_move = equations.system.mobile[equations.closure.pairs].all(axis=1)

    @property
    def statistics(self) -> dict[str, float]:
        """The error estimates of the result. That of the windows covers the cascade and the two-time functions."""
        errors = dict(self.errors)
        errors["window"] = max(errors["window"], errors.pop("responses", 0.0))
        return {f"error_{name}": float(value) for name, value in errors.items()}

    @property
    def ledger(self) -> Ledger:
        return Ledger(
            self.average.tolist(), dict(self.errors), bool(self.unstable), np.array(self.equations.floors).tolist()
        )

    @ledger.setter
    def ledger(self, ledger: Ledger) -> None:
        self.average, self.errors, self.unstable = np.array(ledger.average), dict(ledger.errors), ledger.unstable
        self.equations.floors = Floors(*np.array(ledger.floors))

    def _scale(self, total: Array) -> Array:
        """[species] the total against which errors count."""
        return np.maximum(total, self.average) + 1e-4 * min(total.max(), self.share.size) + 1e-10

    def excess(self, error: Array, state: Array) -> float:
        """A step's error over the allowed one. The equations' slope was last taken at `state`."""
        equations, totals = self.equations, self.share.totals
        equations.complete_error(error)
        parts, errors = equations.parts(state), equations.parts(error)
        size, flaw = totals(abs(parts.mean), abs(errors.mean) + abs(errors.shift).sum(axis=0))
        scale = self._scale(size)
        found = [(flaw / scale).max(), *self._correlation_errors(error, state, scale)]
        found += map(_function_error, parts.functions, errors.functions)
        for both in zip(parts.scattered, errors.scattered, strict=True):
            size, flaw = totals(*map(abs, both))
            found.append(flaw.sum() / (size.sum() + 1e-3 * min(scale.sum(), 1)))
        return float(np.max(found)) / max(_STEP * self.options.tol**1.5, 1e-11)

    def _correlation_errors(self, error: Array, state: Array, scale: Array) -> list[float]:
        """Relative, in C as a whole and in the c that feeds the fluxes."""
        equations, correlations, share = self.equations, self.equations.correlations, self.share
        if not correlations:
            return []
        mean, (a, b) = equations.parts(state).mean, equations.feeding.T
        sizes, flaws, meetings, local_flaws = share.sums(
            correlations.sizes(state),
            correlations.sizes(error),
            share.part(abs(mean[:, a] * mean[:, b]) + abs(equations.sites.pairs)),
            share.part(abs(correlations.local(error, equations.feeding))),
        )
        spread = scale + sizes.diagonal()
        slack = _SOURCE_SLACK if len(equations.sources) < len(self.options.response_from) else _VARIANCE_SLACK
        return [
            (flaws / np.sqrt(np.outer(spread, spread))).max() / slack,
            (local_flaws / (meetings + scale[a] * scale[b] / share.size)).max(initial=0),
        ]

    def window_error(self, state: Array, totals: Array) -> float:
        """c errs by a part of what the coarse levels give it, and the equations carry that on to the means."""
        equations, correlations = self.equations, self.equations.correlations
        if not correlations or correlations.cascade.levels == 1:
            equations.pair_flaws[:] = 0
            return 0.0
        parts = equations.parts(state)
        pairs = equations.closure.pairs
        equations.weigh(state)
        local, finest = correlations.local(state, pairs), correlations.finest(state, pairs)
        # The c that the top level would give if it were spread over the whole grid.
        a, b = pairs.T
        (top,) = self.share.sums(correlations.top_sum(state))
        shares = abs(parts.mean) / (totals + 1e-100)
        even = _EVEN * self.both_move * top[a, b] * shares.take(a, axis=1) * shares.take(b, axis=1)
        coarse = abs(local - finest - even)
        all_coarse, all_finest, all_local, carried = self.share.totals(
            coarse, abs(finest), local, abs(parts.window_flaw).sum(axis=0)
        )
        share = all_coarse / (all_coarse + all_finest + 1e-300)
        smooth = np.where(self.both_move, _MOBILE / max(correlations.cascade.radius, 1), _STILL)
        wrong = smooth + (1 - share) * _SHORT_RANGE / (_SHORT_RANGE + share)
        if len(equations.pair_flaws):
            fed = slice(equations.closure.feeding)
            equations.pair_flaws[:] = coarse[:, fed] * (wrong[fed] * self._screening(parts.mean, all_local[fed]))
        scale = self._scale(totals)
        on_variances = (all_coarse * wrong)[self.own] / (scale + np.maximum(all_local[self.own], 0))
        return float(max((carried / scale).max(), on_variances.max() / _VARIANCE_SLACK))

    def _screening(self, mean: Array, summed: Array) -> Array:
        """[feeding pair] Where c lowers a flux, it screens its own errors by the same factor. Kirkwood's J has that.

        `summed` is c over the whole grid.
        """
        a, b = self.equations.feeding.T
        if self.equations.variant.treatment.renormalised:
            return np.ones(len(a))
        (meetings,) = self.share.totals(abs(mean[:, a] * mean[:, b]))
        return np.clip(1 + summed / (meetings + 1e-300), 0, 1)

    def account(self, state: Array, size: float) -> float:
        """Add a step of this size that ends at `state`, and return the error of the windows now."""
        equations = self.equations
        share = size / self.options.t_end
        if not self.needed:
            return 0.0
        parts = equations.parts(state)
        totals, *step_flaws = self.share.totals(abs(parts.mean), *abs(parts.step_flaw))
        self.average += share * totals
        for flaw in step_flaws:
            steps = _OVERSTATED * (flaw / self._scale(totals)).max()
            self.errors["steps"] = self.errors.get("steps", 0.0) + share * steps
            self.unstable |= steps > max(_UNSTABLE, 10 * self.options.tol)
        window = self.window_error(state, totals)
        self.errors["window"] += share * window
        if self.options.response_from:
            self.errors["responses"] = max(self.errors.get("responses", 0.0), response_error(equations, state))
        typical = np.maximum(totals, self.average) / self.share.size
        equations.floors = Floors(_FLOOR * typical, _FLOOR * np.minimum(typical, 1) + 1e-12)
        return window
