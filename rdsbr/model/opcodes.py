"""This module numbers the leaves and the operations of an expression, since compiled code cannot switch on text.

The leaves come first, up to VALUE. The operations from NOT on take one argument.
"""

NAMES = (
    *("count", "coefficient", "value", "+", "-", "*", "/", "guard", "**", "hill", "%", "hypot", "atan2", "where"),
    *("min", "max", "<", "<=", ">", ">=", "==", "!=", "and", "or", "not", "neg", "exp", "log", "log2", "log10"),
    *("sqrt", "abs", "sign", "floor", "ceil", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"),
)
COUNT, COEFFICIENT, VALUE, ADD, SUBTRACT, MULTIPLY, DIVIDE, GUARD, POWER, HILL, MOD, HYPOT, ATAN2, WHERE = range(14)
MIN, MAX, LESS, AT_MOST, MORE, AT_LEAST, EQUAL, UNEQUAL, AND, OR, NOT, NEGATE, EXP, LOG, LOG2, LOG10 = range(14, 30)
SQRT, ABS, SIGN, FLOOR, CEIL, SIN, COS, TAN, SINH, COSH, TANH, ASIN, ACOS, ATAN = range(30, 44)
