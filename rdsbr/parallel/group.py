"""This module runs the regions of one process on a thread pool, and exchanges their halos."""

from collections import defaultdict
from typing import Any

from .region import Message, Region, RegionCall, RegionFactory, call_region
from .thread_pool import ThreadPool

Halos = dict[tuple[int, int], Message]  # The keys are the sending and the receiving region.


class RegionGroup:
    """A group holds the regions of one process, by their numbers. On a cluster, each worker has one group."""

    def __init__(self, threads: int) -> None:
        self.thread_pool = ThreadPool(threads)
        self.regions: dict[int, Region] = {}
        self.undelivered: Halos = {}

    def build(self, factories: dict[int, RegionFactory]) -> None:
        """Replace the regions. The old ones go first, so that both are never in memory."""
        self.regions, self.undelivered = {}, {}
        regions = self.thread_pool.map(lambda factory: factory(), list(factories.values()))
        self.regions = dict(zip(factories, regions, strict=True))

    def call(self, task: RegionCall, args: tuple[Any, ...], incoming: Halos) -> tuple[dict[int, Any], Halos]:
        """Deliver the halos, and run the task on each region. Return the results, and the halos for other groups."""
        inboxes: dict[int, dict[int, Message]] = defaultdict(dict)
        for (sender, receiver), message in (self.undelivered | incoming).items():
            inboxes[receiver][sender] = message

        def run(index: int) -> Any:
            self.regions[index].receive(inboxes.get(index, {}))
            return call_region(self.regions[index], task, args)

        results = dict(zip(self.regions, self.thread_pool.map(run, list(self.regions)), strict=True))
        self.undelivered, outgoing = Halos(), Halos()
        for sender, region in self.regions.items():
            for receiver, message in region.outbox.items():
                destination = self.undelivered if receiver in self.regions else outgoing
                destination[sender, receiver] = message
            region.outbox = {}
        return results, outgoing

    def close(self) -> None:
        self.thread_pool.close()
        self.regions = {}
