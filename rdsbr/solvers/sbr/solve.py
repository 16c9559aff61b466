"""This module runs SBR as a resumable solver, which starts again when its windows prove too narrow."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from ...parallel.executor import DomainExecutor
from ..monitor import Attempt, Monitor
from ..problem import Problem
from ..restarts import run_with_restarts
from ..resumable import SavedState, StepBoundary
from ..sample import Sample
from ..settings import Settings
from . import archive
from .driver import Driver, WindowTooNarrow
from .stepping import SbrState


def solve(problem: Problem, settings: Settings, monitor: Monitor) -> Iterator[Sample]:
    """Return the stream of samples of an `sbr-m` or `sbr-s` run."""
    return run_with_restarts(Attempt(problem, settings, monitor), _ResumableSbr, _saved_times)


def _saved_times(saved: Any) -> tuple[float, float]:
    """Return the time of a saved state, and the time that its next step will reach."""
    state = msgspec.convert(saved, SbrState)
    return state.time, state.step.time


class _ResumableSbr:
    """The resumable solver of SBR. It replaces its driver whenever that asks for wider windows."""

    def __init__(self, attempt: Attempt, saved: SavedState | None, executor: DomainExecutor) -> None:
        self.attempt, self.executor = attempt, executor
        self.driver = Driver(attempt, executor, saved, 0)

    def run(self) -> Iterator[Sample | StepBoundary]:
        while True:
            try:
                yield from self.driver.run()
                return
            except WindowTooNarrow as too_narrow:  # The samples so far were within the tolerance, and are kept.
                radius = too_narrow.radius
            self.driver = Driver(self.attempt, self.executor, None, radius)

    def save(self, folder: Path) -> list[str]:
        return self.executor.call(archive.write_region, folder)
