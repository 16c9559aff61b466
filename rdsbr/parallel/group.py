"""The regions of one process, on a pool of threads. On a cluster, each worker holds one group."""

from collections import defaultdict
from typing import Any

from .crew import Crew
from .region import Message, Region, RegionCall, RegionFactory, call_region

Halos = dict[tuple[int, int], Message]  # by sender and addressee


class RegionGroup:
    def __init__(self, threads: int) -> None:
        self.crew = Crew(threads)
        self.regions: dict[int, Region] = {}
        self.undelivered: Halos = {}

    def build(self, blueprints: dict[int, RegionFactory]) -> None:
        self.regions, self.undelivered = {}, {}  # the old ones must go first
        self.regions = dict(
            zip(blueprints, self.crew.map(lambda build: build(), list(blueprints.values())), strict=True)
        )

    def call(self, task: RegionCall, args: tuple[Any, ...], mail: Halos) -> tuple[dict[int, Any], Halos]:
        """Deliver the mail, and run the task on each region. Return the mail for other groups."""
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
