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

from distributed.protocol import to_serialize

from ..base import dask_internals

ROOT = 0
_LARGE = 2**16  # A message of more bytes goes as a frame of its own.
_CHECK_SECONDS = 0.5  # A waiting thread checks this often whether the run is still wanted.
_OPEN: dict[tuple[str, int], "MessageTransport"] = {}  # The keys are run and rank, since workers may share a process.
_FAILURE = "failure"


class PeerFailure(Exception):
    """The worker of this rank raised `error`, which may be another peer's failure. If None, its connection broke."""

    def __init__(self, rank: int, error: Exception | None = None) -> None:
        super().__init__(rank, error)
        self.rank, self.error = rank, error


class RunEnded(Exception):
    """The run is over, so no more messages will come."""


async def _read_stream(comm: Any, run: str, sender: int, receiver: int) -> None:
    """Deliver the messages of one incoming connection, until it breaks or the run ends."""
    transport = _OPEN.get((run, receiver))
    if transport:
        with suppress(OSError):
            while not transport.closed:
                transport.deliver(sender, *await comm.read())
        transport.fail(PeerFailure(sender))


class MessageTransport:
    """A transport sends and receives the messages of one rank. Those with one sender and one tag keep their order.

    `key` is dask's key of the actor that holds the transport. It closes once the client lets go of that actor.
    """

    def __init__(self, worker: Any, key: str, run: str, rank: int, addresses: list[str]) -> None:
        self.worker, self.key, self.run, self.rank, self.addresses = worker, key, run, rank, addresses
        self.loop = dask_internals.event_loop(worker)
        self.closed = False
        self.failure: Exception | None = None
        self.arrival = threading.Condition()
        self.inboxes: dict[tuple[int, str], deque[Any]] = defaultdict(deque)
        self.outboxes: dict[int, asyncio.Queue[Any]] = defaultdict(asyncio.Queue)
        self.writers: dict[int, asyncio.Task[None]] = {}
        _OPEN[run, rank] = self
        dask_internals.accept_streams(worker, _read_stream)

    def send(self, receiver: int, tag: str, content: Any) -> int:
        """Send a message without waiting, and return its size in bytes."""
        data = pickle.dumps(content, protocol=5)
        frame = to_serialize(data) if len(data) > _LARGE else data
        self.loop.call_soon_threadsafe(self._queue, receiver, (tag, frame))
        return len(data)

    def _queue(self, receiver: int, message: Any) -> None:
        """Queue a message on the event loop. The first one for a receiver opens the connection."""
        if self.closed:
            return
        if receiver not in self.writers:
            self.writers[receiver] = self.loop.create_task(self._write_stream(receiver))
        self.outboxes[receiver].put_nowait(message)

    async def _write_stream(self, receiver: int) -> None:
        address = self.addresses[receiver]
        try:
            async with dask_internals.open_stream(self.worker, address, self.run, self.rank, receiver) as comm:
                while True:
                    await comm.write(await self.outboxes[receiver].get())
        except OSError:
            self.fail(PeerFailure(receiver))

    def deliver(self, sender: int, tag: str, frame: Any) -> None:
        """Put a message that has arrived into its inbox, and wake the thread that may be waiting."""
        data = dask_internals.frame_content(frame)
        if tag == _FAILURE:
            self.fail(pickle.loads(data))
            return
        with self.arrival:
            self.inboxes[sender, tag].append(data)
            self.arrival.notify()

    def receive(self, sender: int, tag: str) -> Any:
        """Wait for the oldest message with this sender and tag. Raise `PeerFailure` or `RunEnded` if either occurs."""
        with self.arrival:
            inbox = self.inboxes[sender, tag]
            while not (inbox or self.failure):
                if not self.arrival.wait(_CHECK_SECONDS) and not dask_internals.has_actor(self.worker, self.key):
                    self.close()
            if self.failure:
                raise self.failure
            data = inbox.popleft()
        return pickle.loads(data)

    def fail(self, failure: Exception) -> None:
        """End every wait. The first failure is the one that counts."""
        with self.arrival:
            self.failure = self.failure or failure
            self.arrival.notify()

    def report(self, error: Exception) -> None:
        """Tell the root of an error. The connections stay open, so that it does not take this worker for lost."""
        self.send(ROOT, _FAILURE, PeerFailure(self.rank, error))

    def close(self) -> None:
        """End every wait with `RunEnded`, and close the connections."""
        self.closed = True
        self.fail(RunEnded())
        _OPEN.pop((self.run, self.rank), None)
        with suppress(RuntimeError):  # The worker has stopped.
            self.loop.call_soon_threadsafe(self._disconnect)

    def _disconnect(self) -> None:
        for writer in self.writers.values():
            writer.cancel()
        if not any(transport.worker is self.worker for transport in list(_OPEN.values())):
            dask_internals.refuse_streams(self.worker)
