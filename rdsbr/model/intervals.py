"""This module bounds expressions by interval arithmetic, and finds every time at which one jumps or has a kink.

Sampling could miss a narrow pulse. Interval bisection cannot, since it discards a span of time only when the
bounds prove that nothing switches in it. The rule for each operation is in `interval_rules.py`.
"""

import numpy as np

from ..base import limits
from ..base.arrays import Array, distinct_rows
from ..base.errors import InputError
from .interval_rules import Interval, bound, excludes_zero, only_zero
from .opcodes import NAMES
from .operations import at_sites, leaf_values, walk
from .syntax import COMPARISONS, Node, operation_node

PIECEWISE_CONSTANT = (*COMPARISONS, "floor", "ceil", "sign")  # operations whose value is piecewise constant
TIME_RESOLUTION = 1e-11  # times closer than this share of the run count as one
_BISECTIONS = 44
_MAX_OPEN = 10**7  # the most intervals, each in one compartment, that are bisected at once


def enclose(node: Node, time: Interval, counts: Interval | None = None) -> Interval:
    """Return a lower and an upper bound of `node` while the time, and any counts[..., species], are in these intervals.

    The ends of the intervals may be arrays, which are broadcast. A branch of `where` that cannot be taken anywhere is
    skipped.
    """
    if node.op in ("value", "t"):
        return time if node.op == "t" else (node.value, node.value)
    if node.op == "count":
        assert counts
        return counts[0][..., node.value], counts[1][..., node.value]
    a = b = c = enclose(node.args[0], time, counts)
    if len(node.args) > 1 and not (node.op == "where" and np.all(only_zero(a))):
        b = enclose(node.args[1], time, counts)
    if len(node.args) > 2 and not (node.op == "where" and np.all(excludes_zero(a))):
        c = enclose(node.args[2], time, counts)
    return bound(NAMES.index(node.op), a, b, c)


def _switching_function(node: Node) -> Node | None:
    """Return a piecewise constant expression that changes wherever the root of `node` jumps or has a kink, or None."""
    if node.op in PIECEWISE_CONSTANT:
        return node
    if node.op in ("min", "max"):
        return operation_node("<", *node.args)
    if node.op in ("abs", "atan2"):
        return operation_node("sign", node.args[0])
    return operation_node("floor", operation_node("/", *node.args)) if node.op == "%" else None


def distinct_sites(node: Node) -> Array:
    """Return one compartment for each different function of time that `node` is."""
    fields = list(filter(np.ndim, leaf_values(node, "value")))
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
    if np.count_nonzero(np.diff(times) > TIME_RESOLUTION * end) >= limits.RATE_SWITCHES + 2:  # 0 and `end` are free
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
