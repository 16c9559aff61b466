"""This module gathers the responses, or the two-time covariances, of all the samples into one array.

Its axes are the time, the name and the position, and then the time, the species and the position of the source.
"""

import math
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..solvers.problem import Problem
from ..solvers.sample import Sample
from ..space.faces import NO_INDEX


def source_species(problem: Problem) -> list[str]:
    """List the species of the model that a source can be, each once and in the solver's order."""
    return list(dict.fromkeys(problem.system.model_species))


def two_time_array(problem: Problem, samples: list[Sample], function: str) -> Any:
    """Return the array of one field of `TwoTime`, "response" or "covariance". It is dense only if well mixed.

    Before its source time a response is 0, and a covariance is not computed.
    """
    layout, source_times = problem.system.result_layout, problem.source_times
    shape = (len(layout.names), *layout.mesh.shape, len(source_times), len(source_species(problem)), *layout.mesh.shape)
    by_time = [_entries(problem, sample, function) for sample in samples]
    if layout.mesh.dims:
        return _sparse_array(by_time, shape)
    dense = np.zeros((len(samples), *shape))
    for row, sample, (indices, values) in zip(dense, samples, by_time, strict=True):
        row.flat[indices] = values
        if function == "covariance":
            row[:, sample.time < np.array(source_times)] = np.nan
    return dense


def _entries(problem: Problem, sample: Sample, function: str) -> tuple[Array, Array]:
    """Return the ascending flat indices, and the values, of one sample's entries for all its source times."""
    from scipy.sparse import coo_array, eye_array, kron

    system, layout = problem.system, problem.system.result_layout
    names = system.readout.names
    readout = kron(eye_array(system.size), coo_array(system.readout.at(sample.time).weights), "csr")
    species_rows = np.array([names.index(name) for name in system.network.species])
    owners = np.array([source_species(problem).index(name) for name in system.model_species])
    on_grid, grid_size = layout.mesh.flat_indices, math.prod(layout.mesh.shape)
    shape = (len(layout.names), grid_size, len(problem.source_times), owners.max() + 1, grid_size)
    indices, values = [np.zeros(0, np.intp)], [np.zeros(0)]
    for source_time, functions in enumerate(sample.two_time.values()):
        entries = (readout @ getattr(functions, function)).tocoo()
        site, row = divmod(entries.row, len(names))
        source_site, species = divmod(entries.col, system.n_species)
        name, target = layout.name_and_compartment(row, site)
        _, source = layout.name_and_compartment(species_rows[species], source_site)
        kept = (target != NO_INDEX) & (source != NO_INDEX)
        index = (name[kept], on_grid[target[kept]], source_time, owners[species[kept]], on_grid[source[kept]])
        indices.append(np.ravel_multi_index(index, shape))
        values.append(entries.data[kept])
    distinct, inverse = np.unique(np.concatenate(indices), return_inverse=True)
    return distinct, np.bincount(inverse, np.concatenate(values), len(distinct))


def _sparse_array(by_time: list[tuple[Array, Array]], shape: tuple[int, ...]) -> Any:
    """Build a sparse array from the entries of each time, and empty `by_time` on the way.

    The array is filled in sorted order, since sorting it afterwards would take twice its memory again.
    """
    from sparse import COO

    n_times = len(by_time)
    end = sum(len(values) for _, values in by_time)
    coordinates, data = np.empty((1 + len(shape), end), np.intp), np.empty(end)
    while by_time:
        indices, values = by_time.pop()
        start = end - len(values)
        coordinates[0, start:end] = len(by_time)
        coordinates[1:, start:end] = np.unravel_index(indices, shape)
        data[start:end] = values
        end = start
    return COO(coordinates, data, (n_times, *shape), has_duplicates=False, sorted=True)
