"""The coarse solve is a rough solution of the rate equations, from which solvers estimate their cost.

It is made on the grid where that takes little time, and otherwise for the well-mixed model.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, RunError, TooCostly
from ..kinetics.averages import evaluation_count
from ..kinetics.fluxes import mean_field_fluxes
from ..kinetics.law_fluxes import LawTable, law_values
from ..kinetics.tape import propensity_formula
from ..system.system import System

SNAPSHOTS = 11
_MOST_SITES = 4000  # Of a larger grid, a random sample of compartments is kept.
# These are the CPU seconds for the average of one law in one compartment, and for each instruction that it runs.
_LAW_SECONDS = 6e-7
_INSTRUCTION_SECONDS = 2.5e-9


class Snapshot(NamedTuple):
    """The rate equations at one time, in the compartments that are kept.

    Attributes:
        mean: The counts [site, species].
        flux: The fluxes [site, reaction], without correlations.
        decay: The rates [site, species] at which reactions take a molecule.
    """

    mean: Array
    flux: Array
    decay: Array


class CoarseSolve:
    """Solves the rate equations on first use, and derives the rates that decide a solver's cost.

    Attributes:
        times: The times at which the rates are taken, which are spread evenly over the run.
        solve_means: Yields a system's means at `SNAPSHOTS` even times. It may give up with a RunError.
    """

    def __init__(self, system: System, times: Array, solve_means: Callable[[System], Iterator[Array]]) -> None:
        self.system, self.times, self.solve_means = system, times, solve_means
        self._has_diverged = False

    @cached_property
    def _sites_and_weights(self) -> tuple[Array, Array]:
        system = self.system
        if system.size <= _MOST_SITES:
            return np.arange(system.size), np.ones(system.size)
        drawn = np.random.default_rng(0).choice(system.size, _MOST_SITES, replace=False)
        fields = (system.initial.mean, system.rates.constant, system.hops.loss)
        extreme = np.unique(np.concatenate([field.argmax(axis=0) for field in fields]))
        weights = np.concatenate([np.full(len(drawn), system.size / len(drawn)), np.ones(len(extreme))])
        return np.concatenate([drawn, extreme]), weights

    @property
    def sites(self) -> Array:
        """The compartments that are kept. A sample always includes those with the largest counts and rates."""
        return self._sites_and_weights[0]

    @property
    def weights(self) -> Array:
        """The number of compartments [site] that each kept one stands for."""
        return self._sites_and_weights[1]

    @cached_property
    def loss(self) -> Array:
        """The rates [site, species] at which a molecule hops out of its compartment."""
        return self.system.hops.loss[self.sites]

    def _means(self) -> list[Array]:
        """Return the means [site, species] at each time. After a divergence, the last ones are repeated."""
        means = list[Array]()
        try:
            means.extend(mean[self.sites] for mean in self.solve_means(self.system))
        except TooCostly:
            means = self._mixed_means()
        except RunError:
            self._has_diverged = True
        means = means or [self.system.initial.mean[self.sites]]
        return means + means[-1:] * (SNAPSHOTS - len(means))

    def _mixed_means(self) -> list[Array]:
        """Return the totals of the well-mixed model, spread as widely as each species can move."""
        system = self.system
        start = system.initial.mean
        moves = system.hops.loss > 0
        room = np.where(moves.any(axis=0), moves, np.where(start.any(axis=0), start, 1.0))
        shares = room[self.sites] / room.sum(axis=0)
        means = [start[self.sites]]
        with suppress(InputError, RunError):
            means.extend(total * shares for total in islice(self.solve_means(system.well_mixed()), 1, None))
        return means

    @cached_property
    def snapshots(self) -> list[Snapshot]:
        system = self.system
        rates = system.rates.restricted_to(self.sites)
        laws = system.laws.restricted_to(self.sites) if system.laws else None
        snapshots = []
        for time, signed in zip(self.times.tolist(), self._means(), strict=True):
            mean = abs(signed)
            snapshots.append(Snapshot(mean, *mean_field_fluxes(system.network, rates.at(time), mean)))
            if laws:
                self._add_laws(snapshots[-1], laws.at(time))
        return snapshots

    def _add_laws(self, snapshot: Snapshot, table: LawTable) -> None:
        network = self.system.network
        values = law_values(table, self.system.reaction_tables, snapshot.mean, averaged=False)
        snapshot.flux[:, network.law_reactions] = np.nan_to_num(abs(values.flux), posinf=0)
        changes = network.change[np.repeat(network.law_reactions, np.diff(table.input_start)), table.inputs]
        np.add.at(snapshot.decay.T, table.inputs, np.maximum(-changes * values.dflux_dmean, 0).T)

    @cached_property
    def law_seconds(self) -> float:
        """The estimated seconds for averaging all the general laws once, in all compartments."""
        if not self.system.laws:
            return 0.0
        table = self.system.laws.table
        mean = np.mean([self.weights @ snapshot.mean for snapshot in self.snapshots], axis=0) / self.weights.sum()
        inputs = [slice(*ends) for ends in pairwise(table.input_start)]
        counts = [evaluation_count(table.degrees[own], mean[table.inputs[own]]) for own in inputs]
        lengths = np.diff(table.tape.start)[propensity_formula(np.arange(len(inputs)))]
        return self.system.size * float(np.sum(_LAW_SECONDS + _INSTRUCTION_SECONDS * (lengths + 4) * counts))

    @property
    def blows_up(self) -> bool:
        """Whether the rate equations diverge."""
        _ = self.snapshots
        return self._has_diverged

    @cached_property
    def typical_peak(self) -> float:
        """The median of the largest counts of the species that are ever present."""
        peaks = np.max([snapshot.mean for snapshot in self.snapshots], axis=(0, 1))
        return float(np.median(peaks[peaks > 0])) if (peaks > 0).any() else 0.0

    @cached_property
    def fastest_rates(self) -> Array:
        """The fastest rate [time] of a hop or a reaction."""
        return np.array([(2 * self.loss + snapshot.decay).max() for snapshot in self.snapshots])

    @cached_property
    def event_rate(self) -> float:
        """The average number of hops and reactions in unit time."""
        rates = [(one.mean * self.loss).sum(axis=1) + one.flux.sum(axis=1) for one in self.snapshots]
        return float(np.mean(rates, axis=0) @ self.weights)
