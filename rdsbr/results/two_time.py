"""This module gathers the responses, or the two-time covariances, of all the samples into one array.

Its axes are the time, the name and the position, and then the time, the species and the position of the source.
"""

import math
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..solvers.job import Job, Sample
from ..space.faces import NONE


def source_species(job: Job) -> list[str]:
    """List the species of the model that a source can be, each once and in the solver's order."""
    return list(dict.fromkeys(job.system.owners))


def two_time_array(job: Job, samples: list[Sample], part: int) -> Any:
    """Return the array of one field of `TwoTime`, "response" or "covariance". It is dense only if well mixed.

    Before its source time a response is 0, and a covariance is not computed.
    """
    report, sources = job.system.report, job.options.response_from
    box = report.mesh.shape
    shape = (len(report.names), *box, len(sources), len(source_species(job)), *box)
    by_time = [_entries(job, sample, part, shape) for sample in samples]
    if report.mesh.dims:
        return _sparse_array(by_time, shape)
    dense = np.zeros((len(samples), *shape))
    for row, (places, values) in zip(dense, by_time, strict=True):
        row.flat[places] = values
    early = np.array([sample.time for sample in samples])[:, None, None, None] < np.array(sources)[:, None]
    return np.where(early & bool(part), np.nan, dense)


def _entries(job: Job, sample: Sample, part: int, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the ascending flat indices, and the values, of one sample's entries for all its source times."""
    from scipy.sparse import coo_array, eye_array, kron

    system, report = job.system, job.system.report
    names = system.readout.names
    readout = kron(eye_array(system.size), coo_array(system.readout.at(sample.time).weights), "csr")
    own_rows = np.array([names.index(name) for name in system.network.species])
    owners = np.array([source_species(job).index(name) for name in system.owners])
    in_box, box_size = report.mesh.selection, math.prod(report.mesh.shape)
    flat_shape = (shape[0], box_size, len(job.options.response_from), owners.max() + 1, box_size)
    places, values = [np.zeros(0, np.intp)], [np.zeros(0)]
    for source, functions in enumerate(sample.two_time.values()):
        entries = (readout @ functions[part]).tocoo()
        site, row = divmod(entries.row, len(names))
        origin, added = divmod(entries.col, system.species)
        name, site = report.located(row, site)
        origin = report.located(own_rows[added], origin)[1]
        kept = (site != NONE) & (origin != NONE)
        indices = (name[kept], in_box[site[kept]], source, owners[added[kept]], in_box[origin[kept]])
        places.append(np.ravel_multi_index(indices, flat_shape))
        values.append(entries.data[kept])
    distinct, which = np.unique(np.concatenate(places), return_inverse=True)
    return distinct, np.bincount(which, np.concatenate(values), len(distinct))


def _sparse_array(by_time: list[tuple[Array, Array]], shape: tuple[int, ...]) -> Any:
    """Build a sparse array from the entries of each time, and empty `by_time` on the way.

    The array is filled in sorted order, since sorting it afterwards would take twice its memory again.
    """
    from sparse import COO

    times = len(by_time)
    end = sum(len(values) for _, values in by_time)
    coordinates, data = np.empty((1 + len(shape), end), np.intp), np.empty(end)
    while by_time:
        places, values = by_time.pop()
        start = end - len(values)
        coordinates[0, start:end] = len(by_time)
        coordinates[1:, start:end] = np.unravel_index(places, shape)
        data[start:end] = values
        end = start
    return COO(coordinates, data, (times, *shape), has_duplicates=False, sorted=True)
