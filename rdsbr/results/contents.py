"""This module builds the variables, coordinates and attributes of a result from a solver's samples.

They are held as plain arrays, and become an xarray Dataset only on request, because xarray is slow to import.
"""

import json
from collections.abc import Callable, Mapping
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
from ..system.system import System
from .amounts import first_means, local_moments, reported_amounts, total_moments, total_rows
from .notebook import show_results_in_notebook
from .packed import PackedField, should_stay_packed
from .two_time import source_species, two_time_array

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
ResultVariable = tuple[tuple[str, ...], Any, dict[str, Any]]  # dimensions, values, attributes
_DESCRIPTIONS = {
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
_MAX_LISTED_VALUES = 10_000  # A larger array in a model is recorded by its shape and checksum.


class Ending(NamedTuple):
    """The means and variances at the last output time, which the command line prints after a run.

    Attributes:
        species: The mean and variance of each species, averaged over the compartments. It is empty if there is only
            one compartment.
        totals: The mean and variance of each total, and its standard error if it was sampled. The totals of the
            model's own [totals] table come first.
        concentrations: The concentration of each species in nM, over the volume that it may be in.
        densities: The molecules per area of each species that lives on a surface, over the whole surface.
    """

    species: dict[str, tuple[float, ...]]
    totals: dict[str, tuple[float, ...]]
    concentrations: dict[str, float]
    densities: dict[str, float]


class Contents(NamedTuple):
    """A result held as plain arrays. The command line writes these, and so never waits for xarray to load."""

    variables: dict[str, ResultVariable]
    coordinates: dict[str, ResultVariable]
    attributes: dict[str, Any]
    ending: Ending = Ending({}, {}, {}, {})

    def unpacked(self, unpack: Callable[[PackedField], Any] = np.asarray) -> "Contents":
        """Return a copy in which `unpack` has converted each packed field, by default to an array on the full grid."""
        variables = {
            name: (dims, unpack(values) if isinstance(values, PackedField) else values, attrs)
            for name, (dims, values, attrs) in self.variables.items()
        }
        return self._replace(variables=variables)

    def dataset(self) -> "xarray.Dataset":
        """Return the result as a Dataset. Large fields that lie mostly outside the mask are unpacked lazily."""
        import xarray

        from .xarray_internals import lazy_dataset

        show_results_in_notebook()
        packed = [values for _, values, _ in self.variables.values() if isinstance(values, PackedField)]
        if packed and should_stay_packed(packed[0].mesh, sum(one.values.nbytes for one in packed)):
            return lazy_dataset(lambda unpack: xarray.Dataset(*self.unpacked(unpack)[:3]))
        return xarray.Dataset(*self.unpacked()[:3])


def _variable(name: str, dims: tuple[str, ...], values: Any) -> ResultVariable:
    """Return the variable of this name, with its description and its units as attributes."""
    long_name, units = _DESCRIPTIONS[name]
    return dims, values, {"long_name": long_name, "units": units}


def field_variables(job: Job, sample: Sample) -> dict[str, ResultVariable]:
    """Return the variables that have a value for each species and compartment, at the time of one sample."""
    values = dict(zip(("mean_count", "variance"), local_moments(job, sample), strict=True))
    if sample.errors:
        values["standard_error"] = job.system.report.unfolded(sample.errors.local)
    return _pack_fields(job.system, values)


def _pack_fields(system: System, values: dict[str, Array]) -> dict[str, ResultVariable]:
    """Turn arrays [name, compartment] into the variables of one time. A model with units also gets concentrations."""
    report = system.report
    if system.has_units:
        values["concentration"] = values["mean_count"] / (report.mesh.volumes * NANOMOLAR)
    dims = ("time", "species", *report.mesh.dims)
    return {name: _variable(name, dims, PackedField(array[None], report.mesh)) for name, array in values.items()}


def initial_contents(system: System, model: Model) -> Contents:
    """Return a result that holds only the means at time 0, for a picture of the model. Its variances are NaN."""
    mean = first_means(system)
    variables = _pack_fields(system, {"mean_count": mean, "variance": np.nan * mean})
    return Contents(variables, coordinates(system, [0.0]) | display_names(system, model), {})


def total_variables(job: Job, sample: Sample) -> dict[str, ResultVariable]:
    """Return the variables that have a value for each total, at the time of one sample."""
    values = dict(zip(("total_mean", "total_variance"), total_moments(job, sample), strict=True))
    if sample.errors:
        values["total_standard_error"] = sample.errors.totals[total_rows(job.system)]
    return {name: _variable(name, ("time", "total"), array[None]) for name, array in values.items()}


def final_summary(job: Job, sample: Sample) -> Ending:
    """Summarise the last sample of a run."""
    system = job.system
    readout, report = system.readout, system.report
    means, variances = local_moments(job, sample)
    local = zip(means.mean(axis=1), variances.mean(axis=1), strict=True)
    columns = [values[0] for _, values, _ in total_variables(job, sample).values()]
    names = [system.totals.names[row] for row in total_rows(job.system)]
    summed = list(zip(names, zip(*columns, strict=True), strict=True))
    own = len(report.names)
    amounts = dict(zip(report.names, means.sum(axis=1), strict=True))
    rooms = (report.unfolded(1.0 * readout.involved @ system.allowed.T) > 0) | report.offsets.reach
    rooms |= ~rooms.any(axis=1, keepdims=True)
    molar = dict(zip(report.names, means.sum(axis=1) / (rooms @ report.mesh.volumes * NANOMOLAR), strict=True))
    return Ending(
        species=dict(zip(report.names, local, strict=True)) if report.mesh.size > 1 else {},
        totals=dict(summed[own:] + summed[:own]),
        concentrations={name: molar[name] for name in molar if system.has_units and name not in report.on},
        densities={name: amounts[name] / report.areas[surface].sum() for name, surface in report.on.items()},
    )


def packed_bytes(job: Job) -> float:
    """Return the bytes that the fields of one output time take in the compartments alone."""
    sampled = job.options.method in METHODS and METHODS[job.options.method].samples
    variables = 2 + job.system.has_units + sampled + job.options.trajectories
    return 8.0 * variables * len(job.system.report.names) * job.system.report.mesh.size


def unpacked_bytes(job: Job) -> float:
    """Return the bytes that the fields of one output time take on the full grid, with NaN outside the mask."""
    mesh = job.system.report.mesh
    return packed_bytes(job) * float(np.prod(mesh.shape)) / mesh.size


def result_bytes(job: Job) -> float:
    """Return the most bytes that the result of a job takes in memory."""
    packed = packed_bytes(job) * len(job.times)
    if should_stay_packed(job.system.report.mesh, packed):
        return 2 * packed + unpacked_bytes(job)
    return packed + unpacked_bytes(job) * len(job.times)


def _unit_attribute(system: System, unit: str) -> dict[str, Any]:
    return {"units": unit} if system.has_units else {}


def coordinates(system: System, times: list[float]) -> dict[str, ResultVariable]:
    """Return the coordinates of a result: its times, its names, and the geometry of its grid or graph."""
    report, mesh = system.report, system.report.mesh
    result: dict[str, ResultVariable] = {
        "time": (("time",), np.array(times), _unit_attribute(system, "s")),
        "species": (("species",), np.array(report.names, object), {}),
        "total": (("total",), np.array(system.totals.names, object)[total_rows(system)], {}),
    }
    if report.areas:
        result["on"] = (("species",), np.array([report.on.get(name, "") for name in report.names], object), {})
        result["surface"] = (("surface",), np.array(list(report.areas), object), {})
        areas = mesh.spread(np.array(list(report.areas.values())))
        result["area"] = (("surface", *mesh.dims), areas, _unit_attribute(system, "um**2"))
    if mesh.dims != ("site",):
        for dim, count, step in zip(mesh.dims, mesh.shape, mesh.spacing, strict=True):
            result[dim] = ((dim,), (np.arange(count) + 0.5) * step, _unit_attribute(system, "um") | {"spacing": step})
        return result | {"volume": ((), mesh.volumes[0], _unit_attribute(system, "um**3"))}
    result["site"] = (("site",), np.array(mesh.labels, object) if mesh.labels else np.arange(mesh.size), {})
    if mesh.labels:
        result["site_number"] = (("site",), np.arange(mesh.size), {})
    result["links"] = (("link", "end"), mesh.links, {})
    result["volume"] = (("site",), mesh.volumes, _unit_attribute(system, "um**3"))
    return result | {dim: (("site",), centres, _unit_attribute(system, "um")) for dim, centres in mesh.centres.items()}


def display_names(system: System, model: Model) -> dict[str, ResultVariable]:
    """Return the coordinate `display_name`, or nothing if the model's file gives no display names."""
    labels = origin_of(model).labels
    names = np.array([labels.get(name, name) for name in system.report.names], object)
    return {"display_name": (("species",), names, {})} if labels else {}


def optional_variables(job: Job, samples: list[Sample]) -> tuple[dict[str, ResultVariable], dict[str, ResultVariable]]:
    """Return the marginals, single runs and two-time functions that the samples have, and their coordinates."""
    variables: dict[str, ResultVariable] = {}
    labels: dict[str, ResultVariable] = {}
    marginals = [sample.marginals for sample in samples if sample.marginals is not None]
    if len(marginals) == len(samples):
        variables["probability"] = _probability(job, marginals)
        labels["count"] = (("count",), np.arange(variables["probability"][1].shape[-1]), {})
    trajectories = {sample.time: sample.trajectories for sample in samples if sample.trajectories is not None}
    if trajectories:
        variables["trajectory"] = _trajectory(job, trajectories)
        labels["run"] = (("run",), np.arange(len(trajectories[samples[0].time])), {})
    if job.options.response_from:
        own = coordinates(job.system, [])
        labels["source_time"] = (
            ("source_time",),
            np.array(job.options.response_from),
            _unit_attribute(job.system, "s"),
        )
        labels["source_species"] = (("source_species",), np.array(source_species(job), object), {})
        labels |= {f"source_{dim}": ((f"source_{dim}",), *own[dim][1:]) for dim in job.system.mesh.dims}
        dims = ("time", "species", *job.system.mesh.dims, *(name for name in labels if name != "count"))
        for part, name in enumerate(("response", "two_time_covariance")):
            variables[name] = _variable(name, dims, two_time_array(job, samples, part))
    return variables, labels


def _trajectory(job: Job, counts: Mapping[float, Array]) -> ResultVariable:
    """Return the variable that holds single runs, given their counts [run, site, species] at each time."""
    system, mesh = job.system, job.system.report.mesh
    values = np.array([reported_amounts(system, runs, time) for time, runs in counts.items()])
    return _variable("trajectory", ("run", "time", "species", *mesh.dims), PackedField(values.swapaxes(0, 1), mesh))


def _probability(job: Job, marginals: list[Array]) -> ResultVariable:
    """Return the variable that holds the marginal distributions. It is NaN for constant species and outputs."""
    system = job.system
    longest = max(part.shape[-1] for part in marginals)
    values = np.full((len(marginals), longest, len(system.readout.names), system.size), np.nan)
    rows = [system.readout.names.index(name) for name in system.network.species]
    for index, part in enumerate(marginals):
        values[index][:, rows] = np.pad(part, ((0, 0), (0, 0), (0, longest - part.shape[-1]))).T
    values[:, :, [rows[species] for species in system.readout.tracked]] = np.nan
    followed = np.where(np.isin(system.report.names, system.owners), 1.0, np.nan)
    none = (np.arange(longest) == 0)[:, None, None] * followed[:, None]
    dims = ("time", "species", *system.mesh.dims, "count")
    return _variable(
        "probability", dims, np.moveaxis(system.report.mesh.spread(system.report.unfolded(values, none)), 1, -1)
    )


def _to_json(value: Any) -> Any:
    """Convert a value that JSON cannot hold into one that it can."""
    if is_dataclass(value):
        return given(value)
    if hasattr(value, "tocoo"):
        entries = value.tocoo()
        return {"row": entries.row, "column": entries.col, "value": entries.data}
    if isinstance(value, np.ndarray | np.generic):
        if value.size <= _MAX_LISTED_VALUES:
            return value.tolist()
        from hashlib import sha256

        return {"shape": value.shape, "sha256": sha256(np.ascontiguousarray(value).tobytes()).hexdigest()}
    return dict(value) if isinstance(value, Mapping) else str(value)


def attributes(job: Job, model: Model, complete: bool) -> dict[str, Any]:
    """Return the attributes of a result, which record the model, the options and the statistics of its run."""
    result = {
        "format_version": FORMAT_VERSION,
        "rdsbr_version": __version__,
        "method": job.options.method,
        "tolerance": job.options.tol,
        "complete": int(complete),
        "model": json.dumps(
            {key: value for key, value in arguments_of(model).items() if _is_stated(value)}, default=_to_json
        ),
        "options": json.dumps(msgspec.structs.asdict(job.options)),
        "warnings": "\n".join(job.warnings),
        "notes": "\n".join([*origin_of(model).notes, *job.input_notes, *job.notes]),
    }
    return result | {
        key: value.item() if isinstance(value, np.generic) else value for key, value in job.statistics.items()
    }


def _is_stated(value: Any) -> bool:
    """Tell whether an argument of a model was given, that is, whether it is neither None nor an empty table."""
    return value is not None and not (isinstance(value, dict) and not value)
