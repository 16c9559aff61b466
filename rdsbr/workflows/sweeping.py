"""Parameter sweeps: independent runs on threads or on dask."""

import itertools
import json
import warnings
from collections.abc import Iterable, Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec import structs

from ..base.errors import InputError, RdsbrWarning, RunError, place
from ..model.model import Model
from ..model.options import cores
from ..model.scope import as_text
from ..parallel.tasks import map_in_order
from ..solvers.job import Job
from .attempts import on_cluster, progress_bar
from .running import run
from .simulation import prepare, varied

if TYPE_CHECKING:
    import xarray

_GIVING_WAY = {"total": "total_name", "run": "run_number"}  # dimensions of a result, to parameters of those names
_DESCRIBING = ("method", "complete", "warnings", "error_bound")
_RESERVED = ("time", "species", "site", "count", "volume", "links", "link", "end", "mean_count", "variance", "method")


def sweep(
    model: Model,
    parameters: Mapping[str, Iterable[Any]],
    *,
    set: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> "xarray.Dataset":
    """Solve a model for every combination of the values in `parameters`, which become dimensions.

    The other arguments are those of `simulate`. All sampled runs share one seed. A run that stops early
    leaves NaN for its unfinished times, with a warning. The variables `method`, `complete` and
    `warnings` describe each run, as does `error_bound` with `accuracy`.
    """
    import xarray

    model, axes = varied(model, set), _axes(parameters)
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    first = _prepared(model, points[0], options, client)[0]
    if first.options.checkpoint:
        raise InputError("a sweep takes no checkpoint. Drop it, or call simulate for each value.")
    alone = options | {"seed": first.options.seed}
    for point in points:  # refuse bad values before any solving
        job = _prepared(model, point, alone, None)[0]
        if not np.array_equal(job.times, first.times) or job.system.mesh.spacing != first.system.mesh.spacing:
            raise InputError(f"with {_shown(point)} the times or the spacing change. Call simulate for each value.")
    results = []
    threads = first.options.threads or cores()
    with on_cluster(first), progress_bar("sweep", progress) as report:
        tasks = (_prepared(model, point, alone, None) for point in points)
        with closing(
            map_in_order(_solve, first.options.memory_limit / threads, tasks, threads, first.client)
        ) as solved:
            for point, result in zip(points, solved, strict=True):
                for message in result.attrs["warnings"].splitlines():
                    warnings.warn(f"With {_shown(point)}: {message}", RdsbrWarning, stacklevel=2)
                described = {key: result.attrs[key] for key in _DESCRIBING if key in result.attrs}
                renamed = {dim: other for dim, other in _GIVING_WAY.items() if dim in axes and dim in result.dims}
                results.append(result.assign(described).rename(renamed))
                report(len(results) / len(points))
    nested: list[Any] = results
    for values in reversed(list(axes.values())[1:]):
        nested = [nested[start : start + len(values)] for start in range(0, len(nested), len(values))]
    combined = xarray.combine_nested(
        nested, list(axes), data_vars="all", coords="different", compat="equals", join="outer", combine_attrs="override"
    )
    combined.attrs = {
        key: results[0].attrs[key] for key in ("format_version", "rdsbr_version", "model", "options", "notes")
    }
    combined.attrs |= {"swept": json.dumps(list(axes))} | (
        {} if first.options.seed is None else {"seed": first.options.seed}
    )
    return combined.assign_coords(axes).transpose(*axes, ...)


def _axes(parameters: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError("give the values to sweep like {'k_on': [1, 2, 4]}.")
    axes = {}
    for name, values in parameters.items():
        axes[name] = (
            [as_text(value) for value in values] if isinstance(values, Iterable) and not isinstance(values, str) else []
        )
        if not axes[name] or any(np.ndim(value) for value in axes[name]):
            raise InputError(f"sweep of '{name}': give a list of numbers or quantities.")
        if name in _RESERVED:
            raise InputError(f"the parameter '{name}' has the name of a part of the result. Rename it.")
    return axes


def _shown(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in point.items())


def _prepared(model: Model, point: Mapping[str, Any], options: Mapping[str, Any], client: Any) -> tuple[Job, Model]:
    with place(f"with {_shown(point)}"):
        model = model.with_parameters(point)
        return prepare(model, options, client), model


def _solve(memory: float, job: Job, model: Model) -> "xarray.Dataset":
    job.options = structs.replace(job.options, threads=1, workers=None, scheduler=None, max_memory=memory)
    try:
        return run(job, model, None, False).dataset()
    except RunError as error:
        if error.partial is None:
            raise
        return error.partial
