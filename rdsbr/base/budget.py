"""A budget limits the time that some work may take. Compiling does not count.

A first run therefore gets as far as a later one, which finds its kernels in the cache.
"""

from .jit import working_time


class Budget:
    """A budget is a time limit that runs from when it is created. `seconds` may be infinite."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._start = working_time()

    @property
    def spent(self) -> float:
        return working_time() - self._start

    @property
    def fraction_spent(self) -> float:
        return self.spent / self.seconds
