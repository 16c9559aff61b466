"""These types and instructions of LLVM are shared by the vectors of `simd.py` and by the specialised kernels.

Each function emits code through an llvmlite `IRBuilder`, and takes and returns llvmlite's values.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

BOOL, BYTE, INT32, INT64 = map(ir.IntType, (1, 8, 32, 64))
FLOAT32, FLOAT64 = ir.FloatType(), ir.DoubleType()
# The type of an array's elements is looked up by the name of its dtype.
ELEMENT_TYPES = {"float32": FLOAT32, "float64": FLOAT64, "bool": BYTE, "int32": INT32, "int64": INT64}


def call_intrinsic(builder: Any, name: str, result_type: Any, *arguments: Any) -> Any:
    """Call one of LLVM's intrinsic functions, and declare it at its first use in the module."""
    try:
        function = builder.module.get_global(name)
    except KeyError:
        function = ir.Function(builder.module, ir.FunctionType(result_type, [one.type for one in arguments]), name)
    return builder.call(function, arguments)


def call_math(builder: Any, name: str, value: Any) -> Any:
    """Apply a function such as "fabs" or "sqrt" to a real number, or to each lane of a vector."""
    suffix = "f32" if getattr(value.type, "element", value.type) == FLOAT32 else "f64"
    if isinstance(value.type, ir.VectorType):
        suffix = f"v{value.type.count}{suffix}"
    return call_intrinsic(builder, f"llvm.{name}.{suffix}", value.type, value)


def prefetch(builder: Any, pointer: Any) -> None:
    """Ask for a cache line for reading (0), into the second level at least (2), as data (1)."""
    address = builder.bitcast(pointer, BYTE.as_pointer())
    call_intrinsic(builder, "llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(2), INT32(1))


def shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    """Return a vector of the chosen lanes. Those of `second` are numbered after those of `first`."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes)))


def broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    """Return a vector that has `scalar` in every lane."""
    vector = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined), scalar, INT32(0))
    return shuffle(builder, vector, vector, [0] * lanes)


def load(builder: Any, pointer: Any, llvm_type: Any) -> Any:
    """Load a vector of this type from an address that need not be aligned to its size."""
    return builder.load(builder.bitcast(pointer, llvm_type.as_pointer()), align=4)


def store(builder: Any, pointer: Any, value: Any) -> None:
    """Store a number, or a vector at an address that need not be aligned to its size."""
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=4)
