"""Runs a job: one method, or those of `auto` in turn. What was finished is saved when a run stops."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ..base.atomic import require_writable
from ..base.errors import InputError, MethodFailure, RunError
from ..model.model import Model
from ..results.contents import Contents
from ..results.files import WRITERS, open_result
from ..results.recording import Recorder, ZarrRecorder
from ..solvers.catalogue import METHODS, solve
from ..solvers.job import Job
from .choice import Attempt, Choice, named_attempt
from .costs import alternatives, announce_if_long
from .diagnostics import Diagnostics

if TYPE_CHECKING:
    import xarray


def as_dataset(contents: Contents, path: Path | None) -> "xarray.Dataset":
    return open_result(path) if path and path.suffix.lower() == ".zarr" else contents.dataset()


@contextmanager
def on_cluster(job: Job) -> Iterator[None]:
    """Give the job a client, if its options ask for one."""
    with ExitStack() as stack:
        if job.options.workers or job.options.scheduler:
            from ..parallel.dask_client import connect

            job.client = stack.enter_context(connect(job.options))
        yield


@contextmanager
def progress_bar(label: str, wanted: bool | None) -> Iterator[Callable[[float], None]]:
    """It appears only once a run has taken two seconds."""
    if not (sys.stderr.isatty() if wanted is None else wanted):
        yield lambda done: None
        return
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    interval = 0.2 if sys.stderr.isatty() else 10
    with tqdm(total=1.0, desc=label, delay=2, leave=False, bar_format=layout, mininterval=interval) as bar:
        yield lambda done: None if bar.update(min(done, 1.0) - bar.n) else None


def run(job: Job, model: Model, output: Path | None, progress: bool | None, may_sample: bool = True) -> Contents:
    """Solve and save. If the run stops early, the finished times are saved before the error is raised."""
    if output:
        _require_output(job, output)
    recorder = (ZarrRecorder if output and output.suffix.lower() == ".zarr" else Recorder)(job, model, output)
    try:
        if job.options.method == "auto":
            _record_first_that_works(Choice(job, may_sample), recorder, progress)
        else:
            _record(named_attempt(job), recorder, progress)
    except (RunError, KeyboardInterrupt) as error:
        if not recorder.samples:
            raise
        recorder.job.warnings.append(f"The run stopped early: {str(error) or 'it was interrupted.'}")
        contents = recorder.finish(complete=False)
        if isinstance(error, RunError):
            error.partial = as_dataset(contents, recorder.unfinished)
        if recorder.unfinished:
            error.add_note(f"The times up to t = {recorder.samples[-1].time:g} are saved in '{recorder.unfinished}'.")
        raise
    return recorder.finish(complete=True)


def _require_output(job: Job, output: Path) -> None:
    require_writable(output, WRITERS)
    if job.options.response_from and output.suffix.lower() in (".csv", ".pvd"):
        raise InputError(f"output '{output}' cannot hold responses. Write to .nc or .zarr.")
    if output.suffix.lower() == ".pvd" and not job.system.mesh.centres:
        raise InputError(f"output '{output}': VTK needs a grid, or a graph with positions. Write to .nc or .csv.")


def _record_first_that_works(choice: Choice, recorder: Recorder, progress: bool | None) -> None:
    job = choice.job
    for attempt in choice:
        method = attempt.job.options.method
        if choice.tried:
            logging.getLogger("rdsbr").info(f"Going on to {method}: {choice.reasons[-1]}.")
        try:
            _record(attempt, recorder, progress)
            return
        except MethodFailure as error:
            choice.failed(method, error)
    causes = "; ".join(choice.reasons)
    if not choice.tried:
        raise InputError(f"no method fits: {causes}. {alternatives(job)}")
    if job.outlook.blows_up:
        raise RunError(f"{causes}. The rate equations blow up too: check for autocatalysis without a limit.")
    raise RunError(f"no method finished: {causes}. {alternatives(job, ruled_out=choice.tried)}")


def _record(attempt: Attempt, recorder: Recorder, progress: bool | None) -> None:
    job, pilot = attempt.job, attempt.pilot
    options = job.options
    diagnostics = Diagnostics(job)
    has_memory = METHODS[options.method].has_memory
    announce_if_long(job)
    recorder.require_room(job)
    with ExitStack() as stack:
        if has_memory or options.method == "ssa":
            stack.enter_context(on_cluster(job))
        elif options.workers or options.scheduler or job.client:
            job.warnings.append(f"The method '{options.method}' does not use a cluster, and ran in this process.")
        if options.checkpoint and not has_memory:
            job.warnings.append(f"The method '{options.method}' does not write checkpoints.")
        job.progress = stack.enter_context(progress_bar(options.method, progress))
        started = time.perf_counter()
        try:
            samples = stack.enter_context(closing(solve(job)))
            for sample in pilot.compared(samples) if attempt.compared else samples:
                diagnostics.observe(sample)
                if job.strict:
                    diagnostics.require_sound()
                recorder.add(job, pilot.completed(sample))
        except MemoryError:
            raise RunError("the machine ran out of memory. Close other programs, or use a coarser grid.") from None
        if attempt.doubted:
            diagnostics.require_small_corrections()
        job.statistics["solve_seconds"] = time.perf_counter() - started
    job.warnings += diagnostics.warnings()
