"""Turns samples into the result: an xarray Dataset."""

import json
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec
import numpy as np

from .. import __version__
from ..base.arrays import Array
from ..model.model import Model, arguments_of, origin_of
from ..model.species import given
from ..model.units import NANOMOLAR
from ..solvers.catalogue import METHODS
from ..solvers.job import Job, Sample
from .notebook import show_results_in_notebook

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
Variable = tuple[tuple[str, ...], Any, dict[str, Any]]  # dimensions, values, attributes
_MEANINGS = {
    "mean_count": ("mean molecules per compartment", "molecule"),
    "variance": ("variance of the molecules per compartment", "molecule**2"),
    "standard_error": ("standard error of the mean", "molecule"),
    "concentration": ("mean concentration", "nM"),
    "total_mean": ("mean molecules in all", "molecule"),
    "total_variance": ("variance of the molecules in all", "molecule**2"),
    "total_standard_error": ("standard error of the mean molecules in all", "molecule"),
    "trajectory": ("molecules per compartment in a single run", "molecule"),
    "probability": ("marginal probability of a count", "1"),
    "response": ("response to one molecule added at the source", "1"),
    "two_time_covariance": ("covariance with the count at the source", "molecule**2"),
}
_LONGEST_LIST = 10_000  # larger arrays in a model are recorded by shape and checksum


class Ending(NamedTuple):
    """For a summary: the last mean and variance of each species, averaged over the compartments, and of each total.

    A sampled total also has its standard error. The totals of the model's own [totals] come first.
    `species` is empty for one compartment. `concentrations` are over the whole volume, in nM, for a model with units.
    """

    species: dict[str, tuple[float, ...]]
    totals: dict[str, tuple[float, ...]]
    concentrations: dict[str, float]


class Contents(NamedTuple):
    """A result as plain arrays. The command line writes these, and so never waits for xarray to load."""

    variables: dict[str, Variable]
    coordinates: dict[str, Variable]
    attributes: dict[str, Any]
    ending: Ending = Ending({}, {}, {})

    def dataset(self) -> "xarray.Dataset":
        import xarray

        show_results_in_notebook()
        return xarray.Dataset(self.variables, self.coordinates, self.attributes)


def _described(name: str, dims: tuple[str, ...], values: Any) -> Variable:
    return dims, values, dict(zip(("long_name", "units"), _MEANINGS[name], strict=True))


def fields(job: Job, sample: Sample) -> dict[str, Variable]:
    """The variables over time, species and place, at one time."""
    system = job.system
    values = {
        "mean_count": system.readout.mean(sample.mean, sample.time),
        "variance": system.readout.variance(sample.covariance),
    }
    if sample.errors:
        values["standard_error"] = sample.errors.local
    if system.has_units:
        values["concentration"] = values["mean_count"] / (system.mesh.volumes * NANOMOLAR)
    dims = ("time", "species", *system.mesh.dims)
    return {name: _described(name, dims, system.mesh.spread(array)[None]) for name, array in values.items()}


def totals(job: Job, sample: Sample) -> dict[str, Variable]:
    """The variables over time and totals, at one time."""
    sums = job.system.totals
    values = {
        "total_mean": sums.mean(sample.mean),
        "total_variance": sums.placement_variance(sample.mean) + sample.total_variance,
    }
    if derived := list(job.system.readout.derived):
        values["total_mean"][derived] = job.system.readout.mean(sample.mean, sample.time)[derived].sum(axis=1)
        values["total_variance"][derived] = np.nan
    if sample.errors:
        values["total_standard_error"] = sample.errors.totals
    return {name: _described(name, ("time", "total"), array[None]) for name, array in values.items()}


def ending(job: Job, sample: Sample) -> Ending:
    system = job.system
    readout = system.readout
    means = readout.mean(sample.mean, sample.time)
    local = zip(means.mean(axis=1), readout.variance(sample.covariance).mean(axis=1), strict=True)
    columns = [values[0] for _, values, _ in totals(job, sample).values()]
    summed = list(zip(system.totals.names, zip(*columns, strict=True), strict=True))
    own = len(readout.names)
    concentrations = means.sum(axis=1) / (system.mesh.volumes.sum() * NANOMOLAR)
    return Ending(
        species=dict(zip(readout.names, local, strict=True)) if system.size > 1 else {},
        totals=dict(summed[own:] + summed[:own]),
        concentrations=dict(zip(readout.names, concentrations, strict=True)) if system.has_units else {},
    )


def field_bytes(job: Job) -> float:
    """For one time."""
    sampled = job.options.method in METHODS and METHODS[job.options.method].samples
    variables = 2 + job.system.has_units + sampled + job.options.trajectories
    return 8.0 * variables * len(job.system.readout.names) * float(np.prod(job.system.mesh.shape))


def _units(job: Job, unit: str) -> dict[str, Any]:
    return {"units": unit} if job.system.has_units else {}


def coordinates(job: Job, times: list[float]) -> dict[str, Variable]:
    mesh = job.system.mesh
    result: dict[str, Variable] = {
        "time": (("time",), np.array(times), _units(job, "s")),
        "species": (("species",), np.array(job.system.readout.names, object), {}),
        "total": (("total",), np.array(job.system.totals.names, object), {}),
    }
    if mesh.dims != ("site",):
        for dim, count, step in zip(mesh.dims, mesh.shape, mesh.spacing, strict=True):
            result[dim] = ((dim,), (np.arange(count) + 0.5) * step, _units(job, "um") | {"spacing": step})
        return result | {"volume": ((), mesh.volumes[0], _units(job, "um**3"))}
    result["site"] = (("site",), np.array(mesh.labels, object) if mesh.labels else np.arange(mesh.size), {})
    if mesh.labels:
        result["site_number"] = (("site",), np.arange(mesh.size), {})
    result["links"] = (("link", "end"), mesh.links, {})
    result["volume"] = (("site",), mesh.volumes, _units(job, "um**3"))
    return result | {dim: (("site",), centres, _units(job, "um")) for dim, centres in mesh.centres.items()}


def display_names(job: Job, model: Model) -> dict[str, Variable]:
    """For a model whose file has any."""
    labels = origin_of(model).labels
    names = np.array([labels.get(name, name) for name in job.system.readout.names], object)
    return {"display_name": (("species",), names, {})} if labels else {}


def extras(job: Job, samples: list[Sample]) -> tuple[dict[str, Variable], dict[str, Variable]]:
    """The other variables and their coordinates: marginals, single runs, and the two-time functions."""
    variables: dict[str, Variable] = {}
    labels: dict[str, Variable] = {}
    marginals = [sample.marginals for sample in samples if sample.marginals is not None]
    if len(marginals) == len(samples):
        variables["probability"] = _probability(job, marginals)
        labels["count"] = (("count",), np.arange(variables["probability"][1].shape[-1]), {})
    trajectories = [sample.trajectories for sample in samples if sample.trajectories is not None]
    if trajectories:
        variables["trajectory"] = _trajectory(job, trajectories)
        labels["run"] = (("run",), np.arange(len(trajectories[0])), {})
    if job.options.response_from:
        own = coordinates(job, [])
        labels["source_time"] = (("source_time",), np.array(job.options.response_from), _units(job, "s"))
        labels["source_species"] = (("source_species",), np.array(job.system.network.species, object), {})
        labels |= {f"source_{dim}": ((f"source_{dim}",), *own[dim][1:]) for dim in job.system.mesh.dims}
        dims = ("time", "species", *job.system.mesh.dims, *(name for name in labels if name != "count"))
        for part, name in enumerate(("response", "two_time_covariance")):
            variables[name] = _described(name, dims, _two_time(job, samples, part))
    return variables, labels


def _trajectory(job: Job, counts: list[Array]) -> Variable:
    system = job.system
    values = np.array([[system.readout.mean(run) for run in runs] for runs in counts]).swapaxes(0, 1)
    return _described("trajectory", ("run", "time", "species", *system.mesh.dims), system.mesh.spread(values))


def _probability(job: Job, marginals: list[Array]) -> Variable:
    """NaN for constant species and outputs."""
    system = job.system
    longest = max(part.shape[-1] for part in marginals)
    values = np.full((len(marginals), len(system.readout.names), longest, system.size), np.nan)
    rows = [system.readout.names.index(name) for name in system.network.species]
    for index, part in enumerate(marginals):
        values[index, rows] = np.pad(part, ((0, 0), (0, 0), (0, longest - part.shape[-1]))).transpose(1, 2, 0)
    dims = ("time", "species", *system.mesh.dims, "count")
    return _described("probability", dims, np.moveaxis(system.mesh.spread(values), 2, -1))


def _two_time(job: Job, samples: list[Sample], part: int) -> Any:
    """Sparse on a grid. Before its source time a response is 0, and a covariance is not computed."""
    from scipy.sparse import coo_array, eye_array, kron

    system, mesh, sources = job.system, job.system.mesh, job.options.response_from
    names, readout = (len(system.readout.names), kron(eye_array(system.size), coo_array(system.readout.weights), "csr"))
    shape = (len(samples), names, *mesh.shape, len(sources), system.species, *mesh.shape)
    places, values = [np.zeros((len(shape), 0), int)], [np.zeros(0)]
    for index, sample in enumerate(samples):
        for source, functions in enumerate(sample.two_time.values()):
            entries = (readout @ functions[part]).tocoo()
            (site, name), (origin, added) = divmod(entries.row, names), divmod(entries.col, system.species)
            here, there = (np.unravel_index(mesh.selection[s], mesh.shape) if mesh.dims else () for s in (site, origin))
            places.append(np.stack(np.broadcast_arrays(index, name, *here, source, added, *there)))
            values.append(entries.data)
    if mesh.dims:
        from sparse import COO

        return COO(np.hstack(places), np.concatenate(values), shape)
    dense = np.zeros(shape)
    dense[tuple(np.hstack(places))] = np.concatenate(values)
    early = np.array([sample.time for sample in samples])[:, None, None, None] < np.array(sources)[:, None]
    return np.where(early & bool(part), np.nan, dense)


def _plain(value: Any) -> Any:
    """What JSON cannot hold, as something that it can."""
    if is_dataclass(value):
        return given(value)
    if hasattr(value, "tocoo"):
        entries = value.tocoo()
        return {"row": entries.row, "column": entries.col, "value": entries.data}
    if isinstance(value, np.ndarray | np.generic):
        if value.size <= _LONGEST_LIST:
            return value.tolist()
        from hashlib import sha256

        return {"shape": value.shape, "sha256": sha256(np.ascontiguousarray(value).tobytes()).hexdigest()}
    return dict(value) if isinstance(value, Mapping) else str(value)


def attributes(job: Job, model: Model, complete: bool) -> dict[str, Any]:
    result = {
        "format_version": FORMAT_VERSION,
        "rdsbr_version": __version__,
        "method": job.options.method,
        "tolerance": job.options.tol,
        "complete": int(complete),
        "model": json.dumps(
            {key: value for key, value in arguments_of(model).items() if _stated(value)}, default=_plain
        ),
        "options": json.dumps(msgspec.structs.asdict(job.options)),
        "warnings": "\n".join(job.warnings),
        "notes": "\n".join([*origin_of(model).notes, *job.input_notes, *job.notes]),
    }
    return result | {
        key: value.item() if isinstance(value, np.generic) else value for key, value in job.statistics.items()
    }


def _stated(value: Any) -> bool:
    return value is not None and not (isinstance(value, dict) and not value)
