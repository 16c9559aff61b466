"""SBR as a course, which starts again when its windows prove too narrow."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from ...parallel.team import Team
from ..conduct import conduct
from ..course import Rest, Saved
from ..job import Job, Sample
from . import archive
from .driver import Driver, WindowTooNarrow
from .stepping import SbrState


def solve(job: Job) -> Iterator[Sample]:
    return conduct(job, _ResumableSbr, _saved_times)


def _saved_times(saved: Any) -> tuple[float, float]:
    state = msgspec.convert(saved, SbrState)
    return state.time, state.step.time


class _ResumableSbr:
    def __init__(self, job: Job, saved: Saved | None, team: Team) -> None:
        self.job, self.team = job, team
        self.driver = Driver(job, team, saved, 0)

    def events(self) -> Iterator[Sample | Rest]:
        while True:
            try:
                yield from self.driver.events()
                return
            except WindowTooNarrow as too_narrow:  # the samples so far were within the tolerance, and stand
                radius = too_narrow.radius
            self.driver = Driver(self.job, self.team, None, radius)

    def save(self, folder: Path) -> list[str]:
        return self.team.call(archive.write_region, folder)
