"""Batches of exact runs. A batch's random numbers depend on the seed and its own number, and on nothing else."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...base.arrays import Array
from ...base.errors import InputError, TooCostly
from ...base.simd import NARROW, aligned_zeros
from ...kinetics.propensities import meeting_table
from ...system.rates import checked
from ..job import Job
from .kernel import MOST_EVENTS, STOPPED, Channels, Ledger, advance_runs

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
    squared_totals: Array  # [time, total]

    def plus(self, other: "Sums") -> "Sums":
        return Sums(*(a + b for a, b in zip(self, other, strict=True)))  # type: ignore[operator,arg-type]


def _whole_vectors(count: int) -> int:
    return max(-(-count // NARROW), 1) * NARROW


class Sampler:
    def __init__(self, job: Job) -> None:
        self.system, self.times, self.schedule, self.seed = (job.system, job.times, job.schedule, job.options.seed)
        system, network = job.system, job.system.network
        if system.start.mean.max() > 1e15:
            raise InputError("a compartment starts with over 1e15 molecules, too many to sample. Use --method pair.")
        self.origin, self.stop = np.rint(system.start.mean), np.zeros(1, np.uint8)
        self.width = _whole_vectors(system.species + 1)
        self.links = system.hops.neighbours.shape[1]
        self.largest_batch = int(np.clip(2**20 // (system.size * self.width), 1, 2048))
        first_order = [(network.order <= 1) & (network.reactants[:, 0] == a) for a in (*range(system.species), -1)]
        self.groups = list(map(np.flatnonzero, first_order))
        self.options = _whole_vectors(self.links + max(map(len, self.groups)))
        self.steady = self._with_rates(self._structure(), system.rates.steady, share_rows=True)

    def _structure(self) -> Channels:
        """The tables that do not depend on rates. In a species' group, its hops come before its reactions."""
        system, network, species, links = self.system, self.system.network, self.system.species, self.links
        nonlinear, event_of = np.flatnonzero(network.order > 1), np.empty(len(network.labels), int)
        event_of[nonlinear] = self.width * self.options + np.arange(len(nonlinear))
        for entry, reactions in enumerate(self.groups):
            event_of[reactions] = entry * self.options + links + np.arange(len(reactions))
        events = np.tile(np.array([links, -1], np.int32), (self.width * self.options + len(nonlinear) + 1, 1))
        events[event_of[[rate.reaction for rate in system.rates.timed]], 1] = np.arange(len(system.rates.timed))
        change = aligned_zeros((len(events), 2, self.width), float)
        change[event_of, 0, :species] = network.change
        for a in range(species):
            hops = slice(a * self.options, a * self.options + links)
            events[hops, 0] = np.arange(links)
            change[hops, :, a] = (-1, 1)
        meetings = meeting_table(network)
        targets = np.column_stack([system.hops.neighbours, np.arange(system.size)]).astype(np.int32, "C")
        nothing = np.zeros((0, 0, 0))
        vectors = ((0,) * (size // NARROW) for size in (self.width, self.options))
        return Channels(nothing, nothing, nothing, nothing, meetings, targets, change, events, nothing, *vectors)

    def _with_rates(self, channels: Channels, rates: Array, share_rows: bool = False) -> Channels:
        outflow = self.system.outflow
        kind = np.arange(len(rates))
        if share_rows:
            rows = np.column_stack([outflow.reshape(len(rates), -1), rates, np.zeros(len(rates))]).copy("C")
            _, first, kind = np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), return_index=True, return_inverse=True)
            outflow, rates = outflow[first], rates[first]
        thresholds = aligned_zeros((len(rates), self.width, self.options), float)
        thresholds[:, : self.system.species, : self.links] = outflow.swapaxes(1, 2)
        for entry, reactions in enumerate(self.groups):
            thresholds[:, entry, self.links : self.links + len(reactions)] = rates[:, reactions]
        thresholds[:] = thresholds.cumsum(axis=2)
        constants = rates[:, self.system.network.order > 1].copy("C")
        return channels._replace(
            kind=kind.astype(np.int32), rates=thresholds[..., -1].copy(), thresholds=thresholds, constants=constants
        )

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
        rows = aligned_zeros((runs, system.size, self.width), float)
        rows[..., system.species], counts = 1, rows[..., : system.species]
        counts[:] = start.whole + random.poisson(start.poisson, (runs, *start.poisson.shape))
        if start.fraction.any():
            counts += random.random((runs, *start.fraction.shape)) < start.fraction
        for group in start.scattered:
            counts[..., group.species] += random.multinomial(int(group.number), group.chance, runs)
        ledger = Ledger.empty(system.size)
        seed = random.bit_generator.spawn(1)[0].state["state"]["state"]
        first, second, squared_totals = list[Array](), list[Array](), list[Array]()
        events = 0
        time = 0.0
        for stop in self.schedule.stops.tolist():
            for length, channels in self._stretches(time, stop) if stop else ():
                made = advance_runs(channels, ledger, rows, length, random, seed, self.stop)
                if made == STOPPED:
                    raise TooCostly(
                        f"one run would need over {MOST_EVENTS:.0e} events between t = {time:.4g} and {stop:.4g}",
                        "The network blows up, or has too many molecules to sample. Use --method pair or mak.",
                    )
                events += made
            time = stop
            if stop == self.times[len(first)]:
                deviation = counts - self.origin
                first.append(deviation.sum(axis=0))
                products = (
                    np.einsum("rx,rx->x", deviation[..., a], deviation[..., b]) for a, b in system.readout.pairs
                )
                second.append(np.stack(list(products), axis=1))
                squared_totals.append((system.totals.of(deviation) ** 2).sum(axis=0))
        return Sums(runs, events, np.array(first), np.array(second), np.array(squared_totals))
