"""This module estimates the time and memory that sampling takes, and divides the runs into batches.

Everything is estimated from the coarse solve and never timed, so that a seed always gives the same batches. A *state*
is one species in one compartment, and a *stop* is an output time or a time at which the rates switch or peak.
"""

import itertools
import math
from collections.abc import Iterator
from enum import Enum
from functools import cached_property

import numpy as np

from ...base.durations import format_duration
from ...base.simd import SHORT, pad_to_vectors
from ..cost import Cost, ModelSize
from ..problem import Problem
from ..settings import Settings
from .channels import row_width
from .record import POWERS, n_quantities
from .timeline import COARSE, FINE, BinGrading
from .walkers import WalkerChoice, choose_walkers

GROUPS = 16  # When time is short, batches double in size after this many.
_MIN_BATCHES = 64  # With enough runs there are at least this many batches, so that every thread has work.
_PILOT_BATCHES = 4
_PILOT_SECONDS = 0.25
_PILOT_SHARE = 1 / 16  # The pilot takes at most this share of the runs, unless that is under _FREE_SECONDS.
_FREE_SECONDS = 0.01
_MAX_PILOT_RUNS = 256
_SHORTEST_BATCH = 2e-3  # These two limits are in seconds.
_LONGEST_BATCH = 4.0
_BATCH_COUNTS = {"ssa": 2**20, "guided": 2**22}  # A batch holds at most this many counts.
_RECORD_BYTES = 2**26
_CACHED_BYTES = 2**19
_COPIES = 30  # The tables and temporaries of a batch take as much memory as this many copies of one run's counts.
_TALLY_COPIES = {"ssa": 4, "guided": 12}  # The tally takes as much as this many copies of the means at all times.
_RECORDING_FACTOR = 1.3  # Recording makes a guided run this much slower than a plain one.
_MIN_SPANS = 10
_MAX_SPANS = 100
_SPAN_SHARE = 0.05  # The terms of the spans' series may take this share of a run's time.
_FINE_SHARE = 0.4  # Bins are fine if the control then takes less than this share of a run's time.
_MAX_CONTROL_RUNS = 300  # The guide is dropped if one batch's control costs more than this many runs.

# These are the times of the basic operations.
_RESTART_SECONDS = 3e-8  # per run and compartment, at the start of a time slab
_COUNT_SECONDS = 1.2e-8  # per count and stop
_INSTRUCTION_SECONDS = 2e-9  # per event and instruction of the laws, of which an event changes only some
_STOP_SECONDS = 1e-6  # per run and stop
_TERM_SECONDS = 5e-9  # per state and term of a series
_BIN_SECONDS = 4e-8  # per state and bin
_TALLY_SECONDS = 5e-8  # per state and output time
_BATCH_SECONDS = 2e-3  # per control of a batch, whatever its size


class BatchGrowth(Enum):
    """A rule for the sizes of successive batches. Under a budget they grow, so that little is lost when it ends."""

    EVEN = "all the runs, in equal batches"
    GROWING = "the same batches whatever --runs is, so that a result that a budget cut short can be repeated"
    TESTING = "growing, from a size at which each group says something"


class SamplingCostModel:
    """The cost model of sampling for one problem, and the choices that follow from it."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.system, self.settings = problem, problem.system, settings
        self.states = self.system.size * pad_to_vectors(self.system.n_species, SHORT)

    @cached_property
    def walker_choice(self) -> WalkerChoice:
        return choose_walkers(self.system, self.problem.coarse, self.problem.t_end, len(self.problem.schedule.stops))

    @cached_property
    def plain_seconds(self) -> float:
        """Return the time of one run without a guide."""
        at_stop = _STOP_SECONDS + _COUNT_SECONDS * self.system.size * self.system.n_species
        laws = _INSTRUCTION_SECONDS * len(self.system.program.tape.code) / max(len(self.system.network.laws), 1) ** 0.5
        events = self.walker_choice.seconds + laws * self.problem.coarse.event_rate * self.problem.t_end
        return events + at_stop * len(self.problem.schedule.stops)

    @cached_property
    def spans(self) -> int:
        """Return a number of spans that costs little beside a run."""
        affordable = self.plain_seconds / (2 * _BIN_SECONDS * self.states + _STOP_SECONDS)
        terms = _SPAN_SHARE * self.plain_seconds / (_TERM_SECONDS * self.states)
        stiffness = 1 + float(self.problem.coarse.fastest_rates.mean()) * self.problem.t_end
        return int(np.clip(min(affordable, (terms / 3) ** 2 / stiffness), _MIN_SPANS, _MAX_SPANS))

    @property
    def _all_spans(self) -> int:
        """Return the number of spans, with those that the rates' switches and peaks add."""
        return self.spans + len(self.problem.schedule.stops) - len(self.problem.times)

    def _bins_with(self, grading: BinGrading) -> float:
        """Return about how many bins a run has with this grading."""
        between = grading.bins_between(float(self.problem.times[1]), float(self.problem.coarse.fastest_rates.mean()))
        return between * (len(self.problem.times) - 1) + self._all_spans

    def _seconds_with(self, grading: BinGrading) -> float:
        """Return the time of one batch's control with this grading."""
        interval = float(self.problem.times[1])
        radius = float(self.problem.coarse.fastest_rates.mean())
        bins = self._bins_with(grading)
        roots = math.sqrt(interval * radius) * max(len(self.problem.times) - 1, self.spans / 2)
        terms = 2 * bins + 9 * roots / math.sqrt(grading.ratio)
        per_state = _BIN_SECONDS * bins + _TERM_SECONDS * terms + _TALLY_SECONDS * len(self.problem.times)
        return _BATCH_SECONDS + self.states * per_state

    @cached_property
    def grading(self) -> BinGrading:
        return FINE if self._seconds_with(FINE) < _FINE_SHARE * self.plain_seconds else COARSE

    @cached_property
    def guided(self) -> bool:
        """Return whether the runs use a control variate.

        It is dropped where rates that are very fast but rarely act would make it cost more than it saves.
        """
        limit = max(_MAX_CONTROL_RUNS * self.plain_seconds, 1)
        return self.settings.method == "guided" and self._seconds_with(self.grading) < limit

    @property
    def run_seconds(self) -> float:
        """Return the time of one run, with its recording if it is guided."""
        return self.plain_seconds * (_RECORDING_FACTOR if self.guided else 1)

    @cached_property
    def control_seconds(self) -> float:
        """Return the time of one batch's control, or 0 without a guide."""
        return self._seconds_with(self.grading) if self.guided else 0.0

    @property
    def max_bins(self) -> int:
        """Return the most bins in a time slab.

        Where the added slabs cost little, they are so few that the slab's record stays in the cache.
        """
        bin_bytes = 8 * POWERS * self.system.size * n_quantities(self.system)
        cached = _CACHED_BYTES // bin_bytes
        if self.guided and cached and not self.walker_choice.species.any():
            restarts = _RESTART_SECONDS * self.system.size * self._bins_with(self.grading) / cached
            if restarts < self.plain_seconds / 4:
                return cached
        return max(_RECORD_BYTES // bin_bytes, 1)

    @property
    def pilot_sizes(self) -> list[int]:
        """Return the number of runs in each batch of the pilot."""
        share = math.inf if self.settings.budget else _PILOT_SHARE * self.settings.runs * self.run_seconds
        runs = min(np.clip(share, _FREE_SECONDS, _PILOT_SECONDS) / self.run_seconds, _MAX_PILOT_RUNS)
        return [min(max(int(runs / _PILOT_BATCHES), 1), self._max_size)] * _PILOT_BATCHES

    @property
    def pilot_is_costly(self) -> bool:
        return _PILOT_BATCHES * self.run_seconds > _PILOT_SECONDS

    @property
    def _max_size(self) -> int:
        """Return the most runs in a batch, as limited by its memory and its duration."""
        fitting = _BATCH_COUNTS[self.settings.method] // (self.system.size * row_width(self.system))
        brief = max(_LONGEST_BATCH, 4 * self.control_seconds) / self.run_seconds
        return int(np.clip(min(fitting, brief), 1, 2048))

    @property
    def _even_size(self) -> int:
        """Return the size of equal batches.

        It is larger where that repays the control, as far as enough batches remain to give standard errors.
        """
        runs = self.settings.runs
        most = max(runs // (2 * GROUPS), min(runs // GROUPS, 8))
        repaying = min(math.ceil(10 * self.control_seconds / self.run_seconds), most)
        return min(max(math.ceil(runs / _MIN_BATCHES), repaying), self._max_size)

    @property
    def _testing_size(self) -> int:
        """Return a first size that repays the control, as far as the groups' first batches are still done soon."""
        control = self.control_seconds
        seconds = max(np.clip(_LONGEST_BATCH - control, control / 3, 3 * control), _SHORTEST_BATCH)
        return max(min(int(seconds / self.run_seconds), self.settings.runs // GROUPS), 1)

    def batch_sizes(self, batches: int, runs: int, growth: BatchGrowth) -> Iterator[int]:
        """Yield the sizes of the remaining batches, after `batches` batches with `runs` runs in all."""
        first = self._testing_size if growth is BatchGrowth.TESTING else 1
        largest = self._max_size
        if growth is BatchGrowth.EVEN:
            first = largest = self._even_size
        for number in itertools.count(batches):
            if runs >= self.settings.runs:
                return
            size = min(first * 2 ** min(number // GROUPS, 30), largest, self.settings.runs - runs)
            runs += size
            yield size

    def seconds(self, runs: int) -> float:
        """Return the time of this many runs on one thread, with the pilot and the controls."""
        pilot = sum(self.pilot_sizes) if self.guided else 0
        return (runs + pilot) * self.run_seconds + math.ceil(runs / self._even_size) * self.control_seconds

    def bytes(self, grouped: bool = False) -> float:
        """Return the peak memory of sampling. `grouped` is as in `Tally`."""
        system = self.system
        threads = self.settings.resources.local_threads
        means = 8.0 * system.size * system.n_species * len(self.problem.times)
        batch = means * ((2 if self.guided else 1) + len(system.readout.pairs) / system.n_species)
        pilot = means * max(self._all_spans / len(self.problem.times), 1) if self.guided else 0.0
        working = 8.0 * system.size * _COPIES * system.n_species + (_RECORD_BYTES if self.guided else 0)
        kept = _TALLY_COPIES[self.settings.method] + 3 * self.settings.trajectories + (2 * GROUPS if grouped else 0)
        return means * kept + 2 * _PILOT_BATCHES * pilot + threads * (3 * batch + working)


def least_bytes(size: ModelSize) -> float:
    """Return a lower bound on the memory, which is known before the model is laid on its compartments."""
    return 8.0 * size.compartments * _COPIES * size.species


def estimate(problem: Problem, settings: Settings) -> Cost:
    """Estimate the time and the memory of all the runs."""
    costs = SamplingCostModel(problem, settings)
    runs = settings.runs
    return Cost(costs.seconds(runs), costs.bytes(), f"{runs:,} runs of {format_duration(costs.run_seconds)}")
