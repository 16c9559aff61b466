"""Runs one method, or those of `auto` in turn, and hands the samples on."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from typing import Protocol

from ..base.errors import InputError, MethodFailure, RunError, announce
from ..solvers.catalogue import METHODS, solve
from ..solvers.job import Job, Sample
from .auto import Attempt, Choice, named_attempt
from .costs import alternatives, forewarning
from .diagnostics import Diagnostics


class Sink(Protocol):
    """The first sample of another job starts it afresh."""

    def require_room(self, job: Job) -> None: ...

    def add(self, job: Job, sample: Sample) -> None: ...


@contextmanager
def on_cluster(job: Job) -> Iterator[None]:
    """Give the job a client, if its options ask for one, and keep the cluster from closing as idle."""
    if not (job.client or job.options.workers or job.options.scheduler):
        yield
        return
    from ..parallel.dask_client import connect
    from ..parallel.keep_alive import keeping_alive

    with ExitStack() as stack:
        if not job.client:
            job.client = stack.enter_context(connect(job.options))
            stack.callback(setattr, job, "client", None)
        stack.enter_context(keeping_alive(job.client))
        yield


def holding_cluster(job: Job) -> AbstractContextManager[None]:
    """An existing cluster must also outlast the solves in this process that come before its turn."""
    options = job.options
    entry = METHODS.get(options.method)
    may_use = entry is None or entry.uses_cluster or options.accuracy
    return on_cluster(job) if may_use and not options.workers else nullcontext()


@contextmanager
def progress_bar(label: str, wanted: bool | None) -> Iterator[Callable[[float], None]]:
    """It appears only once a run has taken two seconds."""
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    if not (watched if wanted is None else wanted):
        yield lambda done: None
        return
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    interval = 0.2 if watched else 10
    with tqdm(total=1.0, desc=label, delay=2, leave=False, bar_format=layout, mininterval=interval) as bar:
        yield lambda done: None if bar.update(min(done, 1.0) - bar.n) else None


def solve_into(job: Job, sinks: Sequence[Sink], progress: bool | None, may_sample: bool = True) -> None:
    if job.options.method != "auto":
        record(named_attempt(job), sinks, progress)
        return
    choice = Choice(job, may_sample)
    if record_first_that_works(choice, choice, sinks, progress):
        return
    causes = "; ".join(choice.reasons)
    if not choice.tried:
        raise InputError(f"no method fits: {causes}. {alternatives(job)}")
    if job.coarse.blows_up:
        raise RunError(f"{causes}. The rate equations blow up too: check for autocatalysis without a limit.")
    raise RunError(f"no method finished: {causes}. {alternatives(job, ruled_out=choice.tried)}")


def record_first_that_works(
    choice: Choice, attempts: Iterable[Attempt], sinks: Sequence[Sink], progress: bool | None
) -> bool:
    """`attempts` are some or all of the choice's."""
    for attempt in attempts:
        method = attempt.job.options.method
        if choice.tried:
            announce(f"Going on to {method}: {choice.reasons[-1]}.")
        try:
            record(attempt, sinks, progress)
            return True
        except MethodFailure as error:
            choice.failed(method, error)
    return False


def record(attempt: Attempt, sinks: Sequence[Sink], progress: bool | None) -> None:
    job, pilot = attempt.job, attempt.pilot
    options = job.options
    diagnostics = Diagnostics(job)
    entry = METHODS[options.method]
    forewarn = forewarning(job)
    for sink in sinks:
        sink.require_room(job)
    with ExitStack() as stack:
        if entry.uses_cluster:
            stack.enter_context(on_cluster(job))
        elif not options.accuracy:  # whose sampling has a use for both
            _warn_of_unused_options(job)
        show = stack.enter_context(progress_bar(options.method, progress))

        def report(done: float) -> None:
            forewarn()
            show(done)

        job.progress, job.ready = report, pilot.prepare
        started = time.perf_counter()
        try:
            diagnostics.laws.observe(0.0, job.system.initial.mean, 0 * job.system.initial.mean)
            samples = stack.enter_context(closing(solve(job)))
            for sample in pilot.compared(samples) if attempt.compared else samples:
                diagnostics.observe(sample)
                if job.strict:
                    diagnostics.require_sound()
                for sink in sinks:
                    sink.add(job, pilot.completed(sample))
        except MemoryError:
            raise RunError("the machine ran out of memory. Close other programs, or use a coarser grid.") from None
        if attempt.doubted:
            diagnostics.require_small_corrections()
        job.statistics["solve_seconds"] = time.perf_counter() - started
    job.notes += diagnostics.notes()
    job.warnings += diagnostics.warnings()


def _warn_of_unused_options(job: Job) -> None:
    options = job.options
    if options.workers or options.scheduler or job.client:
        job.warnings.append(f"The method '{options.method}' does not use a cluster, and ran in this process.")
    if options.checkpoint:
        job.warnings.append(f"The method '{options.method}' does not write checkpoints.")
