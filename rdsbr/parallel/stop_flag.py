"""This module lets a run stop its kernels while they are running, on threads or on dask workers."""

import secrets
from collections import deque
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ..base.arrays import Array

_ARRAYS: WeakValueDictionary[str, Array] = WeakValueDictionary()
_RECENTLY_SET: deque[Array] = deque(maxlen=100)  # They are kept for tasks that are yet to be unpickled.


class StopFlag:
    """Kernels poll a stop flag's `array`. All copies in one process share it, and it is [1] once the flag is set."""

    def __init__(self, name: str | None = None) -> None:
        self.name = name or secrets.token_hex(8)
        self.array = _ARRAYS.setdefault(self.name, np.zeros(1, np.uint8))

    def __reduce__(self) -> tuple[Any, ...]:
        return StopFlag, (self.name,)

    def set_in_this_process(self) -> None:
        self.array[0] = 1
        _RECENTLY_SET.append(self.array)
