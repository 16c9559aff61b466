"""The method `auto`: which methods to try, in which order, and why."""

import math
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ..base.durations import format_duration
from ..base.errors import MethodFailure, NoisyOscillator, TooCostly
from ..base.memory import format_size
from ..parallel.checkpoint import saved_run
from ..solvers.catalogue import estimate, obstacle
from ..solvers.checkpoints import saved_closure
from ..solvers.job import Cost, Job
from ..solvers.sampling.checkpoint import automatic_folder
from ..solvers.sampling.cost_model import SamplingCostModel
from .costs import LONG, USEFUL_RUNS, described, fits, runs_in_budget, waiting_time, with_method
from .quick_solve import QuickSolves

# SBR-M is affordable within these seconds, plus this many times Kirkwood's; on a cluster, this many times more.
_SHORT, _TIMES_KIRKWOOD, _CLUSTER = 10.0, 5.0, 100.0
# How far correlations may lower the rate at which a pair meets before SBR-M falls behind; two of a kind, and others.
_ALIKE, _UNLIKE = 0.25, 0.6
_CLUSTERING = 0.02  # and how far they must raise it for SBR-M to be ahead
_FEWEST_RUNS = 10  # sampling that makes these within the budget is preferred to a closure that shows signs of failing
_FEWEST_GUIDED = 8
_HOPELESS_RUNS = 0.2
_ABUNDANT, _BRIEF = 1e6, 3.0  # with so many molecules the rate equations will do, and a closure gets these seconds
_AT_ONCE = 1.0  # seconds
_WITHOUT_MEMORY = ("kirkwood", "pair")  # in the order in which they are tried
_SBR_OPTIONS = ("checkpoint", "dt", "self_energy")


class Attempt(NamedTuple):
    """`compared`: the means must agree with the pilot's. `doubted`: its corrections must be small enough to trust."""

    job: Job
    pilot: QuickSolves
    compared: bool = False
    doubted: bool = False


def named_attempt(job: Job) -> Attempt:
    job = with_method(job, job.options.method)
    return Attempt(job, QuickSolves(job))


def _too_large(job: Job, cost: Cost) -> str:
    size, limit = format_size(cost.bytes), format_size(job.options.memory_limit)
    time = format_duration(waiting_time(job, cost))
    return f"{job.options.method} needs about {size} of memory (the limit is {limit}) and {time}"


class Choice:
    """Iterate for the attempts. Call `failed` after one that fails."""

    def __init__(self, job: Job, may_sample: bool = True, may_solve: bool = True) -> None:
        """Without `may_solve`, the pilot is not run, and SBR-M comes first wherever that would decide."""
        self.job, self.may_sample, self.may_solve = job, may_sample, may_solve
        self.reasons: list[str] = []
        self.tried: list[str] = []
        self.closures_fail = self.out_of_time = False

    def failed(self, method: str, error: MethodFailure) -> None:
        self.reasons.append(error.cause if method in error.cause else f"with {method}, {error.cause}")
        self.tried.append(method)
        self.closures_fail |= isinstance(error, NoisyOscillator)
        self.out_of_time |= method == "kirkwood" and isinstance(error, TooCostly) and self._may_fall_back

    def __iter__(self) -> Iterator[Attempt]:
        resumed = self._sampling_checkpoint()
        if resumed:
            self.reasons.append("the checkpoint is of its run")
        else:
            yield from self._master_equation()
            yield from self.closures()
        yield from self._sampling(resumed)
        yield from self._last_resorts()

    def closures(self) -> Iterator[Attempt]:
        if self.job.options.trajectories:
            self.reasons.append("--trajectories needs single runs")
            return
        if self.job.system.events.count_dependent_event:
            self.reasons.append(f"no closure can follow the event '{self.job.system.events.count_dependent_event}'")
            return
        untried = list(_WITHOUT_MEMORY)
        if resumed := self._resumed_closure():
            yield resumed
            untried = untried[untried.index(resumed.job.options.method) + 1 :]
        else:
            yield from self._memory()
        for method in untried:
            if not (self.closures_fail or self.out_of_time):
                yield from self._closure(with_method(self.job, method))

    def _resumed_closure(self) -> Attempt | None:
        """Return the attempt that goes on from a checkpoint of Kirkwood's or the pair closure, if there is one.

        Costs have no say, since they change with the end time and the machine. Of several checkpoints,
        that of the method which is tried last counts, since the others had failed.
        """
        for method in reversed(_WITHOUT_MEMORY):
            saved = saved_closure(self.job.options, method)
            if saved and not obstacle(job := with_method(self.job, method)):
                folder, _ = saved
                after_kirkwood = folder.name == "pair" and folder.with_name("kirkwood").exists()
                self._chosen(job, "the checkpoint is of its run")
                return Attempt(job, QuickSolves(job), doubted=job.strict and after_kirkwood)
        return None

    def _sampling_checkpoint(self) -> str | None:
        """Return the method of the sampled runs in the checkpoint, if it has any."""
        folder = automatic_folder(self.job.options)
        return saved_run(folder).get("method") if folder and self.may_sample else None

    def _chosen(self, job: Job, *reasons: str) -> Job:
        job.automatic = True
        job.strict = self._runs_in_budget >= _FEWEST_RUNS
        job.statistics["method_reason"] = "; ".join([*self.reasons, *reasons])
        return job

    def _memory(self) -> Iterator[Attempt]:
        job = with_method(self.job, "sbr-m")
        pilot = QuickSolves(job)
        options = job.options
        if options.checkpoint and (Path(options.checkpoint) / "checkpoint.json").exists() and not obstacle(job):
            yield Attempt(self._chosen(job, "the checkpoint is of its run"), pilot)
        elif reason := self._unsuited(job):
            self.reasons.append(reason)
        else:
            yield from self._affordable_memory(job, pilot)

    def _unsuited(self, job: Job) -> str | None:
        system = job.system
        if found := obstacle(job):
            return f"sbr-m {found[0]}"
        if system.exact_count_reactants:
            name = system.network.species[system.exact_count_reactants[0]]
            how = "gets" if system.exact_count_reactants[0] in system.events.exact_count_species else "starts with"
            return f"'{name}' {how} exact counts and can reach a nonlinear reaction, where sbr-m is erratic"
        return None

    def _affordable_memory(self, job: Job, pilot: QuickSolves) -> Iterator[Attempt]:
        options = job.options
        cost = estimate(job)
        share = min(_SHORT + _TIMES_KIRKWOOD * estimate(with_method(job, "kirkwood")).seconds, job.allowance * 2 / 3)
        share = min(share, self._patience)
        on_cluster = bool(job.client or options.workers or options.scheduler)
        wanted = [name for name in _SBR_OPTIONS if name in job.given]
        room = fits(job, cost) or bool(job.client or options.scheduler)
        if not room:
            self.reasons.append(_too_large(job, cost))
        elif cost.seconds > share * (_CLUSTER if on_cluster or wanted else 1):
            self.reasons.append(f"sbr-m would take {described(job, cost)}")
        elif wanted:
            yield Attempt(self._chosen(job, f"--{wanted[0].replace('_', '-')} is given, which is meant for it"), pilot)
        elif cost.seconds > share:
            yield Attempt(self._chosen(job, "the cluster makes it affordable"), pilot)
        else:
            job.limit = math.inf if on_cluster else 1.5 * share
            yield from self._accurate_memory(job, pilot)

    def _accurate_memory(self, job: Job, pilot: QuickSolves) -> Iterator[Attempt]:
        if not job.system.reaction_tables.n_flux_pairs:
            yield Attempt(self._chosen(job, "it is affordable, and exact for a linear network"), pilot)
        elif not self.may_solve:
            yield Attempt(
                self._chosen(job, "it is affordable; but a quick solve of kirkwood may show that to be better"), pilot
            )
        elif not pilot.kirkwood and isinstance(pilot.failure, NoisyOscillator) and self._runs_in_budget >= _FEWEST_RUNS:
            self.failed("kirkwood", pilot.failure)
        elif not pilot.kirkwood:
            verdict = "breaks down" if pilot.failure else "costs too much to compare"
            yield Attempt(self._chosen(job, f"it is affordable, and kirkwood {verdict}"), pilot)
        elif (found := pilot.kirkwood.corrections).raised > max(found.alike, found.unlike, _CLUSTERING):
            yield Attempt(self._chosen(job, "it is affordable, and the best closure for molecules in clusters"), pilot)
        elif found.alike > _ALIKE or found.unlike > _UNLIKE:
            lowered = max(found.alike, found.unlike)
            self.reasons.append(f"correlations lower a reaction's rate by {lowered:.0%}, which is too much for sbr-m")
        else:
            yield Attempt(self._chosen(job, "it is affordable, and agrees with kirkwood"), pilot, compared=True)

    def _closure(self, job: Job) -> Iterator[Attempt]:
        method = job.options.method
        if found := obstacle(job):
            self.reasons.append(f"{method} {found[0]}")
            return
        cost = estimate(job)
        if not fits(job, cost):
            self.reasons.append(_too_large(job, cost))
        elif cost.seconds > self._patience or (waiting_time(job, cost) > LONG and self._runs_in_budget >= USEFUL_RUNS):
            self.reasons.append(f"{method} would take {described(job, cost)}")
        else:
            job.limit = min(job.allowance + 10 * cost.seconds, self._patience)
            yield Attempt(self._chosen(job), QuickSolves(job), doubted=job.strict and "kirkwood" in self.tried)

    def _master_equation(self) -> Iterator[Attempt]:
        """For events that rule the closures out, and for general laws, whose variances they can miss by a third."""
        job = self.job.sibling(method="cme")
        system = job.system
        worth = _SHORT if system.events.count_dependent_event else _AT_ONCE if system.laws and system.size == 1 else 0
        if not (self.may_sample and worth) or obstacle(job) or job.given & set(_SBR_OPTIONS):
            return
        cost = estimate(job)
        if fits(job, cost) and cost.seconds < worth:
            job.limit = 2 * worth
            yield Attempt(self._chosen(job, "cme is exact and quick"), QuickSolves(job))

    @cached_property
    def _may_fall_back(self) -> bool:
        """In one compartment, the rate equations are the model as most of its authors solve it."""
        return self.job.system.size == 1 and self.may_sample and not self.job.coarse.blows_up

    @cached_property
    def _patience(self) -> float:
        """The most seconds that a closure is worth."""
        if not self._may_fall_back:
            return math.inf
        return _BRIEF if self.job.coarse.typical_peak > _ABUNDANT else LONG / 5

    def _last_resorts(self) -> Iterator[Attempt]:
        wanted = self._may_fall_back or self.job.system.events.count_dependent_event
        for method in ("lna", "mak") if wanted and not self.job.coarse.blows_up else ():
            job = with_method(self.job, method)
            cost = estimate(job)
            hopeless = method == "lna" and (self.closures_fail or cost.seconds > job.allowance)
            if not (obstacle(job) or hopeless) and fits(job, cost):
                job.limit = min(job.allowance, 2 * self._patience) if method == "lna" else math.inf
                job.warnings.append(
                    f"Rate equations: no better method could be used, so the means are those of {method}, which leaves "
                    "out the effect of noise on them. That is sound only with many molecules of each species."
                )
                yield Attempt(self._chosen(job), QuickSolves(job))

    @cached_property
    def _runs_in_budget(self) -> float:
        """0 where sampling does not apply."""
        job = self.job.sibling(method="ssa")
        if not self.may_sample or obstacle(job) or job.coarse.blows_up:
            return 0.0
        return runs_in_budget(job)

    def _sampling(self, resumed: str | None) -> Iterator[Attempt]:
        job = self.job.sibling(method=resumed or self._sampling_method())
        if resumed or self._runs_in_budget >= _HOPELESS_RUNS or (job.options.trajectories and not obstacle(job)):
            if fits(job, cost := estimate(job)):
                yield Attempt(self._chosen(job), QuickSolves(job))
            else:
                self.reasons.append(_too_large(job, cost))
        elif self._runs_in_budget:
            each = format_duration(SamplingCostModel(job).plain_seconds)
            self.reasons.append(f"one run of ssa would take about {each}, and --budget is {job.options.budget:g} s")
        elif found := obstacle(job):
            self.reasons.append(f"sampling {found[0]}")

    def _sampling_method(self) -> str:
        """Guided, unless its pilot and a few batches would use up the budget, or it does not fit."""
        job = self.job.sibling(method="guided", runs=min(self.job.options.runs, _FEWEST_GUIDED))
        if obstacle(job):
            return "ssa"
        cost = estimate(job)
        repays = job.options.runs == _FEWEST_GUIDED and waiting_time(job, cost) < job.options.budget
        return "guided" if repays and fits(job, cost) else "ssa"
