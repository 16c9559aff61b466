"""Random numbers for the kernels."""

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
    """One step of SFC64, NumPy's generator of that name. Calling NumPy's for each draw takes six times as long."""
    a, b, c, counter = stream
    bits = a + b + counter
    turned = (c << np.uint64(24)) | (c >> np.uint64(40))
    stream = (b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), turned + bits, counter + np.uint64(1))
    return np.int64(bits >> np.uint64(11)) * 2.0**-53, stream
