"""This module builds the variables, coordinates and attributes of a result from a solver's samples.

They are held as plain arrays, and become an xarray Dataset only on request, because xarray is slow to import.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import is_dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import msgspec
import numpy as np

from .. import __version__
from ..base.arrays import Array
from ..model.model import arguments_of, origin_of
from ..model.options import Options
from ..model.species import non_default_fields
from ..model.units import NANOMOLAR
from ..solvers.catalogue import METHODS
from ..solvers.monitor import Attempt
from ..solvers.problem import Problem
from ..solvers.sample import Sample
from ..solvers.settings import Settings
from ..system.public_model import Model
from ..system.system import System
from .amounts import initial_means, local_moments, reported_amounts, total_moments, total_rows
from .notebook import show_results_in_notebook
from .packed import PackedField, should_stay_packed
from .two_time import source_species, two_time_array

if TYPE_CHECKING:
    import xarray

Dataset: TypeAlias = "xarray.Dataset"  # Annotations can use this name without importing xarray.
FORMAT_VERSION = 1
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


class ResultVariable(NamedTuple):
    """A variable or a coordinate of a result, as the tuple that xarray accepts for one."""

    dims: tuple[str, ...]
    values: Any
    attrs: dict[str, Any] = {}


Variables = dict[str, ResultVariable]


class Provenance(NamedTuple):
    """What the user asked for: the model, the options, and the notes on how those were read."""

    model: Model
    options: Options
    notes: tuple[str, ...]


class FinalSummary(NamedTuple):
    """The means and variances at the last output time, which the command line prints after a run.

    Attributes:
        species: The mean and variance of each species, averaged over the compartments. It is empty if there is only
            one compartment.
        totals: The mean and variance of each total, and its standard error if it was sampled. The totals of the
            model's own [totals] table come first.
        concentrations: The concentration of each species in nM, over the volume that it may be in.
        densities: The molecules per area of each species that lives on a surface, over the whole surface.
    """

    species: dict[str, tuple[float, float]]
    totals: dict[str, tuple[float, ...]]
    concentrations: dict[str, float]
    densities: dict[str, float]


class ResultArrays(NamedTuple):
    """A result held as plain arrays. The command line writes these, and so never waits for xarray to load."""

    variables: Variables
    coordinates: Variables
    attributes: dict[str, Any]
    final_summary: FinalSummary = FinalSummary({}, {}, {}, {})

    def unpacked(self, unpack: Callable[[PackedField], Any] = np.asarray) -> Self:
        """Return a copy in which `unpack` has converted each packed field, by default to an array on the full grid."""
        variables = dict(self.variables)
        for name, variable in self.variables.items():
            if isinstance(variable.values, PackedField):
                variables[name] = variable._replace(values=unpack(variable.values))
        return self._replace(variables=variables)

    def to_dataset(self) -> Dataset:
        """Return the result as a Dataset. Large fields that lie mostly outside the mask are unpacked lazily."""
        import xarray

        from .xarray_internals import lazy_dataset

        show_results_in_notebook()
        packed = [values for _, values, _ in self.variables.values() if isinstance(values, PackedField)]
        if packed and should_stay_packed(packed[0].mesh, sum(field.values.nbytes for field in packed)):
            return lazy_dataset(lambda unpack: self.unpacked(unpack).variables, self.coordinates, self.attributes)
        return xarray.Dataset(self.unpacked().variables, self.coordinates, self.attributes)


def _variable(name: str, dims: tuple[str, ...], values: Any) -> ResultVariable:
    """Return the variable of this name, with its description and its units as attributes."""
    long_name, units = _DESCRIPTIONS[name]
    return ResultVariable(dims, values, {"long_name": long_name, "units": units})


def field_variables(attempt: Attempt, sample: Sample) -> Variables:
    """Return the variables that have a value for each species and compartment, at the time of one sample."""
    values = dict(zip(("mean_count", "variance"), local_moments(attempt, sample), strict=True))
    if sample.errors:
        values["standard_error"] = attempt.problem.system.result_layout.to_compartments(sample.errors.local)
    return _pack_fields(attempt.problem.system, values)


def _pack_fields(system: System, values: dict[str, Array]) -> Variables:
    """Turn arrays [name, compartment] into the variables of one time. A model with units also gets concentrations."""
    layout = system.result_layout
    if system.has_units:
        values["concentration"] = values["mean_count"] / (layout.mesh.volumes * NANOMOLAR)
    dims = ("time", "species", *layout.mesh.dims)
    return {name: _variable(name, dims, PackedField(array[None], layout.mesh)) for name, array in values.items()}


def initial_contents(system: System, model: Model) -> ResultArrays:
    """Return a result that holds only the means at time 0, for a picture of the model. Its variances are NaN."""
    mean = initial_means(system)
    variables = _pack_fields(system, {"mean_count": mean, "variance": np.nan * mean})
    return ResultArrays(variables, coordinates(system, [0.0]) | display_names(system, model), {})


def total_variables(attempt: Attempt, sample: Sample) -> Variables:
    """Return the variables that have a value for each total, at the time of one sample."""
    values = dict(zip(("total_mean", "total_variance"), total_moments(attempt, sample), strict=True))
    if sample.errors:
        values["total_standard_error"] = sample.errors.totals[total_rows(attempt.problem.system)]
    return {name: _variable(name, ("time", "total"), array[None]) for name, array in values.items()}


def final_summary(attempt: Attempt, sample: Sample) -> FinalSummary:
    """Summarise the last sample of a run."""
    system, layout = attempt.problem.system, attempt.problem.system.result_layout
    means, variances = local_moments(attempt, sample)
    averages = zip(means.mean(axis=1), variances.mean(axis=1), strict=True)
    total_names = [system.totals.names[row] for row in total_rows(system)]
    columns = [variable.values[0] for variable in total_variables(attempt, sample).values()]
    totals = list(zip(total_names, zip(*columns, strict=True), strict=True))
    n_names = len(layout.names)  # Each name has a total, and these come before the model's own totals.
    amounts = dict(zip(layout.names, means.sum(axis=1), strict=True))
    # This tells which compartments each name may be in. A name that may be in none is given the whole volume.
    has_species = layout.to_compartments(1.0 * system.readout.has_weight @ system.allowed.T) > 0
    accessible = has_species | layout.offsets.may_be_nonzero
    accessible |= ~accessible.any(axis=1, keepdims=True)
    molar = dict(zip(layout.names, means.sum(axis=1) / (accessible @ layout.mesh.volumes * NANOMOLAR), strict=True))
    species = dict(zip(layout.names, averages, strict=True)) if layout.mesh.size > 1 else {}
    concentrations = {name: molar[name] for name in molar if system.has_units and name not in layout.surface_of}
    densities = {name: amounts[name] / layout.areas[surface].sum() for name, surface in layout.surface_of.items()}
    return FinalSummary(species, dict(totals[n_names:] + totals[:n_names]), concentrations, densities)


def packed_bytes(problem: Problem, settings: Settings) -> float:
    """Return the bytes that the fields of one output time take in the compartments alone."""
    # Beside the means and variances, there may be concentrations, standard errors and single runs.
    n_fields = 2 + int(problem.system.has_units) + int(METHODS[settings.method].samples) + settings.trajectories
    return 8.0 * n_fields * len(problem.system.result_layout.names) * problem.system.result_layout.mesh.size


def unpacked_bytes(problem: Problem, settings: Settings) -> float:
    """Return the bytes that the fields of one output time take on the full grid, with NaN outside the mask."""
    mesh = problem.system.result_layout.mesh
    return packed_bytes(problem, settings) * float(np.prod(mesh.shape)) / mesh.size


def result_bytes(problem: Problem, settings: Settings) -> float:
    """Return the most bytes that the result of a solve takes in memory."""
    packed = packed_bytes(problem, settings) * len(problem.times)
    if should_stay_packed(problem.system.result_layout.mesh, packed):
        return 2 * packed + unpacked_bytes(problem, settings)
    return packed + unpacked_bytes(problem, settings) * len(problem.times)


def _name_coordinate(dim: str, names: Iterable[str]) -> ResultVariable:
    return ResultVariable((dim,), np.array(list(names), object))


def coordinates(system: System, times: list[float]) -> Variables:
    """Return the coordinates of a result: its times, its names, and the geometry of its grid or graph."""
    layout, mesh = system.result_layout, system.result_layout.mesh

    def quantity(dims: tuple[str, ...], values: Any, unit: str, **attrs: float) -> ResultVariable:
        return ResultVariable(dims, values, {"units": unit, **attrs} if system.has_units else attrs)

    result = {"time": quantity(("time",), np.array(times), "s")}
    result["species"] = _name_coordinate("species", layout.names)
    result["total"] = _name_coordinate("total", (system.totals.names[row] for row in total_rows(system)))
    if layout.areas:
        result["on"] = _name_coordinate("species", (layout.surface_of.get(name, "") for name in layout.names))
        result["surface"] = _name_coordinate("surface", layout.areas)
        areas = mesh.on_full_grid(np.array(list(layout.areas.values())))
        result["area"] = quantity(("surface", *mesh.dims), areas, "um**2")
    if mesh.dims != ("site",):
        for dim, count, step in zip(mesh.dims, mesh.shape, mesh.spacing, strict=True):
            result[dim] = quantity((dim,), (np.arange(count) + 0.5) * step, "um", spacing=step)
        return result | {"volume": quantity((), mesh.volumes[0], "um**3")}
    result["site"] = ResultVariable(("site",), np.arange(mesh.size))
    if mesh.labels:
        result |= {"site": _name_coordinate("site", mesh.labels), "site_number": result["site"]}
    result["links"] = ResultVariable(("link", "end"), mesh.links)
    result["volume"] = quantity(("site",), mesh.volumes, "um**3")
    return result | {dim: quantity(("site",), centres, "um") for dim, centres in mesh.centres.items()}


def display_names(system: System, model: Model) -> Variables:
    """Return the coordinate `display_name`, or nothing if the model's file gives no display names."""
    labels = origin_of(model).labels
    names = [labels.get(name, name) for name in system.result_layout.names]
    return {"display_name": _name_coordinate("species", names)} if labels else {}


def optional_variables(problem: Problem, samples: list[Sample]) -> tuple[Variables, Variables]:
    """Return the marginals, single runs and two-time functions that the samples have, and their coordinates."""
    variables, labels = {}, {}
    marginals = [sample.marginals for sample in samples if sample.marginals is not None]
    if len(marginals) == len(samples):
        variables["probability"] = _probability(problem, marginals)
        labels["count"] = ResultVariable(("count",), np.arange(variables["probability"].values.shape[-1]))
    if trajectories := {sample.time: sample.trajectories for sample in samples if sample.trajectories is not None}:
        variables["trajectory"] = _trajectory(problem, trajectories)
        labels["run"] = ResultVariable(("run",), np.arange(len(trajectories[samples[0].time])))
    if problem.source_times:
        source = coordinates(problem.system, list(problem.source_times))
        source["species"] = _name_coordinate("species", source_species(problem))
        dims = ("time", "species", *problem.system.mesh.dims)
        labels |= {f"source_{dim}": source[dim]._replace(dims=(f"source_{dim}",)) for dim in dims}
        dims = (*dims, *(f"source_{dim}" for dim in dims))
        for name, function in {"response": "response", "two_time_covariance": "covariance"}.items():
            variables[name] = _variable(name, dims, two_time_array(problem, samples, function))
    return variables, labels


def _trajectory(problem: Problem, counts: Mapping[float, Array]) -> ResultVariable:
    """Return the variable that holds single runs, given their counts [run, site, species] at each time."""
    mesh = problem.system.result_layout.mesh
    values = np.array([reported_amounts(problem.system, runs, time) for time, runs in counts.items()])
    return _variable("trajectory", ("run", "time", "species", *mesh.dims), PackedField(values.swapaxes(0, 1), mesh))


def _probability(problem: Problem, marginals: list[Array]) -> ResultVariable:
    """Return the variable that holds the marginal distributions. It is NaN for constant species and outputs."""
    system, layout = problem.system, problem.system.result_layout
    n_counts = max(marginal.shape[-1] for marginal in marginals)
    values = np.full((len(marginals), n_counts, len(system.readout.names), system.size), np.nan)
    rows = [system.readout.names.index(name) for name in system.network.species]
    for index, marginal in enumerate(marginals):
        values[index][:, rows] = np.pad(marginal, ((0, 0), (0, 0), (0, n_counts - marginal.shape[-1]))).T
    values[:, :, [rows[species] for species in system.readout.tracked_formulas]] = np.nan
    # In a compartment that a species cannot be in, its count is 0 with probability 1.
    if_absent = np.where(np.isin(layout.names, system.model_species)[:, None], np.eye(n_counts, 1)[:, None], np.nan)
    on_grid = layout.mesh.on_full_grid(layout.to_compartments(values, if_absent))
    return _variable("probability", ("time", "species", *system.mesh.dims, "count"), np.moveaxis(on_grid, 1, -1))


def _to_json(value: Any) -> Any:
    """Convert a value that JSON cannot hold into one that it can."""
    if is_dataclass(value):
        return non_default_fields(value)
    if hasattr(value, "tocoo"):
        entries = value.tocoo()
        return {"row": entries.row, "column": entries.col, "value": entries.data}
    if isinstance(value, np.ndarray | np.generic):
        if value.size <= _MAX_LISTED_VALUES:
            return value.tolist()
        return {"shape": value.shape, "sha256": hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()}
    return dict(value) if isinstance(value, Mapping) else str(value)


def attributes(provenance: Provenance, attempt: Attempt, complete: bool) -> dict[str, Any]:
    """Return the attributes of a result, which record its model, options, settings and statistics."""
    model, options, input_notes = provenance
    _, settings, monitor = attempt
    seed = options.seed if settings.seed is None else settings.seed
    decided = {"method": settings.method, "tol": settings.tol, "seed": seed}
    stated = {key: value for key, value in arguments_of(model).items() if _is_stated(value)}
    return {
        "format_version": FORMAT_VERSION,
        "rdsbr_version": __version__,
        "method": settings.method,
        "tolerance": settings.tol,
        "complete": int(complete),
        "model": json.dumps(stated, default=_to_json),
        "options": json.dumps(msgspec.structs.asdict(options) | decided),
        "settings": json.dumps(settings.as_dict()),
        "warnings": "\n".join(monitor.warnings),
        "notes": "\n".join([*origin_of(model).notes, *input_notes, *monitor.notes]),
        **without_numpy_scalars(monitor.statistics),
    }


def without_numpy_scalars(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes with Python's numbers in place of numpy's, which JSON cannot hold."""
    return {key: value.item() if isinstance(value, np.generic) else value for key, value in attrs.items()}


def _is_stated(value: Any) -> bool:
    """Tell whether an argument of a model was given, that is, whether it is neither None nor an empty table."""
    return value is not None and not (isinstance(value, dict) and not value)
