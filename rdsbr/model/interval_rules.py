"""This module holds the rules of interval arithmetic: bounds of each operation from bounds of its arguments.

An operation that is monotonic in each argument takes its extremes at the corners of their box. The rules start from
those values, and widen them where the box holds a turning point, a jump or a pole. They bound every value that is
a number, up to round-off. The exception is hill(x, K, n) for odd n and negative x / K, where it has a pole.

The rules run in two ways. As they stand, they work on numpy arrays, for `intervals.py`. `kinetics/instructions.py`
also compiles them for single numbers, with its own `operate`, `select` and `anywhere`. So all other functions here
must be valid in both: they branch only on the opcode or through `anywhere`, and combine conditions with & and |.
"""

from typing import Any

import numpy as np

from . import opcodes as ops
from .operations import apply, arity

Interval = tuple[Any, Any]  # the lower and the upper bound
_UNBOUNDED = (-np.inf, np.inf)

anywhere = np.any


def operate(op: int, *arguments: Any) -> Any:
    """Return the result of an operation. It ignores the arguments beyond those that it takes."""
    return apply(ops.NAMES[op], *arguments[: arity(ops.NAMES[op])])


def select(condition: Any, if_true: Interval, if_false: Interval) -> Interval:
    """Return the first interval where the condition holds, and the second elsewhere."""
    return np.where(condition, if_true[0], if_false[0]), np.where(condition, if_true[1], if_false[1])


def bound(op: int, a: Interval, b: Interval, c: Interval) -> Interval:
    """Return bounds of an operation whose arguments are in these intervals. It ignores those that it does not take."""
    if op == ops.WHERE:
        return select(excludes_zero(a), b, select(only_zero(a), c, _hull(b, c)))
    if op == ops.POWER:
        return _power(a, b)
    if op == ops.HILL:
        return _hill(a, b, c)
    if op in (ops.ABS, ops.COSH, ops.HYPOT, ops.AND, ops.OR, ops.NOT):  # these are even, and monotonic from 0 on
        a, b = _magnitude(a), _magnitude(b)
    elif op in (ops.SQRT, ops.LOG, ops.LOG2, ops.LOG10):
        a = _within_domain(a, 0.0, np.inf)
    elif op in (ops.ASIN, ops.ACOS):
        a = _within_domain(a, -1.0, 1.0)
    result = _ends(op, a, 0.0, 0.0) if op >= ops.NOT else _corners(op, a, b, 0.0)
    if op == ops.DIVIDE:
        return select(_spans_zero(b) & (_magnitude(a)[1] != 0), _UNBOUNDED, result)
    if op in (ops.SIN, ops.COS):
        peak = np.pi / 2 if op == ops.SIN else 0.0
        result = select(_contains(a, peak + np.pi, 2 * np.pi), (-1.0, result[1]), result)
        return select(_contains(a, peak, 2 * np.pi), (result[0], 1.0), result)
    if op == ops.TAN:
        return select(_contains(a, np.pi / 2, np.pi), _UNBOUNDED, result)
    if op == ops.MOD:  # it jumps where floor_divide does, which round-off can set apart from floor(a / b)
        low = np.floor_divide(a[0], b[0]), np.floor_divide(a[0], b[1])
        high = np.floor_divide(a[1], b[0]), np.floor_divide(a[1], b[1])
        return select((low[0] != low[1]) | (low[0] != high[0]) | (low[0] != high[1]), _hull(b, (0.0, 0.0)), result)
    if op in (ops.EQUAL, ops.UNEQUAL):
        return select(_spans_zero((a[0] - b[1], a[1] - b[0])), (0.0, 1.0), result)
    if op == ops.ATAN2:  # its branch cut is the negative half of the axis of b
        return select(_spans_zero(a) & (b[0] <= 0), (-np.pi, np.pi), result)
    return result


def _power(a: Interval, b: Interval) -> Interval:
    """Return bounds of a ** b. A negative base has a power only where the exponent is whole."""
    if not anywhere(a[0] < 0):
        return _corners(ops.POWER, (a[0] + 0.0, a[1]), b, 0.0)  # adding 0 keeps -0.0 from giving a pole the wrong sign
    result = _corners(ops.POWER, select(b[0] % 1 != 0, _within_domain(a, 0.0, np.inf), a), b, 0.0)
    result = select(_spans_zero(a), (np.minimum(result[0], 0.0), result[1]), result)
    largest = _corners(ops.POWER, _magnitude(a), b, 0.0)[1]
    result = select((a[0] < 0) & _passes_whole_number(b), (-largest, largest), result)
    return select(_spans_zero(a) & (b[0] < 0), _UNBOUNDED, result)


def _hill(a: Interval, b: Interval, c: Interval) -> Interval:
    """Return bounds of hill(a, b, c), which may turn where a or b changes sign. At even c it ignores their signs."""
    result = _hull(_corners(ops.HILL, a, b, c[0]), _corners(ops.HILL, a, b, c[1]))
    if not anywhere((a[0] < 0) | (b[0] < 0)):
        return result
    x, k = _magnitude(a), _magnitude(b)
    unsigned = _hull(_corners(ops.HILL, x, k, c[0]), _corners(ops.HILL, x, k, c[1]))
    return select(_spans_zero(a) | _spans_zero(b) | _passes_whole_number(c), _hull(result, unsigned), result)


def _ends(op: int, a: Interval, second: Any, third: Any) -> Interval:
    """Return the range of an operation's values at both ends of its first argument, leaving out NaN."""
    left, right = operate(op, a[0], second, third), operate(op, a[1], second, third)
    return np.fmin(left, right), np.fmax(left, right)


def _corners(op: int, a: Interval, b: Interval, third: Any) -> Interval:
    """Return the range of an operation's values at the four corners of its first two arguments."""
    return _hull(_ends(op, a, b[0], third), _ends(op, a, b[1], third))


def _hull(a: Interval, b: Interval) -> Interval:
    """Return the smallest interval that holds both, leaving out NaN."""
    return np.fmin(a[0], b[0]), np.fmax(a[1], b[1])


def _magnitude(a: Interval) -> Interval:
    """Return bounds of the absolute value."""
    return np.maximum(0.0, np.maximum(a[0], -a[1])), np.maximum(-a[0], a[1])


def _within_domain(a: Interval, low: float, high: float) -> Interval:
    """Return the part of an interval within a domain, if any is. A NaN at one end would hide all that lies between."""
    return select((a[0] <= high) & (a[1] >= low), (np.maximum(a[0], low), np.minimum(a[1], high)), a)


def _contains(a: Interval, point: float, period: float) -> Any:
    """Return whether the interval holds `point` plus some multiple of `period`."""
    return np.ceil((a[0] - point) / period) <= np.floor((a[1] - point) / period)


def _passes_whole_number(a: Interval) -> Any:
    """Return whether the interval holds a whole number and other numbers too."""
    return (a[0] < a[1]) & _contains(a, 0.0, 1.0)


def _spans_zero(a: Interval) -> Any:
    """Return whether the interval holds 0 and other numbers too."""
    return (a[0] <= 0) & (a[1] >= 0) & (a[0] < a[1])


def excludes_zero(a: Interval) -> Any:
    """Return whether a condition with these bounds is surely true."""
    return (a[0] > 0) | (a[1] < 0)


def only_zero(a: Interval) -> Any:
    """Return whether a condition with these bounds is surely false."""
    return (a[0] == 0) & (a[1] == 0)
