"""What the regions measure of a step."""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .error_kernels import ErrorSums
from .layout import HistoryLayout


class StepMeasurements(NamedTuple):
    """See `mean_kernels.correct` and `PairErrors`."""

    sums: Array
    extremes: Array
    fastest_rate: float
    shift: Array
    errors: ErrorSums
    escaped: Array  # [lane] how much of the responses has left their windows


class MeasurementBuffer:
    """One region's. They share one array, so each is valid until the next is asked for."""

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
        self.values[:] = self.initial
        return self.measured


def merge(measurements: list[StepMeasurements]) -> StepMeasurements:
    if len(measurements) == 1:
        return measurements[0]
    sums, extremes, fastest_rate, shift, errors, escaped = zip(*measurements, strict=True)
    merged = ErrorSums(*(np.sum(parts, axis=0) for parts in zip(*errors, strict=True)))
    return StepMeasurements(
        np.sum(sums, 0), np.max(extremes, 0), max(fastest_rate), np.sum(shift, 0), merged, np.sum(escaped, 0)
    )
