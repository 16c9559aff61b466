"""This module compiles LLVM code into a function that Python can call, and caches its machine code on disk.

A file is named by a hash of all that went into it: the source that wrote the code, the arguments of that source, and
the processor. So it is never stale.
"""

import ctypes
import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from .. import numba_internals
from ..cache_files import read_cached, write_cached
from ..sources import source_digest

ENTRY = "entry"  # The function is `void entry(int64 *integers, double *reals)`.
_LOCK = threading.Lock()
_ENGINES: list[Any] = []  # They own the machine code, and so must stay alive.

NativeFunction = Callable[[int, int], None]  # It takes the addresses of the two arrays, and releases the GIL.
_FUNCTIONS: dict[str, NativeFunction | None] = {}


def _cache_folders() -> Iterator[Path]:
    """Yield the folders in which numba would keep its kernels, in order of preference."""
    chosen_folder, _, _ = numba_internals.settings()
    if chosen_folder:
        yield Path(chosen_folder) / "rdsbr"
        return
    yield Path(__file__).parent / "__pycache__"
    with suppress(RuntimeError):  # The user has no home folder.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rdsbr"


@cache
def _processor() -> tuple[str, str]:
    """Return the name and the features of the processor for which numba compiles."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    _, name, features = numba_internals.settings()
    if name:
        return name, features or ""
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _target_machine() -> Any:
    name, features = _processor()
    return llvm.Target.from_default_triple().create_target_machine(name, features, opt=2, jit=True)


def _compile(code: str) -> bytes:
    """Optimise LLVM assembly, and return it as an object file."""
    machine = _target_machine()
    module = llvm.parse_assembly(code)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


def fingerprint(value: Any) -> Any:
    """Return a key for plain values, arrays, and tuples of them. Its `repr` is the same in every process."""
    if isinstance(value, np.ndarray):
        return value.dtype.num, value.shape, value.tobytes()
    return tuple(map(fingerprint, value)) if isinstance(value, tuple) else value


def compile_cached(write: Callable[..., str | None], *arguments: Any) -> NativeFunction | None:
    """Return the function whose LLVM code is `write(*arguments)`, or None if that gives no code.

    The code may depend on nothing but those arguments and the source of `write`, since they identify it in the cache.
    """
    sources = source_digest(write.__code__.co_filename)
    identity = repr((sources, write.__qualname__, fingerprint(arguments)))
    with _LOCK:
        if identity not in _FUNCTIONS:
            machine_code = _machine_code(identity, lambda: write(*arguments))
            _FUNCTIONS[identity] = _link(machine_code) if machine_code else None
        return _FUNCTIONS[identity]


def _machine_code(identity: str, write: Callable[[], str | None]) -> bytes:
    """Return the cached object file of this identity, or compile and store it. It is empty if `write` gives no code."""
    key = " ".join([identity, *_processor(), llvmlite.__version__])
    name = hashlib.sha256(key.encode()).hexdigest()[:32] + ".kernel"
    for folder in _cache_folders():
        if (cached := read_cached(folder / name, version=name)) is not None:
            return cached
    code = write()
    machine_code = _compile(code) if code else b""
    for folder in _cache_folders():
        if write_cached(folder / name, version=name, content=machine_code):
            break
    return machine_code


def _link(machine_code: bytes) -> NativeFunction:
    """Link an object file into the process, and return its function."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    _ENGINES.append(engine)
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(engine.get_function_address(ENTRY))
