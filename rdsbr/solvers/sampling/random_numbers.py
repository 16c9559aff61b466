"""This module draws random numbers inside kernels.

Uniform numbers come from an inlined SFC64 generator. Other distributions come from a NumPy `Generator`, whose methods
need reference counting, and so are called from kernels of their own.
"""

from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.jit import allocating_kernel, inline_kernel

Words = tuple[Any, Any, Any, Any]  # The state of SFC64. As a tuple it stays in registers during a loop.


@allocating_kernel
def poisson(random: Any, mean: float) -> int:
    return random.poisson(mean)


@allocating_kernel
def beta(random: Any, a: float, b: float) -> float:
    return random.beta(a, b)


@inline_kernel
def uniform(words: Words) -> tuple[float, Words]:
    """Return a uniform number in [0, 1) and the next state, by one step of NumPy's generator SFC64.

    Calling NumPy's own for each draw takes six times as long.
    """
    a, b, c, counter = words
    bits = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    words = (b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), rotated + bits, counter + np.uint64(1))
    return np.int64(bits >> np.uint64(11)) * 2.0**-53, words


@inline_kernel
def load_stream(stream: Array) -> Words:
    return stream[0], stream[1], stream[2], stream[3]


@inline_kernel
def store_stream(stream: Array, words: Words) -> None:
    stream[0], stream[1], stream[2], stream[3] = words


@inline_kernel
def next_uniform(stream: Array) -> float:
    """Return one uniform number, and advance the generator's state array `stream` in place."""
    value, words = uniform(load_stream(stream))
    store_stream(stream, words)
    return value
