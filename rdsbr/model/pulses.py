"""This module finds the smooth pulses and dips of a rate, which a solver could step over without seeing.

The search is an interval branch and bound. A span of time is halved while its enclosure leaves room for an
excursion beyond the values at its two ends. So no pulse is too narrow, and no compartment is left out. Each part of
the expression is searched by itself, so that a large part cannot hide a small one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.arrays import Array
from .intervals import PIECEWISE_CONSTANT, TIME_RESOLUTION, distinct_sites, enclose
from .operations import at_sites, evaluate
from .syntax import Node

_VISIBLE_SHARE = 0.25  # a pulse below this share of a subexpression's range needs no time of its own
_NEGLIGIBLE = 1e-8  # the area of a pulse that is ignored, relative to the run's length times the typical value
_CHUNK = 2**16  # the number of spans that are searched together


class _Spans(NamedTuple):
    """These are the spans of time that are still searched. Each is in the compartment `row` of the present chunk."""

    row: Array
    start: Array
    end: Array
    first: Array  # the value at the start
    last: Array

    def where(self, kept: Array) -> "_Spans":
        """Return the spans for which `kept` is true."""
        return _Spans(*(column[kept] for column in self))

    def beyond_ends(self, low: Array, high: Array) -> Array:
        """Return how far the bounds reach beyond the range of the values at each span's ends."""
        return np.fmax(high - np.fmax(self.first, self.last), np.fmin(self.first, self.last) - low)

    def halved(self, middle: Array, value: Array) -> "_Spans":
        """Return both halves of each span, given the time and the value at its middle."""
        halves = (self._replace(end=middle, last=value), self._replace(start=middle, first=value))
        return _Spans(*map(np.concatenate, zip(*halves, strict=True)))


def pulse_times(node: Node, edges: Array) -> Array:
    """Return times at which every pulse and dip of `node` can be seen.

    The expression must be smooth between the `edges`, which run from 0 to the end of the run.
    """
    found = [np.empty(0)]
    for part in _subexpressions(node):
        sites = distinct_sites(part)
        n_chunks = int(np.ceil(len(sites) * len(edges) / _CHUNK))
        for chunk in np.array_split(sites, min(n_chunks, len(sites))):
            with np.errstate(all="ignore"):
                found.append(_search(at_sites(part, chunk), len(chunk), edges))
    return np.unique(np.concatenate(found))


def is_smooth_in_time(node: Node) -> bool:
    """Return whether the tree depends on the time other than through piecewise constant operations."""
    return node.op == "t" or (node.op not in PIECEWISE_CONSTANT and any(map(is_smooth_in_time, node.args)))


def _subexpressions(node: Node, in_sum: bool = False) -> Iterator[Node]:
    """Yield the subexpressions that may have a pulse which none of their own arguments has."""
    varying = [arg for arg in node.args if is_smooth_in_time(arg)] if node.op not in PIECEWISE_CONSTANT else []
    is_sum = node.op in ("+", "-", "neg")
    scaled = node.op == "*" or (node.op == "/" and varying == [node.args[0]])
    passes_on = len(varying) == 1 and (is_sum or scaled)
    if varying and not passes_on and not (is_sum and in_sum):
        yield node
    for arg in varying:
        yield from _subexpressions(arg, is_sum and (in_sum or not passes_on))


def _search(part: Node, rows: int, edges: Array) -> Array:
    """Return the times of the pulses of one subexpression, whose fields have `rows` compartments."""

    def values(row: Array, times: Array) -> Array:
        found = evaluate(at_sites(part, row), times)
        return np.where(np.isfinite(found), found, np.nan)

    gap = TIME_RESOLUTION * edges[-1]
    row, segment = np.divmod(np.arange(rows * (len(edges) - 1)), len(edges) - 1)
    start = edges[segment] + gap
    end = edges[segment + 1] - gap
    spans = _Spans(row, start, end, values(row, start), values(row, end))
    lowest = np.fmin.reduce(np.fmin(spans.first, spans.last).reshape(rows, -1), axis=1)
    highest = np.fmax.reduce(np.fmax(spans.first, spans.last).reshape(rows, -1), axis=1)
    negligible = _NEGLIGIBLE * edges[-1] * np.nan_to_num(np.fmin(abs(lowest), abs(highest)))
    seen = [(row[:0], start[:0], start[:0])]  # the row, the time and the excursion of each midpoint
    while 0 < len(spans.row) <= rows * limits.RATE_SWITCHES:  # so many pulses cannot all go unseen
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
