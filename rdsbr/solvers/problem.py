"""Defines what a solver solves: a model that is laid out on its compartments, and the times that are wanted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array
from ..system.rates import Schedule
from ..system.system import System
from .coarse_solve import CoarseSolve


@dataclass(frozen=True, eq=False)
class Problem:
    """An initial-value problem. It says nothing of the method, and `new_problem` makes one.

    Attributes:
        system: The model, as arrays.
        times: The output times, which rise from 0.
        source_times: The times from which responses and two-time covariances are wanted.
        coarse: A rough solution of the rate equations, for estimates. It is computed on first use.
        system_until: For a model with events, this returns the system for another end time, which has other jumps.
        sampled_times: For a resumed solve, the times that it has sampled or will sample, if those are not `times`.
    """

    system: System
    times: Array
    source_times: tuple[float, ...]
    coarse: CoarseSolve
    system_until: Callable[[float], System] | None = None
    sampled_times: Array | None = None

    @cached_property
    def t_end(self) -> float:
        return float(self.times[-1])

    @cached_property
    def schedule(self) -> Schedule:
        """The times at which a solver must stop: those of outputs, sources, events and switches of a rate."""
        sampled_times = self.times if self.sampled_times is None else self.sampled_times
        fixed = np.union1d(self.times, self.source_times)
        sampled = np.union1d(sampled_times, self.source_times)
        return Schedule(self.system.timed_rates, self.system.events.jumps, fixed, sampled, self.t_end)

    def without_responses(self) -> "Problem":
        return replace(self, source_times=()) if self.source_times else self
