"""This module passes messages between the dask workers of one run, over dask's own connections and so with its TLS.

Each sender keeps one connection open to each receiver. The worker's event loop reads and writes, and the thread
that computes waits only for its inbox. No wait outlasts a failure or the run.
"""

import asyncio
import pickle
import threading
from collections import defaultdict, deque
from contextlib import suppress
from typing import Any

from distributed.comm import connect
from distributed.core import Status
from distributed.protocol import Serialize, to_serialize

_OPERATION = "rdsbr_post"
_LARGE = 2**16  # bytes; a longer message goes as a frame of its own
_CHECK_SECONDS = 0.5  # seconds between looks at whether the run is still wanted
_OPEN: dict[tuple[str, int], "MessageTransport"] = {}  # by run and rank, since workers may share a process
_FAILURE = "failure"
ROOT = 0


class PeerFailure(Exception):
    """The worker of this rank raised `error`; or, if that is None, its connection broke."""

    def __init__(self, rank: int, error: Exception | None = None) -> None:
        super().__init__(rank, error)
        self.rank, self.error = rank, error


class RunEnded(Exception):
    """The run is over, so no more messages will come."""


async def _listen(comm: Any, run: str, sender: int, addressee: int) -> Status:
    post = _OPEN.get((run, addressee))
    with suppress(OSError):
        while post and not post.closed:
            post.deliver(sender, *await comm.read())
    if post:
        post.fail(PeerFailure(sender))
    comm.abort()
    return Status.dont_reply


class MessageTransport:
    """A transport sends and receives the messages of one rank. Those with one sender and one tag keep their order.

    `key` is dask's key of the actor that holds the transport. It closes once the client lets go of that actor.
    """

    def __init__(self, worker: Any, key: str, run: str, rank: int, addresses: list[str]) -> None:
        self.worker, self.key, self.run, self.rank, self.addresses = worker, key, run, rank, addresses
        self.loop = worker.loop.asyncio_loop
        self.closed = False
        self.failure: Exception | None = None
        self.arrival = threading.Condition()
        self.inboxes: dict[tuple[int, str], deque[Any]] = defaultdict(deque)
        self.connections: dict[int, tuple[asyncio.Queue[Any], asyncio.Task[None]]] = {}
        _OPEN[run, rank] = self
        worker.handlers[_OPERATION] = _listen

    def send(self, addressee: int, kind: str, content: Any) -> int:
        """Send a message without waiting, and return its size in bytes."""
        data = pickle.dumps(content, protocol=5)
        self.loop.call_soon_threadsafe(
            self._queue, addressee, (kind, to_serialize(data) if len(data) > _LARGE else data)
        )
        return len(data)

    def _queue(self, addressee: int, message: Any) -> None:
        """Queue a message on the event loop. The first one for a receiver opens the connection."""
        if self.closed:
            return
        if addressee not in self.connections:
            queue: asyncio.Queue[Any] = asyncio.Queue()
            self.connections[addressee] = queue, self.loop.create_task(self._write(addressee, queue))
        self.connections[addressee][0].put_nowait(message)

    async def _write(self, addressee: int, queue: "asyncio.Queue[Any]") -> None:
        comm = None
        try:
            comm = await connect(self.addresses[addressee], **self.worker.connection_args)
            await comm.write(
                {"op": _OPERATION, "run": self.run, "sender": self.rank, "addressee": addressee, "reply": False}
            )
            while True:
                await comm.write(await queue.get())
        except OSError:
            self.fail(PeerFailure(addressee))
        finally:
            if comm:
                comm.abort()

    def deliver(self, sender: int, kind: str, data: Any) -> None:
        """Put a message that has arrived into its inbox, and wake the thread that may be waiting."""
        if isinstance(data, Serialize):  # within one process, dask passes it on as it is
            data = data.data
        if kind == _FAILURE:
            self.fail(pickle.loads(data))
            return
        with self.arrival:
            self.inboxes[sender, kind].append(data)
            self.arrival.notify()

    def receive(self, sender: int, kind: str) -> Any:
        """Wait for the oldest message with this sender and tag. Raise `PeerFailure` or `RunEnded` if either occurs."""
        with self.arrival:
            box = self.inboxes[sender, kind]
            while not (box or self.failure):
                if not self.arrival.wait(_CHECK_SECONDS) and self.key not in self.worker.state.actors:
                    self.close()
            if self.failure:
                raise self.failure
            data = box.popleft()
        return pickle.loads(data)

    def fail(self, failure: Exception) -> None:
        """End every wait. The first failure is the one that counts."""
        with self.arrival:
            self.failure = self.failure or failure
            self.arrival.notify()

    def report(self, failure: PeerFailure) -> None:
        """Tell the root of a failure. The connections stay open, so that it does not take this worker for lost."""
        self.send(ROOT, _FAILURE, failure)

    def close(self) -> None:
        """End every wait with `RunEnded`, and close the connections."""
        self.closed = True
        self.fail(RunEnded())
        _OPEN.pop((self.run, self.rank), None)
        with suppress(RuntimeError):  # the worker has stopped
            self.loop.call_soon_threadsafe(self._disconnect)

    def _disconnect(self) -> None:
        for _, task in self.connections.values():
            task.cancel()
        if not any(post.worker is self.worker for post in list(_OPEN.values())):
            self.worker.handlers.pop(_OPERATION, None)
