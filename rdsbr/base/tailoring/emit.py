"""This module writes LLVM code by running Python, through overloaded operators.

Arithmetic on a `Value` emits an instruction. A Python `for` over a range unrolls, and `FunctionWriter.loop` emits a
loop. numba takes a quarter of a minute over a kernel that this writes and compiles in under a second, so a kernel can
be made for each network.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from .native import ENTRY

_INT64, _INT32, _BOOL = ir.IntType(64), ir.IntType(32), ir.IntType(1)
_SINGLE, _DOUBLE = ir.FloatType(), ir.DoubleType()
_TYPES = {"float32": _SINGLE, "float64": _DOUBLE, "bool": ir.IntType(8), "int32": _INT32, "int64": _INT64}
_FROM_TRUTH = {_INT64: "zext", _SINGLE: "uitofp", _DOUBLE: "uitofp"}


def _lanes(kind: Any) -> int:
    return kind.count if isinstance(kind, ir.VectorType) else 0


def _is_integer(number: Any) -> bool:
    """Tell whether a `Value` or a Python number is an integer or a boolean."""
    return isinstance(number.raw.type, ir.IntType) if isinstance(number, Value) else not isinstance(number, float)


def constant(builder: Any, number: Any) -> "Value":
    kind = _BOOL if isinstance(number, bool) else _INT64 if _is_integer(number) else _DOUBLE
    return Value(builder, ir.Constant(kind, number))


def promotion_target(builder: Any, first: Any, second: Any) -> "Value":
    """Return the operand to whose type both can be converted.

    A vector wins over a real, a real over an integer, and an integer over a boolean. Between equals a `Value` wins
    over a Python number, and then the first operand wins.
    """

    def rank(number: Any) -> tuple[bool, bool, bool, bool]:
        is_known = not isinstance(number, Value)
        kind = (constant(builder, number) if is_known else number).raw.type
        return _lanes(kind) > 0, not _is_integer(number), kind != _BOOL, not is_known

    model = max(first, second, key=rank)
    return model if isinstance(model, Value) else constant(builder, model)


def zero(builder: Any, lanes: int = 0) -> "Value":
    """Return a vector of zeros, or a scalar zero if `lanes` is 0."""
    return Value(builder, ir.Constant(ir.VectorType(_DOUBLE, lanes) if lanes else _DOUBLE, None))


class Value:
    """A value is a boolean, an integer, a real number or a vector of reals that is known only at run time.

    `raw` is llvmlite's value, and `lanes` is 0 for a scalar. A scalar that meets a vector is broadcast to every lane.
    """

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self.raw = builder, raw

    @property
    def lanes(self) -> int:
        return _lanes(self.raw.type)

    def like(self, other: Any) -> "Value":
        """Return `other`, converted to the type of this value. A vector is returned as it is."""
        kind, builder = self.raw.type, self.builder
        element = kind.element if self.lanes else kind
        if not isinstance(other, Value):
            number = ir.Constant(element, int(other) if _is_integer(self) else float(other))
            return Value(builder, ir.Constant(kind, [number] * kind.count) if self.lanes else number)
        raw = other.raw
        if other.lanes:
            return other
        if raw.type == _BOOL != element:
            raw = getattr(builder, _FROM_TRUTH[element])(raw, element)
        elif raw.type == _INT64 != element:
            raw = builder.sitofp(raw, element)
        elif raw.type != element:
            raw = (builder.fptrunc if element == _SINGLE else builder.fpext)(raw, element)
        if not self.lanes:
            return Value(builder, raw)
        first = Value(builder, builder.insert_element(ir.Constant(kind, ir.Undefined), raw, _INT32(0)))
        return first.shuffled(first, [0] * kind.count)

    def as_double(self) -> "Value":
        """Return a single-precision scalar in double precision, and any other value as it is."""
        return zero(self.builder).like(self) if self.raw.type == _SINGLE else self

    def shuffled(self, other: "Value", lanes: Sequence[int]) -> "Value":
        """Return a vector of the chosen lanes. Those of `other` are numbered after this vector's."""
        picks = ir.Constant(ir.VectorType(_INT32, len(lanes)), list(lanes))
        return Value(self.builder, self.builder.shuffle_vector(self.raw, other.raw, picks))

    def lane(self, index: int) -> "Value":
        return Value(self.builder, self.builder.extract_element(self.raw, _INT32(index)))

    def with_lane(self, index: int, value: "Value") -> "Value":
        return Value(self.builder, self.builder.insert_element(self.raw, value.raw, _INT32(index)))

    def _apply(self, name: str, first: Any, second: Any) -> "Value":
        """Emit the arithmetic instruction of this name, after converting both operands to one type."""
        left, right = map(promotion_target(self.builder, first, second).like, (first, second))
        if left.raw.type == _INT64:
            return Value(self.builder, getattr(self.builder, name)(left.raw, right.raw, flags=("nsw",)))
        return Value(self.builder, getattr(self.builder, f"f{name}")(left.raw, right.raw, flags=("contract",)))

    def __add__(self, other: Any) -> "Value":
        return self if isinstance(other, int) and other == 0 else self._apply("add", self, other)

    def __sub__(self, other: Any) -> "Value":
        return self._apply("sub", self, other)

    def __rsub__(self, other: Any) -> "Value":
        return self._apply("sub", other, self)

    def __mul__(self, other: Any) -> "Value":
        return self._apply("mul", self, other)

    def __truediv__(self, other: Any) -> "Value":
        return self._apply("div", self, other)

    def __rtruediv__(self, other: Any) -> "Value":
        return self._apply("div", float(other), self)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Value":
        return self * -1

    def __xor__(self, other: Any) -> "Value":
        return Value(self.builder, self.builder.xor(self.raw, self.like(other).raw))

    def _intrinsic(self, name: str) -> "Value":
        kind, module = self.raw.type, self.builder.module
        bits = 32 if (kind.element if self.lanes else kind) == _SINGLE else 64
        name = f"llvm.{name}.v{self.lanes}f{bits}" if self.lanes else f"llvm.{name}.f{bits}"
        function = module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind]), name)
        return Value(self.builder, self.builder.call(function, [self.raw]))

    def __abs__(self) -> "Value":
        return self._intrinsic("fabs")

    def sqrt(self) -> "Value":
        return self._intrinsic("sqrt")

    def compared(self, relation: str, other: Any) -> "Value":
        """Emit a comparison such as "<". As in Python, NaN differs from everything, and has no other relation."""
        builder = self.builder
        left, right = map(promotion_target(builder, self, other).like, (self, other))
        of_reals = builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered
        return Value(builder, (builder.icmp_signed if _is_integer(left) else of_reals)(relation, left.raw, right.raw))

    def where(self, condition: "Value", otherwise: Any = 0) -> "Value":
        """Return this value if `condition` holds, and else `otherwise`, without a branch."""
        return Value(self.builder, self.builder.select(condition.raw, self.raw, self.like(otherwise).raw))


def totals(vectors: Sequence[Value]) -> list[Value]:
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


class Memory:
    """A pointer to a flat array emits loads and stores when it is indexed. Nothing checks its bounds."""

    def __init__(self, builder: Any, pointer: Any) -> None:
        self.builder, self.pointer, self.element = builder, pointer, pointer.type.pointee

    def __add__(self, offset: Any) -> "Memory":
        raw = offset.raw if isinstance(offset, Value) else _INT64(int(offset))
        return Memory(self.builder, self.builder.gep(self.pointer, [raw]))

    def __getitem__(self, offset: Any) -> Value:
        raw = self.builder.load((self + offset).pointer)
        return Value(self.builder, self.builder.sext(raw, _INT64) if isinstance(raw.type, ir.IntType) else raw)

    def vector(self, offset: Any, lanes: int) -> Value:
        """Load a vector of consecutive elements."""
        pointer = self.builder.bitcast((self + offset).pointer, ir.VectorType(self.element, lanes).as_pointer())
        return Value(self.builder, self.builder.load(pointer, align=4))

    def zero(self, lanes: int = 0) -> Value:
        """Return a vector of zeros in the array's precision, or a scalar zero if `lanes` is 0."""
        return Value(self.builder, ir.Constant(ir.VectorType(self.element, lanes) if lanes else self.element, None))

    def __setitem__(self, offset: Any, value: Any) -> None:
        raw = self.zero().like(value).raw
        self.builder.store(raw, self.builder.bitcast((self + offset).pointer, raw.type.as_pointer()), align=4)

    def prefetch(self, offset: Any) -> None:
        """Ask for the cache line of an element. An offset beyond the array does no harm."""
        address = self.builder.bitcast((self + offset).pointer, ir.IntType(8).as_pointer())
        module, name = self.builder.module, "llvm.prefetch.p0"
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = module.globals.get(name) or ir.Function(module, kind, name)
        self.builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])


class Variable:
    """A variable carries a value from one iteration of a loop to the next. It keeps the type of its initial value."""

    def __init__(self, first: Value) -> None:
        self.initial, self.builder = first, first.builder
        with self.builder.goto_entry_block():
            self.slot = self.builder.alloca(first.raw.type)
        self.builder.position_at_end(self.builder.block)
        self.builder.store(first.raw, self.slot)

    def get(self) -> Value:
        return Value(self.builder, self.builder.load(self.slot))

    def set(self, value: Any) -> None:
        self.builder.store(self.initial.like(value).raw, self.slot)

    def add(self, value: Value) -> None:
        self.set(self.get() + value)


class Writer:
    """A function writer emits the body of `void entry(int64 *integers, double *reals)`.

    `integers` and `reals` name the entries of those two arrays, whose values are then in `arguments`. An array is
    passed as its address, among the integers.
    """

    def __init__(self, integers: Sequence[str], reals: Sequence[str]) -> None:
        self.module = ir.Module()
        kind = ir.FunctionType(ir.VoidType(), [_INT64.as_pointer(), ir.DoubleType().as_pointer()])
        function = ir.Function(self.module, kind, ENTRY)
        self.builder = builder = ir.IRBuilder(function.append_basic_block())
        body = function.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        self.arguments = {
            name: Memory(builder, argument)[index]
            for names, argument in zip((integers, reals), function.args, strict=True)
            for index, name in enumerate(names)
        }

    def set_result(self, value: Any) -> None:
        """Store the function's result in place of the first of the reals."""
        Memory(self.builder, self.builder.function.args[1])[0] = value

    def array(self, name: str, dtype: Any) -> Memory:
        """Return the array whose address is the integer argument of this name."""
        kind = _TYPES[np.dtype(dtype).name].as_pointer()
        return Memory(self.builder, self.builder.inttoptr(self.arguments[name].raw, kind))

    @contextmanager
    def loop(self, stop: Any, step: int = 1, start: Any = 0) -> Iterator[Any]:
        """Emit a loop over range(start, stop, step) around the code of this context, and yield its index."""
        if isinstance(stop, int) and start == 0 < stop <= step:
            yield 0
            return
        builder = self.builder
        index = Variable(constant(builder, 0).like(start))
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        builder.cbranch(index.get().compared("<" if step > 0 else ">", stop).raw, body, after)
        builder.position_at_end(body)
        yield index.get()
        index.add(constant(builder, step))
        builder.branch(head)
        builder.position_at_end(after)

    def when(self, condition: Value) -> Any:
        """Return a context whose code runs only if `condition` holds."""
        return self.builder.if_then(condition.raw)

    def code(self) -> str:
        """End the function, and return its module as LLVM assembly."""
        self.builder.ret_void()
        return str(self.module)
