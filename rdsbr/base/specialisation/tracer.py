"""The tracer is an online partial evaluator: it runs a kernel's source on values of which some are unknown.

Whatever follows from the known values is done now: tables are read, their loops unroll, and terms that are zero
drop out. LLVM code is emitted for the rest. An unknown value is a `Value`, and any other object is known.

The tracer takes the Python that kernels are written in, with these limits where a condition or the length of a loop
is unknown:

- `continue` and `break` stand last in one such `if`, and `break` needs a loop that unrolls.
- `return` stands in no such `if` or loop.
- From one iteration of a loop to the next, and out of it, scratch carries only vectors that were stored before it.
"""

import ast
import math
import operator
from collections import ChainMap
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from .. import simd
from ..numba_internals import python_function
from ..sources import source_text
from .arrays import ScratchRegisters, TracedArray, load_element, store_element
from .emit import FunctionWriter, Value, Variable, as_value, zero
from .merging import BranchState, merge_branches

_MAX_STATEMENTS = 30_000
_MAX_NESTING = 40  # This counts unknown conditions. Each iteration of a loop that may break adds one.
_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
_ARITHMETIC |= {ast.BitXor: operator.xor, ast.FloorDiv: operator.floordiv}
_RELATIONS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_COMPARISONS = {ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le}
_COMPARISONS |= {ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Is: operator.is_, ast.IsNot: operator.is_not}

_Block = Sequence[ast.stmt]
_Trace = Callable[[], Any]  # Calling it traces a piece of the kernel.
_Exit = type[ast.stmt]  # A block was left early by `ast.Continue`, `ast.Break` or `ast.Return`.


class Untraceable(Exception):
    """The code would take too long to compile, or the source is not installed."""


@cache
def _definitions(file: str) -> dict[str, ast.FunctionDef]:
    """Return the syntax trees of a file's top-level functions, by name."""
    return {node.name: node for node in ast.parse(source_text(file)).body if isinstance(node, ast.FunctionDef)}


def _is_known(*values: Any) -> bool:
    return not any(isinstance(value, Value) for value in values)


def _calculate(operation: type[ast.operator], left: Any, right: Any) -> Any:
    """Apply an arithmetic operator. No code is emitted for a term that is known to be zero."""
    if _is_known(left) != _is_known(right):
        known, unknown = (left, right) if _is_known(left) else (right, left)
        if known == 0 and operation is ast.Mult:
            return known
        if known == 0 and (operation is ast.Add or (operation is ast.Sub and unknown is left)):
            return unknown
    return _ARITHMETIC[operation](left, right)


class Tracer:
    """A tracer interprets the syntax trees of kernels, and emits code through one function writer.

    A kernel that is called is inlined. Any other function is called directly, unless `replacements` has a form of it
    that takes unknown values.
    """

    def __init__(self, writer: FunctionWriter) -> None:
        self.writer, self.builder = writer, writer.builder
        self.scratch: list[ScratchRegisters] = []
        self.names: ChainMap[str, Any] = ChainMap()  # The first map has the current function's local variables.
        self.returned: Any = None
        self.statements = self.nesting = 0
        self.replacements: dict[Any, Callable[..., Any]] = {
            len: lambda sized: sized.shape[0] if isinstance(sized, TracedArray) else len(sized),
            max: partial(self._extreme, ast.Gt),
            min: partial(self._extreme, ast.Lt),
            math.sqrt: lambda value: math.sqrt(value) if _is_known(value) else value.sqrt(),
            simd.load_at: load_element,
            simd.store_at: store_element,
            simd.prefetch: lambda array, offset: array.storage.prefetch(array.start + offset),
            simd.load_short: lambda array, offset: array.storage.vector(array.start + offset, simd.SHORT),
            simd.broadcast_short: lambda _, value: zero(self.builder, simd.SHORT).convert(value),
        }

    def new_scratch(self, shape: tuple[int, ...]) -> TracedArray:
        """Return a scratch array of zeros, whose elements are held in registers."""
        self.scratch.append(ScratchRegisters(math.prod(shape), self.builder))
        return TracedArray(self.scratch[-1], shape)

    def call(self, function: Any, *arguments: Any) -> Any:
        """Trace a call, and return its result."""
        source = python_function(function)
        if source is None:
            return self.replacements.get(function, function)(*arguments)
        definition = _definitions(source.__code__.co_filename).get(source.__name__)
        if not definition:
            raise Untraceable
        outer_names = self.names
        local_names = {parameter.arg: value for parameter, value in zip(definition.args.args, arguments, strict=True)}
        self.names = ChainMap(local_names, source.__globals__, source.__builtins__)
        ended = self._block(definition.body)
        self.names = outer_names
        return self.returned if ended is ast.Return else None

    def _block(self, statements: _Block, later: _Trace | None = None) -> _Exit | None:
        """Trace statements. If they are the body of an unrolled loop, `later` traces its remaining iterations."""
        for index, statement in enumerate(statements):
            match statement:
                case ast.Expr(ast.Constant()):  # A docstring must not count towards the limit on statements.
                    continue
                case ast.If(test, body, orelse):
                    condition = self._truth(test)
                    remaining = statements[index + 1 :]
                    if _is_known(condition):
                        return self._block([*(body if condition else orelse), *remaining], later)
                    if isinstance(body[-1], ast.Continue | ast.Break):
                        return self._conditional_exit(condition, body, [*orelse, *remaining], later)
                    ended = self._choose(condition, partial(self._body, body), partial(self._body, orelse))
                case ast.For():
                    ended = self._loop(statement)
                case _:
                    ended = self._simple_statement(statement)
            if ended:
                return ended
        return None

    def _body(self, statements: _Block, allowed_exit: _Exit | None = None) -> None:
        """Trace statements that run under an unknown condition, and so may not be left by any other exit."""
        if self._block(statements) not in (None, allowed_exit):
            raise SyntaxError(f"a kernel leaves the block at its line {statements[0].lineno} on an unknown condition")

    def _conditional_exit(self, condition: Value, body: _Block, remaining: _Block, later: _Trace | None) -> _Exit:
        """Trace an `if` that ends in `continue` or `break`. All that it would skip becomes its other branch."""
        breaks = isinstance(body[-1], ast.Break)
        if breaks and not later:
            raise SyntaxError(f"a kernel has a break at its line {body[-1].lineno}, in a loop of unknown length")

        def otherwise() -> None:
            self._body(remaining, ast.Continue)
            if breaks and later:
                later()

        self._choose(condition, partial(self._body, body[:-1]), otherwise)
        return type(body[-1])

    def _simple_statement(self, statement: ast.stmt) -> _Exit | None:
        """Trace a statement that contains no others."""
        self.statements += 1
        if self.statements > _MAX_STATEMENTS:
            raise Untraceable
        match statement:
            case ast.Assign(targets, expression):
                value = self._value(expression)
                for target in targets:
                    self._assign(target, value)
            case ast.AugAssign(target, operation, expression):
                self._assign(target, _calculate(type(operation), self._value(target), self._value(expression)))
            case ast.Expr(expression):
                self._value(expression)
            case ast.Return(result):
                self.returned = self._value(result)
                return ast.Return
            case ast.Continue() | ast.Break():
                return type(statement)
            case _:
                raise SyntaxError(f"cannot trace '{ast.unparse(statement)}'")
        return None

    def _assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Name(name):
                self.names[name] = value
            case ast.Tuple(parts):
                for part, one in zip(parts, value, strict=True):
                    self._assign(part, one)
            case ast.Subscript(array, key):
                self._value(array)[self._value(key)] = value
            case _:
                raise SyntaxError(f"cannot assign to '{ast.unparse(target)}'")

    def _loop(self, loop: ast.For) -> _Exit | None:
        """Unroll a loop over known items, or emit a loop over a range with unknown bounds."""
        match loop.iter:
            case ast.Call(ast.Name("range"), arguments):
                bounds = [self._value(argument) for argument in arguments]
                if _is_known(*bounds):
                    return self._unroll(loop, range(*bounds))
                if len(bounds) == 1:
                    bounds.insert(0, 0)
                self._emit_loop(loop, *bounds)
                return None
        return self._unroll(loop, self._value(loop.iter))

    def _unroll(self, loop: ast.For, items: Sequence[Any]) -> _Exit | None:
        for index, item in enumerate(items):
            self._assign(loop.target, item)
            ended = self._block(loop.body, partial(self._unroll, loop, items[index + 1 :]))
            if ended is ast.Break:
                break
            if ended is ast.Return:
                return ended
        return None

    def _emit_loop(self, loop: ast.For, start: Any, stop: Any, step: int = 1) -> None:
        """Emit a loop. Variables carry the scratch vectors, and the earlier names that the loop assigns."""
        local_names = self.names.maps[0]
        mentioned = (node for part in loop.body for node in ast.walk(part) if isinstance(node, ast.Name))
        assigned = dict.fromkeys(node.id for node in mentioned if isinstance(node.ctx, ast.Store))
        earlier = [name for name in assigned if name in local_names]
        carried = {name: Variable(as_value(self.builder, local_names[name])) for name in earlier}
        vectors = [(array, offset, vector) for array in self.scratch for offset, vector in array.vectors().items()]
        carried_vectors = [(array, offset, Variable(vector)) for array, offset, vector in vectors]

        def load_carried() -> None:
            local_names.update({name: variable.get() for name, variable in carried.items()})
            for array, offset, variable in carried_vectors:
                array[offset] = variable.get()

        before = self._capture_state()
        with self.writer.loop(stop, step, start) as index:
            load_carried()
            self._assign(loop.target, index)
            self._body(loop.body, ast.Continue)
            for name, variable in carried.items():
                variable.set(local_names[name])
            for array, offset, variable in carried_vectors:
                variable.set(array.vector(offset, variable.initial.lanes))
        self._restore_state(before)
        load_carried()

    def _capture_state(self, result: Any = None) -> BranchState:
        scratch = [list(array.elements) for array in self.scratch]
        return BranchState(self.builder.block, result, dict(self.names.maps[0]), scratch)

    def _restore_state(self, state: BranchState) -> None:
        self.names.maps[0].clear()
        self.names.maps[0].update(state.names)
        for array, elements in zip(self.scratch, state.scratch, strict=True):
            array.elements = list(elements)

    def _choose(self, condition: Any, if_true: _Trace, if_false: _Trace) -> Any:
        """Trace the branch that a known condition takes, or emit both for an unknown one, and return the result."""
        if _is_known(condition):
            return if_true() if condition else if_false()
        if self.nesting >= _MAX_NESTING:
            raise Untraceable
        self.nesting += 1
        before = self._capture_state()
        ends = []
        with self.builder.if_else(condition.raw) as blocks:
            for block, trace in zip(blocks, (if_true, if_false), strict=True):
                with block:
                    self._restore_state(before)
                    ends.append(self._capture_state(trace()))
        self.nesting -= 1
        after = merge_branches(self.builder, *ends)
        self._restore_state(after)
        return after.result

    def _compare(self, relation: type[ast.cmpop], left: Any, right: Any) -> Any:
        if _is_known(left, right):
            return _COMPARISONS[relation](left, right)
        return as_value(self.builder, left).compare(_RELATIONS[relation], right)

    def _extreme(self, relation: type[ast.cmpop], first: Any, second: Any) -> Any:
        """Trace `max` or `min`. As in Python, the result is `first` unless `second` has this relation to it."""
        return self._choose(self._compare(relation, second, first), lambda: second, lambda: first)

    def _truth(self, expression: ast.expr) -> Any:
        """Trace an expression that is used as a condition."""
        return self._compare(ast.NotEq, self._value(expression), False)

    def _value(self, expression: ast.expr | None) -> Any:
        """Trace an expression, and turn a numpy scalar into a Python number. An omitted expression gives None."""
        value = None if expression is None else self._evaluate(expression)
        return value.item() if isinstance(value, np.generic) else value

    def _evaluate(self, expression: ast.expr) -> Any:
        value = self._value
        match expression:
            case ast.Constant(known):
                return known
            case ast.Name(name):
                return self.names[name]
            case ast.Attribute(owner, name):
                return getattr(value(owner), name)
            case ast.Subscript(array, key):
                return value(array)[value(key)]
            case ast.Slice(lower, upper, None):
                return slice(value(lower), value(upper))
            case ast.Tuple(parts):
                return tuple(map(value, parts))
            case ast.Call(function, arguments, []):
                return self.call(value(function), *map(value, arguments))
            case ast.BinOp(left, operation, right) if type(operation) in _ARITHMETIC:
                return _calculate(type(operation), value(left), value(right))
            case ast.UnaryOp(ast.USub(), operand):
                return -value(operand)
            case ast.UnaryOp(ast.Not(), operand):
                return self._compare(ast.Eq, value(operand), False)
            case ast.Compare(left, [relation], [right]):
                return self._compare(type(relation), value(left), value(right))
            case ast.IfExp(test, if_true, if_false):
                return self._choose(self._truth(test), partial(value, if_true), partial(value, if_false))
            case ast.BoolOp(operation, [first, *others]):
                remaining = partial(self._truth, ast.BoolOp(operation, others) if len(others) > 1 else others[0])
                if isinstance(operation, ast.And):
                    return self._choose(self._truth(first), remaining, lambda: False)
                return self._choose(self._truth(first), lambda: True, remaining)
        raise SyntaxError(f"cannot trace '{ast.unparse(expression)}'")
