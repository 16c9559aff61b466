"""The one entry point: model in, Dataset out."""

import math
import os
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base import memory
from ..base.errors import InputError, RdsbrWarning
from ..base.machine import conserve_address_space
from ..model.grid import Grid
from ..model.model import Model, origin_of, reactions_of, scope_of
from ..model.options import Options, resolve_options, with_seconds
from ..solvers.catalogue import least_bytes, require_applicable
from ..solvers.job import USE_AUTO, Job, ModelSize
from ..solvers.jobs import for_method, new_job
from ..system.build import build_system
from ..system.system import System
from .running import as_dataset, run

if TYPE_CHECKING:
    import xarray

_SLOW_TO_LAY_OUT = 10**6  # compartments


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
        progress: Show a bar on long runs. By default, in a terminal or a notebook.
        options: Those of `rdsbr run`, such as `method`, `t_end`, `samples` and `tol`. `rdsbr run --help` lists them.

    Raises:
        InputError: The model or an option is wrong, or the run cannot fit in memory.
        RunError: The run stopped early. Its `partial` attribute holds the finished times.
    """
    model = varied(model, set)
    path = None if output is None else Path(output)
    with memory.reporting_out_of_memory():
        contents = run(prepare(model, options, client), model, path, progress)
    for message in contents.attributes["notes"].splitlines() + contents.attributes["warnings"].splitlines():
        warnings.warn(message, RdsbrWarning, stacklevel=2)
    return as_dataset(contents, path)


def varied(model: Model, values: Mapping[str, Any] | None) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, found {model!r:.60}. Read a file with rdsbr.load first.")
    return model.with_parameters(values) if values else model


@memory.reporting_out_of_memory()
def prepare(model: Model, given: Mapping[str, Any], client: Any = None) -> Job:
    """Check everything, and lay the model out."""
    conserve_address_space()
    scope = scope_of(model)
    given, notes = with_seconds(given, scope)
    options = resolve_options(model.run, given, scope, model.grid is not None)
    if client is not None and (options.workers or options.scheduler):
        raise InputError("a client is given, so 'workers' and 'scheduler' have no use. Drop them.")
    if client is None:
        _refuse_hopeless_grid(model, options)
    system = _system_of(model, options, options.t_end)
    stated = frozenset(key for table in (model.run, given) for key, value in table.items() if value is not None)
    job = new_job(system, options, client, stated)
    if model.events:
        job.system_until = partial(_system_of, model, options)
    if options.well_mixed and options.response_from and len(set(system.model_species)) < system.n_species:
        raise InputError("with --well-mixed, a response cannot tell the sides of a surface apart. Drop one of the two.")
    job.input_notes = notes
    if options.method != "auto":
        require_applicable(job)
    _ = job.schedule  # finds bad time-dependent rates now
    return job


def _system_of(model: Model, options: Options, end: float) -> System:
    as_written = origin_of(model).as_written if options.method == "mak" else None
    system = build_system(as_written or model, end)
    return for_method(system.well_mixed() if options.well_mixed else system, options.method)


def _refuse_hopeless_grid(model: Model, options: Options) -> None:
    """Laying out millions of compartments takes a while, so first ask the solver for the least that it needs."""
    grid = model.grid
    if not isinstance(grid, Grid) or grid.mask is not None or math.prod(grid.shape) <= _SLOW_TO_LAY_OUT:
        return
    if options.method == "auto" or options.scheduler or options.well_mixed:
        return
    moving = {name: one for name, one in model.species.items() if not one.constant}
    binds = any(sum(reaction.reactants.get(name, 0) for name in moving) > 1 for reaction in reactions_of(model))
    spreads = options.radius != 0 and all(np.any(one.diffusion) for one in moving.values())
    outline = ModelSize(math.prod(grid.shape), spreads * 2 * len(grid.shape), len(moving), binds)
    what = f"even with the smallest windows, the method '{options.method}'"
    memory.require(least_bytes(options.method, outline), options.memory_limit, what, f"Use a coarser grid. {USE_AUTO}")
