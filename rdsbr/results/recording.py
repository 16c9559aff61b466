"""This module collects the samples of a run as they are finished, and saves them as its result."""

import shutil
from collections.abc import Callable
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from ..base import memory
from ..base.atomic import move_into_place, remove
from ..base.errors import WriteError
from ..solvers.monitor import Attempt
from ..solvers.problem import Problem
from ..solvers.sample import Sample
from ..solvers.settings import Settings
from . import contents as result
from .contents import Provenance, ResultArrays, Variables
from .disk_space import fallback_paths
from .files import reporting_write_errors, write_contents
from .packed import concatenate


class Recorder:
    """A collector that keeps the samples in memory, and writes them to `output` at the end.

    An unfinished run never replaces an earlier result: it goes to NAME.partial.nc or the like.

    Attributes:
        attempt: The solve that the samples belong to, once there are any.
        partial_path: The path for the result of a run that has not finished.
        rows: The variables of each output time.
        saved_path: The path of the result, once it has been written anywhere.
        write_error: The error that kept the result from the path that it was meant for.
    """

    attempt: Attempt

    def __init__(self, provenance: Provenance, output: Path | None) -> None:
        self.provenance, self.output = provenance, output
        self.partial_path = output.with_suffix(f".partial{output.suffix}") if output and output.exists() else output
        self.samples: list[Sample] = []
        self.rows: list[Variables] = []
        self.saved_path: Path | None = None
        self.write_error: WriteError | None = None

    def require_memory(self, problem: Problem, settings: Settings) -> None:
        """Refuse a solve whose result would not fit in memory."""
        size = result.result_bytes(problem, settings)
        remedies = "Write it to a .zarr output, which is not held in memory, or use fewer --samples."
        if not settings.resources.surely_fits(size):
            memory.require(size, settings.resources.memory_limit, "the result", remedies)

    def add(self, attempt: Attempt, sample: Sample) -> None:
        """Record a sample. The first one of another attempt, as when `auto` tries its next method, starts afresh."""
        if not self.samples or attempt is not self.attempt:
            self.attempt = attempt
            self.samples, self.rows = [], []
        self._store(sample.time, result.field_variables(attempt, sample) | result.total_variables(attempt, sample))
        self.last_sample = sample
        self.samples.append(sample._replace(mean=np.zeros(0), covariance=np.zeros(0), errors=None))

    def _store(self, time: float, row: Variables) -> None:
        self.rows.append(row)

    def contents(self, complete: bool) -> ResultArrays:
        """Return the result of the samples so far."""
        problem = self.attempt.problem
        rows = self.rows[: len(self.samples)]  # An interrupt may have come between a row and its sample.
        fields = dict(rows[0]) if rows else {}
        for name, first in fields.items():
            fields[name] = first._replace(values=concatenate([row[name].values for row in rows]))
        variables, labels = result.optional_variables(problem, self.samples)
        labels = result.coordinates(problem.system, [sample.time for sample in self.samples]) | labels
        labels |= result.display_names(problem.system, self.provenance.model)
        attributes = result.attributes(self.provenance, self.attempt, complete)
        summary = result.final_summary(self.attempt, self.last_sample)
        return ResultArrays(fields | variables, labels, attributes, summary)

    def finish(self, complete: bool) -> ResultArrays:
        """Return the result, and write it if there is an output path. A failure is left in `write_error`."""
        contents = self.contents(complete)
        path = self.output if complete else self.partial_path
        if path:
            self._save(path, partial(write_contents, contents))
        return contents

    def _save(self, path: Path, write: Callable[[Path], None]) -> WriteError | None:
        """Write to `path`, or else to the first fallback path that works. Return `write_error` if none does."""
        for target in chain([path], fallback_paths(path)):
            try:
                write(target)
            except WriteError as error:
                self.write_error = self.write_error or error
            else:
                self.saved_path = target
                return None
        return self.write_error


class ZarrRecorder(Recorder):
    """A collector that appends each output time to a Zarr store as it comes, and keeps none in memory.

    The result that `finish` returns therefore lacks the fields and the totals.
    """

    output: Path
    partial_path: Path

    def require_memory(self, problem: Problem, settings: Settings) -> None:
        size = 4 * result.unpacked_bytes(problem, settings)
        memory.require(size, settings.resources.memory_limit, "one time of the result", "Use a coarser grid.")

    def _store(self, time: float, row: Variables) -> None:
        from . import zarr_store

        problem = self.attempt.problem
        attributes = result.attributes(self.provenance, self.attempt, complete=False)
        contents = ResultArrays(row, result.coordinates(problem.system, [time]), attributes)
        if error := self._extend(lambda store: zarr_store.append(contents, store, len(self.samples), problem.times)):
            raise error

    def _extend(self, write: Callable[[Path], None]) -> WriteError | None:
        """Write more to the store. If it cannot grow where it is, go on with a copy at a fallback path."""
        store = self.saved_path or self.partial_path

        def write_at(target: Path) -> None:
            try:
                with reporting_write_errors(target):
                    if target != store and self.saved_path:
                        shutil.copytree(store, target)
                    write(target)
            except WriteError:
                if target != self.saved_path:
                    remove(target)
                raise

        return self._save(store, write_at)

    def finish(self, complete: bool) -> ResultArrays:
        from . import zarr_store

        contents = self.contents(complete)
        self._extend(lambda store: zarr_store.write(contents, store, mode="a"))
        if complete and not self.write_error and self.partial_path != self.output:
            with reporting_write_errors(self.output):
                move_into_place(self.partial_path, self.output)
            self.saved_path = self.output
        return contents
