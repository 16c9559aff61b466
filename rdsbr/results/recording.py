"""Where the samples of a run go as they are finished."""

from pathlib import Path

import numpy as np

from ..base import memory
from ..base.atomic import commit
from ..model.model import Model
from ..solvers.job import Job, Sample
from . import contents as result
from .contents import Contents, Variable
from .files import write_contents, writing


class Recorder:
    """Keeps the samples in memory, and writes them to `output` at the end.

    An unfinished run never replaces an earlier result: it goes to NAME.partial.nc or the like.
    """

    def __init__(self, job: Job, model: Model, output: Path | None) -> None:
        self.job, self.model, self.output = job, model, output
        self.unfinished = output.with_suffix(f".partial{output.suffix}") if output and output.exists() else output
        self.samples: list[Sample] = []
        self.rows: list[dict[str, Variable]] = []

    def require_room(self, job: Job) -> None:
        size = 2 * result.field_bytes(job) * len(job.times)
        remedies = "Use fewer --samples, or write to a .zarr output, which is not held in memory."
        memory.require(size, job.options.memory_limit, "the result", remedies)

    def add(self, job: Job, sample: Sample) -> None:
        """The first sample of another job, as when `auto` goes on to the next method, starts afresh."""
        if job is not self.job:
            self.job = job
            self.samples = []
            self.rows = []
        self._store(sample.time, result.fields(job, sample) | result.totals(job, sample))
        self.last = sample
        self.samples.append(sample._replace(mean=np.zeros(0), covariance=np.zeros(0), errors=None))

    def _store(self, time: float, row: dict[str, Variable]) -> None:
        self.rows.append(row)

    def contents(self, complete: bool) -> Contents:
        job = self.job
        rows = self.rows[: len(self.samples)]
        variables, labels = result.extras(job, self.samples)
        fields = {
            name: (dims, np.concatenate([row[name][1] for row in rows]), attrs)
            for name, (dims, _, attrs) in (rows[0].items() if rows else ())
        }
        labels = result.coordinates(job, [sample.time for sample in self.samples]) | labels
        return Contents(
            fields | variables, labels, result.attributes(job, self.model, complete), result.ending(job, self.last)
        )

    def finish(self, complete: bool) -> Contents:
        contents = self.contents(complete)
        if path := self.output if complete else self.unfinished:
            write_contents(contents, path)
        return contents


class ZarrRecorder(Recorder):
    """Writes each time as it comes, and keeps none. What `finish` returns lacks the variables over time."""

    output: Path
    unfinished: Path

    def require_room(self, job: Job) -> None:
        limit = job.options.memory_limit
        memory.require(4 * result.field_bytes(job), limit, "one time of the result", "Use a coarser grid.")

    def _store(self, time: float, row: dict[str, Variable]) -> None:
        from . import zarr_store

        contents = Contents(row, result.coordinates(self.job, [time]), result.attributes(self.job, self.model, False))
        with writing(self.unfinished):
            zarr_store.append(contents, self.unfinished, len(self.samples), len(self.job.times))

    def finish(self, complete: bool) -> Contents:
        from . import zarr_store

        contents = self.contents(complete)
        with writing(self.unfinished):
            zarr_store.write(contents, self.unfinished, mode="a")
            if complete and self.unfinished != self.output:
                commit(self.unfinished, self.output)
        return contents
