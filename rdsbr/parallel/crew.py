"""This module runs one call at a time in parallel on a pool of threads, with a static schedule (fork and join)."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MIN_WORK_PER_THREAD = 150_000  # operations on entries; less does not repay waking a thread


class Crew:
    """A thread pool has `threads` threads. The calling thread is one of them, since waking another takes time."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.executor = ThreadPoolExecutor(threads, "rdsbr")

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Return `function(item)` for each item, in order. The items are dealt to the threads in turn."""

        def share(start: int) -> list[Result]:
            return [function(item) for item in items[start :: self.threads]]

        others = [self.executor.submit(share, start) for start in range(1, min(self.threads, len(items)))]
        shares = [share(0), *(other.result() for other in others)]
        return [shares[index % self.threads][index // self.threads] for index in range(len(items))]

    def divide(self, function: Callable[..., None], span: range, work: float, *args: Any) -> None:
        """Call `function(low, high, *args)` on even parts of `span`, each of whose indices takes `work` operations."""
        parts = min(self.threads, int(len(span) * work / _MIN_WORK_PER_THREAD))
        if parts <= 1:
            function(span.start, span.stop, *args)
            return
        bounds = [span.start + len(span) * part // parts for part in range(parts + 1)]
        self.map(lambda part: function(bounds[part], bounds[part + 1], *args), range(parts))

    def close(self) -> None:
        self.executor.shutdown(cancel_futures=True)
