"""Finds the smooth pulses and dips of a rate, which a solver could step over without seeing.

Each part of the expression is searched by itself, so that a large part cannot hide a small one. A span of
time is halved while its enclosure leaves room for a swing that its two ends do not show. So no pulse is too
narrow, and no compartment is left out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.arrays import Array
from .intervals import PIECEWISE_CONSTANT, RESOLUTION, distinct_sites, enclose
from .operations import at_sites, evaluate
from .syntax import Node

_VISIBLE_SHARE = 0.25  # of a course's range; less is seen from the neighbouring stops
_NEGLIGIBLE = 1e-8  # a hidden area, against the run's length times the course's typical size
_CHUNK = 2**16  # spans that are searched together


class _Spans(NamedTuple):
    """Of time, each in one compartment, which `row` counts within a chunk."""

    row: Array
    start: Array
    end: Array
    first: Array  # the value at the start
    last: Array

    def where(self, kept: Array) -> "_Spans":
        return _Spans(*(column[kept] for column in self))

    def beyond_ends(self, low: Array, high: Array) -> Array:
        return np.fmax(high - np.fmax(self.first, self.last), np.fmin(self.first, self.last) - low)

    def halved(self, middle: Array, value: Array) -> "_Spans":
        halves = (self._replace(end=middle, last=value), self._replace(start=middle, first=value))
        return _Spans(*map(np.concatenate, zip(*halves, strict=True)))


def pulse_times(node: Node, edges: Array) -> Array:
    """Times at which every swing of `node` can be seen. It is smooth between the `edges`, from 0 to the end."""
    found = [np.empty(0)]
    for part in _subexpressions(node):
        sites = distinct_sites(part)
        for chunk in np.array_split(sites, min(-(-len(sites) * len(edges) // _CHUNK), len(sites))):
            with np.errstate(all="ignore"):
                found.append(_search(at_sites(part, chunk), len(chunk), edges))
    return np.unique(np.concatenate(found))


def is_smooth_in_time(node: Node) -> bool:
    return node.op == "t" or (node.op not in PIECEWISE_CONSTANT and any(map(is_smooth_in_time, node.args)))


def _subexpressions(node: Node, in_sum: bool = False) -> Iterator[Node]:
    """The parts that may swing otherwise than their own parts do."""
    varying = [arg for arg in node.args if is_smooth_in_time(arg)] if node.op not in PIECEWISE_CONSTANT else []
    is_sum = node.op in ("+", "-", "neg")
    scaled = node.op == "*" or (node.op == "/" and varying == [node.args[0]])
    passes_on = len(varying) == 1 and (is_sum or scaled)
    if varying and not passes_on and not (is_sum and in_sum):
        yield node
    for arg in varying:
        yield from _subexpressions(arg, is_sum and (in_sum or not passes_on))


def _search(part: Node, rows: int, edges: Array) -> Array:
    def values(row: Array, times: Array) -> Array:
        found = evaluate(at_sites(part, row), times)
        return np.where(np.isfinite(found), found, np.nan)

    gap = RESOLUTION * edges[-1]
    row, segment = np.divmod(np.arange(rows * (len(edges) - 1)), len(edges) - 1)
    start = edges[segment] + gap
    end = edges[segment + 1] - gap
    spans = _Spans(row, start, end, values(row, start), values(row, end))
    lowest = np.fmin.reduce(np.fmin(spans.first, spans.last).reshape(rows, -1), axis=1)
    highest = np.fmax.reduce(np.fmax(spans.first, spans.last).reshape(rows, -1), axis=1)
    negligible = _NEGLIGIBLE * edges[-1] * np.nan_to_num(np.fmin(abs(lowest), abs(highest)))
    seen = [(row[:0], start[:0], start[:0])]  # of each midpoint: its row, its time, and its swing
    while 0 < len(spans.row) <= rows * limits.RATE_SWITCHES:  # a rate with more swings than that cannot go unseen
        hidden = spans.beyond_ends(*enclose(at_sites(part, spans.row), (spans.start, spans.end)))
        width = spans.end - spans.start
        visible = _VISIBLE_SHARE * (highest - lowest)[spans.row]
        spans = spans.where((hidden > visible) & (hidden * width > negligible[spans.row]) & (width > 4 * gap))
        middle = (spans.start + spans.end) / 2
        value = values(spans.row, middle)
        np.fmin.at(lowest, spans.row, value)
        np.fmax.at(highest, spans.row, value)
        seen.append((spans.row, middle, spans.beyond_ends(value, value)))
        spans = spans.halved(middle, value)
    row, times, excursions = map(np.concatenate, zip(*seen, strict=True))
    round_off = 1e-9 * np.fmax(abs(lowest), abs(highest))
    return np.unique(times[excursions > (_VISIBLE_SHARE / 2 * (highest - lowest) + round_off)[row]])
