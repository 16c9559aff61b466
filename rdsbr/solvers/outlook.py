"""A rough look ahead at a run, from which solvers estimate their cost.

It solves the rate equations loosely: on the grid where that takes a moment, and otherwise well mixed.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import RunError, TooCostly
from ..kinetics.fluxes import plain_fluxes
from ..system.system import System

TIMES = 11
_MOST_SITES = 4000  # of a larger grid, a sample is looked at

Course = Callable[[System], Iterator[Array]]  # the means at each of TIMES even times


class Moment(NamedTuple):
    """At one time, in the compartments that are looked at.

    Attributes:
        mean: [site, species]
        flux: [site, reaction] with c = 0.
        decay: [site, species] the rate at which reactions take a molecule.
    """

    mean: Array
    flux: Array
    decay: Array


class Outlook:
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
        fields = (system.start.mean, system.rates.steady, system.hops.loss)
        extreme = np.unique(np.concatenate([field.argmax(axis=0) for field in fields]))
        weights = np.concatenate([np.full(len(drawn), system.size / len(drawn)), np.ones(len(extreme))])
        return np.concatenate([drawn, extreme]), weights

    @property
    def weights(self) -> Array:
        """[site] how many compartments each stands for."""
        return self._sample[1]

    @cached_property
    def loss(self) -> Array:
        return self.system.hops.loss[self._sample[0]]

    def _means(self) -> list[Array]:
        system = self.system
        sites = self._sample[0]
        means = list[Array]()
        try:
            means.extend(mean[sites] for mean in self.course(system))
        except TooCostly:
            means = self._mixed_means()
        except RunError:
            self._diverged = True
        means = means or [system.start.mean[sites]]
        return means + means[-1:] * (TIMES - len(means))

    def _mixed_means(self) -> list[Array]:
        """The totals of the well-mixed model, spread as widely as each species can move."""
        system = self.system
        sites = self._sample[0]
        start = system.start.mean
        moves = system.hops.loss > 0
        room = np.where(moves.any(axis=0), moves, np.where(start.any(axis=0), start, 1.0))
        shares = room[sites] / room.sum(axis=0)
        means = [start[sites]]
        with suppress(RunError):
            for index, total in enumerate(self.course(system.well_mixed())):
                means += [total * shares] * (index > 0)
        return means

    @cached_property
    def moments(self) -> list[Moment]:
        rates = self.system.rates.on(self._sample[0])
        means = [abs(mean) for mean in self._means()]
        return [
            Moment(mean, *plain_fluxes(self.system.network, rates.at(time), mean))
            for time, mean in zip(self.times.tolist(), means, strict=True)
        ]

    @property
    def blows_up(self) -> bool:
        """Whether the rate equations do."""
        return bool(self.moments) and self._diverged

    @cached_property
    def fastest(self) -> Array:
        """[time] the fastest rate of a hop or a reaction."""
        return np.array([(2 * self.loss + moment.decay).max() for moment in self.moments])

    @cached_property
    def event_rate(self) -> float:
        """Hops and reactions in unit time, on average."""
        rates = [(moment.mean * self.loss).sum(axis=1) + moment.flux.sum(axis=1) for moment in self.moments]
        return float(np.mean(rates, axis=0) @ self.weights)
