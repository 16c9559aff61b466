"""Which reactions an ensemble of runs may not have seen, and how much those would change the means.

Standard errors come from the runs, so they know nothing of what no run has done. This looks at the rate equations
instead. Firings come in *episodes*: the counts that a reaction needs come together by chance, and it fires until they
part. N runs are expected to hold N times the episodes of one, and if those are few, all of them may be missing.
The linearised rate equations carry the firings of such a reaction on to every species.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, xlogy

from ..base.arrays import Array
from ..kinetics.law_fluxes import law_values
from ..solvers.job import Job
from .comparison import UNSEEN

_ENOUGH = 10.0  # episodes, from which on the runs' own spread tells the error
_USUAL = 0.25  # a reaction that can fire in so many compartments of a run does not wait for a chance
_MARGIN = 2.0  # on the effect, since the rate equations are a rough guide
_AVERAGING_SECONDS = 0.05  # estimated, for one time; laws that take longer are evaluated at the means


class Missed(NamedTuple):
    """Bounds on what the runs may have missed of each species, summed over the compartments.

    Attributes:
        means, variances: [time after 0, species]
        reactions: [species] the reaction that matters most to it.
    """

    means: Array
    variances: Array
    reactions: Array


class _Snapshot(NamedTuple):
    """The whole grid at one time.

    Attributes:
        flux: [reaction]
        burst: [reaction] the firings of an episode, averaged over the firings.
        jacobian: [species, species] of the totals, if each species keeps its shape in space.
    """

    flux: Array
    burst: Array
    jacobian: Array


class RareReactions:
    def __init__(self, job: Job) -> None:
        self.job, self.system, self.network, self.outlook = job, job.system, job.system.network, job.outlook
        self.step = job.options.t_end / (len(self.outlook.times) - 1)

    def missed(self, runs: float) -> Missed:
        """Return what this many runs may have missed, with about 99% confidence."""
        expected = runs * self.episodes
        rare = np.flatnonzero((expected > 0) & (expected < _ENOUGH))
        if not len(rare):
            nothing = np.zeros((len(self.job.times) - 1, self.system.species))
            return Missed(nothing, nothing, np.zeros(self.system.species, int))
        effects = self._effects(rare)
        means = _MARGIN * effects * np.minimum(UNSEEN / expected[rare], 1)
        variances = means * np.maximum(effects / self.episodes[rare], 1)
        return Missed(means.sum(axis=2), variances.sum(axis=2), rare[means.sum(axis=0).argmax(axis=1)])

    def runs_to_see(self, reaction: int) -> float:
        return _ENOUGH / float(self.episodes[reaction])

    def description(self, missed: Missed, species: int) -> str:
        """Return a sentence on the reaction that matters most to this species."""
        reaction = int(missed.reactions[species])
        amount = missed.means[:, species].max() / _MARGIN
        return (
            f"'{self.network.labels[reaction]}' is expected to occur in one run in "
            f"{max(1 / self.episodes[reaction], 1):.2g}, yet it may change the mean total of "
            f"'{self.network.species[species]}' by about {amount:.2g}"
        )

    @cached_property
    def episodes(self) -> Array:
        """[reaction] the number in one run. Where their sizes differ, it is the effective number."""
        firings = self._firings.sum(axis=0)
        squares = _integrals(np.array([one.flux * one.burst for one in self._snapshots]), self.step).sum(axis=0)
        return firings * _ratio(firings, squares)

    @cached_property
    def _firings(self) -> Array:
        """[interval, reaction] in one run, between the times of the outlook."""
        return _integrals(np.array([one.flux for one in self._snapshots]), self.step)

    def _effects(self, reactions: Array) -> Array:
        """Return [time after 0, species, reaction] how much these reactions change each total, without signs."""
        from scipy.linalg import expm

        species, snapshots = self.system.species, self._snapshots
        effects = np.zeros((len(snapshots), species, len(reactions)))
        peaks = np.max([self.outlook.weights @ moment.mean for moment in self.outlook.moments], axis=0)
        changes = self.network.change[reactions].T
        limits = peaks[:, None] + abs(changes) * self._firings[:, reactions].sum(axis=0)
        # The exponential of [[J h, 1], [0, 0]] holds the propagator, and its average over the interval h.
        generator = np.eye(2 * species, k=species)
        for index, firings in enumerate(self._firings[:, reactions]):
            generator[:species, :species] = self.step * (snapshots[index].jacobian + snapshots[index + 1].jacobian) / 2
            with np.errstate(all="ignore"):
                after = expm(generator)[:species] @ np.vstack([effects[index], changes * firings])
            effects[index + 1] = np.clip(np.nan_to_num(after), -limits, limits)
        place = self.job.times[1:] / self.step
        before = np.minimum(place.astype(int), len(snapshots) - 2)
        share = (place - before)[:, None, None]
        return (1 - share) * abs(effects[before]) + share * abs(effects[before + 1])

    @cached_property
    def _snapshots(self) -> list[_Snapshot]:
        moments = zip(self.outlook.times.tolist(), self.outlook.moments, strict=True)
        with np.errstate(all="ignore"):
            return [self._snapshot(time, moment.mean, moment.flux, moment.decay) for time, moment in moments]

    def _snapshot(self, time: float, mean: Array, flux: Array, decay: Array) -> _Snapshot:
        """The arguments are those of a `Moment` of the outlook."""
        weights, network = self.outlook.weights, self.network
        flux, reactions, species, orders = self._dependence(time, mean, flux)

        def by_reaction(terms: Array) -> Array:
            sums = np.zeros(flux.shape)
            np.add.at(sums.T, reactions, terms.T)
            return sums

        chance = np.exp(by_reaction(_log_chance(mean[:, species], orders)))
        parting = by_reaction(abs(orders) * (self.outlook.loss + decay)[:, species]) + 1 / self.job.options.t_end
        total = weights @ flux
        propensity = _ratio(weights @ (flux * _ratio(flux, chance)), total)  # while it can fire
        burst = 1 + _ratio(weights @ (flux * _ratio(flux, chance * parting)), total)
        burst[total >= _USUAL * propensity] = 1

        slopes = np.zeros(network.change.shape)
        slopes[reactions, species] = _ratio(weights @ (flux[:, reactions] * orders), (weights @ mean)[species])
        return _Snapshot(total, burst, network.change.T @ slopes)

    def _dependence(self, time: float, mean: Array, flux: Array) -> tuple[Array, Array, Array, Array]:
        """Return the flux of Poisson counts, and a term for each species that a reaction depends on.

        A term has a reaction, a species and, by site, an order: the slope of log(flux) against log(mean).
        """
        network, laws = self.network, self.system.laws
        mass_action = ~np.isin(np.arange(len(network.labels)), network.general)
        reactions, species = np.nonzero(network.consumed * mass_action[:, None])
        orders = np.ones((len(mean), 1)) * network.consumed[reactions, species]
        flux = abs(flux)
        if not laws:
            return flux, reactions, species, orders
        table = laws.on(self.outlook.sites).at(time)
        seconds = self.outlook.law_seconds * len(mean) / self.system.size
        values = law_values(table, self.system.closure, mean, laws.can_be_averaged and seconds < _AVERAGING_SECONDS)
        flux[:, network.general] = np.nan_to_num(abs(values.flux), posinf=0)
        law = np.repeat(np.arange(len(network.laws)), np.diff(table.input_start))
        of_laws = _ratio(values.slopes * mean[:, table.inputs], values.flux[:, law])
        return (
            flux,
            np.concatenate([reactions, network.general[law]]),
            np.concatenate([species, table.inputs]),
            np.hstack([orders, of_laws]),
        )


def runs_worth(lost_probability: float) -> float:
    """Return the number of runs that see as rare an event as a master equation does, if it has lost this much."""
    return 1 / max(lost_probability, 1e-16)


def _log_chance(mean: Array, order: Array) -> Array:
    """Return the logarithm of the chance that a Poisson count is as far out as a reaction of this order needs it.

    When the reaction fires, the count averages mean + order. This is Chernoff's bound for that, with Stirling's factor.
    """
    needed = np.maximum(mean + order, 0)
    divergence = np.maximum(xlogy(needed, needed / (mean + 1e-300)) - needed + mean, 0)
    return -divergence - np.log1p(2 * math.pi * np.minimum(divergence, needed)) / 2


def _integrals(values: Array, step: float) -> Array:
    """Return the integrals between successive rows. A rise is taken as linear, and a fall as exponential."""
    first, second = values[:-1], values[1:]
    fall = np.log(np.clip(_ratio(second, first), 1e-300, 1))
    return step * np.where(second < first, first * exprel(fall), (first + second) / 2)


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Return the quotient, or 0 where that is not finite."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(numerator / denominator, posinf=0, neginf=0)
