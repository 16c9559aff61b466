"""This module estimates means, variances and standard errors from a tally.

A guided mean is the average of n - w z, and its standard error comes from the method of batch means. Without a control,
the estimates are the usual sample mean and sample covariance.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from ...base.arrays import Array
from ..sample import Sample, StandardErrors
from .control_weights import control_weights, reported_weights, weighted
from .tally import Tally


class Estimates:
    """The estimates from a tally's runs so far. Arrays are [time, site, ...].

    Attributes:
        origin: [site, species] the counts that were subtracted from each run before it was summed.
        count_sums, control_sums: The sums over all runs of the counts less `origin`, and of the weighted control.
        deviation: The mean less `origin`.
    """

    def __init__(self, tally: Tally, origin: Array) -> None:
        self.tally, self.origin = tally, origin
        self.system, self.sums, self.runs = tally.system, tally.sums, tally.runs
        self.weights = control_weights(tally, origin)
        self.count_sums = self.sums["first"].sum(axis=0)
        self.control_sums = 0 * self.count_sums
        if self.weights.any():
            self.control_sums = weighted(self.weights, self.sums["control"]).sum(axis=0)
        self.deviation = (self.count_sums - self.control_sums) / self.runs
        self.mean = origin + self.deviation

    def _unbiased(self, squares: Array, products: Array) -> Array:
        """Return a sample covariance from a sum of products and the product of the sums. One run gives NaN."""
        return (squares - products / self.runs) / (self.runs - 1 if self.runs > 1 else np.nan)

    @cached_property
    def _plain_covariance(self) -> Array:
        a, b = np.transpose(self.system.readout.pairs)
        return self._unbiased(self.sums["second"][0], self.count_sums[..., a] * self.count_sums[..., b])

    @cached_property
    def _variance_slope(self) -> Array:
        """Return the regression slope [time, 1, species] of a sample's variance on its mean.

        For binomial, Poisson and negative binomial counts that is twice the Fano factor less one. It is left out for
        the species of a mixed output, whose variance would no longer add up.
        """
        species = self.system.n_species
        means = (self.origin + self.count_sums / self.runs).sum(axis=1)
        fano = self._plain_covariance[..., :species].sum(axis=1) / np.where(means > 0, means, 1)
        slope = np.where(means > 0, np.clip(2 * fano - 1, -1, 1), 1)
        slope[:, [a for pair in self.system.readout.pairs[species:] for a in pair]] = 0
        return slope[:, None]

    @cached_property
    def covariance(self) -> Array:
        """Return the covariances [time, site, pair]. The control corrects the variances among them."""
        covariance = self._plain_covariance.copy()
        own = covariance[..., : self.system.n_species]
        own[:] = np.maximum(own - self._variance_slope * self.control_sums / self.runs, 0)
        return covariance

    @cached_property
    def total_variance(self) -> Array:
        return self._unbiased(self.sums["squared_totals"][0], self.tally.reported("totals", self.count_sums)[:, 0] ** 2)

    def _plain_variance(self, scope: str) -> Array:
        """Return the variance [time, place, name] of one run, without the control."""
        if scope == "totals":
            return self.total_variance[:, None]
        by_time = zip(self._plain_covariance, self.tally.times, strict=True)
        return np.array([self.system.readout.variance(covariance, time).T for covariance, time in by_time])

    def _variance(self, scope: str) -> Array:
        """Return the variance [time, place, name] of one run's contribution to the mean.

        Where the control has weight, it comes from the spread of the batches.
        """
        plain = self._plain_variance(scope)
        if not self.weights.any():
            return plain
        sums = self.sums
        weights = (self.weights[:, :, None] * reported_weights(self.system, scope).has_weight).max(axis=3)
        squares = sums[f"{scope}_nn"] - weighted(2 * weights, sums[f"{scope}_nz"])
        squares += weighted(weights**2, sums[f"{scope}_zz"])
        dof = self.tally.batches - 1
        guided = (squares.sum(axis=0) - self.runs * self.tally.reported(scope, self.deviation) ** 2) / dof
        widening = stdtrit(dof, 0.975) / ndtri(0.975)  # It makes 1.96 standard errors a 95% interval.
        return np.where(weights.any(axis=0)[:, None], guided * widening**2, plain)

    @cached_property
    def errors(self) -> StandardErrors:
        """Return the standard errors of the means, with a first axis of times."""
        local, totals = (np.sqrt(np.maximum(self._variance(scope), 0) / self.runs) for scope in ("local", "totals"))
        return StandardErrors(local.swapaxes(1, 2), totals[:, 0])

    def standard_errors(self, a: int) -> Array:
        """Return the standard errors [time, site] of the means of species `a`."""
        return self.errors.local[:, self.system.readout.names.index(self.system.network.species[a])]

    @property
    def gain(self) -> float:
        """Return the variance of plain sampling over that of these means, for the worst species."""
        plain = self._plain_variance("local")[1:].sum(axis=(0, 1))
        own = self.runs * (self.errors.local[1:] ** 2).sum(axis=(0, 2))
        return float(min(plain[plain > 0] / np.maximum(own, 1e-16 * plain)[plain > 0], default=1))

    def samples(self, times: Array) -> Iterator[Sample]:
        kept = np.concatenate(self.tally.trajectories) if self.tally.trajectories else None
        for index, time in enumerate(times.tolist()):
            moments = (self.mean[index], self.covariance[index], self.total_variance[index])
            errors = StandardErrors(*(part[index] for part in self.errors))
            yield Sample(time, *moments, {}, errors=errors, trajectories=None if kept is None else kept[:, index])

    def _group_averages(self, name: str, a: int) -> Array:
        """Return the average [group, time, site] of one of the tally's sums over each group's runs."""
        runs = self.sums["group_runs"][: self.tally.batches]
        return self.sums[f"group_{name}"][: len(runs), ..., a] / runs[:, None, None]

    def _group_controls(self, a: int) -> Array | float:
        """Return the weighted control [group, time, site] of species `a`, averaged over each group's runs."""
        if not self.weights[..., a].any():
            return 0.0
        control = self._group_averages("control", a)
        weights = self.weights[np.arange(len(control)) % 2, :, a].astype(np.float32)
        return weighted(weights[..., None], control[..., None])[..., 0]

    def group_means(self, a: int) -> Array:
        """Return independent estimates [group, time, site] of the mean of species `a`."""
        return self._group_averages("first", a) - self._group_controls(a) + self.origin[:, a].astype(np.float32)

    def group_variances(self, a: int) -> Array:
        """Return each group's estimate [group, time, site] of the variance of species `a`.

        It is the group's mean square about the overall mean.
        """
        centre = self.deviation[..., a].astype(np.float32)
        offset = centre**2 + self.standard_errors(a).astype(np.float32) ** 2
        squares = self._group_averages("second", a) - 2 * centre * self._group_averages("first", a) + offset
        return squares - self._variance_slope[..., a].astype(np.float32) * self._group_controls(a)
