"""This module writes LLVM code by running Python, through overloaded operators.

Arithmetic on a `Value` emits an instruction. A Python `for` over a range unrolls, and `FunctionWriter.loop` emits a
loop. numba takes a quarter of a minute over a kernel that this writes and compiles in under a second, so a kernel can
be made for each network.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partialmethod
from typing import Any

import numpy as np
from llvmlite import ir

from .. import llvm_ir
from ..llvm_ir import BOOL, FLOAT32, FLOAT64, INT32, INT64
from .native import ENTRY


def _is_integer(number: Any) -> bool:
    """Tell whether a `Value` or a Python number is an integer or a boolean."""
    return isinstance(number.raw.type, ir.IntType) if isinstance(number, Value) else not isinstance(number, float)


def as_value(builder: Any, number: Any) -> "Value":
    """Return a `Value` as it is, and a Python number as a constant."""
    if isinstance(number, Value):
        return number
    if isinstance(number, bool):
        return Value(builder, BOOL(number))
    return Value(builder, ir.Constant(INT64 if _is_integer(number) else FLOAT64, number))


def promotion_target(builder: Any, first: Any, second: Any) -> "Value":
    """Return the operand to whose type both can be converted.

    A vector wins over a real, a real over an integer, and an integer over a boolean. Between equals a `Value` wins
    over a Python number, and then the first operand wins.
    """

    def priority(number: Any) -> tuple[bool, bool, bool, bool]:
        value = as_value(builder, number)
        return value.lanes > 0, not _is_integer(value), value.raw.type != BOOL, value is number

    return as_value(builder, max(first, second, key=priority))


def zero(builder: Any, lanes: int = 0, element: Any = FLOAT64) -> "Value":
    """Return a vector of zeros, or a scalar zero if `lanes` is 0."""
    return Value(builder, ir.Constant(ir.VectorType(element, lanes) if lanes else element, None))


class Value:
    """A value is a boolean, an integer, a real number or a vector of reals that is known only at run time.

    `raw` is llvmlite's value, and `lanes` is 0 for a scalar. A scalar that meets a vector is broadcast to every lane.
    """

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self.raw = builder, raw
        self.lanes = raw.type.count if isinstance(raw.type, ir.VectorType) else 0

    def convert(self, other: Any) -> "Value":
        """Return `other`, converted to the type of this value. A vector is returned as it is."""
        builder = self.builder
        element = self.raw.type.element if self.lanes else self.raw.type
        if not isinstance(other, Value):
            number = ir.Constant(element, int(other) if _is_integer(self) else float(other))
            return Value(builder, ir.Constant(self.raw.type, [number] * self.lanes) if self.lanes else number)
        if other.lanes:
            return other
        scalar = _convert_scalar(builder, other.raw, element)
        return Value(builder, llvm_ir.broadcast(builder, scalar, self.lanes) if self.lanes else scalar)

    def as_double(self) -> "Value":
        """Return a single-precision scalar in double precision, and any other value as it is."""
        return zero(self.builder).convert(self) if self.raw.type == FLOAT32 else self

    def shuffled(self, other: "Value", lanes: Sequence[int]) -> "Value":
        """Return a vector of the chosen lanes. Those of `other` are numbered after this vector's."""
        return Value(self.builder, llvm_ir.shuffle(self.builder, self.raw, other.raw, lanes))

    def lane(self, index: int) -> "Value":
        return Value(self.builder, self.builder.extract_element(self.raw, INT32(index)))

    def with_lane(self, index: int, value: "Value") -> "Value":
        return Value(self.builder, self.builder.insert_element(self.raw, value.raw, INT32(index)))

    def _apply(self, name: str, other: Any, reflected: bool = False) -> "Value":
        """Emit the arithmetic instruction of this name, after converting both operands to one type."""
        first, second = (other, self) if reflected else (self, other)
        left, right = map(promotion_target(self.builder, first, second).convert, (first, second))
        if left.raw.type == INT64:
            return Value(self.builder, getattr(self.builder, name)(left.raw, right.raw, flags=("nsw",)))
        return Value(self.builder, getattr(self.builder, f"f{name}")(left.raw, right.raw, flags=("contract",)))

    def __add__(self, other: Any) -> "Value":
        return self if isinstance(other, int) and other == 0 else self._apply("add", other)

    def __rtruediv__(self, other: Any) -> "Value":
        return self._apply("div", float(other), reflected=True)

    __radd__ = __add__
    __sub__ = partialmethod(_apply, "sub")
    __rsub__ = partialmethod(_apply, "sub", reflected=True)
    __mul__ = __rmul__ = partialmethod(_apply, "mul")
    __truediv__ = partialmethod(_apply, "div")

    def __neg__(self) -> "Value":
        return self * -1

    def __xor__(self, other: Any) -> "Value":
        return Value(self.builder, self.builder.xor(self.raw, self.convert(other).raw))

    def __abs__(self) -> "Value":
        return Value(self.builder, llvm_ir.call_math(self.builder, "fabs", self.raw))

    def sqrt(self) -> "Value":
        return Value(self.builder, llvm_ir.call_math(self.builder, "sqrt", self.raw))

    def compare(self, relation: str, other: Any) -> "Value":
        """Emit a comparison such as "<". As in Python, NaN differs from everything, and has no other relation."""
        builder = self.builder
        left, right = map(promotion_target(builder, self, other).convert, (self, other))
        if _is_integer(left):
            return Value(builder, builder.icmp_signed(relation, left.raw, right.raw))
        compare = builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered
        return Value(builder, compare(relation, left.raw, right.raw))

    def where(self, condition: "Value", otherwise: Any = 0) -> "Value":
        """Return this value if `condition` holds, and else `otherwise`, without a branch."""
        return Value(self.builder, self.builder.select(condition.raw, self.raw, self.convert(otherwise).raw))


def _convert_scalar(builder: Any, raw: Any, target: Any) -> Any:
    """Convert one of llvmlite's scalars to the LLVM type `target`."""
    if raw.type == target:
        return raw
    if raw.type == BOOL:
        return builder.zext(raw, target) if target == INT64 else builder.uitofp(raw, target)
    if raw.type == INT64:
        return builder.sitofp(raw, target)
    return builder.fptrunc(raw, target) if target == FLOAT32 else builder.fpext(raw, target)


def sum_lanes_of_each(vectors: Sequence[Value]) -> list[Value]:
    """Return the sum of the lanes of each vector.

    Each round adds the two halves of every partial sum, and packs the results of two vectors into one. That takes
    fewer shuffles than summing each vector alone.
    """
    width = group = vectors[0].lanes
    packed = list(vectors)
    while group > 1:
        group //= 2
        low = [start + lane for start in range(0, 2 * width, 2 * group) for lane in range(group)]
        pairs = zip(packed[::2], [*packed[1::2], packed[-1]], strict=False)
        packed = [a.shuffled(b, low) + a.shuffled(b, [lane + group for lane in low]) for a, b in pairs]
    return [packed[index // width].lane(index % width) for index in range(len(vectors))]


class Pointer:
    """A pointer to a flat array emits loads and stores when it is indexed. Nothing checks its bounds."""

    def __init__(self, builder: Any, pointer: Any) -> None:
        self.builder, self.pointer = builder, pointer
        self.element = pointer.type.pointee

    def __add__(self, offset: Any) -> "Pointer":
        raw = offset.raw if isinstance(offset, Value) else INT64(int(offset))
        return Pointer(self.builder, self.builder.gep(self.pointer, [raw]))

    def __getitem__(self, offset: Any) -> Value:
        raw = self.builder.load((self + offset).pointer)
        return Value(self.builder, self.builder.sext(raw, INT64) if isinstance(raw.type, ir.IntType) else raw)

    def vector(self, offset: Any, lanes: int) -> Value:
        """Load a vector of consecutive elements."""
        vector_type = ir.VectorType(self.element, lanes)
        return Value(self.builder, llvm_ir.load(self.builder, (self + offset).pointer, vector_type))

    def zero(self, lanes: int = 0) -> Value:
        """Return a vector of zeros in the array's precision, or a scalar zero if `lanes` is 0."""
        return zero(self.builder, lanes, self.element)

    def __setitem__(self, offset: Any, value: Any) -> None:
        raw = self.zero().convert(value).raw
        llvm_ir.store(self.builder, (self + offset).pointer, raw)

    def prefetch(self, offset: Any) -> None:
        """Ask for the cache line of an element. An offset beyond the array does no harm."""
        llvm_ir.prefetch(self.builder, (self + offset).pointer)


class Variable:
    """A variable carries a value from one iteration of a loop to the next. It keeps the type of its initial value."""

    def __init__(self, initial: Value) -> None:
        self.initial, self.builder = initial, initial.builder
        with self.builder.goto_entry_block():  # LLVM turns only the entry block's stack slots into registers.
            self.slot = self.builder.alloca(initial.raw.type)
        self.builder.position_at_end(self.builder.block)
        self.set(initial)

    def get(self) -> Value:
        return Value(self.builder, self.builder.load(self.slot))

    def set(self, value: Any) -> None:
        self.builder.store(self.initial.convert(value).raw, self.slot)

    def add(self, value: Value) -> None:
        self.set(self.get() + value)


class FunctionWriter:
    """A function writer emits the body of `void entry(int64 *integers, double *reals)`.

    `integers` and `reals` name the entries of those two arrays, whose values are then in `arguments`. An array is
    passed as its address, among the integers.
    """

    def __init__(self, integers: Sequence[str], reals: Sequence[str]) -> None:
        signature = ir.FunctionType(ir.VoidType(), [INT64.as_pointer(), FLOAT64.as_pointer()])
        function = ir.Function(ir.Module(), signature, ENTRY)
        self.builder = builder = ir.IRBuilder(function.append_basic_block())
        body = function.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        integer_array, self.real_array = (Pointer(builder, argument) for argument in function.args)
        self.arguments = {name: integer_array[index] for index, name in enumerate(integers)}
        self.arguments |= {name: self.real_array[index] for index, name in enumerate(reals)}

    def set_result(self, value: Any) -> None:
        """Store the function's result in place of the first of the reals."""
        self.real_array[0] = value

    def array(self, name: str, dtype: Any) -> Pointer:
        """Return the array whose address is the integer argument of this name."""
        pointer_type = llvm_ir.ELEMENT_TYPES[np.dtype(dtype).name].as_pointer()
        return Pointer(self.builder, self.builder.inttoptr(self.arguments[name].raw, pointer_type))

    @contextmanager
    def loop(self, stop: Any, step: int = 1, start: Any = 0) -> Iterator[Any]:
        """Emit a loop over range(start, stop, step) around the code of this context, and yield its index."""
        if isinstance(stop, int) and start == 0 < stop <= step:  # There is exactly one iteration.
            yield 0
            return
        builder = self.builder
        index = Variable(as_value(builder, 0).convert(start))
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        builder.cbranch(index.get().compare("<" if step > 0 else ">", stop).raw, body, after)
        builder.position_at_end(body)
        yield index.get()
        index.add(as_value(builder, step))
        builder.branch(head)
        builder.position_at_end(after)

    def if_then(self, condition: Value) -> Any:
        """Return a context whose code runs only if `condition` holds."""
        return self.builder.if_then(condition.raw)

    def code(self) -> str:
        """End the function, and return its module as LLVM assembly."""
        self.builder.ret_void()
        return str(self.builder.module)
