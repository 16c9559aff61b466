"""This module cuts the time of a run into spans, bins and slabs.

A *span* has one linearisation. A *bin* is a part of a span, over which the runs' noise is recorded. A *time slab* is
the bins of one call of the kernel. None of this can bias a result; it decides how much noise `guided` takes out.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...system.rates import Schedule
from .channels import ChannelBuilder

_MAX_HALVINGS = 4  # The span after a switch is halved at most this often.


class BinGrading(NamedTuple):
    """A geometric grading of the bins, which shrink towards each output time.

    Attributes:
        ratio: The ratio of the times by which a bin's two edges precede the next output.
        shortest: The length of the last bin before an output, times the spectral radius.
    """

    ratio: float
    shortest: float

    def bins_between(self, interval: float, radius: float) -> float:
        """Return about how many bins lie between two outputs that are `interval` apart, for this spectral radius."""
        return 1 + math.log(1 + interval * radius * (self.ratio - 1) / self.shortest, self.ratio)


# The noise that coarse bins leave limits the gain to several thousand. Fine ones cost half as much again.
COARSE = BinGrading(2.5, 2.5)
FINE = BinGrading(1.7, 1.5)


def smooth_edges(builder: ChannelBuilder, schedule: Schedule) -> Array:
    """Return the edges of intervals that contain no output time, and in which every rate is smooth."""
    stops = schedule.stops.tolist()
    return np.array([0.0, *(end for piece in pairwise(stops) for end in builder.smooth_pieces(*piece))])


def span_edges(smooth: Array, schedule: Schedule, spans: int, reaction_rate: float) -> Array:
    """Return the edges of about `spans` even spans, with shorter ones where the reactions have just begun."""
    longest = schedule.end / spans
    edges = [0.0]
    for start, end in pairwise(smooth.tolist()):
        even = np.linspace(start, end, max(math.ceil((end - start) / longest - 1e-6), 1) + 1)
        first = even[1] - start
        if start in schedule.breakpoints and first > longest / 2:
            halvings = min(int(math.log2(max(2 * reaction_rate * first, 1))), _MAX_HALVINGS)
            edges += [start + first / 2**k for k in range(halvings, 0, -1)]
        edges += even[1:].tolist()
    return np.array(edges)


def bin_edges(start: float, end: float, output: float, radius: float, longest: float, grading: BinGrading) -> Array:
    """Return the edges of the bins of the span from `start` to `end`.

    Only the last of the noise is left in a fast mode, so bins shrink towards the next output time.
    """
    shortest = max(grading.shortest / radius, 1e-9 * output)
    offset = shortest / (grading.ratio - 1)
    far = output - start + offset
    near = output - end + offset
    count = math.ceil(math.log(far / near, grading.ratio) - 1e-6)
    graded = [start, *(output + offset - np.geomspace(far, near, max(count, 1) + 1)[1:-1]), end]
    parts = (np.linspace(a, b, max(math.ceil((b - a) / longest), 1) + 1)[1:] for a, b in pairwise(graded))
    return np.concatenate([[start], *parts])


def time_slabs(edges: Array, breaks: Array, max_bins: int) -> list[Array]:
    """Group the bins with these edges into slabs, and return the edges of each. No slab crosses one of the `breaks`."""
    pieces = [edges[first : last + 1] for first, last in pairwise(edges.searchsorted(breaks).tolist())]
    return [piece[low : low + max_bins + 1] for piece in pieces for low in range(0, len(piece) - 1, max_bins)]
