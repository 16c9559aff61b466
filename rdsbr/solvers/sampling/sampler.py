"""This module makes batches of exact runs, and sums each batch at the output times.

A batch depends only on the seed and its own number, and not on the thread or worker that makes it.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.jit import inline_kernel, kernel
from ...base.simd import load_at, store_at
from ...parallel.stop_flag import StopFlag
from ..problem import Problem
from .channels import ChannelBuilder
from .control import ControlVariate
from .cost_model import SamplingCostModel
from .guide import Guide, PilotSums, build_guide
from .record import ChangeRecord, flux_quantities
from .runs import RunBatch
from .timeline import smooth_edges, span_edges, time_slabs

_PILOT_KEY = 2**31  # It keeps the pilot's random numbers apart from those of the batches.


class BatchSums(NamedTuple):
    """The sums over a batch's runs, of the counts less `Sampler.origin`.

    `first` sums those deviations, `second` their products in pairs, and `squared_totals` the squares of their totals.
    """

    runs: int
    events: int
    first: Array  # [time, site, species]
    second: Array  # [time, site, pair]
    squared_totals: Array  # [time, total]
    control: Array | None  # [time, site, species]
    trajectories: Array  # [kept run, time, site, species]


class Sampler:
    """Everything that a thread or a worker needs to make any batch of an ensemble.

    Attributes:
        origin: [site, species] the rounded initial means. Sums are taken about them, to limit cancellation.
        slabs, breaks: The edges of the bins of each time slab, and the times that no slab may cross.
    """

    def __init__(self, problem: Problem, seed: int | None, costs: SamplingCostModel) -> None:
        system = problem.system
        if system.initial.mean.max() > 1e15:
            raise InputError("a compartment starts with over 1e15 molecules, too many to sample. Use --method pair.")
        self.system, self.times, self.seed = system, problem.times, seed
        self.origin = np.rint(system.initial.mean, order="C")
        self.stop = StopFlag()
        self.builder = ChannelBuilder(system, problem.schedule)
        self.walks = costs.walker_choice.species
        self.max_bins = costs.max_bins
        self.grading = costs.grading
        self.guide: Guide | None = None
        smooth = smooth_edges(self.builder, problem.schedule)
        reaction_rate = float(problem.coarse.snapshots[0].decay.max())
        self.span_edges = span_edges(smooth, problem.schedule, costs.spans, reaction_rate) if costs.guided else smooth
        self.breaks = self.span_edges if system.timed_rates else smooth
        self.slabs = time_slabs(self.span_edges, self.breaks, self.max_bins)

    def _runs(self, runs: int, *key: int) -> RunBatch:
        """Start new runs, whose random numbers follow from the seed and this key."""
        return RunBatch(self.builder, runs, np.random.SeedSequence(self.seed, spawn_key=key), self.walks, self.stop)

    def _may_jump_at(self, time: float) -> bool:
        """Return whether the recorded quantities must be computed afresh for a slab that starts at this time."""
        return time == 0 or bool(self.system.law_coefficients.timed or self.builder.schedule.jumps_at(time))

    def _record(self) -> ChangeRecord:
        return ChangeRecord.empty(self.system, max(map(len, self.slabs)) - 1)

    def pilot(self, number: int, size: int) -> PilotSums:
        """Make a batch of pilot runs. There is no guide yet, so the bins are the spans."""
        system = self.system
        runs = self._runs(size, _PILOT_KEY, number)
        record = self._record()
        runs.apply_events(0.0)
        values = np.zeros((0, 0))
        counts = []
        flux = []
        for slab in self.slabs:
            rates = self.builder.rates_between(slab[0], slab[-1])
            if self._may_jump_at(slab[0]):
                values = runs.quantities(rates)
            runs.advance(rates, slab, record)
            runs.apply_events(slab[-1])
            for moments in record.moments[: len(slab) - 1, :, : values.shape[1]]:
                values += moments[..., 0]
                average = values - moments[..., 1]
                counts.append(average[:, : system.n_species])
                flux.append(np.einsum("xr,xr->r", rates.typical, average[:, flux_quantities(system.network)]))
            record.moments[:] = 0
        return PilotSums(size, np.array(counts), np.array(flux))

    def set_guide(self, pilots: list[PilotSums]) -> None:
        """Build the guide from the pilot runs, and cut the time slabs along its bins."""
        self.guide = build_guide(self.builder, self.span_edges, self.times, self.grading, pilots)
        self.slabs = time_slabs(self.guide.edges, self.breaks, self.max_bins)

    def batch(self, number: int, size: int, kept: int) -> BatchSums:
        """Make the batch with this number, of `size` runs. The first `kept` runs are also returned whole."""
        system = self.system
        runs = self._runs(size, number)
        control = ControlVariate(system, self.guide, runs.counts) if self.guide else None
        record = self._record() if control else None
        pairs = np.array(system.readout.pairs)
        shape = (len(self.times), system.size, system.n_species)
        first = np.zeros(shape)
        second = np.zeros((*shape[:2], len(pairs)))
        squared_totals = np.zeros((len(self.times), len(system.totals.names)))
        controls = np.zeros(shape if control else 0)
        trajectories = np.zeros((kept, *shape))
        tracked = list(system.readout.tracked_formulas)
        pending = iter(self.slabs)
        now = 0.0
        runs.apply_events(now, control)
        for index, time in enumerate(self.times.tolist()):
            while now < time:
                slab = next(pending)
                now = slab[-1]
                rates = self.builder.rates_between(slab[0], now)
                if control and self._may_jump_at(slab[0]):
                    control.noise.values[:] = runs.quantities(rates)
                runs.advance(rates, slab, record)
                if control and record:
                    control.advance(slab, record, rates.typical)
                runs.apply_events(now, control)
            totals = system.totals.at(time)
            if tracked:
                runs.counts[:] = system.readout.with_tracked(runs.counts, time)
            in_zones = np.zeros((len(totals.zone_masks), size, system.n_species))
            _accumulate(runs.rows, self.origin, pairs, totals.zone_masks, first[index], second[index], in_zones)
            squared_totals[index] = (np.einsum("kra,ka->rk", in_zones[totals.zone], totals.weights) ** 2).sum(axis=0)
            trajectories[:, index] = runs.counts[:kept]
            runs.counts[..., tracked] = 0
            if control:
                controls[index] = control.value
        return BatchSums(size, runs.events, first, second, squared_totals, controls if control else None, trajectories)


@inline_kernel
def _deviation(rows: Array, origin: Array, run: int, site: int, a: int) -> float:
    return load_at(rows, (run * rows.shape[1] + site) * rows.shape[2] + a) - load_at(origin, site * origin.shape[1] + a)


@kernel
def _accumulate(
    rows: Array, origin: Array, pairs: Array, zone_masks: Array, first: Array, second: Array, in_zones: Array
) -> None:
    """Add the runs' deviations from `origin` to `first`, and their products to `second`.

    It also sets in_zones[zone, run, species] to each run's deviations, summed with the weights zone_masks[zone, site].
    """
    sites, species = origin.shape
    for run in range(len(rows)):
        for a in range(species):
            for zone in range(len(zone_masks)):
                total = 0.0
                for site in range(sites):
                    total += load_at(zone_masks, zone * sites + site) * _deviation(rows, origin, run, site, a)
                in_zones[zone, run, a] = total
            for site in range(sites):
                place = site * species + a
                store_at(first, place, load_at(first, place) + _deviation(rows, origin, run, site, a))
        for pair in range(len(pairs)):
            a, b = pairs[pair, 0], pairs[pair, 1]
            for site in range(sites):
                place = site * len(pairs) + pair
                product = _deviation(rows, origin, run, site, a) * _deviation(rows, origin, run, site, b)
                store_at(second, place, load_at(second, place) + product)
