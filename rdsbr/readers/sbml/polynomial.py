"""Expands MathML into a polynomial in the molecule counts, however it was written."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, cast

from ...base import limits
from ...base.errors import InputError
from ...model.operations import FUNCTIONS, apply
from ...model.reactions import MAX_ORDER
from ...model.units import AVOGADRO
from .document import formula, libsbml

Coefficient = float | str  # text where it depends on the time
# By the sorted factors of each term. A factor is a species, or the text of a function of time, which starts with "(".
Polynomial = dict[tuple[str, ...], float]

_NAMES = {"ceiling": "ceil", "eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "rem": "%"}
_NAMES |= {name: name for name in ("and", "or", "not")} | FUNCTIONS
_MOST_STEPS = 1_000_000


class NotPolynomial(InputError):
    """A species appears where mass action cannot have one."""


def operate(op: str, *values: Coefficient) -> Coefficient:
    if not any(isinstance(value, str) for value in values):
        return float(apply(op, *values))
    texts = [value if isinstance(value, str) else f"({value!r})" for value in values]
    if sum(map(len, texts)) > 4 * limits.EXPRESSION_TOKENS:
        raise InputError("the formula is too large once expanded. Simplify it.")
    if op in FUNCTIONS:
        return f"{op}({', '.join(texts)})"
    return f"(not {texts[0]})" if op == "not" else f"({texts[0]} {op} {texts[1]})"


def constant(value: Coefficient) -> Polynomial:
    if isinstance(value, str):
        return {(f"({value})",): 1.0}
    return {(): value} if value != 0 else {}


def species_of(term: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(factor for factor in term if not factor.startswith("("))


def add(left: Polynomial, right: Polynomial) -> Polynomial:
    result = dict(left)
    for term, value in right.items():
        total = result.pop(term, 0.0) + value
        if total != 0 and not abs(total) < 1e-12 * abs(value):
            result[term] = total
    return result


def multiply(left: Polynomial, right: Polynomial) -> Polynomial:
    if sum(map(len, [*left, *right])) + len(left) * len(right) > limits.EXPRESSION_TOKENS:
        raise InputError("the formula is too large once expanded. Simplify it.")
    result: Polynomial = {}
    for first, a in left.items():
        result = add(result, {tuple(sorted(first + second)): a * b for second, b in right.items()})
    if any(len(species_of(term)) > MAX_ORDER for term in result):
        raise NotPolynomial(f"it is of order above {MAX_ORDER}")
    return result


def by_species(polynomial: Polynomial) -> dict[tuple[str, ...], Coefficient]:
    """With the functions of time moved into the coefficients."""
    result: dict[tuple[str, ...], Coefficient] = {}
    for term, number in polynomial.items():
        species, value = species_of(term), cast(Coefficient, number)
        for factor in term[: len(term) - len(species)]:  # "(" sorts before any name
            value = operate("*", value, factor)
        result[species] = operate("+", result[species], value) if species in result else value
    return result


def plain(polynomial: Polynomial, where: str) -> Coefficient:
    terms = by_species(polynomial)
    if species := sorted({name for term in terms for name in term}):
        raise NotPolynomial(f"'{species[0]}' appears in {where}")
    return terms.get((), 0.0)


class Expander:
    """`symbol` gives the polynomial of an identifier, and `time` that of the time."""

    def __init__(self, model: Any, symbol: Callable[[str], Polynomial], time: Coefficient) -> None:
        self.model = model
        self.symbol = symbol
        self.time = time
        self.steps = 0

    def expand(self, node: Any, bound: Mapping[str, Polynomial]) -> Polynomial:
        self.steps += 1
        if node is None or self.steps > _MOST_STEPS:
            raise InputError("the formula is missing, or too large once expanded. Correct it.")
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            return bound[node.getName()] if node.getName() in bound else self.symbol(node.getName())
        if node.isNumber():
            return constant(float(node.getValue()))
        constants: dict[int, Coefficient] = {
            libsbml.AST_NAME_TIME: self.time,
            libsbml.AST_NAME_AVOGADRO: AVOGADRO,
            libsbml.AST_CONSTANT_PI: math.pi,
            libsbml.AST_CONSTANT_E: math.e,
            libsbml.AST_CONSTANT_TRUE: 1.0,
            libsbml.AST_CONSTANT_FALSE: 0.0,
        }
        if kind in constants:
            return constant(constants[kind])
        args = [self.expand(node.getChild(index), bound) for index in range(node.getNumChildren())]
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), args)
        try:
            return self._operator(node, args)
        except (IndexError, TypeError):
            raise InputError(f"'{formula(node)}' has the wrong number of arguments. Correct it.") from None

    def _call(self, name: str, args: list[Polynomial]) -> Polynomial:
        function = self.model.getFunctionDefinition(name)
        if function is None or function.getNumArguments() != len(args):
            raise InputError(f"no function '{name}' of {len(args)} arguments is defined. Define it.")
        return self.expand(function.getBody(), {function.getArgument(i).getName(): arg for i, arg in enumerate(args)})

    def _operator(self, node: Any, args: list[Polynomial]) -> Polynomial:
        kind = node.getType()
        if kind == libsbml.AST_PLUS:
            return reduce(add, args, {})
        if kind == libsbml.AST_TIMES:
            return reduce(multiply, args, constant(1.0))
        if kind == libsbml.AST_MINUS:
            return add(args[0] if len(args) > 1 else {}, multiply(args[-1], constant(-1.0)))
        if kind == libsbml.AST_DIVIDE:
            return multiply(args[0], constant(operate("/", 1.0, plain(args[1], "a denominator"))))
        if kind in (libsbml.AST_POWER, libsbml.AST_FUNCTION_POWER):
            power = plain(args[1], "an exponent")
            if any(map(species_of, args[0])) and power in range(MAX_ORDER + 2):
                return reduce(multiply, [args[0]] * int(power), constant(1.0))
            return constant(operate("**", plain(args[0], f"the power {power}"), power))
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            result = args[-1] if len(args) % 2 else {}
            for value, condition in reversed(list(zip(args[0::2], args[1::2], strict=False))):
                holds = plain(condition, "a condition")
                result = add(multiply(value, constant(holds)), multiply(result, constant(operate("not", holds))))
            return result
        return constant(_function(node, [plain(arg, f"'{formula(node)}'") for arg in args]))


def _function(node: Any, values: list[Coefficient]) -> Coefficient:
    kind = node.getType()
    if kind == libsbml.AST_FUNCTION_ROOT:
        return operate("**", values[-1], operate("/", 1.0, values[0] if len(values) > 1 else 2.0))
    if kind == libsbml.AST_FUNCTION_LOG:
        return operate("/", operate("log", values[-1]), operate("log", values[0] if len(values) > 1 else 10.0))
    op = None if kind == libsbml.AST_FUNCTION_DELAY else _NAMES.get(node.getName())
    if op is None:
        raise InputError(f"'{formula(node)}' uses a function that is not supported. Write it with elementary ones.")
    if node.isRelational():
        values = [operate(op, a, b) for a, b in zip(values, values[1:], strict=False)]
        op = "and"
    if op in ("and", "or", "min", "max"):
        return reduce(lambda a, b: operate(op, a, b), values)
    return operate(op, *values)
