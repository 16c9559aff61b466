"""This module translates MathML, as libsbml parses it, into rdsbr's expression trees.

Calls of the file's own functions are inlined, and constant subexpressions are folded at once.
"""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

from ...base.errors import InputError
from ...model.operations import FUNCTIONS, arity, fold_all, fold_constants
from ...model.syntax import COMPARISONS, Node, number, parse
from ...model.units import AVOGADRO
from .document import formula_text, libsbml

_MAX_NODES = 1_000_000
_OPS_BY_NAME = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_OPS_BY_NAME |= {"and": "and", "or": "or", "not": "not", "ceiling": "ceil", "power": "**"} | FUNCTIONS
_IDENTITY_ELEMENTS = {"+": 0.0, "*": 1.0, "and": 1.0, "or": 0.0}  # the value of each operator without arguments
_CONSTANTS = {libsbml.AST_NAME_AVOGADRO: AVOGADRO, libsbml.AST_CONSTANT_PI: math.pi, libsbml.AST_CONSTANT_E: math.e}
_CONSTANTS |= {libsbml.AST_CONSTANT_TRUE: 1.0, libsbml.AST_CONSTANT_FALSE: 0.0}
_OPERATORS = {libsbml.AST_PLUS: "+", libsbml.AST_MINUS: "-", libsbml.AST_TIMES: "*", libsbml.AST_DIVIDE: "/"}
_OPERATORS[libsbml.AST_POWER] = "**"
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
# These functions are written in terms of their arguments a and b. MathML's quotient and remainder round towards zero.
_TEMPLATES = {
    "rem": "sign(a) * (abs(a) % abs(b))",
    "quotient": "sign(a / b) * floor(abs(a / b))",
    "root": "b ** (1 / a)",
    "log": "log(b) / log(a)",
    "xor": "(not a) != (not b)",
    "implies": "(not a) or b",
    **{name: f"1 / {function}(a)" for name, function in _RECIPROCALS.items()},
    "arcsinh": "log(a + sqrt(a * a + 1))",
    "arccosh": "log(a + sqrt(a * a - 1))",
    "arctanh": "log((1 + a) / (1 - a)) / 2",
}
_DEFAULT_FIRST_ARGUMENT = {"root": 2.0, "log": 10.0}  # the degree and the base


class MathTranslator:
    """A translator reads one model's formulas. `symbol` returns an identifier's tree, and `time` is the time's."""

    def __init__(self, model: Any, symbol: Callable[[str], Node], time: Node) -> None:
        self.model, self.symbol, self.time = model, symbol, time
        self.n_nodes = 0

    def translate(self, node: Any, bound: Mapping[str, Node]) -> Node:
        """Return the tree of a libsbml ASTNode. `bound` holds the local parameters or function arguments in scope."""
        self.n_nodes += 1
        if node is None or self.n_nodes > _MAX_NODES:
            raise InputError("the formula is missing, or too large once expanded. Correct it.")
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            return bound[node.getName()] if node.getName() in bound else self.symbol(node.getName())
        if kind == libsbml.AST_NAME_TIME:
            return self.time
        if node.isNumber() or kind in _CONSTANTS:
            return number(_CONSTANTS[kind] if kind in _CONSTANTS else float(node.getValue()))
        children = [node.getChild(index) for index in range(node.getNumChildren())]
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            return self._piecewise(children, bound)
        if kind == libsbml.AST_FUNCTION_DELAY:
            shown = formula_text(node)
            raise InputError(f"'{shown}' is a delay, which is not supported. Write it as a chain of steps.")
        args = [self.translate(child, bound) for child in children]
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), args)
        try:
            return _operation(_OPERATORS.get(kind) or node.getName(), args, node)
        except (IndexError, KeyError, TypeError):
            raise InputError(f"'{formula_text(node)}' has the wrong number of arguments. Correct it.") from None

    def _piecewise(self, children: list[Any], bound: Mapping[str, Node]) -> Node:
        """Translate the list value, condition, value, ..., otherwise. A branch that is never taken is not read."""
        if len(children) < 2:
            return self.translate(children[0], bound) if children else number(0.0)
        condition = self.translate(children[1], bound)
        if condition.op == "value":
            return self.translate(children[0], bound) if condition.value else self._piecewise(children[2:], bound)
        branches = self.translate(children[0], bound), self._piecewise(children[2:], bound)
        return fold_constants("where", condition, *branches)

    def _call(self, name: str, args: list[Node]) -> Node:
        """Inline a call of one of the file's function definitions."""
        function = self.model.getFunctionDefinition(name)
        if function is None or function.getNumArguments() != len(args):
            raise InputError(f"no function '{name}' of {len(args)} arguments is defined. Define it.")
        bound = {function.getArgument(index).getName(): arg for index, arg in enumerate(args)}
        return self.translate(function.getBody(), bound)


def _operation(name: str, args: list[Node], source: Any) -> Node:
    """Apply a MathML operator or built-in function to `args`. `source` is its ASTNode, for messages."""
    if name == "xor" and len(args) > 2:
        return reduce(lambda *pair: _operation(name, list(pair), source), args)
    if name == "factorial" and args[0].op == "value" and args[0].value in range(171):
        return number(float(math.factorial(int(args[0].value))))
    if name in _DEFAULT_FIRST_ARGUMENT and len(args) == 1:
        args = [number(_DEFAULT_FIRST_ARGUMENT[name]), *args]
    if name in _TEMPLATES:
        return _substitute(parse(_TEMPLATES[name]), dict(zip("ab", args, strict=False)))
    op = name if name in _OPERATORS.values() else _OPS_BY_NAME.get(name)
    if op is None:
        shown = formula_text(source)
        raise InputError(f"'{shown}' uses a function that is not supported. Write it with elementary ones.")
    if op in COMPARISONS:
        return _operation("and", [fold_constants(op, *pair) for pair in pairwise(args)], source)
    if op in (*_IDENTITY_ELEMENTS, "min", "max"):
        return fold_all(op, args) if args else number(_IDENTITY_ELEMENTS[op])
    if op == "-" and len(args) == 1:
        return fold_constants("neg", *args)
    if len(args) != arity(op):
        raise TypeError
    return fold_constants(op, *args)


def _substitute(template: Node, args: Mapping[str, Node]) -> Node:
    """Return the template with each name replaced by its tree in `args`."""
    if not template.args:
        return args[template.value] if template.op == "name" else template
    return fold_constants(template.op.removesuffix("()"), *(_substitute(arg, args) for arg in template.args))
