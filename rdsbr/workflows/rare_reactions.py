"""This module bounds the effect on the means of reactions that an ensemble of runs may not have seen.

It is the Poisson clumping heuristic, with a linear sensitivity analysis of the rate equations.

Standard errors come from the runs, so they say nothing of what no run has done. Firings come in clumps, which are
called *episodes* here: the counts that a reaction needs come together by chance, and it fires until they part.
N runs are expected to hold N times the episodes of one, and if those are few, all of them may be missing.
The linearised rate equations carry the firings of such a reaction on to every species, together with the firings
among the molecules that an episode leaves behind.
"""

import math
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, xlogy

from ..base.arrays import Array
from ..kinetics.law_fluxes import law_values
from ..solvers.coarse_solve import Snapshot
from ..solvers.problem import Problem
from .comparison import UNSEEN

_ENOUGH_EPISODES = 10.0  # From this many on, the runs' own spread tells the error.
_USUAL_COMPARTMENTS = 0.25  # A reaction that can fire in this many compartments of a run does not wait for a chance.
_MARGIN = 2.0  # The effect is multiplied by this, since the rate equations are a rough guide.
_AVERAGING_SECONDS = 0.05  # Laws whose average is estimated to take longer, for one time, are evaluated at the means.


class Missed(NamedTuple):
    """These are bounds on what the runs may have missed of each species, summed over the compartments.

    Attributes:
        means, variances: The bounds, each [time after 0, species].
        reactions: The reaction that matters most to each species.
    """

    means: Array
    variances: Array
    reactions: Array


class _Linearisation(NamedTuple):
    """This is the linearisation of the rate equations at one time, summed over the whole grid.

    Attributes:
        flux: The firings of each reaction per unit of time.
        burst: The firings in an episode of each reaction, averaged over the firings.
        jacobian: The Jacobian [species, species] of the totals, if each species keeps its shape in space.
    """

    flux: Array
    burst: Array
    jacobian: Array


class RareReactions:
    """This class finds the rare reactions of a problem from its coarse solve, and bounds their effects."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.coarse = problem, problem.coarse
        self.system, self.network = problem.system, problem.system.network
        self.step = problem.t_end / (len(self.coarse.times) - 1)

    def missed(self, runs: float) -> Missed:
        """Return what this many runs may have missed, with about 99% confidence."""
        expected = runs * self.episodes
        rare = np.flatnonzero((expected > 0) & (expected < _ENOUGH_EPISODES))
        if not len(rare):
            nothing = np.zeros((len(self.problem.times) - 1, self.system.n_species))
            return Missed(nothing, nothing, np.zeros(self.system.n_species, int))
        effects = self._effects(rare)
        means = _MARGIN * effects * np.minimum(UNSEEN / expected[rare], 1)
        variances = means * np.maximum(effects / self.episodes[rare], 1)
        return Missed(means.sum(axis=2), variances.sum(axis=2), rare[means.sum(axis=0).argmax(axis=1)])

    def runs_to_see(self, reaction: int) -> float:
        """Return the number of runs from which on this reaction no longer counts as rare."""
        return _ENOUGH_EPISODES / float(self.episodes[reaction])

    def description(self, missed: Missed, species: int) -> str:
        """Return a sentence on the reaction that matters most to this species."""
        reaction = int(missed.reactions[species])
        name, amount = self.network.species[species], missed.means[:, species].max() / _MARGIN
        rarity = f"is expected to occur in one run in {max(1 / self.episodes[reaction], 1):.2g}"
        effect = f"may change the mean total of '{name}' by about {amount:.2g}"
        return f"'{self.network.labels[reaction]}' {rarity}, yet it {effect}"

    @cached_property
    def episodes(self) -> Array:
        """Return each reaction's number of episodes in one run, or the effective number if their sizes differ."""
        firings = self._firings.sum(axis=0)
        squares = _integrals(np.array([one.flux * one.burst for one in self._linearisations]), self.step).sum(axis=0)
        return firings * _ratio(firings, squares)

    @cached_property
    def _firings(self) -> Array:
        """Return the firings [interval, reaction] in one run, between the times of the coarse solve."""
        return _integrals(np.array([one.flux for one in self._linearisations]), self.step)

    def _effects(self, rare: Array) -> Array:
        """Return the absolute change [time after 0, species, rare reaction] that these reactions make in each total."""
        change = self.network.change
        direct = self._carried(change[rare].T * self._firings[:, None, rare])
        effects = direct + self._carried(np.einsum("ja,tjr->tar", change, self._meetings(rare, direct)))
        place = self.problem.times[1:] / self.step
        before = np.minimum(place.astype(int), len(effects) - 2)
        share = (place - before)[:, None, None]
        return (1 - share) * effects[before] + share * effects[before + 1]

    def _carried(self, added: Array) -> Array:
        """Return the absolute response [time, species, k] of the totals to molecules added[interval, species, k]."""
        # A linearisation may grow without bound, but the effect is no larger than the total itself.
        peaks = np.max([self.coarse.weights @ snapshot.mean for snapshot in self.coarse.snapshots], axis=0)
        limits = peaks[:, None] + abs(added).sum(axis=0)
        responses = [np.zeros(added.shape[1:])]
        for propagator, molecules in zip(self._propagators, added, strict=True):
            with np.errstate(all="ignore"):
                after = propagator @ np.vstack([responses[-1], molecules])
            responses.append(np.clip(np.nan_to_num(after), -limits, limits))
        return abs(np.array(responses))

    @cached_property
    def _propagators(self) -> list[Array]:
        """Return exp(J h) beside its average over h, for each interval h: the top rows of exp([[J h, 1], [0, 0]])."""
        from scipy.linalg import expm

        species = self.system.n_species
        generator = np.eye(2 * species, k=species)
        propagators = []
        for first, second in pairwise(self._linearisations):
            generator[:species, :species] = self.step * (first.jacobian + second.jacobian) / 2
            with np.errstate(all="ignore"):
                propagators.append(expm(generator)[:species])
        return propagators

    def _meetings(self, rare: Array, effects: Array) -> Array:
        """Return the firings [interval, reaction, rare reaction] among the molecules that one episode leaves.

        Those molecules are all in the same run, so they meet far more often than their `effects` on the means tell.
        """
        network, coarse = self.network, self.coarse
        made = np.maximum(network.change[rare].T, 0)
        supplies = made * self._firings[:, rare].sum(axis=0) + effects.max(axis=0)
        rates = self.system.rates.restricted_to(coarse.sites)
        firings = np.zeros((len(effects) - 1, len(network.labels), len(rare)))
        for index, snapshot in enumerate(coarse.snapshots[1:]):
            # A run that has an episode holds these amounts. The chances are those that a run holds them now.
            amounts = np.maximum(effects[index + 1] / self.episodes[rare], made)
            chances = _ratio(effects[index + 1], amounts)
            spreads = self._spreads(snapshot)
            background = np.average(snapshot.mean, axis=0, weights=coarse.weights)
            constants = rates.at(coarse.times[index + 1]).max(axis=0)
            for reaction in np.flatnonzero(network.order > 1):
                order = network.order[reaction]
                reactants = network.reactants[reaction, :order]
                taken = np.where(made[reactants] > 0, network.repeats[reaction, :order, None], 0)
                local = np.maximum(amounts[reactants] - taken, 0) / spreads[reactants, None]
                ways = _ways_with_two_or_more(local, background[reactants]) * spreads[reactants].min()
                firings[index, reaction] = self.step * constants[reaction] * ways * chances[reactants].max(axis=0)
        for reaction, species in zip(*np.nonzero(network.change < 0), strict=True):
            most = np.where(supplies[species] > 0, supplies[species], np.inf)
            firings[:, reaction] *= np.minimum(most / (firings[:, reaction].sum(axis=0) + 1e-100), 1)
        return firings

    def _spreads(self, snapshot: Snapshot) -> Array:
        """Return a low estimate, for each species, of the compartments over which molecules from one place spread."""
        lifetimes = 1 / (snapshot.decay + 1 / self.problem.t_end)
        hops = np.average(self.coarse.loss * lifetimes, axis=0, weights=self.coarse.weights)
        return np.minimum((1 + hops) ** (min(self.system.mesh.effective_dimension, 2) / 2), self.system.size)

    @cached_property
    def _linearisations(self) -> list[_Linearisation]:
        snapshots = zip(self.coarse.times.tolist(), self.coarse.snapshots, strict=True)
        with np.errstate(all="ignore"):
            return [self._linearisation(time, *snapshot) for time, snapshot in snapshots]

    def _linearisation(self, time: float, mean: Array, flux: Array, decay: Array) -> _Linearisation:
        """Linearise the rate equations about one snapshot of the coarse solve."""
        weights, network = self.coarse.weights, self.network
        flux, reactions, species, orders = self._dependence(time, mean, flux)

        def by_reaction(terms: Array) -> Array:
            sums = np.zeros(flux.shape)
            np.add.at(sums.T, reactions, terms.T)
            return sums

        chance = np.exp(by_reaction(_log_chance(mean[:, species], orders)))
        parting = by_reaction(abs(orders) * (self.coarse.loss + decay)[:, species]) + 1 / self.problem.t_end
        total = weights @ flux
        propensity = _ratio(weights @ (flux * _ratio(flux, chance)), total)  # This holds while it can fire.
        burst = 1 + _ratio(weights @ (flux * _ratio(flux, chance * parting)), total)
        burst[total >= _USUAL_COMPARTMENTS * propensity] = 1

        dflux_dtotal = np.zeros(network.change.shape)
        dflux_dtotal[reactions, species] = _ratio(weights @ (flux[:, reactions] * orders), (weights @ mean)[species])
        return _Linearisation(total, burst, network.change.T @ dflux_dtotal)

    def _dependence(self, time: float, mean: Array, flux: Array) -> tuple[Array, Array, Array, Array]:
        """Return the flux of Poisson counts, and a term for each species that a reaction depends on.

        A term has a reaction, a species and, by site, an order: the derivative of log(flux) by log(mean).
        """
        network, laws = self.network, self.system.laws
        is_mass_action = ~np.isin(np.arange(len(network.labels)), network.law_reactions)
        reactions, species = np.nonzero((network.consumed != 0) & is_mass_action[:, None])
        orders = np.ones((len(mean), 1)) * network.consumed[reactions, species]
        flux = abs(flux)
        if not laws:
            return flux, reactions, species, orders
        table = laws.restricted_to(self.coarse.sites).at(time)
        seconds = self.coarse.law_seconds * len(mean) / self.system.size
        is_averaged = laws.can_be_averaged and seconds < _AVERAGING_SECONDS
        values = law_values(table, self.system.reaction_tables, mean, is_averaged)
        flux[:, network.law_reactions] = np.nan_to_num(abs(values.flux), posinf=0)
        law = np.repeat(np.arange(len(network.laws)), np.diff(table.input_start))
        law_orders = _ratio(values.dflux_dmean * mean[:, table.inputs], values.flux[:, law])
        reactions = np.concatenate([reactions, network.law_reactions[law]])
        return flux, reactions, np.concatenate([species, table.inputs]), np.hstack([orders, law_orders])


def runs_worth(lost_probability: float) -> float:
    """Return the number of runs that see as rare an event as a master equation does, if it has lost this much."""
    return 1 / max(lost_probability, 1e-16)


def _ways_with_two_or_more(added: Array, background: Array) -> Array:
    """Return the terms of prod(background[k] + added[k, ...]) that the linearised equations leave out."""
    if len(background) == 2:
        return added[0] * added[1]
    pairs = (added[1] * added[2], added[0] * added[2], added[0] * added[1])
    return added.prod(axis=0) + background @ np.array(pairs)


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
