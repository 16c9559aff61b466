"""The one entry point: model in, Dataset out."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..base.errors import InputError, RdsbrWarning
from ..model.model import Model, scope_of
from ..model.options import resolve_options
from ..solvers.catalogue import require_applicable
from ..solvers.job import Job
from ..solvers.jobs import new_job
from ..system.build import build_system
from .running import as_dataset, run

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
    return as_dataset(contents, path)


def varied(model: Model, values: Mapping[str, Any] | None) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, found {model!r:.60}. Read a file with rdsbr.load first.")
    return model.with_parameters(values) if values else model


def prepare(model: Model, given: Mapping[str, Any], client: Any = None) -> Job:
    """Check everything, and lay the model out."""
    options = resolve_options(model.run, given, scope_of(model), model.grid is not None)
    if client is not None and (options.workers or options.scheduler):
        raise InputError("a client is given, so 'workers' and 'scheduler' have no use. Drop them.")
    system = build_system(model)
    stated = frozenset(key for table in (model.run, given) for key, value in table.items() if value is not None)
    job = new_job(system.well_mixed() if options.well_mixed else system, options, client, stated)
    if options.method != "auto":
        require_applicable(job)
    _ = job.schedule  # finds bad time-dependent rates now
    return job
