"""A run on dask, as the client sees it: one actor on each worker, of which it calls only the lead.

Actors never call each other, since a call to a dead peer hangs; see `post.py`. The state is not in futures,
since dask would silently compute it again after a loss.
"""

import pickle
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from distributed import Actor, get_worker
from distributed.protocol.pickle import dumps

from .. import __version__
from ..base.errors import InputError, RunError, WorkerError, WorkerLost
from ..model.options import Options
from .dask_client import Watch, missing_package, settled
from .peers import Member, PeerTeam, Seat, homes_of, portable
from .post import LEAD, PeerFailure, Post
from .team import Team, useful_regions


class MemberActor:
    """Messages are pickled whole. dask's own serialiser takes longer over many small arrays than a step does."""

    def __init__(self, key: str, run: str, rank: int, seats: list[Seat]) -> None:
        self.seats = seats
        self.post = Post(get_worker(), key, run, rank, [seat.address for seat in seats])
        self.member = Member(self.post, seats[rank].threads)
        self.guest: Any = None

    def ready(self) -> str:
        """A follower gets a thread of its own, since all the actors of a worker share one."""
        if self.post.rank != LEAD:
            threading.Thread(target=self.member.follow, name="rdsbr-follower", daemon=True).start()
        return __version__

    def run(self, request: bytes) -> bytes:
        """An error comes back as a value. Whatever dask itself raises then means that the worker is lost."""
        try:
            method, args = pickle.loads(request)
            return pickle.dumps(getattr(self.guest or self, method)(*args), protocol=5)
        except Exception as error:
            return pickle.dumps(portable(error))

    def host(self, build: Callable[[Team], Any], options: Options) -> None:
        """The first request. Later ones are for the guest."""
        self.guest = build(PeerTeam(self.member, self.seats, options))

    def __del__(self) -> None:
        self.post.close()
        if self.post.rank == LEAD:
            self.guest = None
            self.member.dismiss()


class Lead:
    """Holds a *guest* on the first worker, which drives the others. `lost` has the workers to avoid, and gains any."""

    def __init__(self, options: Options, client: Any, lost: list[str], compartments: int) -> None:
        self.options, self.client, self.lost = options, client, lost
        self.watch = Watch(client)
        seats = [Seat(one.address, options.threads or one.threads, one.room) for one in self.watch.workers(avoid=lost)]
        threads = [seat.threads for seat in seats]
        homes = homes_of(useful_regions(compartments, sum(threads), options.regions), threads)
        self.seats = [seats[index] for index in sorted(set(homes))]
        self.futures: list[Any] = []
        self.actors: list[Any] = []

    def host(self, build: Callable[[Team], Any]) -> None:
        run = secrets.token_hex(8)
        for rank, seat in enumerate(self.seats):
            key = f"rdsbr-regions-{run}{rank:x}"
            arguments = (key.encode(), run, rank, pickle.dumps(self.seats))  # dask would take a key for its task
            self.futures.append(self.client.submit(_actor, *arguments, actor=True, workers=[seat.address], key=key))
        for rank, future in enumerate(self.futures):
            self._wait(rank, future)
            with self.client.as_current():  # the handle in the future would use dask's default client
                self.actors.append(Actor(MemberActor, self.seats[rank].address, future.key))
        for rank, call in enumerate([actor.ready() for actor in self.actors]):
            if (version := self._wait(rank, call)) != __version__:
                raise missing_package(f"{self.seats[rank].address} has rdsbr {version}")
        self.call("host", build, self.options)

    def call(self, method: str, *args: Any) -> Any:
        """A method of the guest."""
        try:
            call = self.actors[LEAD].run(dumps((method, args), protocol=5))
        except (ValueError, RuntimeError) as error:  # dask already knows that the actor is gone
            raise self._loss(LEAD, error) from None
        answer = pickle.loads(self._wait(LEAD, call))
        if isinstance(answer, Exception):
            raise self.explained(answer)
        return answer

    def explained(self, error: Exception, rank: int = LEAD) -> Exception:
        """For one that a worker raised."""
        if isinstance(error, PeerFailure) and error.error:
            return self.explained(error.error, error.rank)
        if isinstance(error, PeerFailure):
            return self._loss(error.rank, OSError("another worker lost its connection to it"))
        if isinstance(error, ImportError):
            return missing_package(error)
        if isinstance(error, InputError | RunError | MemoryError):
            return error
        return WorkerError(self.seats[rank].address, error)

    def _wait(self, rank: int, future: Any) -> Any:
        try:
            with self.watch.awaiting(lambda: future) as answer:
                while not settled(answer):
                    self.watch.require_alive([seat.address for seat in self.seats], self.lost)
                return answer.result()
        except RunError:
            raise
        except ImportError as error:
            raise missing_package(error) from None
        except Exception as error:
            raise self._loss(rank, error) from None

    def _loss(self, rank: int, error: BaseException) -> WorkerLost:
        self.lost.append(self.seats[rank].address)
        return WorkerLost(
            f"The dask worker {self.lost[-1]} died or cannot be reached ({type(error).__name__}: {error!s:.200})."
        )

    def close(self) -> None:
        """Cancelling frees the actors now; merely dropping them would wait for Python's garbage collector."""
        self.actors = []
        with (
            suppress(OSError, RuntimeError, AttributeError, CancelledError),  # the scheduler may be gone
            self.watch.awaiting(lambda: self.client.cancel(self.futures, asynchronous=True)) as answer,
        ):
            answer.result(5)


def _actor(key: bytes, run: str, rank: int, seats: bytes) -> MemberActor:
    return MemberActor(key.decode(), run, rank, pickle.loads(seats))
