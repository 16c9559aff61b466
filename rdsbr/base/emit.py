"""Writes LLVM code by running Python: a `for` over a range unrolls, and `Writer.loop` makes a loop.

numba takes a quarter of a minute over a kernel that this writes and compiles in under a second. So a kernel can be
made for each network.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from .native import ENTRY

_INDEX, _WORD = ir.IntType(64), ir.IntType(32)
_TYPES = {"float32": ir.FloatType(), "float64": ir.DoubleType(), "int32": _WORD, "int64": _INDEX}


def _lanes(kind: Any) -> int:
    return kind.count if isinstance(kind, ir.VectorType) else 0


class Value:
    """An integer, a real number or a vector of them. A number that meets a vector fills it."""

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self.raw = builder, raw

    def like(self, other: Any) -> "Value":
        """`other`, with this type."""
        kind, builder = self.raw.type, self.builder
        element = kind.element if _lanes(kind) else kind
        if not isinstance(other, Value):
            constant = ir.Constant(element, int(other) if element == _INDEX else float(other))
            return Value(builder, ir.Constant(kind, [constant] * kind.count) if _lanes(kind) else constant)
        raw = other.raw
        if _lanes(raw.type):
            return other
        if raw.type != element:
            raw = (builder.fptrunc if element == _TYPES["float32"] else builder.fpext)(raw, element)
        if not _lanes(kind):
            return Value(builder, raw)
        first = Value(builder, builder.insert_element(ir.Constant(kind, ir.Undefined), raw, _WORD(0)))
        return first.shuffled(first, [0] * kind.count)

    def shuffled(self, other: "Value", lanes: Sequence[int]) -> "Value":
        picks = ir.Constant(ir.VectorType(_WORD, len(lanes)), list(lanes))
        return Value(self.builder, self.builder.shuffle_vector(self.raw, other.raw, picks))

    def _apply(self, name: str, other: Any) -> "Value":
        wider = other if isinstance(other, Value) and _lanes(other.raw.type) else self
        left, right = wider.like(self).raw, wider.like(other).raw
        if left.type == _INDEX:
            return Value(self.builder, getattr(self.builder, name)(left, right, flags=("nsw",)))
        return Value(self.builder, getattr(self.builder, f"f{name}")(left, right, flags=("contract",)))

    def __add__(self, other: Any) -> "Value":
        return self if isinstance(other, int) and other == 0 else self._apply("add", other)

    def __sub__(self, other: Any) -> "Value":
        return self._apply("sub", other)

    def __mul__(self, other: Any) -> "Value":
        return self._apply("mul", other)

    def __truediv__(self, other: Any) -> "Value":
        return self._apply("div", other)

    __radd__, __rmul__ = __add__, __mul__

    def __abs__(self) -> "Value":
        kind = self.raw.type
        name = f"llvm.fabs.v{kind.count}f{32 if kind.element == _TYPES['float32'] else 64}"
        module = self.builder.module
        function = module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind]), name)
        return Value(self.builder, self.builder.call(function, [self.raw]))

    def compared(self, relation: str, other: Any) -> "Value":
        compare = self.builder.icmp_signed if self.raw.type == _INDEX else self.builder.fcmp_unordered
        return Value(self.builder, compare(relation, self.raw, self.like(other).raw))

    def where(self, condition: "Value", otherwise: Any = 0) -> "Value":
        return Value(self.builder, self.builder.select(condition.raw, self.raw, self.like(otherwise).raw))


def totals(vectors: Sequence[Value]) -> list[Value]:
    """The sum of each one's lanes. Two vectors are halved into one, again and again, which shares the shuffles."""
    width = group = vectors[0].raw.type.count
    packed = list(vectors)
    while group > 1:
        group //= 2
        low = [start + lane for start in range(0, 2 * width, 2 * group) for lane in range(group)]
        pairs = zip(packed[::2], [*packed[1::2], packed[-1]], strict=False)
        packed = [a.shuffled(b, low) + a.shuffled(b, [lane + group for lane in low]) for a, b in pairs]
    builder = packed[0].builder
    return [
        Value(builder, builder.extract_element(packed[index // width].raw, _WORD(index % width)))
        for index in range(len(vectors))
    ]


class Memory:
    """A flat array. Nothing checks its bounds."""

    def __init__(self, builder: Any, pointer: Any) -> None:
        self.builder, self.pointer, self.element = builder, pointer, pointer.type.pointee

    def __add__(self, offset: Any) -> "Memory":
        raw = offset.raw if isinstance(offset, Value) else _INDEX(int(offset))
        return Memory(self.builder, self.builder.gep(self.pointer, [raw]))

    def __getitem__(self, offset: Any) -> Value:
        raw = self.builder.load((self + offset).pointer)
        return Value(self.builder, self.builder.sext(raw, _INDEX) if raw.type == _WORD else raw)

    def vector(self, offset: Any, lanes: int) -> Value:
        pointer = self.builder.bitcast((self + offset).pointer, ir.VectorType(self.element, lanes).as_pointer())
        return Value(self.builder, self.builder.load(pointer, align=4))

    def zero(self, lanes: int = 0) -> Value:
        return Value(self.builder, ir.Constant(ir.VectorType(self.element, lanes) if lanes else self.element, None))

    def __setitem__(self, offset: Any, value: Any) -> None:
        raw = self.zero().like(value).raw
        self.builder.store(raw, self.builder.bitcast((self + offset).pointer, raw.type.as_pointer()), align=4)

    def prefetch(self, offset: Any) -> None:
        """For reading, into the second level. An offset beyond the array does no harm."""
        address = self.builder.bitcast((self + offset).pointer, ir.IntType(8).as_pointer())
        module, name = self.builder.module, "llvm.prefetch.p0"
        kind = ir.FunctionType(ir.VoidType(), [address.type, _WORD, _WORD, _WORD])
        function = module.globals.get(name) or ir.Function(module, kind, name)
        self.builder.call(function, [address, _WORD(0), _WORD(2), _WORD(1)])


class Variable:
    """A value that a loop carries on."""

    def __init__(self, first: Value) -> None:
        self.builder = first.builder
        with self.builder.goto_entry_block():
            self.place = self.builder.alloca(first.raw.type)
        self.builder.position_at_end(self.builder.block)
        self.builder.store(first.raw, self.place)

    def get(self) -> Value:
        return Value(self.builder, self.builder.load(self.place))

    def add(self, value: Value) -> None:
        self.builder.store((self.get() + value).raw, self.place)


class Writer:
    """Of one function. `integers` and `reals` name its arguments; an array is passed as its address."""

    def __init__(self, integers: Sequence[str], reals: Sequence[str]) -> None:
        self.module = ir.Module()
        kind = ir.FunctionType(ir.VoidType(), [_INDEX.as_pointer(), ir.DoubleType().as_pointer()])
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

    def array(self, name: str, dtype: Any) -> Memory:
        kind = _TYPES[np.dtype(dtype).name].as_pointer()
        return Memory(self.builder, self.builder.inttoptr(self.arguments[name].raw, kind))

    @contextmanager
    def loop(self, stop: Any, step: int = 1) -> Iterator[Any]:
        """Over range(0, stop, step)."""
        if isinstance(stop, int) and 0 < stop <= step:
            yield 0
            return
        builder = self.builder
        index = Variable(Value(builder, _INDEX(0)))
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        builder.cbranch(index.get().compared("<", stop).raw, body, after)
        builder.position_at_end(body)
        yield index.get()
        index.add(Value(builder, _INDEX(step)))
        builder.branch(head)
        builder.position_at_end(after)

    def when(self, condition: Value) -> Any:
        return self.builder.if_then(condition.raw)

    def code(self) -> str:
        self.builder.ret_void()
        return str(self.module)
