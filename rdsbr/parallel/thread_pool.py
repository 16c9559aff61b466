"""This module runs one call at a time in parallel on a pool of threads, with a static schedule (fork and join)."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")

_MIN_WORK_PER_THREAD = 150_000  # Fewer operations on array entries do not repay waking a thread.


class ThreadPool:
    """A thread pool has `threads` threads. The calling thread is one of them, since waking another takes time."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.executor = ThreadPoolExecutor(threads, "rdsbr")

    def map(self, function: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
        """Return `function(item)` for each item, in order. The items are dealt to the threads in turn."""

        def run(thread: int) -> list[Result]:
            return [function(item) for item in items[thread :: self.threads]]

        others = [self.executor.submit(run, thread) for thread in range(1, min(self.threads, len(items)))]
        results = [run(0), *(other.result() for other in others)]
        return [results[index % self.threads][index // self.threads] for index in range(len(items))]

    def parallel_for(self, function: Callable[..., None], span: range, work: float, *args: Any) -> None:
        """Call `function(low, high, *args)` on even parts of `span`, each of whose indices takes `work` operations."""
        parts = min(self.threads, int(len(span) * work / _MIN_WORK_PER_THREAD))
        if parts <= 1:
            function(span.start, span.stop, *args)
            return
        bounds = [span.start + len(span) * part // parts for part in range(parts + 1)]
        self.map(lambda part: function(bounds[part], bounds[part + 1], *args), range(parts))

    def close(self) -> None:
        self.executor.shutdown(cancel_futures=True)
