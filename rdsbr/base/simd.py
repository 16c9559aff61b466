"""This module gives numba's kernels explicit SIMD vectors.

The hot loops run over a few dozen columns. That is too short for LLVM's loop vectoriser, whose
set-up costs more than the loop. LLVM lowers these vector types to whatever the processor has.
Offsets count elements from the start of a C-contiguous array. They are checked only with NUMBA_BOUNDSCHECK=1.

Each operation is a numba intrinsic, which a kernel calls without the first parameter. Its body runs at compile time
on the types of the arguments, and returns a signature with a function that emits the code.
"""

import math
import mmap
import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, config, types
from numba.extending import intrinsic, models, overload, register_model

from .arrays import Array, address

SHORT = 4
NARROW = 8  # history nodes come in multiples of this
WIDE = 16  # and response columns are padded to a multiple of this
_PREFAULT_BYTES = 2**20  # bytes; taking all the pages of a larger array at once is quicker than a fault for each


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return zeros that start on a cache line, so that no vector straddles two. They may all take memory at once."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size >= _PREFAULT_BYTES and hasattr(mmap, "MAP_POPULATE"):
        with suppress(OSError):  # numpy then reports it
            pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_POPULATE)
            return np.frombuffer(pages, dtype).reshape(shape)
    raw = np.zeros(size + 64, np.uint8)
    return np.ndarray(shape, dtype, raw, -address(raw) % 64)


def whole_vectors(count: int, lanes: int) -> int:
    """Round `count` up to a multiple of `lanes`, and to at least one vector."""
    return max(-(-count // lanes), 1) * lanes


class Vector(types.Type):
    """This is numba's type for a SIMD vector that has `lanes` elements of type `dtype`."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """This model tells numba to hold a `Vector` as one LLVM value."""

    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes))


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, length: int) -> Any:
    """Emit a pointer to `length` elements, for an intrinsic whose first arguments are an array and an offset."""
    parts = context.make_array(array_type)(context, builder, array)
    if config.BOUNDSCHECK and length:
        for end in (offset, builder.add(offset, offset.type(length - 1))):
            cgutils.do_boundscheck(context, builder, end, parts.nitems)
    return builder.gep(parts.data, [offset])


def _address(context: Any, builder: Any, signature: Any, args: Any, length: int = 1) -> Any:
    return _pointer(context, builder, signature.args[0], args[0], args[1], length)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


def _load(context: Any, builder: Any, kind: Vector, array_type: Any, array: Any, offset: Any) -> Any:
    """Emit the load of the vector that an intrinsic returns. Its last arguments are an array and an offset."""
    address = _pointer(context, builder, array_type, array, offset, kind.lanes)
    return builder.load(builder.bitcast(address, context.get_value_type(kind).as_pointer()), align=4)


def _broadcast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit a vector that has an intrinsic's second argument in every lane."""
    empty = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, args[1], ir.IntType(32)(0)), [0] * empty.type.count)


def _of_width(width: int) -> tuple[Any, Any]:
    @intrinsic
    def load(typer: Any, array: Any, offset: Any) -> Any:
        kind = Vector(array.dtype, width)
        return kind(array, types.intp), lambda context, builder, _, args: _load(context, builder, kind, array, *args)

    @intrinsic
    def fill(typer: Any, like: Any, value: Any) -> Any:
        return Vector(like.dtype, width)(like, like.dtype), _broadcast

    return load, fill


# wide(array, offset) loads a vector; wide_of(array, value) repeats a value in the array's precision.
short, short_of = _of_width(SHORT)
narrow, narrow_of = _of_width(NARROW)
wide, wide_of = _of_width(WIDE)


@intrinsic
def zeros_for(typer: Any, parts: Any) -> Any:
    """Return a vector of zeros in double precision, with SHORT lanes for each entry of a tuple."""
    kind = Vector(types.float64, SHORT * len(parts))
    return kind(parts), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


@intrinsic
def load_like(typer: Any, like: Any, array: Any, offset: Any) -> Any:
    """Load a vector of the same type as the vector `like`."""
    return like(like, array, types.intp), lambda context, builder, _, args: _load(
        context, builder, like, array, *args[1:]
    )


@intrinsic
def fill_like(typer: Any, like: Any, value: Any) -> Any:
    """Return a vector of the same type as the vector `like`, with `value` in every lane."""
    return like(like, like.dtype), _broadcast


@intrinsic
def lanes(typer: Any, vector: Any) -> Any:
    """Return the number of lanes of a vector, as a constant."""
    return types.intp(vector), lambda context, *_: context.get_constant(types.intp, vector.lanes)


@intrinsic
def at(typer: Any, array: Any, offset: Any) -> Any:
    """Load one element from a flat offset."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args))

    return array.dtype(array, types.intp), generate


@intrinsic
def put(typer: Any, array: Any, offset: Any, value: Any) -> Any:
    """Store one element, or a vector of the array's precision, at a flat offset."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        length = value.lanes if isinstance(value, Vector) else 1
        address = builder.bitcast(_address(context, builder, signature, args, length), args[2].type.as_pointer())
        builder.store(args[2], address, align=4)
        return context.get_dummy_value()

    if isinstance(value, Vector) and value.dtype != array.dtype:
        return None
    return types.void(array, types.intp, value if isinstance(value, Vector) else array.dtype), generate


@intrinsic
def doubles(typer: Any, array: Any, offset: Any) -> Any:
    """Load NARROW elements, and convert them to double precision."""
    kind = Vector(types.float64, NARROW)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = _load(context, builder, Vector(array.dtype, NARROW), array, *args)
        return value if array.dtype == kind.dtype else builder.fpext(value, context.get_value_type(kind))

    return kind(array, types.intp), generate


@intrinsic
def gathered(typer: Any, array: Any, start: Any, places: Any, offset: Any) -> Any:
    """Gather a vector of NARROW doubles, whose lane k is the element at `start + indices[offset + k]`."""
    kind = Vector(types.float64, NARROW)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = ir.Constant(context.get_value_type(Vector(array.dtype, NARROW)), ir.Undefined)
        first = _pointer(context, builder, places, args[2], args[3], NARROW)
        for lane in map(ir.IntType(32), range(NARROW)):
            place = builder.add(args[1], builder.load(builder.gep(first, [lane])))
            value = builder.insert_element(
                value, builder.load(_pointer(context, builder, array, args[0], place, 1)), lane
            )
        return value if array.dtype == kind.dtype else builder.fpext(value, context.get_value_type(kind))

    return kind(array, types.intp, places, types.intp), generate


@intrinsic
def total(typer: Any, vector: Any) -> Any:
    """Return the sum of the lanes. The order is fixed: the two halves are added until one lane is left."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        lanes = vector.lanes
        while lanes > 1:
            lanes //= 2
            halves = (_shuffle(builder, value, list(range(start, start + lanes))) for start in (0, lanes))
            value = builder.fadd(*halves)
        return builder.extract_element(value, ir.IntType(32)(0))

    return vector.dtype(vector), generate


@intrinsic
def running_sum(typer: Any, vector: Any) -> Any:
    """Return the inclusive prefix sum, whose lane k is the sum of lanes 0 to k. It is the Hillis-Steele scan."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        lanes = vector.lanes
        shift = 1
        while shift < lanes:
            picks = ir.Constant(ir.VectorType(ir.IntType(32), lanes), [lanes - shift + k for k in range(lanes)])
            value = builder.fadd(value, builder.shuffle_vector(ir.Constant(value.type, None), value, picks))
            shift *= 2
        return value

    return vector(vector), generate


@intrinsic
def count_up_to(typer: Any, vector: Any, bound: Any) -> Any:
    """Return the number of lanes that do not exceed those of the vector `bound`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered("<=", *args), ir.IntType(vector.lanes))
        return builder.ctpop(builder.zext(mask, context.get_value_type(types.intp)))

    return types.intp(vector, bound), generate


@intrinsic
def prefetch(typer: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line of an element. An offset beyond the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args, 0), cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into the second level at least, as data.
        builder.call(function, [address, word(0), word(2), word(1)])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


@intrinsic
def magnitude(typer: Any, vector: Any) -> Any:
    """Return the absolute value of each lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.fabs.v{vector.lanes}f{vector.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(args[0].type, [args[0].type]), name)
        return builder.call(function, args)

    return vector(vector), generate


def _overload_operator(symbol: Callable[..., Any], instruction: str) -> None:
    """Make an arithmetic operator work lane by lane on two vectors of the same type. It may fuse with another."""

    @intrinsic
    def combine(typer: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return left(left, right), generate

    @overload(symbol)
    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return combine(left, right)

        return implementation if isinstance(left, Vector) and left == right else None


for _symbol in (operator.add, operator.iadd):
    _overload_operator(_symbol, "fadd")
for _symbol in (operator.sub, operator.isub):
    _overload_operator(_symbol, "fsub")
_overload_operator(operator.mul, "fmul")
_overload_operator(operator.truediv, "fdiv")
