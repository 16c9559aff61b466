"""This module maps a function over independent tasks, on threads or on dask, and yields the results in order."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from contextlib import ExitStack, closing
from typing import Any, NamedTuple, TypeVar

from .stop_flag import StopFlag

Result = TypeVar("Result")
_POLL_SECONDS = 0.05


class Halt(NamedTuple):
    """A stop condition ends a map once `is_due()`. `flag` is set wherever tasks are left running, for any reason."""

    is_due: Callable[[], bool]
    flag: StopFlag


class _Stopped(Exception):
    """The stop condition is due."""

    pass


def map_in_order(
    function: Callable[..., Result],
    shared: Any,
    arguments: Iterable[tuple[Any, ...]],
    threads: int,
    client: Any,
    halt: Halt | None = None,
) -> Generator[Result, None, None]:
    """Yield `function(shared, *each)` for each of `arguments`, in order. Few results are held at once.

    The tasks run on the cluster of the dask `client`, or on `threads` threads if that is None.
    """

    def poll() -> None:
        if halt and halt.is_due():
            raise _Stopped

    pending: deque[Any] = deque()
    with ExitStack() as stack:
        place = _ThreadTasks(stack, shared, threads) if client is None else _on_cluster(stack, shared, client)

        def oldest() -> Result:
            poll()
            result = place.wait(pending[0], poll)
            pending.popleft()
            return result

        try:
            for each in arguments:
                pending.append(place.submit(function, *each))
                if len(pending) > 2 * place.threads:
                    yield oldest()
            while pending:
                yield oldest()
        except _Stopped:
            pass
        finally:
            for future in pending:
                future.cancel()
            if halt and pending:
                place.run_everywhere(halt.flag.set_in_this_process)


class _ThreadTasks:
    """This class runs tasks on threads, with the same methods as `ClusterTasks`."""

    def __init__(self, stack: ExitStack, shared: Any, threads: int) -> None:
        self.shared, self.threads = shared, threads
        self.pool = stack.enter_context(futures.ThreadPoolExecutor(threads, "rdsbr"))

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.pool.submit(function, self.shared, *arguments)

    def wait(self, future: Any, poll: Callable[[], None]) -> Any:
        while futures.wait([future], _POLL_SECONDS).not_done:
            poll()
        return future.result()

    def run_everywhere(self, function: Callable[[], None]) -> None:
        function()


def _on_cluster(stack: ExitStack, shared: Any, client: Any) -> Any:
    from .cluster_tasks import ClusterTasks  # dask is slow to import.

    return stack.enter_context(closing(ClusterTasks(shared, client)))
