"""This module computes the value, the derivatives and the bounds of one instruction of a tape, for kernels.

An instruction is an opcode with three arguments a, b and c, of which the operation ignores those that it does not
take. The rarer operations are in kernels of their own, so that the code which is inlined stays short.
"""

import math
from types import FunctionType
from typing import Any

import numpy as np

from ..base.jit import inline_kernel, kernel
from ..model import interval_rules
from ..model import opcodes as ops


@inline_kernel
def _power(base: float, power: float) -> float:
    """Return a power, by multiplication if the exponent is a small whole number."""
    return base ** np.int64(power) if 0 <= power <= 16 and power == np.floor(power) else base**power


@inline_kernel
def operate(op: int, a: float, b: float, c: float) -> float:
    """Return the result of the operation `op`."""
    if op == ops.MULTIPLY:
        return a * b
    if op == ops.ADD:
        return a + b
    if op == ops.DIVIDE:
        return a / b
    if op == ops.SUBTRACT:
        return a - b
    if op == ops.GUARD:
        return a * b if a != 0 else 0.0
    if op == ops.HILL:
        return 1 / (1 + _power(b / a if a != 0 else np.inf, c))
    if op == ops.POWER:
        return _power(a, b)
    return _logical(op, a, b, c) if ops.WHERE <= op <= ops.NEGATE else _function(op, a, b)


@kernel
def _logical(op: int, a: float, b: float, c: float) -> float:
    """Return the result of a negation, a selection, a comparison or a logical operation."""
    if op == ops.NEGATE:
        return -a
    if op == ops.WHERE:
        return b if a != 0 else c
    if op in (ops.MIN, ops.MAX):
        return np.minimum(a, b) if op == ops.MIN else np.maximum(a, b)
    if op in (ops.LESS, ops.AT_MOST):
        return np.float64(a < b if op == ops.LESS else a <= b)
    if op in (ops.MORE, ops.AT_LEAST):
        return np.float64(a > b if op == ops.MORE else a >= b)
    if op in (ops.EQUAL, ops.UNEQUAL):
        return np.float64(a == b if op == ops.EQUAL else a != b)
    if op == ops.AND:
        return np.float64(a != 0 and b != 0)
    return np.float64(a != 0 or b != 0) if op == ops.OR else np.float64(a == 0)


@kernel
def _function(op: int, a: float, b: float) -> float:
    """Return the result of an elementary function of one or two arguments."""
    if op in (ops.EXP, ops.LOG):
        return math.exp(a) if op == ops.EXP else math.log(a)
    if op in (ops.LOG2, ops.LOG10):
        return math.log2(a) if op == ops.LOG2 else math.log10(a)
    if op in (ops.SQRT, ops.HYPOT):
        return math.sqrt(a) if op == ops.SQRT else math.hypot(a, b)
    if op in (ops.ABS, ops.SIGN):
        return abs(a) if op == ops.ABS else np.sign(a)
    if op in (ops.FLOOR, ops.CEIL):
        return np.floor(a) if op == ops.FLOOR else np.ceil(a)
    if op in (ops.SIN, ops.COS):
        return math.sin(a) if op == ops.SIN else math.cos(a)
    if op in (ops.SINH, ops.COSH):
        return math.sinh(a) if op == ops.SINH else math.cosh(a)
    if op in (ops.TAN, ops.TANH):
        return math.tan(a) if op == ops.TAN else math.tanh(a)
    if op in (ops.ASIN, ops.ACOS):
        return math.asin(a) if op == ops.ASIN else math.acos(a)
    if op in (ops.ATAN, ops.ATAN2):
        return math.atan(a) if op == ops.ATAN else math.atan2(a, b)
    return a % b


@inline_kernel
def partials(op: int, a: float, b: float, c: float, value: float) -> tuple[float, float, float]:
    """Return the derivatives of an operation by its three arguments, given its result `value`."""
    if op in (ops.MULTIPLY, ops.GUARD):
        return b, a, 0.0
    if op in (ops.ADD, ops.SUBTRACT):
        return 1.0, 1.0 if op == ops.ADD else -1.0, 0.0
    if op == ops.DIVIDE:
        return 1 / b, -value / b, 0.0
    if op == ops.POWER:
        return b * _power(a, b - 1), value * math.log(a) if a > 0 else 0.0, 0.0
    if op == ops.HILL:
        if a == 0:
            return 1 / b if c == 1 else 0.0, 0.0, 0.0
        log_derivative = value / (1 + _power(a / b, c))
        return c * log_derivative / a, -c * log_derivative / b, log_derivative * math.log(a / b)
    if op == ops.WHERE:
        return 0.0, np.float64(a != 0), np.float64(a == 0)
    if op in (ops.MIN, ops.MAX):
        return np.float64(value == a), np.float64(value != a), 0.0
    if op == ops.MOD:
        return 1.0, -np.floor(a / b), 0.0
    if op == ops.HYPOT:
        return a / value, b / value, 0.0
    if op == ops.ATAN2:
        return b / (a * a + b * b), -a / (a * a + b * b), 0.0
    return _derivative(op, a, value), 0.0, 0.0


@kernel
def _derivative(op: int, a: float, value: float) -> float:
    """Return the derivative of a function of one argument, which is 0 for a piecewise constant operation."""
    if op in (ops.NEGATE, ops.ABS):
        return -1.0 if op == ops.NEGATE else np.sign(a)
    if op in (ops.EXP, ops.SQRT):
        return value if op == ops.EXP else 0.5 / value
    if op in (ops.LOG, ops.LOG2, ops.LOG10):
        return _function(op, math.e, 0.0) / a
    if op in (ops.SIN, ops.COS):
        return math.cos(a) if op == ops.SIN else -math.sin(a)
    if op in (ops.SINH, ops.COSH):
        return math.cosh(a) if op == ops.SINH else math.sinh(a)
    if op in (ops.TAN, ops.TANH):
        return 1 + value**2 if op == ops.TAN else 1 - value**2
    if op in (ops.ASIN, ops.ACOS):
        return (1.0 if op == ops.ASIN else -1.0) / math.sqrt(1 - a * a)
    return 1 / (1 + a * a) if op == ops.ATAN else 0.0


def _compile_interval_rules() -> Any:
    """Return `interval_rules.bound` compiled for single numbers.

    Each function of that module is copied into one namespace, in which it finds the compiled copies of the others,
    and scalar forms of the three functions that depend on numpy arrays.
    """
    namespace = vars(interval_rules).copy()
    for name, rule in vars(interval_rules).items():
        if isinstance(rule, FunctionType) and rule.__module__ == interval_rules.__name__:
            namespace[name] = inline_kernel(FunctionType(rule.__code__, namespace))
    namespace["operate"] = operate
    namespace["select"] = inline_kernel(lambda condition, if_true, if_false: if_true if condition else if_false)
    namespace["anywhere"] = inline_kernel(lambda condition: condition)
    return namespace["bound"]


bound = _compile_interval_rules()
