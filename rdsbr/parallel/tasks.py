"""Independent tasks on threads or on dask."""

import secrets
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, TypeVar

Result = TypeVar("Result")


def map_in_order(
    function: Callable[..., Result], shared: Any, arguments: Iterable[tuple[Any, ...]], threads: int, client: Any
) -> Generator[Result, None, None]:
    """function(shared, *each) for each of `arguments`. Few results are held at once, and their order is fixed."""
    pending: deque[Any] = deque()
    with ExitStack() as stack:
        if client is None:
            pool = stack.enter_context(ThreadPoolExecutor(threads, "rdsbr"))
            submit = pool.submit
            wait: Callable[[Any], Any] = Future.result
        else:
            from .dask_client import Watch

            watch = Watch(client)
            threads = sum(worker.threads for worker in watch.workers())
            wait = watch.task_result
            # A task, unlike scattered data, is made again if its worker dies.
            shared = client.submit(_same, shared, key=f"rdsbr-shared-{secrets.token_hex(8)}")
            stack.callback(shared.release)

            def submit(*task: Any) -> Any:  # type: ignore[misc]
                return client.submit(*task, pure=False)

        try:
            for each in arguments:
                pending.append(submit(function, shared, *each))
                if len(pending) > 2 * threads:
                    yield wait(pending.popleft())
            while pending:
                yield wait(pending.popleft())
        finally:
            for future in pending:
                future.cancel()


def _same(value: Result) -> Result:
    return value
