"""Parameter sweeps: independent runs on threads or on dask."""

import itertools
import json
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from msgspec import structs

from ..base.errors import InputError, RdsbrWarning, RunError, error_context
from ..base.machine import cores
from ..model.model import Model
from ..model.scope import as_text
from ..parallel.tasks import map_in_order
from ..solvers.job import Job
from .attempts import on_cluster, progress_bar
from .running import run
from .simulation import prepare, varied

if TYPE_CHECKING:
    import xarray

Outcome: TypeAlias = "xarray.Dataset | InputError | RunError"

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

    The other arguments are those of `simulate`. All sampled runs share one seed. A run that stops early,
    or cannot start, leaves NaN for its unfinished times, with a warning. The variables `method`, `complete` and
    `warnings` describe each run, as does `error_bound` with `accuracy`.
    """
    import xarray

    model, axes = varied(model, set), _axes(parameters)
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    with error_context(f"with {_shown(points[0])}"):
        first = prepare(model.with_parameters(points[0]), options, client)
    if first.options.checkpoint:
        raise InputError("a sweep takes no checkpoint. Drop it, or call simulate for each value.")
    alone = options | {"seed": first.options.seed}
    for point in points:  # refuse bad values before any solving
        job = _prepared(model, point, alone, client)[0]
        if not np.array_equal(job.times, first.times) or job.system.mesh.spacing != first.system.mesh.spacing:
            raise InputError(f"with {_shown(point)} the times or the spacing change. Call simulate for each value.")
    with on_cluster(first), progress_bar("sweep", progress) as report:
        outcomes = []
        for outcome in _outcomes(
            first, (_prepared(model, point, alone, first.client) for point in points), len(points)
        ):
            outcomes.append(outcome)
            report(len(outcomes) / len(points))
    results = []
    for point, result in zip(points, _with_blanks(outcomes), strict=True):
        for message in result.attrs["warnings"].splitlines():
            warnings.warn(f"With {_shown(point)}: {message}", RdsbrWarning, stacklevel=2)
        described = {key: result.attrs[key] for key in _DESCRIBING if key in result.attrs}
        renamed = {dim: other for dim, other in _GIVING_WAY.items() if dim in axes and dim in result.dims}
        results.append(result.assign(described).rename(renamed))
    results = _with_equal_counts(results)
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
    """A job that can be sent to a worker. `client` only says that it will be."""
    with error_context(f"with {_shown(point)}"):
        model = model.with_parameters(point)
        job = prepare(model, {**options, "workers": None, "scheduler": None} if client else options, client)
    job.client = None
    return job, model


def _memory_for_each(first: Job, threads: int) -> float:
    if not first.client:
        return first.options.memory_limit / threads
    from ..parallel.dask_client import WorkerMonitor

    room = min(worker.usable_memory / worker.threads for worker in WorkerMonitor(first.client).wait_for_workers())
    return min(room, first.options.max_memory or math.inf)


def _outcomes(first: Job, tasks: Iterable[tuple[Job, Model]], count: int) -> Iterator[Outcome]:
    """If the cluster fails, so do the runs that are left, and the finished ones stand."""
    threads = first.options.threads or cores()
    memory = _memory_for_each(first, threads)
    try:
        with closing(map_in_order(_solve, memory, tasks, threads, first.client)) as outcomes:
            for outcome in outcomes:
                count -= 1
                yield outcome
    except RunError as error:
        yield from [error] * count


def _solve(memory: float, job: Job, model: Model) -> Outcome:
    """Without a limit on `memory`, that of this process applies."""
    limit = memory if math.isfinite(memory) else None
    job.options = structs.replace(job.options, threads=1, workers=None, scheduler=None, max_memory=limit)
    try:
        return run(job, model, None, False).to_dataset()
    except (InputError, RunError) as error:
        partial = getattr(error, "partial", None)
        return error if partial is None else partial


def _with_blanks(outcomes: list[Outcome]) -> list["xarray.Dataset"]:
    """A run that failed before its first sample becomes a result of NaN. If all did, that is an error."""
    results = [outcome for outcome in outcomes if not isinstance(outcome, Exception)]
    if not results:
        assert isinstance(outcomes[0], Exception)
        raise outcomes[0]
    blank = results[0].assign_attrs(method="none", complete=0)
    for name, values in results[0].items():  # a sparse variable gets no entries
        blank[name] = values.copy(data=values.data * (np.nan if isinstance(values.data, np.ndarray) else 0))
    if "error_bound" in blank.attrs:
        blank.attrs["error_bound"] = math.inf
    return [
        blank.assign_attrs(warnings=f"The run failed: {outcome}") if isinstance(outcome, Exception) else outcome
        for outcome in outcomes
    ]


def _with_equal_counts(results: list["xarray.Dataset"]) -> list["xarray.Dataset"]:
    """A count beyond a run's largest has the probability 0, wherever that run has a distribution."""
    longest = max(result.sizes.get("count", 0) for result in results)

    def padded(result: "xarray.Dataset") -> "xarray.Dataset":
        known = result["probability"].isel(count=0, drop=True).notnull()
        wider = result.reindex(count=np.arange(longest), fill_value=0.0)
        return wider.assign(probability=wider["probability"].where(known))

    return [padded(result) if "probability" in result else result for result in results]
