"""This module computes the value, the derivatives and the bounds of one instruction of a tape, for kernels.

An instruction is an opcode with three arguments a, b and c, of which the operation ignores those that it does not
take. The rarer operations are in kernels of their own, so that the code which is inlined stays short.
"""

import math

import numpy as np

from ..base.jit import inner, kernel

NAMES = (
    *("count", "coefficient", "value", "+", "-", "*", "/", "guard", "neg", "**", "hill", "where", "min", "max"),
    *("<", "<=", ">", ">=", "==", "!=", "and", "or", "not", "%", "hypot", "atan2", "exp", "log", "log2", "log10"),
    *("sqrt", "abs", "sign", "floor", "ceil", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"),
)
COUNT, COEFFICIENT, VALUE, ADD, SUBTRACT, MULTIPLY, DIVIDE, GUARD, NEGATE, POWER, HILL, WHERE, MIN, MAX = range(14)
LESS, AT_MOST, MORE, AT_LEAST, EQUAL, UNEQUAL, AND, OR, NOT, MOD, HYPOT, ATAN2, EXP, LOG, LOG2, LOG10 = range(14, 30)
SQRT, ABS, SIGN, FLOOR, CEIL, SIN, COS, TAN, SINH, COSH, TANH, ASIN, ACOS, ATAN = range(30, 44)


@inner
def _power(base: float, power: float) -> float:
    """Return a power, by multiplication if the exponent is a small whole number."""
    return base ** np.int64(power) if 0 <= power <= 16 and power == np.floor(power) else base**power


@inner
def operate(op: int, a: float, b: float, c: float) -> float:
    """Return the result of the operation `op`."""
    if op == MULTIPLY:
        return a * b
    if op == ADD:
        return a + b
    if op == DIVIDE:
        return a / b
    if op == SUBTRACT:
        return a - b
    if op == GUARD:
        return a * b if a != 0 else 0.0
    if op == HILL:
        return 1 / (1 + _power(b / a if a != 0 else np.inf, c))
    if op == POWER:
        return _power(a, b)
    return _logical(op, a, b, c) if op < MOD else _function(op, a, b)


@kernel
def _logical(op: int, a: float, b: float, c: float) -> float:
    """Return the result of a negation, a selection, a comparison or a logical operation."""
    if op == NEGATE:
        return -a
    if op == WHERE:
        return b if a != 0 else c
    if op in (MIN, MAX):
        return np.minimum(a, b) if op == MIN else np.maximum(a, b)
    if op in (LESS, AT_MOST):
        return float(a < b if op == LESS else a <= b)
    if op in (MORE, AT_LEAST):
        return float(a > b if op == MORE else a >= b)
    if op in (EQUAL, UNEQUAL):
        return float(a == b if op == EQUAL else a != b)
    if op == AND:
        return float(a != 0 and b != 0)
    return float(a != 0 or b != 0) if op == OR else float(a == 0)


@kernel
def _function(op: int, a: float, b: float) -> float:
    """Return the result of an elementary function of one or two arguments."""
    if op in (EXP, LOG):
        return math.exp(a) if op == EXP else math.log(a)
    if op in (LOG2, LOG10):
        return math.log2(a) if op == LOG2 else math.log10(a)
    if op in (SQRT, HYPOT):
        return math.sqrt(a) if op == SQRT else math.hypot(a, b)
    if op in (ABS, SIGN):
        return abs(a) if op == ABS else np.sign(a)
    if op in (FLOOR, CEIL):
        return np.floor(a) if op == FLOOR else np.ceil(a)
    if op in (SIN, COS):
        return math.sin(a) if op == SIN else math.cos(a)
    if op in (SINH, COSH):
        return math.sinh(a) if op == SINH else math.cosh(a)
    if op in (TAN, TANH):
        return math.tan(a) if op == TAN else math.tanh(a)
    if op in (ASIN, ACOS):
        return math.asin(a) if op == ASIN else math.acos(a)
    if op in (ATAN, ATAN2):
        return math.atan(a) if op == ATAN else math.atan2(a, b)
    return a % b


@inner
def partials(op: int, a: float, b: float, c: float, value: float) -> tuple[float, float, float]:
    """Return the derivatives of an operation by its three arguments, given its result `value`."""
    if op in (MULTIPLY, GUARD):
        return b, a, 0.0
    if op in (ADD, SUBTRACT):
        return 1.0, 1.0 if op == ADD else -1.0, 0.0
    if op == DIVIDE:
        return 1 / b, -value / b, 0.0
    if op == POWER:
        return b * _power(a, b - 1), value * math.log(a) if a > 0 else 0.0, 0.0
    if op == HILL:
        if a == 0:
            return 1 / b if c == 1 else 0.0, 0.0, 0.0
        log_derivative = value / (1 + _power(a / b, c))
        return c * log_derivative / a, -c * log_derivative / b, log_derivative * math.log(a / b)
    if op == WHERE:
        return 0.0, float(a != 0), float(a == 0)
    if op in (MIN, MAX):
        return float(value == a), float(value != a), 0.0
    if op == MOD:
        return 1.0, -np.floor(a / b), 0.0
    if op == HYPOT:
        return a / value, b / value, 0.0
    if op == ATAN2:
        return b / (a * a + b * b), -a / (a * a + b * b), 0.0
    return _derivative(op, a, value), 0.0, 0.0


@kernel
def _derivative(op: int, a: float, value: float) -> float:
    """Return the derivative of a function of one argument, which is 0 for a piecewise constant operation."""
    if op in (NEGATE, ABS):
        return -1.0 if op == NEGATE else np.sign(a)
    if op in (EXP, SQRT):
        return value if op == EXP else 0.5 / value
    if op in (LOG, LOG2, LOG10):
        return _function(op, math.e, 0.0) / a
    if op in (SIN, COS):
        return math.cos(a) if op == SIN else -math.sin(a)
    if op in (SINH, COSH):
        return math.cosh(a) if op == SINH else math.sinh(a)
    if op in (TAN, TANH):
        return 1 + value**2 if op == TAN else 1 - value**2
    if op in (ASIN, ACOS):
        return (1.0 if op == ASIN else -1.0) / math.sqrt(1 - a * a)
    return 1 / (1 + a * a) if op == ATAN else 0.0


@kernel
def bound(op: int, a: tuple[float, float], b: tuple[float, float], c: tuple[float, float]) -> tuple[float, float]:
    """Of the value, for arguments within these bounds. An operation that is not monotonic there gets wide ones."""
    low, high = np.inf, -np.inf
    for first in a:
        for second in b:
            for third in c:
                value = operate(op, first, second, third)
                low, high = np.fmin(low, value), np.fmax(high, value)
    if low > high:
        return np.nan, np.nan
    if a[0] == a[1] and b[0] == b[1]:
        return low, high
    a_crosses = a[0] < 0 < a[1]
    b_crosses = b[0] <= 0 <= b[1] and b[0] < b[1]
    if op in (SIN, COS):
        return max(low - (a[1] - a[0]), -1.0), min(high + (a[1] - a[0]), 1.0)
    if op in (EQUAL, UNEQUAL, AND, OR, NOT):
        return 0.0, 1.0
    if op == WHERE and a_crosses:
        return min(b[0], c[0]), max(b[1], c[1])
    if op == MOD:
        return min(b[0], 0.0), max(b[1], 0.0)
    if op == ATAN2:
        return -math.pi, math.pi
    if op == TAN or (op == DIVIDE and b_crosses and low != high) or (op == POWER and a_crosses and b[0] < 0):
        return -np.inf, np.inf
    if op == HYPOT or (a_crosses and op in (ABS, COSH, POWER, SQRT)):
        return min(low, 1.0 * (op == COSH)), high
    if a_crosses and op in (LOG, LOG2, LOG10):
        return -np.inf, high
    return (-math.pi / 2, math.pi) if op in (ASIN, ACOS) and max(-a[0], a[1]) > 1 else (low, high)
