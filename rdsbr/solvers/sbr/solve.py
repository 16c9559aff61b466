"""This module runs SBR as a resumable solver, which starts again when its windows prove too narrow."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from ...parallel.executor import DomainExecutor
from ..job import Job, Sample
from ..restarts import run_with_restarts
from ..resumable import SavedState, StepBoundary
from . import archive
from .driver import Driver, WindowTooNarrow
from .stepping import SbrState


def solve(job: Job) -> Iterator[Sample]:
    """Return the stream of samples of an `sbr-m` or `sbr-s` run."""
    return run_with_restarts(job, _ResumableSbr, _saved_times)


def _saved_times(saved: Any) -> tuple[float, float]:
    """Return the time of a saved state, and the time that its next step will reach."""
    state = msgspec.convert(saved, SbrState)
    return state.time, state.step.time


class _ResumableSbr:
    """The resumable solver of SBR. It replaces its driver whenever that asks for wider windows."""

    def __init__(self, job: Job, saved: SavedState | None, team: DomainExecutor) -> None:
        self.job, self.team = job, team
        self.driver = Driver(job, team, saved, 0)

    def events(self) -> Iterator[Sample | StepBoundary]:
        while True:
            try:
                yield from self.driver.events()
                return
            except WindowTooNarrow as too_narrow:  # The samples so far were within the tolerance, and are kept.
                radius = too_narrow.radius
            self.driver = Driver(self.job, self.team, None, radius)

    def save(self, folder: Path) -> list[str]:
        return self.team.call(archive.write_region, folder)
