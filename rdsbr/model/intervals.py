"""This module bounds expressions by interval arithmetic, and finds every time at which one jumps or has a kink.

Sampling could miss a narrow pulse. Interval bisection cannot, since it discards a span of time only when the
bounds prove that nothing switches in it. The rule for each operation is in `interval_rules.py`.
"""

from itertools import product
from typing import Any

import numpy as np

from ..base import limits
from ..base.arrays import Array, distinct_rows
from ..base.errors import InputError
from .operations import apply, at_sites, walk
from .syntax import COMPARISONS, Node, branch

Interval = tuple[Any, Any]
PIECEWISE_CONSTANT = (*COMPARISONS, "floor", "ceil", "sign")  # operations whose value is piecewise constant
RESOLUTION = 1e-11  # times closer than this share of the run count as one
_BISECTIONS = 44
_MAX_OPEN = 10**7  # the most intervals, each in one compartment, that are bisected at once


def _corners(op: str, *args: Interval) -> Interval:
    """The enclosure of an operation that is monotonic in each argument."""
    stacked = np.stack(np.broadcast_arrays(*(apply(op, *corner) for corner in product(*args))))
    return np.fmin.reduce(stacked), np.fmax.reduce(stacked)


def _widen(interval: Interval, where: Any, low: Any, high: Any) -> Interval:
    return np.where(where, low, interval[0]), np.where(where, high, interval[1])


def _holds(interval: Interval, point: float, period: float) -> Any:
    return np.ceil((interval[0] - point) / period) <= np.floor((interval[1] - point) / period)


def _spans_zero(interval: Interval) -> Any:
    return (interval[0] <= 0) & (interval[1] >= 0) & (interval[0] < interval[1])


def _either(node: Node, time: Interval, counts: Interval | None) -> Interval:
    """The enclosure of a `where`. A branch that cannot be taken is skipped."""
    low, high = enclose(node.args[0], time, counts)
    holds = (low > 0) | (high < 0)
    fails = (low == 0) & (high == 0)
    first = (0.0, 0.0) if np.all(fails) else enclose(node.args[1], time, counts)
    second = (0.0, 0.0) if np.all(holds) else enclose(node.args[2], time, counts)
    both = np.fmin(first[0], second[0]), np.fmax(first[1], second[1])
    return _widen(_widen(both, holds, *first), fails, *second)


def _within_domain(op: str, args: list[Interval]) -> Interval:
    """The first argument, without values that have no result. A NaN at one end would hide all that lies between."""
    low, high = args[0]
    if op in ("asin", "acos"):
        return np.clip(low, -1, 1), np.clip(high, -1, 1)
    unsigned = args[1][0] % 1 != 0 if op == "**" else op in ("sqrt", "log", "log2", "log10")
    return np.where(unsigned & (high >= 0), np.maximum(low, 0), low), high


def enclose(node: Node, time: Interval, counts: Interval | None = None) -> Interval:
    """Return a lower and an upper bound of `node` while the time, and any counts[..., species], are in these intervals.

    The ends of the intervals may be arrays, which are broadcast.
    """
    op = node.op
    if op in ("value", "t"):
        return time if op == "t" else (node.value, node.value)
    if op == "count":
        assert counts
        return counts[0][..., node.value], counts[1][..., node.value]
    if op == "where":
        return _either(node, time, counts)
    args = [enclose(arg, time, counts) for arg in node.args]
    args[0] = _within_domain(op, args)
    if op in ("abs", "cosh", "hypot", "and", "or", "not"):  # even functions
        args = [(np.maximum(0, np.maximum(lo, -hi)), np.maximum(-lo, hi)) for lo, hi in args]
    result = _corners(op, *args)
    if op in ("sin", "cos"):
        peak = np.pi / 2 if op == "sin" else 0.0
        return (
            np.where(_holds(args[0], peak + np.pi, 2 * np.pi), -1.0, result[0]),
            np.where(_holds(args[0], peak, 2 * np.pi), 1.0, result[1]),
        )
    if op == "tan":
        return _widen(result, _holds(args[0], np.pi / 2, np.pi), -np.inf, np.inf)
    if op == "/":
        return _widen(result, _spans_zero(args[1]), -np.inf, np.inf)
    if op == "**":
        crossing = _widen(result, _spans_zero(args[0]), np.minimum(result[0], 0), result[1])
        return _widen(crossing, _spans_zero(args[0]) & (args[1][0] < 0), -np.inf, np.inf)
    if op == "%":
        low, high = _corners("floor", _corners("/", *args))
        return _widen(result, low != high, np.minimum(args[1][0], 0), np.maximum(args[1][1], 0))
    if op in ("==", "!="):
        return _widen(result, _spans_zero(_corners("-", *args)), 0.0, 1.0)
    if op == "atan2":
        return _widen(result, _spans_zero(args[0]) & (args[1][0] <= 0), -np.pi, np.pi)
    return result


def _switching_function(node: Node) -> Node | None:
    """Return a piecewise constant expression that changes wherever the root of `node` jumps or has a kink, or None."""
    if node.op in PIECEWISE_CONSTANT:
        return node
    if node.op in ("min", "max"):
        return branch("<", *node.args)
    if node.op in ("abs", "atan2"):
        return branch("sign", node.args[0])
    return branch("floor", branch("/", *node.args)) if node.op == "%" else None


def distinct_sites(node: Node) -> Array:
    """Return one compartment for each different function of time that `node` is."""
    fields = [leaf.value for leaf in walk(node) if leaf.op == "value" and np.ndim(leaf.value)]
    return distinct_rows(*fields)[0] if fields else np.zeros(1, int)


def switch_times(node: Node, end: float) -> Array:
    """Return the times in [0, end] at which `node` jumps or has a kink in any compartment, in order."""
    found = [np.empty(0)]
    unmerged = 0
    for switching in filter(None, map(_switching_function, walk(node))):
        found.append(_change_times(switching, end))
        unmerged += len(found[-1])
        if unmerged > limits.RATE_SWITCHES:
            found, unmerged = [_merged(found, end)], 0
    return _merged(found, end)


def _merged(parts: list[Array], end: float) -> Array:
    """Return the distinct times of all the parts in order, and refuse too many of them."""
    times = np.unique(np.concatenate(parts))
    if np.count_nonzero(np.diff(times) > RESOLUTION * end) >= limits.RATE_SWITCHES + 2:  # 0 and `end` are free
        raise _too_many_switches()
    return times


def is_threshold(node: Node) -> bool:
    """Return whether the tree compares the time itself with a value, so that its switch is known exactly."""
    return node.op in COMPARISONS and {arg.op for arg in node.args} == {"t", "value"}


def _change_times(switching: Node, end: float) -> Array:
    """Return the times in [0, end] at which a piecewise constant expression changes, by interval bisection."""
    if is_threshold(switching):
        thresholds = np.ravel(next(arg.value for arg in switching.args if arg.op == "value"))
        return np.unique(thresholds[(thresholds >= 0) & (thresholds <= end)])
    sites = distinct_sites(switching)
    max_open = _MAX_OPEN + 4 * len(sites)
    start, stop = np.zeros(len(sites)), np.full(len(sites), float(end))
    for _ in range(_BISECTIONS):
        with np.errstate(all="ignore"):
            low, high = enclose(at_sites(switching, sites), (start, stop))
        unsettled = low < high
        if not unsettled.any():
            return np.empty(0)
        start, stop = start[unsettled], stop[unsettled]
        if len(start) > max_open or len(np.unique(start)) > 4 * limits.RATE_SWITCHES:
            raise _too_many_switches()
        middle = (start + stop) / 2  # both halves share it, so round-off leaves no gap between them
        sites = np.tile(sites[unsettled], 2)
        start, stop = np.concatenate([start, middle]), np.concatenate([middle, stop])
    return start


def _too_many_switches() -> InputError:
    return InputError(
        f"the rate switches more than {limits.RATE_SWITCHES:,} times, or compares two expressions "
        "that stay equal. Smooth it, or shorten the run."
    )
