"""Regions on dask: one actor on each worker holds its history, and the client relays the halos.

Actors never call each other, since a call to a dead peer hangs. The history is not in futures,
since dask would silently compute it again after a loss.
"""

import logging
import pickle
import secrets
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

import numpy as np
from distributed import Actor

from .. import __version__
from ..base import memory
from ..base.errors import InputError, RunError, WorkerError, WorkerLost
from ..model.options import Options
from .dask_client import Watch, missing_package, settled
from .group import Mail, RegionGroup
from .region import Blueprint
from .team import Team


class GroupActor:
    """Messages are pickled whole. dask's own serialiser takes longer over many small arrays than the step does."""

    def __init__(self, threads: int) -> None:
        self.group = RegionGroup(threads)

    def run(self, request: bytes) -> bytes:
        """An error comes back as a value. Whatever dask itself raises then means that the worker is lost."""
        try:
            method, args = pickle.loads(request)
            return pickle.dumps(getattr(self.group, method)(*args), protocol=5)
        except (InputError, RunError, MemoryError, OSError, ImportError) as error:
            return pickle.dumps(error)
        except Exception as error:
            logging.getLogger("distributed.worker").exception("A region of rdsbr failed")
            return pickle.dumps(RuntimeError(f"{type(error).__name__}: {error!s:.200}"))

    def version(self) -> str:
        return __version__

    def __del__(self) -> None:
        self.group.close()


class DaskTeam(Team):
    def __init__(self, options: Options, client: Any, lost: list[str]) -> None:
        self.options, self.client, self.lost = options, client, lost
        self.watch = Watch(client)
        self.workers = self.watch.workers(avoid=lost)
        self.shares = [options.threads or worker.threads for worker in self.workers]
        self.threads = sum(self.shares)
        self.futures: dict[int, Any] = {}
        self.actors: dict[int, Any] = {}
        self.mail: Mail = {}

    def _homes(self, regions: int) -> list[int]:
        """Neighbouring regions share a worker, and each worker gets regions in proportion to its threads."""
        return np.cumsum(self.shares).searchsorted((np.arange(regions) + 0.5) * self.threads / regions).tolist()

    def require(self, sizes: list[float], what: str, remedies: str, error: type[Exception]) -> None:
        memory.require(sum(sizes), self.options.max_memory or np.inf, what, remedies, error)
        for worker, size in zip(self.workers, np.bincount(self._homes(len(sizes)), sizes), strict=False):
            memory.require(size, worker.room, f"on the worker {worker.address}, {what}", remedies, error)

    def install(self, blueprints: list[Blueprint]) -> None:
        self.homes = self._homes(len(blueprints))
        self._start()
        shares: dict[int, dict[int, Blueprint]] = {worker: {} for worker in self.actors}
        for region, blueprint in enumerate(blueprints):
            shares[self.homes[region]][region] = blueprint
        self._round("install", {worker: (share,) for worker, share in shares.items()})

    def _start(self) -> None:
        for index in sorted(set(self.homes)):
            self.futures[index] = self.client.submit(
                GroupActor,
                self.shares[index],
                actor=True,
                workers=[self.workers[index].address],
                key=f"rdsbr-regions-{secrets.token_hex(8)}",
            )
        for index, future in self.futures.items():
            self._wait(index, future)
            with self.client.as_current():  # the handle in the future would use dask's default client
                self.actors[index] = Actor(GroupActor, self.workers[index].address, future.key)
            if (version := self._wait(index, self.actors[index].version())) != __version__:
                raise missing_package(f"{self.workers[index].address} has rdsbr {version}")

    def call(self, task: str | Callable[..., Any], *args: Any) -> list[Any]:
        inboxes: dict[int, Mail] = {index: {} for index in self.actors}
        for route, message in self.mail.items():
            inboxes[self.homes[route[1]]][route] = message
            self.relayed += sum(array.nbytes for array in message.values())
        results: dict[int, Any] = {}
        self.mail = {}
        for values, leaving in self._round("call", {index: (task, args, inbox) for index, inbox in inboxes.items()}):
            results |= values
            self.mail |= leaving
        return [results[region] for region in sorted(results)]

    def _round(self, method: str, arguments: dict[int, tuple[Any, ...]]) -> list[Any]:
        calls = {}
        for index, args in arguments.items():
            try:
                calls[index] = self.actors[index].run(pickle.dumps((method, args), protocol=5))
            except (ValueError, RuntimeError) as error:  # dask already knows that the actor is gone
                raise self._loss(index, error) from None
        return [self._unpacked(index, self._wait(index, call)) for index, call in calls.items()]

    def _unpacked(self, index: int, answer: bytes) -> Any:
        value = pickle.loads(answer)
        if isinstance(value, ImportError):
            raise missing_package(value)
        if isinstance(value, InputError | RunError | MemoryError):
            raise value
        if isinstance(value, Exception):
            raise WorkerError(self.workers[index].address, value)
        return value

    def _wait(self, index: int, future: Any) -> Any:
        try:
            with self.watch.awaiting(lambda: future) as answer:
                while not settled(answer):
                    self.watch.require_alive([self.workers[other].address for other in self.futures], self.lost)
                return answer.result()
        except RunError:
            raise
        except ImportError as error:
            raise missing_package(error) from None
        except Exception as error:
            raise self._loss(index, error) from None

    def _loss(self, index: int, error: BaseException) -> WorkerLost:
        self.lost.append(self.workers[index].address)
        return WorkerLost(
            f"The dask worker {self.lost[-1]} died or cannot be reached ({type(error).__name__}: {error!s:.200})."
        )

    def close(self) -> None:
        """Cancelling frees the actors now; merely dropping them would wait for Python's garbage collector."""
        futures = list(self.futures.values())
        self.actors = {}
        with (
            suppress(OSError, RuntimeError, AttributeError, CancelledError),  # the scheduler may be gone
            self.watch.awaiting(lambda: self.client.cancel(futures, asynchronous=True)) as answer,
        ):
            answer.result(5)
