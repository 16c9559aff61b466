"""A parameter sweep makes an independent solve for each combination of values, on threads or on dask."""

import itertools
import json
import math
import secrets
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..base.errors import InputError, RdsbrWarning, RunError, error_context
from ..model.scope import as_text
from ..parallel.resources import Resources
from ..parallel.tasks import map_in_order
from ..system.public_model import Model
from .attempts import on_cluster, progress_bar
from .planning import require_method_applies
from .request import Request, read_request, with_values
from .simulation import Solver, contents_of

if TYPE_CHECKING:
    import xarray

Outcome: TypeAlias = "xarray.Dataset | InputError | RunError"
Point: TypeAlias = Mapping[str, Any]

_RENAMED_DIMENSIONS = {"total": "total_name", "run": "run_number"}  # These give way to parameters of those names.
_ATTRIBUTES_OF_EACH_RUN = ("method", "complete", "warnings", "error_bound")
_SHARED_ATTRIBUTES = ("format_version", "rdsbr_version", "model", "options", "notes")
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

    The other arguments are those of `simulate`, and each solve gives what `simulate` would. All sampled runs share one
    seed. A solve that stops early, or cannot start, leaves NaN for its unfinished times, with a warning. The variables
    `method`, `complete` and `warnings` describe each solve, as does `error_bound` with `accuracy`.
    """
    model, axes = with_values(model, set), _axes(parameters)
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    first = _check_points(model, points, options, client)
    seed = secrets.randbits(32) if first.options.seed is None else first.options.seed
    tasks = ((model.with_parameters(point), options | {"seed": seed}) for point in points)
    outcomes = []
    with on_cluster(first.resources) as resources, progress_bar("sweep", progress) as show:
        for outcome in _outcomes(tasks, len(points), resources):
            outcomes.append(outcome)
            show(len(outcomes) / len(points))
    results = _with_blanks(outcomes)
    for point, result in zip(points, results, strict=True):
        for message in result.attrs["warnings"].splitlines():
            warnings.warn(f"With {_format_point(point)}: {message}", RdsbrWarning, stacklevel=2)
    combined = _combined(results, axes)
    if first.options.seed is not None or any("seed" in result.attrs for result in results):
        combined.attrs["seed"] = seed
    recorded = json.loads(combined.attrs["options"]) | {"seed": combined.attrs.get("seed")}
    combined.attrs["options"] = json.dumps(recorded)
    return combined


def _axes(parameters: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    """Check the values to sweep, and return a list of them for each parameter."""
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError("give the values to sweep like {'k_on': [1, 2, 4]}.")
    axes = {}
    for name, values in parameters.items():
        is_list = isinstance(values, Iterable) and not isinstance(values, str)
        axes[name] = [as_text(value) for value in values] if is_list else []
        if not axes[name] or any(np.ndim(value) for value in axes[name]):
            raise InputError(f"sweep of '{name}': give a list of numbers or quantities.")
        if name in _RESERVED:
            raise InputError(f"the parameter '{name}' has the name of a part of the result. Rename it.")
    return axes


def _format_point(point: Point) -> str:
    return ", ".join(f"{name} = {value}" for name, value in point.items())


def _check_points(model: Model, points: Iterable[Point], options: Mapping[str, Any], client: Any) -> Request:
    """Refuse bad values before anything is solved, and return the request of the first point."""
    first = None
    for point in points:
        with error_context(f"with {_format_point(point)}"):
            request = read_request(model.with_parameters(point), options, client)
            require_method_applies(request)
        first = first or request
        if request.options.checkpoint:
            raise InputError("a sweep takes no checkpoint. Drop it, or call simulate for each value.")
        has_same_spacing = request.problem.system.mesh.spacing == first.problem.system.mesh.spacing
        if not (has_same_spacing and np.array_equal(request.problem.times, first.problem.times)):
            cause = f"with {_format_point(point)} the times or the spacing change"
            raise InputError(f"{cause}. Call simulate for each value.")
    assert first
    return first


def _outcomes(tasks: Iterable[tuple[Model, Mapping[str, Any]]], count: int, resources: Resources) -> Iterator[Outcome]:
    """Yield the outcome of each task. If the cluster fails, so do the tasks that are left."""
    threads = resources.local_threads
    each = Resources(threads=1, regions=resources.regions, max_memory=_memory_for_each(resources))
    try:
        with closing(map_in_order(_solve, each, tasks, threads, resources.client)) as outcomes:
            for outcome in outcomes:
                count -= 1
                yield outcome
    except RunError as error:
        yield from [error] * count


def _memory_for_each(resources: Resources) -> float | None:
    """Return the limit on the memory of one solve, or None to leave it to the process that it runs in."""
    if not resources.client:
        return resources.memory_limit / resources.local_threads
    from ..parallel.dask_client import WorkerMonitor

    room = min(worker.usable_memory / worker.threads for worker in WorkerMonitor(resources.client).wait_for_workers())
    limit = min(room, resources.max_memory or math.inf)
    return limit if math.isfinite(limit) else None


def _solve(resources: Resources, model: Model, options: Mapping[str, Any]) -> Outcome:
    """Solve at one point, and return the result, or what was finished of it, or the error."""
    try:
        request = replace(read_request(model, options), resources=resources)
        return contents_of(Solver(request, options, progress=False), None).to_dataset()
    except (InputError, RunError) as error:
        partial = getattr(error, "partial", None)
        return error if partial is None else partial


def _with_blanks(outcomes: list[Outcome]) -> list["xarray.Dataset"]:
    """Replace each solve that failed before its first sample by a result of NaN. If all did, raise the first error."""
    results = [outcome for outcome in outcomes if not isinstance(outcome, Exception)]
    if not results:
        assert isinstance(outcomes[0], Exception)
        raise outcomes[0]
    blank = results[0].assign_attrs(method="none", complete=0)
    for name, values in results[0].items():
        factor = np.nan if isinstance(values.data, np.ndarray) else 0  # A sparse variable gets no entries.
        blank[name] = values.copy(data=values.data * factor)
    if "error_bound" in blank.attrs:
        blank.attrs["error_bound"] = math.inf
    return [
        blank.assign_attrs(warnings=f"The run failed: {outcome}") if isinstance(outcome, Exception) else outcome
        for outcome in outcomes
    ]


def _combined(results: list["xarray.Dataset"], axes: dict[str, list[Any]]) -> "xarray.Dataset":
    """Join the results into one Dataset, with a dimension for each swept parameter."""
    import xarray

    longest = max(result.sizes.get("count", 0) for result in results)
    nested: list[Any] = []
    for result in results:
        own = {key: result.attrs[key] for key in _ATTRIBUTES_OF_EACH_RUN if key in result.attrs}
        renamed = {dim: other for dim, other in _RENAMED_DIMENSIONS.items() if dim in axes and dim in result.dims}
        nested.append(_with_counts_up_to(result, longest).assign(own).rename(renamed))
    for values in reversed(list(axes.values())[1:]):
        nested = [nested[start : start + len(values)] for start in range(0, len(nested), len(values))]
    combined = xarray.combine_nested(
        nested, list(axes), data_vars="all", coords="different", compat="equals", join="outer", combine_attrs="override"
    )
    combined.attrs = {key: results[0].attrs[key] for key in _SHARED_ATTRIBUTES} | {"swept": json.dumps(list(axes))}
    return combined.assign_coords(axes).transpose(*axes, ...)


def _with_counts_up_to(result: "xarray.Dataset", length: int) -> "xarray.Dataset":
    """Give the probability 0 to the counts beyond a result's largest, wherever it has a distribution."""
    if "probability" not in result:
        return result
    is_known = result["probability"].isel(count=0, drop=True).notnull()
    wider = result.reindex(count=np.arange(length), fill_value=0.0)
    return wider.assign(probability=wider["probability"].where(is_known))
