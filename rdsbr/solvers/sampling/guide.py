"""This module builds the *guide*: the linearised equations that the control variate of `guided` obeys.

A few pilot runs give the means about which each span of time is linearised. The guide also holds the Chebyshev series
of an exponential integrator, which steps the control through each bin.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import hyp1f1

from ...base.arrays import Array
from ...kinetics.fluxes import mean_field_fluxes
from ...kinetics.law_fluxes import law_values
from ...system.system import System
from .channels import ChannelBuilder
from .linear_operator import OperatorTables, SeriesWorkspace, apply_series, build_operator, linearise, spectral_radius
from .timeline import BinGrading, bin_edges

_LOG_ACCURACY = math.log(1e3)  # A series is truncated at a relative error of 1e-3.
_LOG_CANCELLATION = 15.0  # This is the logarithm of how far the terms of a series may exceed its sum.
_MAX_TERMS = 4000
_MAX_SPLITS = 64  # To keep within those two limits, a span is split into at most this many bins.
_PRIOR_FIRINGS = 1.0  # So many imagined firings in the pilot pull a span's rho towards that of the whole run.
_FORECAST_RUNS = 1000  # A closure's forecast counts as this many pilot runs.
_HILBERT = 1 / (1 + np.add.outer(np.arange(3), np.arange(3)))


class PilotSums(NamedTuple):
    """The sums over some pilot runs of their time averages over each span.

    `counts` is [span, site, species], and `flux` is [span, reaction], summed over the grid.
    """

    runs: int
    counts: Array
    flux: Array


class Guide(NamedTuple):
    """The linearisation L of each span, and the series that step the control through each bin.

    Attributes:
        mean: [span, site, species] the means about which the equations are linearised.
        rho: [span, reaction] the pilot's flux over that of the rate equations at these means.
        law_gradients: [span, site, input] the derivatives of the laws' averages over Poisson counts.
        spectral_radius: [span] a bound on the eigenvalues of L.
        edges, spans: [bin + 1] the edges of the bins, and [bin] the span of each.
        series, series_start: [term, input] the series for `apply_series`, and [bin + 1] each bin's first term.
    """

    linear: OperatorTables
    mean: Array
    rho: Array
    law_gradients: Array
    spectral_radius: Array
    edges: Array
    spans: Array
    series: Array
    series_start: Array


class ClosureForecast(NamedTuple):
    """A moment closure's means[time, site, species] and flux[time, reaction] at the output times."""

    means: Array
    flux: Array

    def as_pilot(self, outputs: Array, edges: Array) -> PilotSums:
        """Interpolate from the output times to the middle of each span, to stand in for pilot runs."""
        place = np.interp((edges[1:] + edges[:-1]) / 2, outputs, np.arange(len(outputs)))
        before = place.astype(int)
        share = (place - before)[:, None]
        means = (1 - share[..., None]) * self.means[before] + share[..., None] * self.means[before + 1]
        flux = (1 - share) * self.flux[before] + share * self.flux[before + 1]
        return PilotSums(_FORECAST_RUNS, _FORECAST_RUNS * means, _FORECAST_RUNS * flux)


def series_degree(stiffness: float, growth: float = 0.0) -> int:
    """Return the degree that a series needs, where `stiffness` is the step times the spectral radius.

    The coefficients fall as exp(-k^2 / stiffness), and T_k grows as exp(k growth).
    """
    shift = growth * stiffness / 2
    return min(max(math.ceil(shift + math.sqrt(shift**2 + _LOG_ACCURACY * stiffness)) + 1, 3), _MAX_TERMS)


@lru_cache(256)
def _series(stiffness: float, degree: int) -> Array:
    """Return the Chebyshev series [term, input] of one step h.

    The first three inputs are the noise's moments, whose series project exp(hL (1 - u)) on quadratics in u. The last is
    the control itself, whose series is exp(hL).
    """
    x = stiffness * (np.cos(np.pi * np.arange(degree + 1) / degree) - 1) / 2
    integrals = np.array([hyp1f1(1, power + 2, x) / (power + 1) for power in range(3)])
    values = np.vstack([np.linalg.solve(_HILBERT, integrals), np.exp(x)])
    series = np.fft.rfft(np.hstack([values, values[:, -2:0:-1]])).real.T / degree
    series[[0, -1]] /= 2
    return series


def _growth_rate(linear: OperatorTables, work: SeriesWorkspace, radius: float, degree: int) -> float:
    """Estimate how fast T_k(X) grows with k. It grows where L has eigenvalues that are complex or positive."""
    probe = np.zeros((degree + 1, len(work.inputs)))
    probe[-1, -1] = 1
    work.inputs[-1] = np.random.default_rng(0).standard_normal(work.inputs.shape[1:])
    before = abs(work.inputs[-1]).max()
    apply_series(linear, work, probe, radius)
    after = np.nan_to_num(abs(work.inputs[-1]).max(), nan=1e300)
    return math.log(max(after / before / 3, 1)) / degree


def build_guide(
    builder: ChannelBuilder, edges: Array, outputs: Array, grading: BinGrading, pilots: Sequence[PilotSums]
) -> Guide:
    """Build the guide from pilot runs, for the spans with these `edges` and for these output times."""
    system = builder.system
    runs = sum(pilot.runs for pilot in pilots)
    mean = np.maximum(np.sum([pilot.counts for pilot in pilots], axis=0) / runs, 0)
    lengths = np.diff(edges)
    rates = [builder.rates_between(*edges[span : span + 2]).typical for span in range(len(mean))]
    fired = np.sum([pilot.flux for pilot in pilots], axis=0) * lengths[:, None]
    expected = [mean_field_fluxes(system.network, *each)[0].sum(axis=0) for each in zip(rates, mean, strict=True)]
    rho = np.where(system.network.order > 1, _flux_ratios(fired, runs * lengths[:, None] * expected), 1.0)
    gradients = np.array([_law_gradients(system, *each) for each in zip(edges[1:] - lengths / 2, mean, strict=True)])
    linear = build_operator(system)
    work = SeriesWorkspace.empty(system, linear)
    radii = np.zeros(len(mean))
    bins = []
    series = []
    for span, length in enumerate(lengths.tolist()):
        linearise(linear, work, rates[span], rho[span], mean[span], gradients[span])
        radii[span] = radius = spectral_radius(linear, work) + 1e-3 / length
        growth = _growth_rate(linear, work, radius, series_degree(radius * length))
        stiffest = min(4 * _LOG_CANCELLATION / (growth**2 + 1e-300), _MAX_TERMS**2 / _LOG_ACCURACY / 4)
        output = outputs[outputs.searchsorted(edges[span + 1])]
        longest = max(stiffest / radius, length / _MAX_SPLITS)
        bins.append(bin_edges(edges[span], edges[span + 1], output, radius, longest, grading))
        series += [_series(x, series_degree(x, growth)) for x in (radius * np.diff(bins[-1])).tolist()]
    all_edges = np.concatenate([[0.0], *(part[1:] for part in bins)])
    spans = np.repeat(np.arange(len(bins)), [len(part) - 1 for part in bins])
    terms = np.ascontiguousarray(np.concatenate(series))
    series_start = np.cumsum([0, *map(len, series)])
    return Guide(linear, mean, rho, gradients, radii, all_edges, spans, terms, series_start)


def _law_gradients(system: System, time: float, mean: Array) -> Array:
    """Return the derivatives [site, input] of the laws' Poisson averages, with 0 where they are not finite."""
    if not system.laws:
        return np.zeros((len(mean), 0))
    gradients = law_values(system.laws.at(time), system.reaction_tables, mean, system.laws.can_be_averaged).dflux_dmean
    return np.where(np.isfinite(gradients), gradients, 0)


def _flux_ratios(fired: Array, expected: Array) -> Array:
    """Return rho from the observed and the expected firings [span, reaction].

    Clusters raise a flux far more than its derivative, so rho is at most 1.
    """
    overall = (fired.sum(axis=0) + 1e-3 * _PRIOR_FIRINGS) / (expected.sum(axis=0) + 1e-3 * _PRIOR_FIRINGS)
    return np.clip((fired + _PRIOR_FIRINGS * overall) / (expected + _PRIOR_FIRINGS), 0, 1)
