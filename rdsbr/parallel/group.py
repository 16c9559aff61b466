"""This module runs the regions of one process on a thread pool, and exchanges their halos."""

from collections import defaultdict
from typing import Any

from .crew import Crew
from .region import Message, Region, RegionCall, RegionFactory, call_region

Halos = dict[tuple[int, int], Message]  # by sender and addressee


class RegionGroup:
    """A group holds the regions of one process, by their numbers. On a cluster, each worker has one group."""

    def __init__(self, threads: int) -> None:
        self.crew = Crew(threads)
        self.regions: dict[int, Region] = {}
        self.undelivered: Halos = {}

    def build(self, blueprints: dict[int, RegionFactory]) -> None:
        """Replace the regions. The old ones go first, so that both are never in memory."""
        self.regions, self.undelivered = {}, {}  # the old ones must go first
        self.regions = dict(
            zip(blueprints, self.crew.map(lambda build: build(), list(blueprints.values())), strict=True)
        )

    def call(self, task: RegionCall, args: tuple[Any, ...], mail: Halos) -> tuple[dict[int, Any], Halos]:
        """Deliver the halos, and run the task on each region. Return the results, and the halos for other groups."""
        inboxes: dict[int, dict[int, Message]] = defaultdict(dict)
        for (sender, addressee), message in (self.undelivered | mail).items():
            inboxes[addressee][sender] = message

        def run(index: int) -> Any:
            region = self.regions[index]
            region.receive(inboxes.get(index, {}))
            return call_region(region, task, args)

        results = dict(zip(self.regions, self.crew.map(run, list(self.regions)), strict=True))
        self.undelivered = {}
        leaving = Halos()
        for sender, region in self.regions.items():
            for addressee, message in region.outbox.items():
                (self.undelivered if addressee in self.regions else leaving)[sender, addressee] = message
            region.outbox = {}
        return results, leaving

    def close(self) -> None:
        self.crew.close()
        self.regions = {}
