"""What a solver is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import RunError
from ..model.options import Options
from ..system.rates import Schedule
from ..system.system import System


class TwoTime(NamedTuple):
    """Sparse matrices over states, numbered compartment * species + a. Columns belong to the source time."""

    response: Any
    covariance: Any


class Sample(NamedTuple):
    """The state at one output time.

    Attributes:
        mean: [compartment, species]
        covariance: [compartment, pair] for the pairs of the system's readout.
        two_time: By source time, for those that have passed.
        marginals: [compartment, species, count] probabilities, where the method knows them.
    """

    time: float
    mean: Array
    covariance: Array
    two_time: dict[float, TwoTime]
    marginals: Array | None = None


@dataclass
class Job:
    """A solver yields a `Sample` for each of `times`, and fills in `statistics` and `warnings` on the way."""

    system: System
    options: Options
    client: Any = None
    progress: Callable[[float], None] = lambda done: None
    statistics: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def times(self) -> Array:
        return self.options.times

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule(self.system.rates, np.union1d(self.times, self.options.response_from), self.options.t_end)


def count_covariance(system: System, mean: Array, correlation: Array) -> Array:
    """cov(n_a, n_b) = c_ab + delta_ab mu_a, from the correlations c of the readout's pairs."""
    covariance = correlation.copy()
    covariance[:, : system.species] += mean
    return covariance


class Watchdog:
    """Stops a solution that diverges or goes clearly negative. Nothing is ever clipped."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.peak = np.zeros(job.system.species)

    def inspect(self, time: float, lowest: Array, highest: Array, state: Array) -> None:
        """`lowest` and `highest` are each species' extreme means over the compartments; `state` must be finite."""
        if not (np.isfinite(state).all() and highest.max() < 1e100):
            raise self.diverged(time)
        self.peak = np.maximum(self.peak, highest)
        slack = min(10 * max(self.job.options.tol, 1e-5), 0.02) * (self.peak + 1e-3 * min(self.peak.max(), 1))
        if (lowest < -slack).any():
            worst = int((lowest + slack).argmin())
            name = self.job.system.network.species[worst]
            raise self._failure(f"the mean of '{name}' became negative ({lowest[worst]:.3g}) at t = {time:.6g}")

    def diverged(self, time: float) -> RunError:
        return self._failure(f"the solution diverges at t = {time:.6g}")

    def _failure(self, what: str) -> RunError:
        options = self.job.options
        if options.method == "mak":
            cause = "The rate equations themselves blow up: check for autocatalysis without a limit"
        else:
            others = ", ".join(name for name in ("pair", "mak") if name != options.method)
            cause = (
                f"Either the network itself blows up, or the closure '{options.method}' breaks down here, as closures "
                f"do near extinction, bistability and noisy oscillations. Try --method ssa (exact), or {others}"
            )
        return RunError(f"{what}. {cause}{', or a smaller --dt' if options.dt else ''}.")
