"""A rough look ahead at a run, from which solvers estimate their cost.

It solves the rate equations loosely: on the grid where that takes a moment, and otherwise well mixed.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, RunError, TooCostly
from ..kinetics.averages import evaluation_count
from ..kinetics.fluxes import mean_field_fluxes
from ..kinetics.law_fluxes import LawTable, law_values
from ..system.system import System

SNAPSHOTS = 11
_MOST_SITES = 4000  # of a larger grid, a sample is looked at
_LAW_SECONDS = 6e-7
_INSTRUCTION_SECONDS = 2.5e-9

Course = Callable[[System], Iterator[Array]]  # the means at each of TIMES even times


class Snapshot(NamedTuple):
    """At one time, in the compartments that are looked at.

    Attributes:
        mean: [site, species]
        flux: [site, reaction] with c = 0.
        decay: [site, species] the rate at which reactions take a molecule.
    """

    mean: Array
    flux: Array
    decay: Array


class CoarseSolve:
    def __init__(self, system: System, times: Array, course: Course) -> None:
        """The rates are taken at `times`, spread evenly over the run. `course` may give up with a RunError."""
        self.system, self.times, self.course = system, times, course
        self._diverged = False

    @cached_property
    def _sample(self) -> tuple[Array, Array]:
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
        return self._sample[0]

    @property
    def weights(self) -> Array:
        """[site] how many compartments each stands for."""
        return self._sample[1]

    @cached_property
    def loss(self) -> Array:
        return self.system.hops.loss[self.sites]

    def _means(self) -> list[Array]:
        system = self.system
        sites = self.sites
        means = list[Array]()
        try:
            means.extend(mean[sites] for mean in self.course(system))
        except TooCostly:
            means = self._mixed_means()
        except RunError:
            self._diverged = True
        means = means or [system.initial.mean[sites]]
        return means + means[-1:] * (SNAPSHOTS - len(means))

    def _mixed_means(self) -> list[Array]:
        """The totals of the well-mixed model, spread as widely as each species can move."""
        system = self.system
        sites = self.sites
        start = system.initial.mean
        moves = system.hops.loss > 0
        room = np.where(moves.any(axis=0), moves, np.where(start.any(axis=0), start, 1.0))
        shares = room[sites] / room.sum(axis=0)
        means = [start[sites]]
        with suppress(InputError, RunError):
            for index, total in enumerate(self.course(system.well_mixed())):
                means += [total * shares] * (index > 0)
        return means

    @cached_property
    def snapshots(self) -> list[Snapshot]:
        system = self.system
        rates = system.rates.restricted_to(self.sites)
        laws = system.laws.restricted_to(self.sites) if system.laws else None
        moments = []
        for time, signed in zip(self.times.tolist(), self._means(), strict=True):
            mean = abs(signed)
            moments.append(Snapshot(mean, *mean_field_fluxes(system.network, rates.at(time), mean)))
            if laws:
                self._add_laws(moments[-1], laws.at(time))
        return moments

    def _add_laws(self, moment: Snapshot, table: LawTable) -> None:
        network = self.system.network
        values = law_values(table, self.system.reaction_tables, moment.mean, averaged=False)
        moment.flux[:, network.law_reactions] = np.nan_to_num(abs(values.flux), posinf=0)
        changes = network.change[np.repeat(network.law_reactions, np.diff(table.input_start)), table.inputs]
        np.add.at(moment.decay.T, table.inputs, np.maximum(-changes * values.dflux_dmean, 0).T)

    @cached_property
    def law_seconds(self) -> float:
        """For the averages of all the laws in all compartments, once."""
        table = self.system.laws.table if self.system.laws else None
        if table is None:
            return 0.0
        mean = np.mean([self.weights @ moment.mean for moment in self.snapshots], axis=0) / self.weights.sum()
        inputs = [slice(*ends) for ends in pairwise(table.input_start)]
        counts = [evaluation_count(table.degrees[own], mean[table.inputs[own]]) for own in inputs]
        lengths = np.diff(table.tape.start)[: 2 * len(inputs) : 2]
        return self.system.size * float(np.sum(_LAW_SECONDS + _INSTRUCTION_SECONDS * (lengths + 4) * counts))

    @property
    def blows_up(self) -> bool:
        """Whether the rate equations do."""
        return bool(self.snapshots) and self._diverged

    @cached_property
    def typical_peak(self) -> float:
        """The median of the largest counts of the species that are ever present."""
        peaks = np.max([moment.mean for moment in self.snapshots], axis=(0, 1))
        return float(np.median(peaks[peaks > 0])) if (peaks > 0).any() else 0.0

    @cached_property
    def fastest_rates(self) -> Array:
        """[time] the fastest rate of a hop or a reaction."""
        return np.array([(2 * self.loss + moment.decay).max() for moment in self.snapshots])

    @cached_property
    def event_rate(self) -> float:
        """Hops and reactions in unit time, on average."""
        rates = [(moment.mean * self.loss).sum(axis=1) + moment.flux.sum(axis=1) for moment in self.snapshots]
        return float(np.mean(rates, axis=0) @ self.weights)
