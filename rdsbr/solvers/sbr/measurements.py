"""This module holds what the regions measure of a trial step, and combines their measurements."""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .error_kernels import ErrorSums
from .layout import HistoryLayout


class StepMeasurements(NamedTuple):
    """What one region, or all of them together, measured of a trial step."""

    sums: Array
    extremes: Array
    fastest_rate: float
    shift: Array
    errors: ErrorSums
    escaped: Array  # [lane] how much of the responses has left their windows


class MeasurementBuffer:
    """The storage for one region's measurements.

    They are views of one array, so that one copy resets them all. Each set is valid until the next is asked for.
    """

    def __init__(self, layout: HistoryLayout) -> None:
        species, pairs, nodes = layout.species, len(layout.pairs), layout.nodes
        of_errors = [(pairs,), (3, pairs, nodes), (species + 1, layout.feeding)]
        shapes = [(4, species), (2, species), (pairs,), (nodes,), *of_errors]
        ends = list(accumulate(map(math.prod, shapes)))
        self.values = np.zeros(ends[-1])
        parts = (self.values[low:high] for low, high in zip([0, *ends], ends, strict=False))
        sums, extremes, shift, escaped, *errors = map(np.reshape, parts, shapes)
        extremes[:] = -np.inf
        self.initial = self.values.copy()
        self.measured = StepMeasurements(sums, extremes, 0.0, shift, ErrorSums(*errors), escaped)

    def blank(self) -> StepMeasurements:
        """Reset the measurements, and return them to be filled in."""
        self.values[:] = self.initial
        return self.measured


def merge(measurements: list[StepMeasurements]) -> StepMeasurements:
    """Combine the measurements of all regions."""
    if len(measurements) == 1:
        return measurements[0]
    sums, extremes, fastest_rate, shift, errors, escaped = zip(*measurements, strict=True)
    merged = ErrorSums(*(np.sum(parts, axis=0) for parts in zip(*errors, strict=True)))
    return StepMeasurements(
        np.sum(sums, 0), np.max(extremes, 0), max(fastest_rate), np.sum(shift, 0), merged, np.sum(escaped, 0)
    )
