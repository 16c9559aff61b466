"""Solves a request and saves its result, or what was finished when the solve stopped."""

from pathlib import Path
from typing import TYPE_CHECKING

from ..base.atomic import require_writable
from ..base.errors import InputError, RunError
from ..base.memory import reporting_out_of_memory
from ..base.signals import DeferredInterrupt, interruptible
from ..results.contents import Provenance, ResultArrays
from ..results.disk_space import require_disk_space
from ..results.files import WRITERS, format_module, open_result
from ..results.recording import Recorder, ZarrRecorder
from ..solvers.catalogue import METHODS
from ..solvers.settings import Settings
from .accuracy import solve_to_accuracy
from .attempts import Runner, holding_cluster
from .auto import Choice
from .planning import stated_settings
from .request import Request

if TYPE_CHECKING:
    import xarray


def as_dataset(contents: ResultArrays, path: Path | None) -> "xarray.Dataset":
    """Return the result as a Dataset, which is read lazily from the path if that is a Zarr store."""
    return open_result(path) if path and _is_zarr(path) else contents.to_dataset()


def _is_zarr(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() == ".zarr"


def run(
    request: Request, choice: Choice | None, output: Path | None, progress: bool | None
) -> tuple[ResultArrays, Choice | None]:
    """Solve and save, and return the result with the choice that was made. Without a choice, `auto` makes one.

    If the solve stops early, the finished times are saved before the error is raised.
    """
    if output:
        _require_output(request, choice.settings if choice else stated_settings(request, "kirkwood"), output)
    provenance = Provenance(request.model, request.options, request.notes)
    recorder = (ZarrRecorder if _is_zarr(output) else Recorder)(provenance, output)
    may_use_cluster = choice is None or METHODS[choice.settings.method].uses_cluster or bool(request.options.accuracy)
    try:
        with reporting_out_of_memory(), interruptible(), holding_cluster(request, may_use_cluster) as request:
            if request.options.accuracy:
                choice = solve_to_accuracy(request, choice, recorder, progress)
            else:
                choice = Runner(request, [recorder], progress).solve(choice)
    except (RunError, KeyboardInterrupt) as error:
        if recorder.samples:
            _save_unfinished(recorder, error)
        raise
    return _save_finished(recorder), choice


def _save_unfinished(recorder: Recorder, error: RunError | KeyboardInterrupt) -> None:
    """Save the finished times or runs, and add a note to the error that says where they are."""
    recorder.attempt.monitor.warn(f"The run stopped early: {str(error) or 'it was interrupted.'}")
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
    """Save the whole result. A first Ctrl-C now waits for the file."""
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


def _require_output(request: Request, settings: Settings, output: Path) -> None:
    """Refuse an output that cannot be written or cannot hold the result, before any time is spent."""
    problem = request.problem
    require_writable(output, WRITERS)
    if problem.source_times and output.suffix.lower() in (".csv", ".pvd"):
        raise InputError(f"output '{output}' cannot hold responses. Write to .nc or .zarr.")
    if output.suffix.lower() == ".pvd" and not problem.system.mesh.centres:
        raise InputError(f"output '{output}': VTK needs a grid, or a graph with positions. Write to .nc or .csv.")
    require_disk_space(problem, settings, output)
    format_module(output)  # This loads its libraries now, since under a limit on memory they might not fit later.
