"""This module holds what the regions measure of a trial step, and combines their measurements."""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .error_kernels import ErrorSums
from .layout import HistoryLayout
from .mean_kernels import MeanNorms


class StepMeasurements(NamedTuple):
    """What one region, or all of them together, measured of a trial step.

    Attributes:
        extremes: [2, species] The largest negated mean, and the largest mean.
        fastest_rate: An estimate of the spectral radius of the means' Jacobian.
    """

    norms: MeanNorms
    errors: ErrorSums
    extremes: Array
    fastest_rate: float


class MeasurementBuffer:
    """The storage for one region's measurements.

    They are views of one array, so that one copy resets them all. Each set is valid until the next is asked for.
    """

    def __init__(self, layout: HistoryLayout) -> None:
        species, pairs, nodes = layout.species, len(layout.pairs), layout.nodes
        by_node = (pairs, nodes)
        error_shapes = [(pairs,), (pairs,), by_node, by_node, by_node, (nodes,), (species + 1, layout.n_flux_pairs)]
        shapes = [(len(MeanNorms._fields), species), (2, species), *error_shapes]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        self.values = np.zeros(ends[-1])
        norms, extremes, *errors = map(np.reshape, np.split(self.values, ends[:-1]), shapes)
        extremes[:] = -np.inf
        self.initial = self.values.copy()
        self.views = (MeanNorms(*norms), ErrorSums(*errors), extremes)

    def blank(self) -> tuple[MeanNorms, ErrorSums, Array]:
        """Reset the arrays of `StepMeasurements`, and return them to be filled in."""
        self.values[:] = self.initial
        return self.views


def merge(measurements: list[StepMeasurements]) -> StepMeasurements:
    """Combine the measurements of all regions."""
    if len(measurements) == 1:
        return measurements[0]
    norms, errors, extremes, fastest_rates = zip(*measurements, strict=True)
    summed = ErrorSums(*(np.sum(parts, axis=0) for parts in zip(*errors, strict=True)))
    return StepMeasurements(MeanNorms(*np.sum(norms, axis=0)), summed, np.max(extremes, axis=0), max(fastest_rates))
