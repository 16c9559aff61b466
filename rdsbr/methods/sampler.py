"""Batches of exact runs. A batch's random numbers depend on the seed and its own number, and on nothing else."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..arrays import Array
from ..errors import InputError, RunError
from ..job import Job
from ..system.rates import checked
from .ssa_kernel import MOST_EVENTS, STOPPED, Channels, advance_runs

_TERMS = 12
_NODES = chebyshev.chebpts1(_TERMS)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
_FIT_ERROR = 1e-9


class Sums(NamedTuple):
    """Over the runs of a batch, of the counts less `Sampler.origin`."""

    runs: int
    events: int
    first: Array  # [time, site, species]
    second: Array  # [time, site, pair]

    def plus(self, other: "Sums") -> "Sums":
        return Sums(*(a + b for a, b in zip(self, other, strict=True)))  # type: ignore[operator,arg-type]


class Sampler:
    def __init__(self, job: Job) -> None:
        self.system, self.times, self.schedule, self.seed = (
            job.system,
            job.times,
            job.schedule,
            job.options.seed,
        )
        system, network = job.system, job.system.network
        if system.start.mean.max() > 1e15:
            raise InputError(
                "a compartment starts with over 1e15 molecules, too many to sample. Use --method pair."
            )
        self.origin, self.stop = np.rint(system.start.mean), np.zeros(1, np.uint8)
        self.largest_batch = int(np.clip(2**19 // (system.size * (system.species + 1)), 1, 2048))
        self.linear = [
            np.flatnonzero((network.order <= 1) & (network.reactants[:, 0] == a))
            for a in (*range(system.species), -1)
        ]
        self.nonlinear = np.flatnonzero(network.order > 1)
        self.outflow = self._outflow()
        self.steady = self._structure()

    def _outflow(self) -> Array:
        """[site, species, link]: each link's rate in the other direction."""
        neighbours, inflow, _ = self.system.hops
        volumes = self.system.mesh.volumes
        return (inflow * (volumes[neighbours] / volumes[:, None])[:, :, None]).swapaxes(1, 2)

    def _structure(self) -> Channels:
        network, species, links = self.system.network, self.system.species, self.outflow.shape[2]
        reaction_of = np.full((species + 1, max(links + max(map(len, self.linear)), 1)), -1)
        for a, reactions in enumerate(self.linear):
            reaction_of[a, links : links + len(reactions)] = reactions
        reactants, repeats = network.reactants[self.nonlinear], network.repeats[self.nonlinear]
        nonlinear = np.column_stack([self.nonlinear, np.where(reactants < 0, species, reactants), repeats])
        changed = np.argsort(network.change == 0, axis=1, kind="stable")[
            :, : (network.change != 0).sum(axis=1).max(initial=0)
        ]
        course_of = np.full(len(network.labels), -1)
        course_of[[rate.reaction for rate in self.system.rates.timed]] = np.arange(
            len(self.system.rates.timed)
        )
        change, nothing = np.take_along_axis(network.change, changed, 1).astype(float), np.zeros((0, 0, 0))
        tables = (np.ascontiguousarray(table) for table in (nonlinear, np.zeros((0, 0)), changed, change))
        channels = Channels(self.system.hops.neighbours, nothing, reaction_of, *tables, course_of, nothing)  # type: ignore[call-arg]
        return self._with_rates(channels, self.system.rates.steady)

    def _with_rates(self, channels: Channels, rates: Array) -> Channels:
        each = np.where(
            channels.reaction_of >= 0, np.pad(rates, ((0, 0), (0, 1)))[:, channels.reaction_of], 0.0
        )
        each[:, :-1, : self.outflow.shape[2]] = self.outflow
        thresholds = np.ascontiguousarray(each.cumsum(axis=2))
        return channels._replace(thresholds=thresholds, rates=np.ascontiguousarray(rates[:, self.nonlinear]))

    def _stretches(self, start: float, end: float, depth: int = 0) -> Iterator[tuple[float, Channels]]:
        """Pieces of time in which every rate matches a Chebyshev series, which also bounds it."""
        timed = self.system.rates.timed
        if not timed:
            yield end - start, self.steady
            return
        times = np.array([self.schedule.inside(start + (end - start) * (1 + x) / 2, start) for x in _NODES])
        series = np.stack([(_FIT @ checked(rate, times[:, None])).T for rate in timed])
        bounds = abs(series).sum(axis=2)
        misfit = abs(series[..., -2:]).sum(axis=2).max(axis=1) * (end - start)
        if depth < 30 and (misfit > _FIT_ERROR * np.maximum(bounds.max(axis=1) * (end - start), 1e-3)).any():
            yield from self._stretches(start, (start + end) / 2, depth + 1)
            yield from self._stretches((start + end) / 2, end, depth + 1)
            return
        rates = self.system.rates.steady.copy()
        rates[:, [rate.reaction for rate in timed]] = bounds.T
        courses = np.ascontiguousarray(series / np.maximum(bounds, 1e-300)[..., None])
        yield end - start, self._with_rates(self.steady, rates)._replace(courses=courses)

    def batch(self, number: int, runs: int) -> Sums:
        system, start = self.system, self.system.start
        random = np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=(number,))))
        counts = np.ones((runs, system.size, system.species + 1))
        counts[..., :-1] = start.whole + random.poisson(start.poisson, (runs, *start.poisson.shape))
        if start.fraction.any():
            counts[..., :-1] += random.random((runs, *start.fraction.shape)) < start.fraction
        first, second, events, time = [], [], 0, 0.0
        for stop in self.schedule.stops.tolist():
            for length, channels in self._stretches(time, stop) if stop else ():
                made = advance_runs(channels, counts, length, random, self.stop)
                if made == STOPPED:
                    raise RunError(
                        f"one run would need over {MOST_EVENTS:.0e} events between t = {time:.4g} and {stop:.4g}. The "
                        "network blows up, or has too many molecules to sample. Use --method pair or mak."
                    )
                events += made
            time = stop
            if stop == self.times[len(first)]:
                deviation = counts[..., :-1] - self.origin
                first.append(deviation.sum(axis=0))
                products = (
                    np.einsum("rx,rx->x", deviation[..., a], deviation[..., b])
                    for a, b in system.readout.pairs
                )
                second.append(np.stack(list(products), axis=1))
        return Sums(runs, events, np.array(first), np.array(second))
