"""The workers of a run among themselves. The first leads: its orders go down a tree, and the answers come up.

Halos go straight from worker to worker. Only the lead decides, so machines that round differently cannot disagree.
"""

import gc
import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base import memory
from ..base.errors import InputError, RunError
from ..model.options import Options
from .group import Mail, RegionGroup
from .post import LEAD, Dismissed, PeerFailure, Post
from .region import Blueprint, Partner, Task
from .team import Team

_BRANCHES = 8


class Seat(NamedTuple):
    """A worker's place in a run. `room` is the bytes that the run may take there."""

    address: str
    threads: int
    room: float


class _Order(NamedTuple):
    """A method of `Member`. If it is `personal`, each worker's further argument follows from the lead."""

    method: str
    arguments: tuple[Any, ...] = ()
    personal: bool = False


def homes_of(regions: int, threads: Sequence[int]) -> list[int]:
    """Neighbouring regions share a worker, and each worker gets regions in proportion to its threads."""
    return np.cumsum(threads).searchsorted((np.arange(regions) + 0.5) * sum(threads) / regions).tolist()


def portable(error: Exception) -> Exception:
    """One that the client can load and explain. Any other goes to this worker's log."""
    if isinstance(error, InputError | RunError | MemoryError | OSError | ImportError | PeerFailure):
        return error
    logging.getLogger("distributed.worker").exception("A region of rdsbr failed")
    return RuntimeError(f"{type(error).__name__}: {error!s:.200}")


class Member:
    """One worker's part. To a region that works in step with the others, it is the `Circle`."""

    def __init__(self, post: Post, threads: int) -> None:
        self.post, self.rank, self.size = post, post.rank, len(post.addresses)
        self.group = RegionGroup(threads)
        self.parent = (self.rank - 1) // _BRANCHES
        self.children = range(self.rank * _BRANCHES + 1, min((self.rank + 1) * _BRANCHES + 1, self.size))
        self.homes: list[int] = []
        self.expected: list[int] = []  # the workers whose halos are under way
        self.halo_bytes = 0

    def follow(self) -> None:
        """Obey until the run ends."""
        try:
            while True:
                answers = self.obey(self.post.receive(self.parent, "order"), {})
                self.post.send(self.parent, "answer", answers)
        except Dismissed:
            pass
        except Exception as error:
            self.post.report(error if isinstance(error, PeerFailure) else PeerFailure(self.rank, portable(error)))
        finally:
            self.dismiss()

    def dismiss(self) -> None:
        """Regions may refer to themselves, and the next run needs their memory now."""
        self.group.close()
        gc.collect()

    def obey(self, orders: list[_Order], parcels: Mapping[int, Any]) -> dict[int, Any]:
        """Return the answers to the last order, of this worker and of those below it. The lead has the `parcels`."""
        for child in self.children:
            self.post.send(child, "order", orders)
        for rank in parcels.keys() - {LEAD}:
            self.post.send(rank, "parcel", parcels[rank])
        for method, arguments, personal in orders:
            if personal:
                arguments += (parcels[LEAD] if self.rank == LEAD else self.post.receive(LEAD, "parcel"),)
            answers = getattr(self, method)(*arguments)
        for child in self.children:
            answers |= self.post.receive(child, "answer")
        return answers

    def _take_halos(self) -> Mail:
        """Neighbours are mutual, so a worker that was sent halos has sent some too."""
        mail = Mail()
        for rank in self.expected:
            mail |= self.post.receive(rank, "halo")
        self.expected = []
        return mail

    def install(self, homes: list[int], blueprints: dict[int, Blueprint]) -> dict[int, Any]:
        self._take_halos()
        self.homes = homes
        self.group.install(blueprints)
        return {}

    def join(self, partner: Partner) -> dict[int, Any]:
        return self.install(list(range(self.size)), {self.rank: lambda: partner(self, self.group.crew)})

    def call(self, task: Task, *arguments: Any) -> dict[int, Any]:
        results, leaving = self.group.call(task, arguments, self._take_halos())
        letters: dict[int, Mail] = defaultdict(dict)
        for route, message in leaving.items():
            letters[self.homes[route[1]]][route] = message
        for rank, letter in letters.items():
            self.halo_bytes += self.post.send(rank, "halo", letter)
        self.expected = list(letters)
        return results

    def traffic(self) -> dict[int, Any]:
        return {self.rank: self.halo_bytes}

    def send(self, messages: Mapping[int, Any]) -> None:
        for rank, message in messages.items():
            self.halo_bytes += self.post.send(rank, "exchange", message)

    def receive(self, sender: int) -> Any:
        return self.post.receive(sender, "exchange")

    def agreed(self, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
        for child in self.children:
            value = combine(value, self.post.receive(child, "part"))
        if self.rank != LEAD:
            self.post.send(self.parent, "part", value)
            value = self.post.receive(self.parent, "whole")
        for child in self.children:
            self.post.send(child, "whole", value)
        return value


class PeerTeam(Team):
    """The team, as the lead sees it."""

    def __init__(self, member: Member, seats: Sequence[Seat], options: Options) -> None:
        self.member, self.seats, self.options = member, seats, options
        self.crew = member.group.crew
        self.threads = sum(seat.threads for seat in seats)
        self.workers = len(seats)
        self.pending: list[_Order] = []

    def _homes(self, regions: int) -> list[int]:
        return homes_of(regions, [seat.threads for seat in self.seats])

    def _order(self, order: _Order, parcels: Mapping[int, Any] | None = None) -> list[Any]:
        orders, self.pending = [*self.pending, order], []
        answers = self.member.obey(orders, parcels or {})
        return [answers[key] for key in sorted(answers)]

    def require(self, sizes: list[float], what: str, remedies: str, error: type[Exception]) -> None:
        memory.require(sum(sizes), self.options.max_memory or np.inf, what, remedies, error)
        for seat, size in zip(self.seats, np.bincount(self._homes(len(sizes)), sizes), strict=False):
            memory.require(size, seat.room, f"on the worker {seat.address}, {what}", remedies, error)

    def install(self, blueprints: list[Blueprint]) -> None:
        homes = self._homes(len(blueprints))
        shares: dict[int, dict[int, Blueprint]] = {rank: {} for rank in range(self.workers)}
        for region, blueprint in enumerate(blueprints):
            shares[homes[region]][region] = blueprint
        self._order(_Order("install", (homes,), personal=True), shares)

    def join(self, partners: list[Partner]) -> None:
        self._order(_Order("join", personal=True), dict(enumerate(partners)))

    def tell(self, task: Task, *args: Any) -> None:
        self.pending.append(_Order("call", (task, *args)))

    def call(self, task: Task, *args: Any) -> list[Any]:
        return self._order(_Order("call", (task, *args)))

    def halo_bytes(self) -> int:
        return sum(self._order(_Order("traffic")))
