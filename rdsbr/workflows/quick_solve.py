"""A quick solve without memory, beside a run of SBR-M.

It tells `auto` whether SBR-M suits the model. It also gives the variances of totals when SBR's windows
do not cover the grid. Those are sized for what happens within a compartment, and may lose much of a
total's correlations.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import structs

from ..base.arrays import Array
from ..base.errors import InputError, MethodFailure, RunError
from ..solvers.catalogue import METHODS, estimate, solve
from ..solvers.job import Job, Sample
from ..solvers.sbr.run_setup import lacks_totals
from .costs import LONG
from .diagnostics import Corrections, Diagnostics

AGREEMENT = 0.01
_TOL = 5e-3
_BRIEF = 1.0  # seconds; a longer solve goes to the cluster, if there is one
_SPREAD = 10.0  # seconds; a shorter one takes one worker there, since halos would cost more than they save
_MOST_SITES = 5000  # that are compared


class Solution(NamedTuple):
    method: str
    means: Array  # [time, compared site, species]
    total_variances: Array  # [time, total]
    corrections: Corrections


class QuickSolves:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.failure: Exception | None = None
        size = job.system.size
        self.sites = np.random.default_rng(0).choice(size, _MOST_SITES) if size > _MOST_SITES else np.arange(size)

    def _solve(self, method: str) -> Solution | None:
        tol = min(5 * self.job.options.tol, _TOL) if "tol" in self.job.given else _TOL
        job = self.job.sibling(method=method, tol=tol, radius=None, dt=None, scheme="adaptive", response_from=())
        job.options = structs.replace(job.options, checkpoint=None)
        job.given = frozenset()
        job.strict = True
        job.allowance = 0.0  # the windows stay as they start
        cost = estimate(job)
        if cost.seconds > LONG or cost.bytes > job.options.memory_limit / 2:
            return None
        job.limit = self.job.allowance + 10 * cost.seconds
        if cost.seconds < _SPREAD:
            job.options = structs.replace(job.options, regions=1)
        if job.client and cost.seconds > _BRIEF:
            with suppress(RunError):  # SBR can outlive a worker that is lost or paused, so this solve must too.
                return self._solution(copy(job))
        job.client = None
        return self._solution(job)

    def _solution(self, job: Job) -> Solution | None:
        diagnostics = Diagnostics(job)
        means = []
        variances = []
        try:
            for sample in solve(job):
                diagnostics.observe(sample)
                diagnostics.require_sound()
                means.append(sample.mean[self.sites])
                variances.append(sample.total_variance)
        except (MethodFailure, InputError) as error:
            self.failure = self.failure or error
            return None
        return Solution(job.options.method, np.array(means), np.array(variances), diagnostics.corrections())

    @cached_property
    def kirkwood(self) -> Solution | None:
        """None if it breaks down, or costs too much."""
        return self._solve("kirkwood")

    def compared(self, samples: Iterator[Sample]) -> Iterator[Sample]:
        """Pass the samples on, and fail as soon as they differ too much from Kirkwood's."""
        assert self.kirkwood
        means = self.kirkwood.means
        gaps = np.zeros(self.job.system.n_species)
        totals = abs(means[1:]).sum(axis=(0, 1))
        for sample, mean in zip(samples, means, strict=True):
            gaps += abs(sample.mean[self.sites] - mean).sum(axis=0)
            if (gaps > AGREEMENT * totals + 1e-6 * totals.max()).any():
                raise MethodFailure(
                    f"sbr-m differs from kirkwood by over {AGREEMENT:.0%}, and is then usually the worse"
                )
            yield sample

    @cached_property
    def _total_variances(self) -> Array:
        job = self.job
        started = time.perf_counter()
        solution = self.kirkwood or self._solve("pair") or self._solve("lna")
        if solution:
            job.statistics["total_variance_method"] = solution.method
            job.statistics["total_variance_seconds"] = time.perf_counter() - started
            return solution.total_variances
        job.warnings.append(
            "Unknown totals: total_variance is NaN, since SBR's windows do not cover the grid, and the closures that "
            "would give it break down or do not fit. Use --method ssa for it."
        )
        return np.full((len(job.times), len(job.system.totals.names)), np.nan)

    def prepare(self) -> None:
        """Solve now if that will be needed, so that the two do not take memory at the same time."""
        if METHODS[self.job.options.method].has_memory and lacks_totals(self.job):
            _ = self._total_variances

    def completed(self, sample: Sample) -> Sample:
        """With the variances of totals."""
        if sample.total_variance is not None:
            return sample
        variances = [np.interp(sample.time, self.job.times, course) for course in self._total_variances.T]
        return sample._replace(total_variance=np.array(variances))
