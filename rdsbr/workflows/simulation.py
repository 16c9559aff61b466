"""The one entry point: model in, Dataset out."""

import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec import structs

from ..base import memory
from ..base.atomic import require_writable
from ..base.errors import InputError, RdsbrWarning, RunError, TooStiff
from ..model.grid import Grid
from ..model.model import Model, reactions_of, scope_of
from ..model.options import Options, resolve_options
from ..results.contents import Contents
from ..results.files import WRITERS, open_result
from ..results.recording import Recorder, ZarrRecorder
from ..solvers.catalogue import METHODS, automatic, require_applicable, solver
from ..solvers.job import Job
from ..system.build import build_system
from .diagnostics import Diagnostics

if TYPE_CHECKING:
    import xarray


def simulate(
    model: Model,
    *,
    set: Mapping[str, Any] | None = None,
    output: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> "xarray.Dataset":
    """Solve a model.

    Args:
        set: Other values for parameters.
        output: Also write the result here. A `.zarr` store is written as the run proceeds, and returned lazily.
        client: A dask `Client` to run on. It is left open.
        progress: Show a bar on long runs. By default, when standard error is a terminal.
        options: Those of `rdsbr run`, such as `method`, `t_end`, `samples` and `tol`; see docs/running.md.

    Raises:
        InputError: The model or an option is wrong, or the run cannot fit in memory.
        RunError: The run stopped early. Its `partial` attribute holds the finished times.
    """
    model = varied(model, set)
    path = None if output is None else Path(output)
    contents = run(prepare(model, options, client), model, path, progress)
    for message in contents.attributes["notes"].splitlines() + contents.attributes["warnings"].splitlines():
        warnings.warn(message, RdsbrWarning, stacklevel=2)
    return _dataset(contents, path)


def _dataset(contents: Contents, path: Path | None) -> "xarray.Dataset":
    return open_result(path) if path and path.suffix.lower() == ".zarr" else contents.dataset()


def varied(model: Model, values: Mapping[str, Any] | None) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, found {model!r:.60}. Read a file with rdsbr.load first.")
    return model.with_parameters(values) if values else model


def prepare(model: Model, given: Mapping[str, Any], client: Any = None) -> Job:
    """Check everything, and choose the method."""
    options = resolve_options(model.run, given, scope_of(model), model.grid is not None)
    if client is None:
        _refuse_hopeless_grid(model, options)
    system = build_system(model)
    job = Job(system.well_mixed() if options.well_mixed else system, options, client)
    if client is not None and (options.workers or options.scheduler):
        raise InputError("a client is given, so 'workers' and 'scheduler' have no use. Drop them.")
    if options.method == "auto":
        method, job.statistics["method_reason"] = automatic(job.system)
        job.options = structs.replace(options, method=method)
    require_applicable(job.system, job.options)
    _ = job.schedule  # finds bad time-dependent rates now
    return job


def _refuse_hopeless_grid(model: Model, options: Options) -> None:
    """Laying out millions of compartments takes a while, so first try a bound from below on SBR's history."""
    grid, species = model.grid, model.species.values()
    if not isinstance(grid, Grid) or grid.mask is not None or options.scheduler or options.well_mixed:
        return
    counted = any(one.count is not None or one.place is not None for one in species)
    uses_sbr = options.method == "sbr-m" or (options.method == "auto" and not counted)
    moving = [name for name, one in model.species.items() if not one.constant]
    binds = any(sum(reaction.reactants.get(name, 0) for name in moving) > 1 for reaction in reactions_of(model))
    if uses_sbr and binds and (size := math.prod(grid.shape)) > 10**6:
        spreads = options.radius != 0 and all(np.any(model.species[name].diffusion) for name in moving)
        least = 64.0 * size * (1 + spreads * 2 * len(grid.shape)) * (3 * len(moving) + 16)
        memory.require(least, options.memory_limit, "even with the smallest windows, the history", memory.SBR_REMEDIES)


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
    with tqdm(
        total=1.0, desc=label, delay=2, leave=False, bar_format=layout, mininterval=0.2 if sys.stderr.isatty() else 10
    ) as bar:
        yield lambda done: None if bar.update(min(done, 1.0) - bar.n) else None


def run(job: Job, model: Model, output: Path | None, progress: bool | None) -> Contents:
    """Solve and save. If the run stops early, the finished times are saved before the error is raised."""
    if output:
        _require_output(job, output)
    recorder = (ZarrRecorder if output and output.suffix.lower() == ".zarr" else Recorder)(job, model, output)
    recorder.require_room()
    try:
        try:
            _record(job, recorder, progress)
        except TooStiff as error:
            if "method_reason" not in job.statistics:
                raise
            reason = {"method_reason": str(error).split(". The model is stiff")[0]}
            job = replace(job, options=structs.replace(job.options, method="pair"), statistics=reason, warnings=[])
            recorder.restart(job)
            _record(job, recorder, progress)
    except (RunError, KeyboardInterrupt) as error:
        if not recorder.samples:
            raise
        job.warnings.append(f"The run stopped early: {str(error) or 'it was interrupted.'}")
        contents = recorder.finish(complete=False)
        if isinstance(error, RunError):
            error.partial = _dataset(contents, recorder.unfinished)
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


def _record(job: Job, recorder: Recorder, progress: bool | None) -> None:
    options, diagnostics = job.options, Diagnostics(job)
    has_memory = METHODS[options.method].has_memory
    with ExitStack() as stack:
        if has_memory or options.method == "ssa":
            stack.enter_context(on_cluster(job))
        elif options.workers or options.scheduler or job.client:
            job.warnings.append(f"The method '{options.method}' does not use a cluster, and ran in this process.")
        if options.checkpoint and not has_memory:
            job.warnings.append(f"The method '{options.method}' does not write checkpoints.")
        job.progress = stack.enter_context(progress_bar(options.method, progress))
        solve, started = solver(options.method), time.perf_counter()
        try:
            for sample in stack.enter_context(closing(solve(job))):
                diagnostics.observe(sample)
                recorder.add(sample)
        except MemoryError:
            raise RunError("the machine ran out of memory. Close other programs, or use a coarser grid.") from None
        job.statistics["solve_seconds"] = time.perf_counter() - started
    job.warnings += diagnostics.warnings()
