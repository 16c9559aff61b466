"""This module maps a function over independent tasks, on threads or on dask, and yields the results in order."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from contextlib import closing, suppress
from typing import Any, NamedTuple, TypeVar

from .stop_flag import StopFlag

Result = TypeVar("Result")
_POLL_SECONDS = 0.05


class StopCondition(NamedTuple):
    """A stop condition ends a map once `is_due()`. `flag` is set wherever tasks are left running, for any reason."""

    is_due: Callable[[], bool]
    flag: StopFlag


class _Stopped(Exception):
    """The stop condition is due."""


def map_in_order(
    function: Callable[..., Result],
    shared: Any,
    arguments: Iterable[tuple[Any, ...]],
    threads: int,
    client: Any,
    stop: StopCondition | None = None,
) -> Generator[Result, None, None]:
    """Yield `function(shared, *each)` for each of `arguments`, in order. Few results are held at once.

    The tasks run on the cluster of the dask `client`, or on `threads` threads if that is None.
    """
    if client is None:
        runner: Any = _ThreadTasks(shared, threads)
    else:
        from .cluster_tasks import ClusterTasks  # dask is slow to import.

        runner = ClusterTasks(shared, client)
    pending: deque[Any] = deque()

    def poll() -> None:
        if stop and stop.is_due():
            raise _Stopped

    def oldest_result() -> Result:
        poll()
        result = runner.wait(pending[0], poll)
        pending.popleft()
        return result

    with closing(runner), suppress(_Stopped):
        try:
            for each in arguments:
                pending.append(runner.submit(function, *each))
                if len(pending) > 2 * runner.threads:
                    yield oldest_result()
            while pending:
                yield oldest_result()
        finally:
            for task in pending:
                task.cancel()
            if stop and pending:
                runner.run_everywhere(stop.flag.set_in_this_process)


class _ThreadTasks:
    """This class runs tasks on threads, with the same methods as `ClusterTasks`."""

    def __init__(self, shared: Any, threads: int) -> None:
        self.shared, self.threads = shared, threads
        self.executor = futures.ThreadPoolExecutor(threads, "rdsbr")

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.executor.submit(function, self.shared, *arguments)

    def wait(self, future: Any, poll: Callable[[], None]) -> Any:
        while futures.wait([future], _POLL_SECONDS).not_done:
            poll()
        return future.result()

    def run_everywhere(self, function: Callable[[], None]) -> None:
        function()

    def close(self) -> None:
        self.executor.shutdown()
