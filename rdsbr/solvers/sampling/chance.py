"""This module draws random numbers inside kernels.

Uniform numbers come from an inlined SFC64 generator. Other distributions come from a NumPy `Generator`, whose methods
need reference counting, and so are called from kernels of their own.
"""

from typing import Any

import numpy as np

from ...base.jit import allocating_kernel, inner

Stream = tuple[Any, Any, Any, Any]


@allocating_kernel
def poisson(random: Any, mean: float) -> int:
    return random.poisson(mean)


@allocating_kernel
def beta(random: Any, a: float, b: float) -> float:
    return random.beta(a, b)


@inner
def uniform(stream: Stream) -> tuple[float, Stream]:
    """Return a uniform number in [0, 1) and the next state, by one step of NumPy's generator SFC64.

    Calling NumPy's own for each draw takes six times as long.
    """
    a, b, c, counter = stream
    bits = a + b + counter
    turned = (c << np.uint64(24)) | (c >> np.uint64(40))
    stream = (b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), turned + bits, counter + np.uint64(1))
    return np.int64(bits >> np.uint64(11)) * 2.0**-53, stream
