"""This module computes the control variate of `guided`: the part of the noise that linearised equations explain.

The counts obey dn = (H n + S a(n)) dt + dM, where the noise dM has a mean of zero. The control obeys

    dz = L z dt + dM,    z(0) = n(0) - E n(0)

so n - z feels only what L misses. In each bin, dM is replaced by the quadratic in time that has
the same three moments. Whatever L, the bins and the series are, z is a fixed linear function of dM,
and so its mean is exactly zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import inline_kernel, kernel
from ...base.simd import aligned_zeros, broadcast_short, load_at, load_short, store_at
from ...system.events import Change
from ...system.system import System
from .guide import Guide
from .linear_operator import OperatorTables, SeriesWorkspace, apply_series, linearise
from .record import POWERS, ChangeRecord, flux_quantities, n_quantities, thinned_reactions


class NoiseWorkspace(NamedTuple):
    """The arrays that turn the record of a bin into the time moments of the noise dM.

    Attributes:
        values: [site, quantity] the recorded quantities at the end of the last bin.
        integrals: [site, quantity + 1, power] the integrals of each quantity against 1, u and u^2, where u is the
            elapsed share of the bin. The last quantity is constant, and serves reactions of order zero.
        flux_quantity: [reaction] the quantity that the reaction's rate multiplies.
        thinning_quantity: [reaction] the quantity that holds its draws' acceptance probabilities, or -1.
        moments: [species, power] scratch for the moments of dM at one site.
    """

    values: Array
    integrals: Array
    flux_quantity: Array
    thinning_quantity: Array
    moments: Array


class ControlVariate:
    """The control variate of one batch. `value` is z[site, species], summed over the runs."""

    def __init__(self, system: System, guide: Guide, counts: Array) -> None:
        """Start from counts[run, site, species] at time 0."""
        self.guide = guide
        self.work = SeriesWorkspace.empty(system, guide.linear)
        self.value = self.work.inputs[-1, :, : system.n_species]
        self.value[:] = counts.sum(axis=0) - len(counts) * system.initial.mean
        thinned = thinned_reactions(system)
        known = n_quantities(system) - len(thinned)
        values = np.zeros((system.size, known))
        integrals = aligned_zeros((system.size, known + 1, POWERS), float)
        integrals[:, known] = len(counts) / np.arange(1, POWERS + 1)
        thinning = np.full(len(system.network.labels), -1)
        thinning[thinned] = known + np.arange(len(thinned))
        flux_quantity = flux_quantities(system.network) % (known + 1)
        moments = aligned_zeros((system.n_species, POWERS), float)
        self.noise = NoiseWorkspace(values, integrals, flux_quantity, thinning, moments)

    def reset_counts(self, changes: Sequence[Change]) -> None:
        """Zero the control of the counts that an event sets, since they keep none of their earlier noise."""
        for change in changes:
            self.value[:, change.species] *= change.adds | ~change.inside

    def advance(self, edges: Array, record: ChangeRecord, rates: Array) -> None:
        """Advance the control through the bins with these edges, using their record, and clear the record."""
        first = int(self.guide.edges.searchsorted(edges[0]))
        _advance_control(self.guide, self.work, self.noise, rates, record.moments[: len(edges) - 1], first)


@inline_kernel
def _integrate(noise: NoiseWorkspace, moments: Array) -> None:
    """Integrate each quantity g over a bin, by parts.

    The integral of u^p g is (g(1) - the sum of u^(p + 1) dg) / (p + 1).
    """
    for site in range(len(moments)):
        for quantity in range(noise.values.shape[1]):
            place = (site * moments.shape[1] + quantity) * POWERS
            value = load_at(noise.values, site * noise.values.shape[1] + quantity) + load_at(moments, place)
            store_at(noise.values, site * noise.values.shape[1] + quantity, value)
            first = (site * noise.integrals.shape[1] + quantity) * POWERS
            for power in range(POWERS - 1):
                integral = (value - load_at(moments, place + power + 1)) * (1 / (power + 1))
                store_at(noise.integrals, first + power, integral)


@inline_kernel
def _noise_moments(
    linear: OperatorTables, noise: NoiseWorkspace, rates: Array, moments: Array, length: float, site: int
) -> None:
    """Find the moments of dM at a site: the changes of its counts, less those that the propensities predict."""
    integrals = noise.integrals
    row = integrals.shape[1] * POWERS
    recorded = site * moments.shape[1] * POWERS
    links = linear.neighbours.shape[1]
    width = linear.loss.shape[1]
    hop_row = load_at(linear.hop_row, site)
    for a in range(len(noise.moments)):
        own_rate = broadcast_short(moments, -load_at(linear.loss, hop_row * width + a))
        hops = own_rate * load_short(integrals, site * row + a * POWERS)
        for link in range(links):
            inflow = broadcast_short(moments, load_at(linear.inflow, (hop_row * links + link) * width + a))
            hops += inflow * load_short(integrals, load_at(linear.neighbours, site * links + link) * row + a * POWERS)
        changes = load_short(moments, recorded + a * POWERS)
        store_at(noise.moments, a * POWERS, changes - broadcast_short(moments, length) * hops)
    for reaction in range(len(noise.flux_quantity)):
        integral = load_short(integrals, site * row + load_at(noise.flux_quantity, reaction) * POWERS)
        firings = broadcast_short(moments, length * rates[site, reaction]) * integral
        if load_at(noise.thinning_quantity, reaction) >= 0:
            firings += load_short(moments, recorded + load_at(noise.thinning_quantity, reaction) * POWERS)
        for k in range(load_at(linear.change_start, reaction), load_at(linear.change_start, reaction + 1)):
            place = load_at(linear.changed, k) * POWERS
            amount = broadcast_short(moments, load_at(linear.amount, k))
            store_at(noise.moments, place, load_short(noise.moments, place) - amount * firings)


@kernel
def _advance_control(
    guide: Guide, work: SeriesWorkspace, noise: NoiseWorkspace, rates: Array, moments: Array, first: int
) -> None:
    """Step z through the bins from `first` on, whose records are `moments`, and zero those records."""
    _, sites, width = work.inputs.shape
    for bin in range(first, first + len(moments)):
        span = guide.spans[bin]
        recorded = moments[bin - first]
        if bin == 0 or span != guide.spans[bin - 1]:
            linearise(guide.linear, work, rates, guide.rho[span], guide.mean[span], guide.law_gradients[span])
        _integrate(noise, recorded)
        for site in range(sites):
            _noise_moments(guide.linear, noise, rates, recorded, guide.edges[bin + 1] - guide.edges[bin], site)
            for power in range(POWERS - 1):
                for a in range(len(noise.moments)):
                    moment = load_at(noise.moments, a * POWERS + power)
                    store_at(work.inputs, (power * sites + site) * width + a, moment)
        for place in range(0, recorded.size, POWERS):
            store_at(recorded, place, broadcast_short(recorded, 0.0))
        series = guide.series[guide.series_start[bin] : guide.series_start[bin + 1]]
        apply_series(guide.linear, work, series, guide.spectral_radius[span])
