"""This module specialises a numba kernel to the tables that it is given.

The annotations of a kernel's parameters give their roles. A `Static` argument becomes part of the code. A `Scratch`
array is not passed at all, and its elements are held in registers. Of any other array, all lengths but the first
become part of the code.
"""

import inspect
from collections.abc import Callable, Iterator
from functools import cache
from numbers import Integral
from typing import Annotated, Any, TypeVar, cast

import numpy as np

from ..arrays import address
from ..numba_internals import python_function
from ..sources import source_digest
from .arrays import TracedArray
from .emit import FunctionWriter
from .native import NativeFunction, compile_cached, fingerprint
from .tracer import Tracer, Untraceable

Argument = TypeVar("Argument")
Function = TypeVar("Function", bound=Callable[..., Any])
Static = Annotated[Argument, "static"]
Scratch = Annotated[Argument, "scratch"]


def _role(parameter: inspect.Parameter) -> str:
    return getattr(parameter.annotation, "__metadata__", ("passed",))[0]


class _PackedArguments:
    """These are the arguments of one call, as the machine code takes them.

    An array is passed as its address and its first length. `signature` holds all that is compiled into the code.
    """

    def __init__(self, roles: list[str], arguments: tuple[Any, ...]) -> None:
        self.integers: list[int] = []
        self.reals = [0.0]  # The first one receives the result.
        self.signature = tuple(map(self._pack, roles, arguments))

    def _pack(self, role: str, value: Any) -> Any:
        """Append what is passed of one argument, and return its part of the signature."""
        if role == "static" or value is None:
            return fingerprint(value)
        if isinstance(value, tuple):
            return tuple(self._pack(role, part) for part in value)
        if role == "scratch":
            return value.shape
        if isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise TypeError("a specialised kernel takes only contiguous arrays")
            self.integers += address(value), len(value)
            return value.dtype.num, value.shape[1:]
        is_integer = isinstance(value, Integral)
        (self.integers if is_integer else self.reals).append(value)
        return is_integer


class _SpecialisedKernel:
    """This callable keeps one compiled function for each signature, or None where the general kernel must run."""

    def __init__(self, kernel: Any) -> None:
        self.kernel = kernel
        self.source = python_function(kernel)
        self.roles = [_role(parameter) for parameter in inspect.signature(self.source).parameters.values()]
        self.functions: dict[Any, NativeFunction | None] = {}

    def __call__(self, *arguments: Any) -> Any:
        packed = _PackedArguments(self.roles, arguments)
        if packed.signature not in self.functions:
            digest = source_digest(self.source.__code__.co_filename)
            identity = (digest, self.source.__module__, self.source.__name__, packed.signature)
            self.functions[packed.signature] = compile_cached(lambda *_: self._code(packed, arguments), *identity)
        function = self.functions[packed.signature]
        if not function:
            return self.kernel(*arguments)
        integers, reals = np.array(packed.integers, np.int64), np.array(packed.reals)
        function(integers.ctypes.data, reals.ctypes.data)
        return reals.item(0)

    def _code(self, packed: _PackedArguments, arguments: tuple[Any, ...]) -> str | None:
        """Trace the kernel, and return its LLVM code, or None if the tracer gives up."""
        integers = [f"integer{index}" for index in range(len(packed.integers))]
        reals = [f"real{index}" for index in range(len(packed.reals))]
        tracer = Tracer(FunctionWriter(integers, reals))
        names = iter(integers), iter(reals[1:])
        try:
            traced = [_traced_argument(tracer, *pair, *names) for pair in zip(self.roles, arguments, strict=True)]
            tracer.writer.set_result(tracer.call(self.kernel, *traced) or 0.0)
        except Untraceable:
            return None
        return tracer.writer.code()


def _traced_argument(tracer: Tracer, role: str, value: Any, integers: Iterator[str], reals: Iterator[str]) -> Any:
    """Return what represents an argument in the tracer. It takes names in the order in which `_pack` appends."""
    writer = tracer.writer
    if role == "static" or value is None:
        return value
    if isinstance(value, tuple):
        parts = [_traced_argument(tracer, role, part, integers, reals) for part in value]
        return getattr(value, "_make", tuple)(parts)  # A named tuple keeps its class.
    if role == "scratch":
        return tracer.new_scratch(value.shape)
    if isinstance(value, np.ndarray):
        pointer = writer.array(next(integers), value.dtype)
        return TracedArray(pointer, (writer.arguments[next(integers)], *value.shape[1:]))
    return writer.arguments[next(integers if isinstance(value, Integral) else reals)]


@cache
def specialise(kernel: Function) -> Function:
    """Return the specialised form of a kernel, which is compiled at its first call with each set of tables.

    If the code for those tables would be too long, the general kernel runs instead.
    """
    return cast(Function, _SpecialisedKernel(kernel))


def specialise_if(is_worthwhile: bool, kernel: Function) -> Function:
    """Return the specialised form of a kernel if that is worth its compilation, and else the kernel itself."""
    return specialise(kernel) if is_worthwhile else kernel
