"""What a solver is given, and what it gives back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs

from ..base.arrays import Array
from ..base.errors import Breakdown, MethodFailure, TooCostly
from ..kinetics.fluxes import flux_parts
from ..kinetics.law_fluxes import law_values
from ..model.options import Options
from ..system.rates import Schedule
from ..system.system import System
from .coarse_solve import CoarseSolve

USE_AUTO = "Use --method auto, which goes on to a method that works; 'rdsbr info' lists the cost of each."


class TwoTime(NamedTuple):
    """Sparse matrices over states, numbered compartment * species + a. Columns belong to the source time."""

    response: Any
    covariance: Any


class StandardErrors(NamedTuple):
    """Standard errors of sampled means: [name, compartment] for the system's readout, and [total]."""

    local: Array
    totals: Array


class Sample(NamedTuple):
    """The state at one output time.

    Attributes:
        mean: [compartment, species]
        covariance: [compartment, pair] for the pairs of the system's readout.
        total_variance: [total] of the system's totals; None where the solver cannot tell.
        two_time: By source time, for those that have passed.
        marginals: [compartment, species, count] probabilities, where the method knows them.
        trajectories: [run, compartment, species] the counts of single runs.
    """

    time: float
    mean: Array
    covariance: Array
    total_variance: Array | None
    two_time: dict[float, TwoTime]
    marginals: Array | None = None
    errors: StandardErrors | None = None
    trajectories: Array | None = None


class Cost(NamedTuple):
    """A solver's estimate: CPU seconds on the machine of the benchmarks, and its own memory."""

    seconds: float
    bytes: float
    detail: str = ""


class ModelSize(NamedTuple):
    """What is known of a model before it is laid out: enough for a bound from below on a solver's memory.

    Attributes:
        links: Of a compartment, that every species can hop over and windows must cover.
        binds: Whether a reaction has order 2 or 3.
    """

    compartments: int
    links: int
    species: int
    binds: bool


@dataclass
class Job:
    """A solver yields a `Sample` for each of `times`, and fills in `statistics`, `notes` and `warnings` on the way.

    Attributes:
        given: The options that the user set.
        input_notes: How those were read.
        allowance: The estimated seconds that a closure may take by default. They are counted, not timed, so
            choices do not depend on the machine or the threads.
        automatic: Whether `auto` chose the method.
        strict: Whether to give up on signs that a closure is failing, since sampling can take over.
        limit: The estimated seconds after which the solver gives up, for another method to take over.
        system_until: For a model with events, it gives the system of a run to another end, which has other jumps.
        ready: Called once a course has passed its checks, and before it fills its memory.
    """

    system: System
    options: Options
    coarse: CoarseSolve
    client: Any = None
    given: frozenset[str] = frozenset()
    input_notes: tuple[str, ...] = ()
    allowance: float = math.inf
    automatic: bool = False
    strict: bool = False
    limit: float = math.inf
    spent: float = 0.0
    system_until: Callable[[float], System] | None = None
    progress: Callable[[float], None] = lambda done: None
    ready: Callable[[], None] = lambda: None
    statistics: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def times(self) -> Array:
        return self.options.times

    @cached_property
    def schedule(self) -> Schedule:
        return self.schedule_for(self.times)

    def schedule_for(self, sampled: Array) -> Schedule:
        """Return the schedule of a run that has taken, or will take, its samples at these times."""
        fixed = np.union1d(self.times, self.options.response_from)
        sampled = np.union1d(sampled, self.options.response_from)
        return Schedule(self.system.timed_rates, self.system.events.jumps, fixed, sampled, self.options.t_end)

    def sibling(self, **options: Any) -> "Job":
        """A fresh job for the same system, with other options."""
        changed = structs.replace(self.options, **options)
        job = Job(self.system, changed, self.coarse, self.client, self.given, self.input_notes, self.allowance)
        job.system_until = self.system_until
        if all(getattr(changed, key) == getattr(self.options, key) for key in ("t_end", "samples", "response_from")):
            job.schedule = self.schedule
        return job

    def spend(self, seconds: float, time: float) -> None:
        self.spent += seconds
        if self.spent > self.limit:
            raise TooCostly(f"{self.options.method} had used its share of time by t = {time:.4g}", USE_AUTO)


def count_covariance(system: System, mean: Array, correlation: Array) -> Array:
    """cov(n_a, n_b) = c_ab + delta_ab mu_a, from the correlations c of the readout's pairs."""
    covariance = correlation.copy()
    covariance[:, : system.n_species] += mean
    return covariance


def fluxes_of(job: Job, sample: Sample) -> tuple[Array, Array]:
    """[compartment, reaction] the flux of Poisson counts with these means, and what the correlations add."""
    system = job.system
    columns = zip(system.readout.pairs, sample.covariance.T, strict=True)
    correlations = {(a, b): column - (a == b) * sample.mean[:, a] for (a, b), column in columns}
    time = job.schedule.clamp_to_interval(sample.time, sample.time)
    plain, added = flux_parts(system.network, system.rates.at(time), sample.mean, correlations)
    if system.laws:
        states = np.column_stack([sample.mean, *(correlations[pair] for pair in system.network.flux_pairs)])
        values = law_values(system.laws.at(time), system.reaction_tables, states, averaged=system.laws.can_be_averaged)
        plain[:, system.network.law_reactions] = values.uncorrelated
        added[:, system.network.law_reactions] = values.flux - values.uncorrelated
    return plain, added


class Watchdog:
    """Stops a solution that diverges or goes clearly negative. Nothing is ever clipped."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.peak = [0.0] * job.system.n_species
        self.signed = np.zeros(job.system.n_species, bool)  # as other SBML tools do, mak lets a law in full overdraw
        self.signed[list(job.system.events.variables)] = True
        self.signed |= job.options.method == "mak" and any(law.is_full_law for law in job.system.network.laws)

    def inspect(self, time: float, deepest: list[float], highest: list[float], check: float) -> None:
        """Each species' largest negated mean, and largest mean; and a number that is finite if all the state is.

        They are plain numbers, since numpy would take a twentieth of a step in one compartment.
        """
        if not (math.isfinite(check) and sum(highest) < 1e100):
            raise self.diverged(time)
        self.peak = list(map(max, self.peak, highest))
        if max(deepest) > 0:
            self._require_no_debt(time, np.where(self.signed, 0, np.negative(deepest)))

    def _require_no_debt(self, time: float, lowest: Array) -> None:
        peak = np.array(self.peak)
        slack = min(10 * max(self.job.options.tol, 1e-5), 0.02) * (peak + 1e-3 * min(peak.max(), 1))
        if (lowest < -slack).any():
            worst = int((lowest + slack).argmin())
            name = self.job.system.network.species[worst]
            raise self._failure(f"the mean of '{name}' became negative ({lowest[worst]:.3g}) at t = {time:.6g}")

    def diverged(self, time: float) -> Breakdown:
        return self._failure(f"the solution diverges at t = {time:.6g}")

    def stalled(self, time: float) -> MethodFailure:
        """No step is short enough. For rate equations that cannot blow up, that is a limit of the integrator."""
        if self.job.options.method != "mak" or self.job.system.network.may_blow_up:
            return self.diverged(time)
        return TooCostly(
            f"the integrator finds no step that is short enough at t = {time:.6g}",
            "A rate is singular there, or the rates span too many decades. Slow the fastest reactions down.",
        )

    def _failure(self, what: str) -> Breakdown:
        options = self.job.options
        if options.method == "mak":
            cause = "The rate equations themselves blow up: check for autocatalysis without a limit"
        else:
            cause = (
                f"Either the network itself blows up, or the closure '{options.method}' breaks down here, as closures "
                "do near extinction, bistability and noisy oscillations. Use --method guided, which is exact"
            )
        return Breakdown(what, f"{cause}{', or a smaller --dt' if options.dt else ''}.")
