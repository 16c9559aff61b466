"""What sampling costs, and how its runs are put into batches. It is all estimated and never timed."""

import itertools
import math
from collections.abc import Iterator
from enum import Enum
from functools import cached_property

import numpy as np

from ...base.durations import format_duration
from ...base.machine import cores
from ...base.simd import SHORT, whole_vectors
from ..job import Cost, Job, Outline
from .channels import row_width
from .record import POWERS, n_quantities
from .timeline import COARSE, FINE, BinGrading
from .walkers import WalkerChoice, choose_walkers

GROUPS = 16  # when time is short, batches double in size after this many
_MIN_BATCHES = 64  # at least this many, if there are enough runs, so that every thread has work
_PILOT_BATCHES = 4
_PILOT_SECONDS = 0.25
_PILOT_SHARE = 1 / 16  # of the runs, at most; unless it takes less than these seconds
_FREE_SECONDS = 0.01
_MAX_PILOT_RUNS = 256
_SHORTEST_BATCH = 2e-3  # seconds
_LONGEST_BATCH = 4.0
_BATCH_COUNTS = {"ssa": 2**20, "guided": 2**22}
_RECORD_BYTES = 2**26
_CACHED_BYTES = 2**19
_RESTART_SECONDS = 3e-8  # for a run and a compartment, at the start of a leg
_COPIES = 30  # of the counts, in the tables and temporaries of a batch
_TALLY_COPIES = {"ssa": 4, "guided": 12}  # of the means at all times
_COUNT_SECONDS = 1.2e-8  # for a count at a stop
_INSTRUCTION_SECONDS = 2e-9  # for an event; it changes only some of the laws
_STOP_SECONDS = 1e-6  # for a run at a stop
_RECORDING_FACTOR = 1.3  # a guided run's events over a plain one's
_TERM_SECONDS = 5e-9  # for a state and a term of a series
_BIN_SECONDS = 4e-8  # for a state and a bin
_TALLY_SECONDS = 5e-8  # for a state and an output
_BATCH_SECONDS = 2e-3  # for a batch's control, whatever its size
_MIN_SPANS = 10
_MAX_SPANS = 100
_SPAN_SHARE = 0.05  # of a run's time, for the terms of its spans
_FINE_SHARE = 0.4  # and for a control with fine bins
_MAX_CONTROL_RUNS = 300  # runs that one batch's control costs


class BatchGrowth(Enum):
    """How batches are sized. Under a budget they grow, so that little is lost when it ends."""

    EVEN = "all the runs, in equal batches"
    GROWING = "the same batches whatever --runs is, so that a result that a budget cut short can be repeated"
    TESTING = "growing, from a size at which each group says something"


class Sizing:
    def __init__(self, job: Job) -> None:
        self.job, self.system, self.options = job, job.system, job.options
        self.states = self.system.size * whole_vectors(self.system.species, SHORT)

    @cached_property
    def walker_choice(self) -> WalkerChoice:
        job = self.job
        return choose_walkers(self.system, job.outlook, self.options.t_end, len(job.schedule.stops))

    @cached_property
    def plain_seconds(self) -> float:
        """For one run."""
        at_stop = _STOP_SECONDS + _COUNT_SECONDS * self.system.size * self.system.species
        laws = _INSTRUCTION_SECONDS * len(self.system.program.tape.code) / max(len(self.system.network.laws), 1) ** 0.5
        return (
            self.walker_choice.seconds
            + laws * self.job.outlook.event_rate * self.options.t_end
            + at_stop * len(self.job.schedule.stops)
        )

    @cached_property
    def spans(self) -> int:
        """As many as cost little beside a run."""
        affordable = self.plain_seconds / (2 * _BIN_SECONDS * self.states + _STOP_SECONDS)
        terms = _SPAN_SHARE * self.plain_seconds / (_TERM_SECONDS * self.states)
        stiffness = 1 + float(self.job.outlook.fastest.mean()) * self.options.t_end
        return int(np.clip(min(affordable, (terms / 3) ** 2 / stiffness), _MIN_SPANS, _MAX_SPANS))

    @property
    def _all_spans(self) -> int:
        """With those that the rates' switches and peaks make."""
        return self.spans + len(self.job.schedule.stops) - len(self.job.times)

    def _bins_with(self, grading: BinGrading) -> float:
        between = grading.bins_between(float(self.job.times[1]), float(self.job.outlook.fastest.mean()))
        return between * (len(self.job.times) - 1) + self._all_spans

    def _seconds_with(self, grading: BinGrading) -> float:
        interval = float(self.job.times[1])
        fastest = float(self.job.outlook.fastest.mean())
        bins = self._bins_with(grading)
        roots = math.sqrt(interval * fastest) * max(len(self.job.times) - 1, self.spans / 2)
        terms = 2 * bins + 9 * roots / math.sqrt(grading.ratio)
        return _BATCH_SECONDS + self.states * (
            _BIN_SECONDS * bins + _TERM_SECONDS * terms + _TALLY_SECONDS * len(self.job.times)
        )

    @cached_property
    def grading(self) -> BinGrading:
        return FINE if self._seconds_with(FINE) < _FINE_SHARE * self.plain_seconds else COARSE

    @cached_property
    def _control_seconds(self) -> float:
        return self._seconds_with(self.grading)

    @cached_property
    def guided(self) -> bool:
        """A guide is dropped where rates that are very fast but rarely act would make it cost more than it saves."""
        return self.options.method == "guided" and self._control_seconds < max(
            _MAX_CONTROL_RUNS * self.plain_seconds, 1
        )

    @property
    def run_seconds(self) -> float:
        return self.plain_seconds * (_RECORDING_FACTOR if self.guided else 1)

    @property
    def control_seconds(self) -> float:
        """For one batch."""
        return self._control_seconds if self.guided else 0.0

    @property
    def max_bins(self) -> int:
        """In a leg. So few that its record stays in the cache, where the added legs cost little."""
        bin_bytes = 8 * POWERS * self.system.size * n_quantities(self.system)
        cached = _CACHED_BYTES // bin_bytes
        if self.guided and cached and not self.walker_choice.species.any():
            restarts = _RESTART_SECONDS * self.system.size * self._bins_with(self.grading) / cached
            if restarts < self.plain_seconds / 4:
                return cached
        return max(_RECORD_BYTES // bin_bytes, 1)

    @property
    def pilot_sizes(self) -> list[int]:
        share = math.inf if self.job.automatic else _PILOT_SHARE * self.options.runs * self.run_seconds
        runs = min(np.clip(share, _FREE_SECONDS, _PILOT_SECONDS) / self.run_seconds, _MAX_PILOT_RUNS)
        return [min(max(int(runs / _PILOT_BATCHES), 1), self._max_size)] * _PILOT_BATCHES

    @property
    def pilot_is_costly(self) -> bool:
        return _PILOT_BATCHES * self.run_seconds > _PILOT_SECONDS

    @property
    def _max_size(self) -> int:
        fitting = _BATCH_COUNTS[self.options.method] // (self.system.size * row_width(self.system))
        brief = max(_LONGEST_BATCH, 4 * self.control_seconds) / self.run_seconds
        return int(np.clip(min(fitting, brief), 1, 2048))

    @property
    def _even_size(self) -> int:
        """Larger where that repays the control, as far as enough batches remain to give standard errors."""
        runs = self.options.runs
        most = max(runs // (2 * GROUPS), min(runs // GROUPS, 8))
        repaying = min(math.ceil(10 * self.control_seconds / self.run_seconds), most)
        return min(max(math.ceil(runs / _MIN_BATCHES), repaying), self._max_size)

    @property
    def _testing_size(self) -> int:
        """It repays its control, as far as the groups' first batches are still done soon."""
        control = self.control_seconds
        seconds = max(np.clip(_LONGEST_BATCH - control, control / 3, 3 * control), _SHORTEST_BATCH)
        return max(min(int(seconds / self.run_seconds), self.options.runs // GROUPS), 1)

    def batch_sizes(self, batches: int, runs: int, growth: BatchGrowth) -> Iterator[int]:
        """Of the batches after those that are done."""
        first = {BatchGrowth.EVEN: self._even_size, BatchGrowth.GROWING: 1, BatchGrowth.TESTING: self._testing_size}[
            growth
        ]
        largest = first if growth is BatchGrowth.EVEN else self._max_size
        for number in itertools.count(batches):
            if runs >= self.options.runs:
                return
            size = min(first * 2 ** min(number // GROUPS, 30), largest, self.options.runs - runs)
            runs += size
            yield size

    def seconds(self, runs: int) -> float:
        pilot = sum(self.pilot_sizes) * self.guided
        return (runs + pilot) * self.run_seconds + math.ceil(runs / self._even_size) * self.control_seconds

    def bytes(self, grouped: bool = False) -> float:
        system = self.system
        options = self.options
        threads = options.threads or cores()
        means = 8.0 * system.size * system.species * len(self.job.times)
        batch = means * (1 + self.guided + len(system.readout.pairs) / system.species)
        pilot = means * max(self._all_spans / len(self.job.times), 1) if self.guided else 0.0
        working = 8.0 * system.size * _COPIES * system.species + _RECORD_BYTES * self.guided
        kept = _TALLY_COPIES[options.method] + 3 * options.trajectories + 2 * GROUPS * grouped
        return means * kept + 2 * _PILOT_BATCHES * pilot + threads * (3 * batch + working)


def least_bytes(outline: Outline) -> float:
    return 8.0 * outline.compartments * _COPIES * outline.species


def estimate(job: Job) -> Cost:
    costs = Sizing(job)
    runs = job.options.runs
    return Cost(costs.seconds(runs), costs.bytes(), f"{runs:,} runs of {format_duration(costs.run_seconds)}")
