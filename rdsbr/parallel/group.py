"""The regions of one process, on a pool of threads. On a cluster, each worker holds one group."""

from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .region import Blueprint, Message, Region

Mail = dict[tuple[int, int], Message]  # by sender and addressee


class RegionGroup:
    def __init__(self, threads: int) -> None:
        self.threads, self.pool = threads, ThreadPoolExecutor(threads, "rdsbr")
        self.regions: dict[int, Region] = {}
        self.waiting: Mail = {}

    def install(self, blueprints: dict[int, Blueprint]) -> None:
        self.regions = {index: build() for index, build in blueprints.items()}

    def call(self, task: str | Callable[..., Any], args: tuple[Any, ...], mail: Mail) -> tuple[dict[int, Any], Mail]:
        """Deliver the mail, and run a method of each region, or a function of it. Return the mail for other groups."""
        inboxes: dict[int, dict[int, Message]] = defaultdict(dict)
        for (sender, addressee), message in (self.waiting | mail).items():
            inboxes[addressee][sender] = message

        def run(index: int) -> Any:
            region = self.regions[index]
            region.receive(inboxes.get(index, {}))
            return getattr(region, task)(*args) if isinstance(task, str) else task(region, *args)

        results = self._each(run)
        self.waiting, leaving = {}, Mail()
        for sender, region in self.regions.items():
            for addressee, message in region.outbox.items():
                (self.waiting if addressee in self.regions else leaving)[sender, addressee] = message
            region.outbox = {}
        return results, leaving

    def _each(self, function: Callable[[int], Any]) -> dict[int, Any]:
        """The calling thread takes a share of the regions itself, since waking another costs a millisecond."""

        def share(start: int) -> dict[int, Any]:
            return {index: function(index) for index in list(self.regions)[start :: self.threads]}

        others = [self.pool.submit(share, start) for start in range(1, min(self.threads, len(self.regions)))]
        results = share(0)
        for other in others:
            results |= other.result()
        return dict(sorted(results.items()))

    def close(self) -> None:
        self.pool.shutdown(cancel_futures=True)
        self.regions = {}
