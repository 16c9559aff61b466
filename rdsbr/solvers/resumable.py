"""What a solver offers so that it can run beside its regions, on a dask worker, and can be saved."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from ..parallel.executor import DomainExecutor
from .job import Job, Sample


class StepBoundary(NamedTuple):
    """A point between two steps at which the course can be saved. `position` is valid until the next event."""

    position: Any
    time: float


class SavedState(NamedTuple):
    """A checkpoint: the position of a `Rest` in plain types, and the files of `Course.save`."""

    position: Any
    paths: list[Path]


class ResumableSolver(Protocol):
    def events(self) -> Iterator[Sample | StepBoundary]:
        """From the start or the checkpoint on. Samples that it repeats are left out by the caller."""

    def save(self, folder: Path) -> list[str]:
        """At a rest. Return the names of the files."""


SolverFactory = Callable[[Job, SavedState | None, DomainExecutor], ResumableSolver]
