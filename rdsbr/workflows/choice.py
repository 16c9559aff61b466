"""The method `auto`: which methods to try, in which order, and why."""

import math
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..base.durations import format_duration
from ..base.memory import format_size
from ..solvers.catalogue import estimate, obstacle
from ..solvers.job import Job
from ..solvers.sampling import ssa
from .costs import LONG, described, fits, runs_in_budget, waiting_time, with_method
from .pilot import Pilot

# SBR-M is affordable within these seconds, plus this many times Kirkwood's; on a cluster, this many times more.
_SHORT, _TIMES_KIRKWOOD, _CLUSTER = 10.0, 5.0, 100.0
# How far correlations may lower the rate at which a pair meets before SBR-M falls behind; two of a kind, and others.
_ALIKE, _UNLIKE = 0.25, 0.6
_CLUSTERING = 0.02  # and how far they must raise it for SBR-M to be ahead
_ENOUGH_RUNS = 100  # sampling that makes these within the budget is preferred to a long solve
_HOPELESS_RUNS = 0.2
_SBR_OPTIONS = ("checkpoint", "dt", "self_energy")


class Attempt(NamedTuple):
    """`compared` says whether the means must agree with the pilot's."""

    job: Job
    pilot: Pilot
    compared: bool = False


def named_attempt(job: Job) -> Attempt:
    job = with_method(job, job.options.method)
    return Attempt(job, Pilot(job))


class Choice:
    """Iterate for the attempts. After one that fails, add the cause to `reasons`."""

    def __init__(self, job: Job, may_sample: bool = True, may_solve: bool = True) -> None:
        """Without `may_solve`, the pilot is not run, and SBR-M comes first wherever that would decide."""
        self.job, self.may_sample, self.may_solve = job, may_sample, may_solve
        self.reasons: list[str] = []

    def __iter__(self) -> Iterator[Attempt]:
        yield from self._memory()
        for method in ("kirkwood", "pair"):
            yield from self._closure(with_method(self.job, method))
        yield from self._sampling()

    def _chosen(self, job: Job, *reasons: str) -> Job:
        job.automatic = True
        job.statistics["method_reason"] = "; ".join([*self.reasons, *reasons])
        return job

    def _memory(self) -> Iterator[Attempt]:
        job = with_method(self.job, "sbr-m")
        pilot, options = Pilot(job), job.options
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
        if system.counted_reactants:
            name = system.network.species[system.counted_reactants[0]]
            return f"'{name}' starts with exact counts and can reach a reaction of order 2 or 3, where sbr-m is erratic"
        return None

    def _affordable_memory(self, job: Job, pilot: Pilot) -> Iterator[Attempt]:
        options, cost = job.options, estimate(job)
        share = min(_SHORT + _TIMES_KIRKWOOD * estimate(with_method(job, "kirkwood")).seconds, job.allowance * 2 / 3)
        on_cluster = bool(job.client or options.workers or options.scheduler)
        wanted = [name for name in _SBR_OPTIONS if name in job.given]
        room = fits(job, cost) or bool(job.client or options.scheduler)
        if not room or cost.seconds > share * (_CLUSTER if on_cluster or wanted else 1):
            self.reasons.append(f"sbr-m would take {described(job, cost)}")
        elif wanted:
            yield Attempt(self._chosen(job, f"--{wanted[0].replace('_', '-')} is given, which is meant for it"), pilot)
        elif cost.seconds > share:
            yield Attempt(self._chosen(job, "it is the closure that runs on a cluster"), pilot)
        else:
            job.limit = math.inf if on_cluster else 1.5 * share
            yield from self._accurate_memory(job, pilot)

    def _accurate_memory(self, job: Job, pilot: Pilot) -> Iterator[Attempt]:
        if not job.system.closure.feeding:
            yield Attempt(self._chosen(job, "it is affordable, and exact for a linear network"), pilot)
        elif not self.may_solve:
            yield Attempt(
                self._chosen(job, "it is affordable; but a quick solve of kirkwood may show that to be better"), pilot
            )
        elif not pilot.kirkwood:
            yield Attempt(self._chosen(job, "it is affordable, and kirkwood breaks down"), pilot)
        elif (found := pilot.kirkwood.corrections).raised > max(found.alike, found.unlike, _CLUSTERING):
            yield Attempt(self._chosen(job, "it is affordable, and the best closure for molecules in clusters"), pilot)
        elif found.alike > _ALIKE or found.unlike > _UNLIKE:
            lowered = max(found.alike, found.unlike)
            self.reasons.append(f"correlations lower a reaction's rate by {lowered:.0%}, which is too much for sbr-m")
        else:
            yield Attempt(self._chosen(job, "it is affordable, and agrees with kirkwood"), pilot, compared=True)

    def _closure(self, job: Job) -> Iterator[Attempt]:
        method, cost = job.options.method, estimate(job)
        if not fits(job, cost):
            limit = format_size(job.options.memory_limit)
            self.reasons.append(f"{method} would take {described(job, cost)}, and the limit is {limit}")
        elif waiting_time(job, cost) > LONG and self._can_sample() and runs_in_budget(job) >= _ENOUGH_RUNS:
            self.reasons.append(f"{method} would take {described(job, cost)}")
        else:
            job.limit = 2 * job.allowance + 10 * cost.seconds
            yield Attempt(self._chosen(job), Pilot(job))

    def _can_sample(self) -> bool:
        return self.may_sample and not obstacle(self.job.sibling(method="ssa"))

    def _sampling(self) -> Iterator[Attempt]:
        seed = self.job.options.seed
        job = self.job.sibling(method="ssa", seed=secrets.randbits(32) if seed is None else seed)
        if not self._can_sample() or job.outlook.blows_up:
            return
        if runs_in_budget(job) < _HOPELESS_RUNS:
            each = format_duration(ssa.run_seconds(job))
            self.reasons.append(f"one run of ssa would take about {each}, and --budget is {job.options.budget:g} s")
        else:
            yield Attempt(self._chosen(job), Pilot(job))
