"""Runs a job and saves its result, or what was finished when it stops."""

from pathlib import Path
from typing import TYPE_CHECKING

from ..base.atomic import require_writable
from ..base.errors import InputError, RunError
from ..base.memory import reporting_out_of_memory
from ..base.signals import DeferredInterrupt, interruptible
from ..model.model import Model
from ..results.contents import ResultArrays
from ..results.disk_space import require_disk_space
from ..results.files import WRITERS, format_module, open_result
from ..results.recording import Recorder, ZarrRecorder
from ..solvers.job import Job
from .accuracy import deliver
from .attempts import holding_cluster, solve_into

if TYPE_CHECKING:
    import xarray


def as_dataset(contents: ResultArrays, path: Path | None) -> "xarray.Dataset":
    return open_result(path) if path and path.suffix.lower() == ".zarr" else contents.to_dataset()


def run(job: Job, model: Model, output: Path | None, progress: bool | None) -> ResultArrays:
    """Solve and save. If the run stops early, the finished times are saved before the error is raised."""
    if output:
        _require_output(job, output)
    recorder = (ZarrRecorder if output and output.suffix.lower() == ".zarr" else Recorder)(job, model, output)
    try:
        with reporting_out_of_memory(), interruptible(), holding_cluster(job):
            if job.options.accuracy:
                deliver(job, recorder, progress)
            else:
                solve_into(job, [recorder], progress)
    except (RunError, KeyboardInterrupt) as error:
        if recorder.samples:
            _save_unfinished(recorder, error)
        raise
    return _save_finished(recorder)


def _save_unfinished(recorder: Recorder, error: RunError | KeyboardInterrupt) -> None:
    recorder.job.warnings.append(f"The run stopped early: {str(error) or 'it was interrupted.'}")
    with DeferredInterrupt():
        contents = recorder.finish(complete=False)
    if isinstance(error, RunError):
        error.partial = as_dataset(contents, recorder.saved_path)
    runs = contents.attributes.get("runs")
    what = f"The {runs:,} finished runs" if runs else f"The times up to t = {recorder.samples[-1].time:g}"
    if recorder.saved_path:
        error.add_note(f"{what} are saved in '{recorder.saved_path}'.")
    elif recorder.write_error:
        error.add_note(f"{what} were not saved: {recorder.write_error}")


def _save_finished(recorder: Recorder) -> ResultArrays:
    """A first Ctrl-C now waits for the file."""
    with DeferredInterrupt() as interruption:
        contents = recorder.finish(complete=True)
    stop: BaseException
    if recorder.write_error:
        stop = recorder.write_error
        stop.partial = as_dataset(contents, recorder.saved_path)
    elif interruption.requested:
        stop = KeyboardInterrupt()
    else:
        return contents
    if recorder.saved_path:
        stop.add_note(f"The run had finished, and is saved in '{recorder.saved_path}'.")
    raise stop


def _require_output(job: Job, output: Path) -> None:
    require_writable(output, WRITERS)
    if job.options.response_from and output.suffix.lower() in (".csv", ".pvd"):
        raise InputError(f"output '{output}' cannot hold responses. Write to .nc or .zarr.")
    if output.suffix.lower() == ".pvd" and not job.system.mesh.centres:
        raise InputError(f"output '{output}': VTK needs a grid, or a graph with positions. Write to .nc or .csv.")
    require_disk_space(job, output)
    format_module(output)  # under a limit on memory, its libraries might not fit after the run
