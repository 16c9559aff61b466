"""Defines the protocol of a solver that can be saved between two steps, and can run on a dask worker."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from ..parallel.executor import DomainExecutor
from .monitor import Attempt
from .sample import Sample


class StepBoundary(NamedTuple):
    """A point between two steps, at which the solver can be saved. `position` is valid until its next event."""

    position: Any
    time: float


class SavedState(NamedTuple):
    """A checkpoint: the position of a step boundary in plain types, and the files that `save` wrote."""

    position: Any
    paths: list[Path]


class ResumableSolver(Protocol):
    """A solver that yields its samples as it goes, with step boundaries between them."""

    def run(self) -> Iterator[Sample | StepBoundary]:
        """Run from the start or from the checkpoint. The caller leaves out any samples that are repeated."""

    def save(self, folder: Path) -> list[str]:
        """Write the state at the present step boundary, and return the names of the files."""


SolverFactory = Callable[[Attempt, SavedState | None, DomainExecutor], ResumableSolver]
# Given a saved position, this returns its time, and the time that its next step is bound to reach.
TimeSpan = Callable[[Any], tuple[float, float]]
