"""Makes batches of exact runs. A batch depends on the seed and its own number, and not on who makes it."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.jit import inner, kernel
from ...base.simd import at, put
from ...parallel.stop_flag import StopFlag
from ..job import Job
from .channels import Tables
from .control import Control
from .guide import Guide, Pilot, build_guide
from .record import Record, flux_quantities
from .runs import Runs
from .sizing import Sizing
from .timeline import Leg, legs, smooth_edges, span_edges

_PILOT_KEY = 2**31  # keeps the pilot's random numbers apart from those of the batches


class Batch(NamedTuple):
    """Sums over its runs, of the counts less `Sampler.origin`."""

    runs: int
    events: int
    first: Array  # [time, site, species]
    second: Array  # [time, site, pair]
    squared_totals: Array  # [time, total]
    control: Array | None  # [time, site, species]
    trajectories: Array  # [kept run, time, site, species]


class Sampler:
    def __init__(self, job: Job, sizing: Sizing) -> None:
        system = job.system
        if system.start.mean.max() > 1e15:
            raise InputError("a compartment starts with over 1e15 molecules, too many to sample. Use --method pair.")
        self.system, self.times, self.seed = system, job.times, job.options.seed
        self.origin = np.rint(system.start.mean, order="C")
        self.stop = StopFlag()
        self.tables = Tables(system, job.schedule)
        self.walks = sizing.walking.species
        self.most_bins = sizing.most_bins
        self.grading = sizing.grading
        self.guide: Guide | None = None
        smooth = smooth_edges(self.tables, job.schedule)
        reacting = float(job.outlook.moments[0].decay.max())
        self.span_edges = span_edges(smooth, job.schedule, sizing.spans, reacting) if sizing.guided else smooth
        self.breaks = self.span_edges if system.timed else smooth
        self.legs = self._legs(self.span_edges, np.arange(len(self.span_edges) - 1))

    def _legs(self, edges: Array, spans: Array) -> list[Leg]:
        return list(legs(edges, spans, self.breaks, self.most_bins))

    def _runs(self, runs: int, *key: int) -> Runs:
        return Runs(self.tables, runs, np.random.SeedSequence(self.seed, spawn_key=key), self.walks, self.stop)

    def _is_fresh(self, leg: Leg) -> bool:
        """Whether the levels of a record at its start may differ from those that the last leg left."""
        start = leg.edges[0]
        return not start or bool(self.system.coefficients.timed or self.tables.schedule.jumps_at(start))

    def _record(self) -> Record:
        return Record.empty(self.system, max(len(leg.spans) for leg in self.legs))

    def pilot(self, number: int, size: int) -> Pilot:
        """Before there is a guide, so that the bins are the spans."""
        system = self.system
        runs = self._runs(size, _PILOT_KEY, number)
        record = self._record()
        runs.arrive(0.0)
        levels = np.zeros((0, 0))
        counts = []
        flux = []
        for leg in self.legs:
            stretch = self.tables.stretch(leg.edges[0], leg.edges[-1])
            if self._is_fresh(leg):
                levels = runs.levels(stretch)
            runs.advance(stretch, leg.edges, record)
            runs.arrive(leg.edges[-1])
            for moments in record.moments[: len(leg.spans), :, : levels.shape[1]]:
                levels += moments[..., 0]
                average = levels - moments[..., 1]
                counts.append(average[:, : system.species])
                flux.append(np.einsum("xr,xr->r", stretch.typical, average[:, flux_quantities(system.network)]))
            record.moments[:] = 0
        return Pilot(size, np.array(counts), np.array(flux))

    def take_guide(self, pilots: list[Pilot]) -> None:
        self.guide = build_guide(self.system, self.tables, self.span_edges, self.times, self.grading, pilots)
        self.legs = self._legs(self.guide.edges, self.guide.spans)

    def _arrive(self, time: float, runs: Runs, control: Control | None) -> None:
        if self.system.events:
            runs.arrive(time)
        for jump in self.tables.schedule.jumps_at(time):
            if control:
                control.forget(jump.changes)

    def batch(self, number: int, size: int, kept: int) -> Batch:
        """The first `kept` runs are also returned whole."""
        system = self.system
        runs = self._runs(size, number)
        control = Control(system, self.guide, runs.counts) if self.guide else None
        record = self._record() if control else None
        pairs = np.array(system.readout.pairs)
        shape = (len(self.times), system.size, system.species)
        first = np.zeros(shape)
        second = np.zeros((*shape[:2], len(pairs)))
        squared_totals = np.zeros((len(self.times), len(system.totals.names)))
        controls = np.zeros(shape if control else 0)
        trajectories = np.zeros((kept, *shape))
        tracked = list(system.readout.tracked)
        pending = iter(self.legs)
        now = 0.0
        self._arrive(now, runs, control)
        for index, time in enumerate(self.times.tolist()):
            while now < time:
                leg = next(pending)
                now = leg.edges[-1]
                stretch = self.tables.stretch(leg.edges[0], now)
                if control and self._is_fresh(leg):
                    control.drift.levels[:] = runs.levels(stretch)
                runs.advance(stretch, leg.edges, record)
                if control and record:
                    control.follow(leg, record, stretch.typical)
                self._arrive(now, runs, control)
            totals = system.totals.at(time)
            if tracked:
                runs.counts[:] = system.readout.with_tracked(runs.counts, time)
            in_zones = np.zeros((len(totals.members), size, system.species))
            _add_up(runs.rows, self.origin, pairs, totals.members, first[index], second[index], in_zones)
            squared_totals[index] = (np.einsum("kra,ka->rk", in_zones[totals.zone], totals.weights) ** 2).sum(axis=0)
            trajectories[:, index] = runs.counts[:kept]
            runs.counts[..., tracked] = 0
            if control:
                controls[index] = control.value
        return Batch(size, runs.events, first, second, squared_totals, controls if control else None, trajectories)


@inner
def _deviation(rows: Array, origin: Array, run: int, site: int, a: int) -> float:
    return at(rows, (run * rows.shape[1] + site) * rows.shape[2] + a) - at(origin, site * origin.shape[1] + a)


@kernel
def _add_up(
    rows: Array, origin: Array, pairs: Array, members: Array, first: Array, second: Array, in_zones: Array
) -> None:
    sites, species = origin.shape
    for run in range(len(rows)):
        for a in range(species):
            for zone in range(len(members)):
                total = 0.0
                for site in range(sites):
                    total += at(members, zone * sites + site) * _deviation(rows, origin, run, site, a)
                in_zones[zone, run, a] = total
            for site in range(sites):
                place = site * species + a
                put(first, place, at(first, place) + _deviation(rows, origin, run, site, a))
        for pair in range(len(pairs)):
            a, b = pairs[pair, 0], pairs[pair, 1]
            for site in range(sites):
                place = site * len(pairs) + pair
                product = _deviation(rows, origin, run, site, a) * _deviation(rows, origin, run, site, b)
                put(second, place, at(second, place) + product)
