"""Turns errors in the state into relative errors of the result, and shares out the tolerance."""

import numpy as np

from ...base.arrays import Array
from .cascade_kernels import Floors
from .equations import Equations

WINDOW_SHARE = 0.4  # of the tolerance
_STEP = 4.0  # a step may err by this times tol^1.5, since the steps are of second order
_OVERSTATED = 0.6  # a step's true error, over its estimate
_UNSTABLE = 0.1  # an error of the steps this large has been amplified
_VARIANCE_SLACK = 2  # variances may be this many times less accurate than means
# The part of the coarse levels' c that is wrong. examples/benchmarks/cascade.py tests these.
_MOBILE = 0.2  # over the radius, for two species that move
_EVEN = 0.8  # their c that is even over the whole grid counts this much less
_STILL = 0.5  # for one that does not, since its blocks never even out
_SHORT_RANGE = 0.03  # where the coarse levels hold less than this share of c, blocks are too large for it
_FLOOR = 1e-3  # of a species' typical mean; see `Floors`


class Gauge:
    def __init__(self, equations: Equations, controls_steps: bool) -> None:
        """`controls_steps` says whether `excess` may be called."""
        self.equations, self.system, self.options = equations, equations.system, equations.job.options
        self.average = np.zeros(self.system.species)  # each species' total, averaged over the whole run so far
        self.needed = controls_steps or self.system.size > 1 or equations.variant.treatment.renormalised
        self.unstable = False  # whether the equations have amplified numerical errors
        self.errors = {"window": 0.0}
        self.own = equations.closure.pair_places((a, a) for a in range(self.system.species))
        self.both_move = self.system.mobile[equations.closure.pairs].all(axis=1)

    def _scale(self, mean: Array) -> Array:
        """[species] the total against which errors count."""
        total = abs(mean).sum(axis=0)
        return np.maximum(total, self.average) + 1e-4 * min(total.max(), self.system.size) + 1e-10

    def excess(self, error: Array, state: Array) -> float:
        """A step's error over the allowed one. The equations' slope was last taken at `state`."""
        equations, correlations = self.equations, self.equations.correlations
        parts, errors = equations.parts(state), equations.parts(error)
        scale = self._scale(parts.mean)
        found = [((abs(errors.mean).sum(axis=0) + abs(errors.shift).sum(axis=(0, 1))) / scale).max()]
        for function, flaw in zip(
            [*parts.scattered, *parts.functions], [*errors.scattered, *errors.functions], strict=True
        ):
            found.append(abs(flaw).sum() / (abs(function).sum() + 1e-3 * min(scale.sum(), 1)))
        if correlations:
            sizes, flaws = (correlations.sizes(values) for values in (state, error))
            spread = scale + sizes.diagonal()
            found.append((flaws / np.sqrt(np.outer(spread, spread))).max() / _VARIANCE_SLACK)
            a, b = equations.feeding.T
            meetings = (abs(parts.mean[:, a] * parts.mean[:, b]) + abs(equations.sites.pairs)).sum(axis=0)
            flaws = abs(correlations.local(error, equations.feeding)).sum(axis=0)
            found.append((flaws / (meetings + scale[a] * scale[b] / self.system.size)).max(initial=0))
        return float(np.max(found)) / max(_STEP * self.options.tol**1.5, 1e-11)

    def window_error(self, state: Array) -> float:
        """c errs by a part of what the coarse levels give it, and the equations carry that on to the means."""
        equations, correlations = self.equations, self.equations.correlations
        if not correlations or correlations.cascade.levels == 1:
            equations.pair_flaws[:] = 0
            return 0.0
        parts = equations.parts(state)
        pairs = equations.closure.pairs
        equations.weigh(parts)
        local, finest = correlations.local(state, pairs), correlations.finest(state, pairs)
        even = _EVEN * self.both_move * self._even_part(state, parts.mean)
        coarse = abs(local - finest - even)
        share = coarse.sum(axis=0) / ((coarse + abs(finest)).sum(axis=0) + 1e-300)
        smooth = np.where(self.both_move, _MOBILE / max(correlations.cascade.radius, 1), _STILL)
        flaws = coarse * (smooth + (1 - share) * _SHORT_RANGE / (_SHORT_RANGE + share))
        if len(equations.pair_flaws):
            equations.pair_flaws[:] = flaws[:, : equations.closure.feeding] * self._screening(parts.mean, local)
        scale = self._scale(parts.mean)
        on_variances = flaws[:, self.own].sum(axis=0) / (scale + np.maximum(local[:, self.own].sum(axis=0), 0))
        on_means = abs(parts.window_flaw).sum(axis=(0, 1)) / scale
        return float(max(on_means.max(), on_variances.max() / _VARIANCE_SLACK))

    def _even_part(self, state: Array, mean: Array) -> Array:
        """[site, pair] the c that the top level would give if it were spread over the whole grid."""
        assert self.equations.correlations
        a, b = self.equations.closure.pairs.T
        shares = abs(mean) / (abs(mean).sum(axis=0) + 1e-100)
        return shares[:, a] * shares[:, b] * self.equations.correlations.top_sum(state)[a, b]

    def _screening(self, mean: Array, local: Array) -> Array:
        """[feeding pair] Where c lowers a flux, it screens its own errors by the same factor. Kirkwood's J has that."""
        a, b = self.equations.feeding.T
        if self.equations.variant.treatment.renormalised:
            return np.ones(len(a))
        return np.clip(1 + local[:, : len(a)].sum(axis=0) / (abs(mean[:, a] * mean[:, b]).sum(axis=0) + 1e-300), 0, 1)

    def account(self, state: Array, size: float) -> float:
        """Add a step of this size that ends at `state`, and return the error of the windows now."""
        equations = self.equations
        share = size / self.options.t_end
        if not self.needed:
            return 0.0
        parts = equations.parts(state)
        totals = abs(parts.mean).sum(axis=0)
        self.average += share * totals
        if len(parts.step_flaw):
            steps = _OVERSTATED * (abs(parts.step_flaw[0]).sum(axis=0) / self._scale(parts.mean)).max()
            self.errors["steps"] = self.errors.get("steps", 0.0) + share * steps
            self.unstable |= steps > max(_UNSTABLE, 10 * self.options.tol)
        window = self.window_error(state)
        self.errors["window"] += share * window
        typical = np.maximum(totals, self.average) / self.system.size
        equations.floors = Floors(_FLOOR * typical, _FLOOR * np.minimum(typical, 1) + 1e-12)
        return window
