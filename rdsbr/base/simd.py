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
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from . import llvm_ir
from .arrays import Array, address
from .llvm_ir import INT32, INT64
from .numba_internals import element_pointer

# Vectors come with these three numbers of lanes.
SHORT = 4
NARROW = 8  # SBR's history nodes come in multiples of this.
WIDE = 16  # SBR's response columns are padded to a multiple of this.
_PREFAULT_BYTES = 2**20  # Taking all the pages of a larger array at once is quicker than a fault for each.


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return zeros that start on a cache line, so that no vector straddles two. They may all take memory at once."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size >= _PREFAULT_BYTES and hasattr(mmap, "MAP_POPULATE"):
        with suppress(OSError):  # If memory is short, numpy reports that below.
            pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_POPULATE)
            return np.frombuffer(pages, dtype).reshape(shape)
    raw = np.zeros(size + 64, np.uint8)
    return np.ndarray(shape, dtype, raw, -address(raw) % 64)


def pad_to_vectors(count: int, lanes: int) -> int:
    """Round `count` up to a multiple of `lanes`, and to at least one vector."""
    return max(-(-count // lanes), 1) * lanes


class Vector(types.Type):
    """This is numba's type for a SIMD vector that has `lanes` elements of type `dtype`."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")

    @property
    def llvm_type(self) -> Any:
        return ir.VectorType(llvm_ir.ELEMENT_TYPES[str(self.dtype)], self.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """This model tells numba to hold a `Vector` as one LLVM value."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm_type)


def _pointer(context: Any, builder: Any, signature: Any, args: Any, length: int) -> Any:
    """Emit a pointer to `length` elements, for an intrinsic whose first arguments are an array and an offset."""
    return element_pointer(context, builder, signature.args[0], args[0], args[1], length)


def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit the load of the vector that an intrinsic returns. Its last arguments are an array and an offset."""
    vector = signature.return_type
    pointer = element_pointer(context, builder, signature.args[-2], args[-2], args[-1], vector.lanes)
    return llvm_ir.load(builder, pointer, vector.llvm_type)


def _broadcast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit a vector that has an intrinsic's second argument in every lane."""
    return llvm_ir.broadcast(builder, args[1], signature.return_type.lanes)


def _load_and_broadcast(width: int) -> tuple[Any, Any]:
    """Return the two intrinsics that make vectors of this width."""

    @intrinsic
    def load(typer: Any, array: Any, offset: Any) -> Any:
        """Load a vector from an array."""
        return Vector(array.dtype, width)(array, types.intp), _load

    @intrinsic
    def broadcast(typer: Any, array: Any, value: Any) -> Any:
        """Return a vector that has `value` in every lane, in the precision of `array`."""
        return Vector(array.dtype, width)(array, array.dtype), _broadcast

    return load, broadcast


load_short, broadcast_short = _load_and_broadcast(SHORT)
load_narrow, broadcast_narrow = _load_and_broadcast(NARROW)
load_wide, broadcast_wide = _load_and_broadcast(WIDE)
_DOUBLES = Vector(types.float64, NARROW)


@intrinsic
def zero_vector_for(typer: Any, parts: Any) -> Any:
    """Return a vector of zeros in double precision, with SHORT lanes for each entry of a tuple."""
    vector = Vector(types.float64, SHORT * len(parts))
    return vector(parts), lambda *_: ir.Constant(vector.llvm_type, None)


@intrinsic
def load_like(typer: Any, like: Any, array: Any, offset: Any) -> Any:
    """Load a vector of the same type as the vector `like`."""
    return like(like, array, types.intp), _load


@intrinsic
def broadcast_like(typer: Any, like: Any, value: Any) -> Any:
    """Return a vector of the same type as the vector `like`, with `value` in every lane."""
    return like(like, like.dtype), _broadcast


@intrinsic
def lane_count(typer: Any, vector: Any) -> Any:
    """Return the number of lanes of a vector, as a constant."""
    return types.int64(vector), lambda *_: INT64(vector.lanes)


@intrinsic
def load_at(typer: Any, array: Any, offset: Any) -> Any:
    """Load one element from a flat offset."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, 1))

    return array.dtype(array, types.intp), generate


@intrinsic
def store_at(typer: Any, array: Any, offset: Any, value: Any) -> Any:
    """Store one element, or a vector of the array's precision, at a flat offset."""
    is_vector = isinstance(value, Vector)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        llvm_ir.store(builder, _pointer(context, builder, signature, args, value.lanes if is_vector else 1), args[2])

    if is_vector and value.dtype != array.dtype:
        return None
    return types.void(array, types.intp, value if is_vector else array.dtype), generate


@intrinsic
def load_doubles(typer: Any, array: Any, offset: Any) -> Any:
    """Load NARROW elements, and convert them to double precision."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, signature, args, NARROW)
        return _as_doubles(builder, llvm_ir.load(builder, pointer, Vector(array.dtype, NARROW).llvm_type))

    return _DOUBLES(array, types.intp), generate


@intrinsic
def gather_doubles(typer: Any, array: Any, start: Any, indices: Any, offset: Any) -> Any:
    """Gather a vector of NARROW doubles, whose lane k is the element at `start + indices[offset + k]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(Vector(array.dtype, NARROW).llvm_type, ir.Undefined)
        first_index = element_pointer(context, builder, indices, args[2], args[3], NARROW)
        for lane in map(INT32, range(NARROW)):
            index = builder.add(args[1], builder.load(builder.gep(first_index, [lane])))
            element = builder.load(element_pointer(context, builder, array, args[0], index, 1))
            vector = builder.insert_element(vector, element, lane)
        return _as_doubles(builder, vector)

    return _DOUBLES(array, types.intp, indices, types.intp), generate


def _as_doubles(builder: Any, vector: Any) -> Any:
    return vector if vector.type == _DOUBLES.llvm_type else builder.fpext(vector, _DOUBLES.llvm_type)


@intrinsic
def sum_lanes(typer: Any, vector: Any) -> Any:
    """Return the sum of the lanes. The order is fixed: the two halves are added until one lane is left."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        while value.type.count > 1:
            half = value.type.count // 2
            low, high = (llvm_ir.shuffle(builder, value, value, range(start, start + half)) for start in (0, half))
            value = builder.fadd(low, high)
        return builder.extract_element(value, INT32(0))

    return vector.dtype(vector), generate


@intrinsic
def prefix_sum(typer: Any, vector: Any) -> Any:
    """Return the inclusive prefix sum, whose lane k is the sum of lanes 0 to k. It is the Hillis-Steele scan."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for step in range(math.ceil(math.log2(vector.lanes))):
            shifted = range(vector.lanes - 2**step, 2 * vector.lanes - 2**step)
            value = builder.fadd(value, llvm_ir.shuffle(builder, ir.Constant(value.type, None), value, shifted))
        return value

    return vector(vector), generate


@intrinsic
def count_at_most(typer: Any, vector: Any, bound: Any) -> Any:
    """Return the number of lanes that do not exceed those of the vector `bound`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered("<=", *args), ir.IntType(vector.lanes))
        return llvm_ir.call_intrinsic(builder, "llvm.ctpop.i64", INT64, builder.zext(mask, INT64))

    return types.int64(vector, bound), generate


@intrinsic
def prefetch(typer: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line of an element. An offset beyond the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        llvm_ir.prefetch(builder, _pointer(context, builder, signature, args, 0))

    return types.void(array, types.intp), generate


@intrinsic
def vector_abs(typer: Any, vector: Any) -> Any:
    """Return the absolute value of each lane."""
    return vector(vector), lambda context, builder, signature, args: llvm_ir.call_math(builder, "fabs", args[0])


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


_INSTRUCTIONS = {"add": "fadd", "iadd": "fadd", "sub": "fsub", "isub": "fsub", "mul": "fmul", "truediv": "fdiv"}
for _name, _instruction in _INSTRUCTIONS.items():
    _overload_operator(getattr(operator, _name), _instruction)
