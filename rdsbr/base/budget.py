"""A limit on time. Compiling does not count, so a first run gets as far as a later one."""

from .jit import working_time


class Budget:
    """It starts when it is made. `seconds` may be infinite."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._start = working_time()

    @property
    def spent(self) -> float:
        return working_time() - self._start

    @property
    def share(self) -> float:
        return self.spent / self.seconds
