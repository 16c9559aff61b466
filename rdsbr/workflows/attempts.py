"""Runs one method, or those of `auto` in turn, and hands each sample to the sinks that keep it."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Protocol

import numpy as np

from ..base.errors import RunError
from ..parallel.resources import Resources
from ..solvers.catalogue import METHODS, solve
from ..solvers.monitor import Attempt, Monitor
from ..solvers.problem import Problem
from ..solvers.sample import Sample
from ..solvers.sbr.cost_model import lacks_totals
from ..solvers.settings import Settings
from .auto import Auto, Choice
from .costs import long_solve_notice
from .diagnostics import Diagnostics
from .planning import tolerance_notes
from .quick_solve import QuickSolves
from .request import Request


class Sink(Protocol):
    """Keeps the samples of a solve. The first sample of another attempt makes it start afresh."""

    def require_memory(self, problem: Problem, settings: Settings) -> None: ...

    def add(self, attempt: Attempt, sample: Sample) -> None: ...


@contextmanager
def on_cluster(resources: Resources) -> Iterator[Resources]:
    """Yield the resources with a client, if they ask for a cluster, and keep that from closing as idle."""
    if not resources.has_cluster:
        yield resources
        return
    from ..parallel.dask_client import connect
    from ..parallel.keep_alive import keeping_alive

    with ExitStack() as stack:
        client = resources.client or stack.enter_context(connect(resources))
        stack.enter_context(keeping_alive(client))
        yield replace(resources, client=client)


@contextmanager
def holding_cluster(request: Request, may_use: bool = True) -> Iterator[Request]:
    """Connect to an existing cluster early, since it must outlast the solves in this process that come first."""
    if request.resources.workers or not may_use:
        yield request
        return
    with on_cluster(request.resources) as resources:
        yield replace(request, resources=resources)


@contextmanager
def progress_bar(label: str, wanted: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the fraction that is done. The bar appears only after two seconds."""
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    if not (is_watched if wanted is None else wanted):
        yield lambda done: None
        return
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    interval = 0.2 if is_watched else 10
    with tqdm(total=1.0, desc=label, delay=2, leave=False, bar_format=layout, mininterval=interval) as bar:

        def show(done: float) -> None:
            bar.update(min(done, 1.0) - bar.n)

        yield show


class Runner:
    """Solves one request, and passes the samples to the sinks."""

    def __init__(self, request: Request, sinks: Sequence[Sink], progress: bool | None) -> None:
        self.request, self.sinks, self.progress = request, sinks, progress
        self.quick_solves = QuickSolves(request)

    def solve(self, choice: Choice | None, closures_only: bool = False) -> Choice:
        """Solve with this choice or, without one, with the first of `auto`'s that finishes. Return the choice."""
        if choice:
            self.attempt(choice)
            return choice
        auto = Auto(self.request, self.quick_solves, may_sample=not closures_only, closures_only=closures_only)
        return auto.choose(self.attempt)

    def attempt(self, choice: Choice) -> None:
        """Solve with one method, and add the warnings that its samples call for."""
        request, settings = self.request, choice.settings
        monitor = _new_monitor(request, choice)
        problem = request.problem_for(settings.method)
        notice = long_solve_notice(request, settings)
        for sink in self.sinks:
            sink.require_memory(problem, settings)
        with ExitStack() as stack:
            resources = request.resources
            if METHODS[settings.method].uses_cluster:
                resources = stack.enter_context(on_cluster(resources))
            show = stack.enter_context(progress_bar(settings.method, self.progress))

            def report(done: float) -> None:
                notice()
                show(done)

            monitor.progress = report
            try:
                self._record(Attempt(problem, replace(settings, resources=resources), monitor))
            except MemoryError:
                raise RunError("the machine ran out of memory. Close other programs, or use a coarser grid.") from None

    def _record(self, attempt: Attempt) -> None:
        problem, settings, monitor = attempt
        total_variances = cache(partial(self.quick_solves.total_variances, attempt))
        if METHODS[settings.method].has_memory and lacks_totals(problem, settings):
            monitor.on_start = total_variances  # The two solves then do not take memory at the same time.
        # The time of any quick solve that `auto` has made counts as part of this one.
        started = time.perf_counter() - sum(one.seconds for one in self.quick_solves.solutions.values())
        diagnostics = Diagnostics(attempt)
        diagnostics.laws.observe(0.0, problem.system.initial.mean, 0 * problem.system.initial.mean)
        with closing(solve(*attempt)) as samples:
            for sample in samples:
                diagnostics.observe(sample)
                if sample.total_variance is None:
                    variances = [np.interp(sample.time, problem.times, column) for column in total_variances().T]
                    sample = sample._replace(total_variance=np.array(variances))
                for sink in self.sinks:
                    sink.add(attempt, sample)
        monitor.statistics["solve_seconds"] = time.perf_counter() - started
        monitor.notes += diagnostics.notes()
        monitor.warnings += diagnostics.warnings()


def _new_monitor(request: Request, choice: Choice) -> Monitor:
    """Return a monitor that already holds what the user should know about the choice."""
    method = choice.settings.method
    monitor = Monitor(choice.work_limit, choice.is_strict, notes=tolerance_notes(request, choice.settings))
    if choice.reason is not None:
        monitor.statistics["method_reason"] = choice.reason
    if choice.reason is not None and method in ("lna", "mak"):
        monitor.warn(
            f"Rate equations: no better method could be used, so the means are those of {method}, which leaves "
            "out the effect of noise on them. That is sound only with many molecules of each species."
        )
    # With --accuracy, the exact runs use the cluster and the checkpoint even if the closure does not.
    if not (METHODS[method].uses_cluster or request.options.accuracy):
        if request.resources.has_cluster:
            monitor.warn(f"The method '{method}' does not use a cluster, and ran in this process.")
        if request.resources.checkpoint:
            monitor.warn(f"The method '{method}' does not write checkpoints.")
    return monitor
