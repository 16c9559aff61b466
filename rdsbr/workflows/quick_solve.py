"""The quick solve is a loose solve of a closure without memory, which comes before a solve of SBR-M.

It has two uses. It tells `auto` whether the coupling is weak enough for SBR-M. It also gives the variances of totals
when SBR's windows do not cover the grid, since those are sized for what happens within a compartment, and may lose
much of a total's correlations.
"""

import time
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, MethodFailure, RunError
from ..parallel.resources import Resources
from ..solvers.catalogue import choose_settings, estimate, solve
from ..solvers.monitor import Attempt, Monitor
from ..solvers.settings import Settings
from .costs import LONG, overrun_limit
from .coupling import CouplingEstimate
from .diagnostics import Diagnostics
from .request import Request

_LOOSEST_TOL = 5e-3
_WORTH_SENDING = 1.0  # A solve of more seconds than these goes to the cluster, if there is one.
_WORTH_SPLITTING = 10.0  # A solve of fewer seconds takes one region, since halos would cost more than they save.


class QuickSolution(NamedTuple):
    """The outcome of one quick solve.

    Attributes:
        total_variances: The variances [time, total], or None if the solve failed or would cost too much.
        difference: The largest relative difference from SBR-M that is expected, over the times that were reached.
        seconds: The time that the solve took.
        failure: Why it stopped early, if it did.
    """

    total_variances: Array | None = None
    difference: float = 0.0
    seconds: float = 0.0
    failure: Exception | None = None


class QuickSolves:
    """Makes the quick solves of one request, each at most once."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.solutions: dict[str, QuickSolution] = {}

    def solution(self, method: str, resources: Resources) -> QuickSolution:
        if method not in self.solutions:
            self.solutions[method] = self._solve_where_it_pays(method, resources)
        return self.solutions[method]

    def total_variances(self, attempt: Attempt) -> Array:
        """Return the variances [time, total] of the first closure that works, and report which one that was."""
        problem, settings, monitor = attempt
        for method in ("kirkwood", "pair", "lna"):
            solution = self.solution(method, settings.resources)
            if solution.total_variances is not None:
                monitor.statistics |= {"total_variance_method": method, "total_variance_seconds": solution.seconds}
                return solution.total_variances
        monitor.warn(
            "Unknown totals: total_variance is NaN, since SBR's windows do not cover the grid, and the closures that "
            "would give it break down or do not fit. Use --method ssa for it."
        )
        return np.full((len(problem.times), len(problem.system.totals.names)), np.nan)

    def _solve_where_it_pays(self, method: str, resources: Resources) -> QuickSolution:
        options = self.request.options
        problem = self.request.problem.without_responses()
        resources = replace(resources, checkpoint=None)
        # In one compartment SBR has its own totals, so a tight tolerance would be wasted there.
        tol = min(5 * options.tol, _LOOSEST_TOL) if problem.system.size > 1 else _LOOSEST_TOL
        settings = Settings(method, tol, max_steps=options.max_steps, resources=resources)
        settings = choose_settings(problem, settings, affordable_seconds=0.0)
        cost = estimate(problem, settings)
        if cost.seconds > LONG or cost.bytes > resources.memory_limit / 2:
            return QuickSolution()
        if cost.seconds < _WORTH_SPLITTING:
            resources = replace(resources, regions=1)

        def solve_on(place: Resources) -> QuickSolution:
            monitor = Monitor(overrun_limit(self.request, cost), is_strict=True)
            return _solve(Attempt(problem, replace(settings, resources=place), monitor))

        if resources.client and cost.seconds > _WORTH_SENDING:
            with suppress(RunError):  # SBR can outlive a worker that is lost or paused, so this solve must too.
                return solve_on(resources)
        return solve_on(replace(resources, client=None))


def _solve(attempt: Attempt) -> QuickSolution:
    diagnostics = Diagnostics(attempt)
    coupling = CouplingEstimate(attempt.problem)
    started = time.perf_counter()
    variances = []
    try:
        for sample in solve(*attempt):
            coupling.observe(sample)
            diagnostics.check(sample)
            variances.append(sample.total_variance)
    except (MethodFailure, InputError) as error:
        return QuickSolution(difference=coupling.difference, failure=error)
    return QuickSolution(np.array(variances), coupling.difference, time.perf_counter() - started)
