"""This module runs independent tasks on a dask cluster whose workers may join, leave, pause or fall silent."""

import pickle
import secrets
import time
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import numpy as np
from distributed import KilledWorker

from ..base.arrays import Array
from ..base.dask_internals import dumps, task_state_reader
from ..base.errors import WorkerLost
from .dask_client import WorkerInfo, WorkerMonitor, finishes_soon, no_usable_worker
from .releases import on_same_release, wrong_release_error

_CHECK_SECONDS = 2.0  # The workers are checked at least this often.
_UNPICKLED: dict[int, Any] = {}  # A worker keeps the shared values here, by the id of their pickled form.


class SubmittedTask:
    """A submitted task holds its call, so that it can be submitted again, and the future of its latest submission."""

    def __init__(self, call: Callable[..., Any], future: Any) -> None:
        self.call, self.future = call, future

    def cancel(self) -> None:
        self.future.release()


class ClusterTasks:
    """This class runs tasks on dask. Each gets `shared` as its first argument, which is sent to the cluster only once.

    dask runs a task again when its worker dies. But it leaves tasks waiting on a paused worker for ever,
    and on a silent one for minutes, so those are looked for here.
    """

    def __init__(self, shared: Any, client: Any) -> None:
        self.client = client
        self.monitor = WorkerMonitor(client)
        workers = self.monitor.wait_for_workers()
        self.monitor.require_same_release([worker.address for worker in workers])
        self.threads = sum(worker.threads for worker in workers)
        self.pending: list[SubmittedTask] = []
        self.pickled = dumps(shared)
        self.shared = self._submit_shared()
        self.last_able_to_work = time.monotonic()

    def _submit_shared(self) -> Any:
        """Submit the shared value as a task, which is run again if its worker dies, unlike scattered data.

        Its result is plain bytes, which a worker with any release of rdsbr can load.
        """
        return self.client.submit(np.frombuffer, self.pickled, "uint8", key=f"rdsbr-shared-{secrets.token_hex(8)}")

    def _start(self, call: Callable[..., Any]) -> Any:
        return self.client.submit(call, self.shared, key=f"{call.__name__}-{secrets.token_hex(16)}")

    def submit(self, function: Callable[..., Any], *arguments: Any) -> SubmittedTask:
        """Start `function(shared, *arguments)` on any worker."""
        call = on_same_release(_call_with_shared, function, arguments)
        call.__name__ = f"rdsbr-{function.__name__}"  # dask estimates the duration of a task from its name.
        task = SubmittedTask(call, self._start(call))
        self.pending.append(task)
        return task

    def wait(self, task: SubmittedTask, poll: Callable[[], None]) -> Any:
        """Return the task's result. `poll` is called now and then, and may raise an error to end the wait."""
        try:
            # Results may come so fast that no wait times out, and the workers must be checked all the same.
            if time.monotonic() > self.monitor.queried_at + _CHECK_SECONDS:
                self._check_workers()
            while True:
                awaited = task.future
                with self.monitor.awaiting(lambda: task.future) as answer:
                    while task.future is awaited:  # The wait starts again if the task is submitted anew.
                        if finishes_soon(answer):
                            return answer.result()
                        poll()
                        self._check_workers()
        except (KilledWorker, CancelledError) as error:
            message = f"A task was lost ({type(error).__name__}). Check the workers' logs and memory limits."
            raise WorkerLost(message) from None
        except ImportError as error:  # The worker joined after the start, so there may be results to keep.
            raise WorkerLost(f"A task was lost: {wrong_release_error(error)}") from None
        finally:
            self.pending.remove(task)
            task.cancel()  # This frees the result now, and not when Python's garbage collector finds it.

    def run_everywhere(self, function: Callable[[], None]) -> None:
        """Call a function on every worker, beside any tasks that are running there."""
        self.monitor.run_briefly(function)

    def close(self) -> None:
        self.shared.release()

    def _check_workers(self) -> None:
        """Move tasks away from paused workers, and raise WorkerLost if the run cannot go on."""
        workers = self.monitor.query_workers()
        usable = list(filter(self.monitor.is_usable, workers))
        self.threads = sum(worker.threads for worker in usable) or self.threads
        self._require_no_silent_task(workers)
        states = self._states_on([worker.address for worker in workers if worker.is_paused])
        self._resubmit({key for key, state in states.items() if state in ("waiting", "ready")})
        if usable or "executing" in states.values():
            self.last_able_to_work = time.monotonic()
        elif time.monotonic() > self.last_able_to_work + self.monitor.longest_wait:
            raise WorkerLost(f"The run cannot go on: {no_usable_worker(workers)}")

    @property
    def _keys(self) -> set[str]:
        return {self.shared.key} | {task.future.key for task in self.pending}

    def _require_no_silent_task(self, workers: list[WorkerInfo]) -> None:
        """Raise WorkerLost if a worker that no longer answers has one of our tasks."""
        silences = {worker.address: worker.silence for worker in workers if worker.silence > self.monitor.timeout}
        for address, silence in silences.items():
            if self._keys.intersection(self.client.processing([address]).get(address, ())):
                remedy = "Stop it, and run again."
                raise WorkerLost(f"The dask worker {address} has not answered for {silence:.0f} s. {remedy}")

    def _states_on(self, addresses: list[str]) -> dict[str, str]:
        """Return the state of each of our tasks that these workers have, by its key."""
        if not addresses:
            return {}
        answers = self.monitor.run_briefly(task_state_reader(self._keys), addresses).values()
        return {key: state for answer in answers if isinstance(answer, dict) for key, state in answer.items()}

    def _resubmit(self, keys: set[str]) -> None:
        """Submit these tasks anew. The scheduler gives no new task to a paused worker."""
        all_are_stuck = self.shared.key in keys
        if all_are_stuck:
            self.shared.release()
            self.shared = self._submit_shared()
        for task in self.pending:
            if task.future.key in keys or (all_are_stuck and not task.future.done()):
                task.cancel()
                task.future = self._start(task.call)


def _call_with_shared(function: Callable[..., Any], arguments: tuple[Any, ...], pickled: Array) -> Any:
    """Run one task on a worker, which keeps the unpickled shared value for as long as dask keeps its pickled form."""
    if id(pickled) not in _UNPICKLED:
        _UNPICKLED[id(pickled)] = pickle.loads(pickled.data)
        weakref.finalize(pickled, _UNPICKLED.pop, id(pickled), None)
    return function(_UNPICKLED[id(pickled)], *arguments)
