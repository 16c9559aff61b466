"""Gillespie sampling: an ensemble of exact runs, on threads or on dask."""

from collections.abc import Generator, Iterator
from contextlib import closing

import numpy as np

from ...base import memory
from ...model.options import cores
from ...parallel.tasks import map_in_order
from ..job import Job, Sample
from .sampler import Sampler, Sums

_BATCHES = 64  # at least this many, if there are enough runs, so that every thread has work


def batches(job: Job, sampler: Sampler, sizes: Iterator[int]) -> Generator[Sums, None, None]:
    """The sums of batches of these sizes, in order."""
    system, threads = job.system, job.options.threads or cores()
    each = 8.0 * system.size * (len(job.times) * (system.species + len(system.readout.pairs)) + 30 * system.species)
    memory.require(each * (2 + 3 * threads), job.options.memory_limit, "sampling", "Use fewer --samples or --threads.")
    with closing(map_in_order(Sampler.batch, sampler, enumerate(sizes), threads, job.client)) as results:
        try:
            yield from results
        finally:
            sampler.stop[0] = 1  # ends the batches that are still running, as after Ctrl-C


def solve(job: Job) -> Iterator[Sample]:
    sampler, runs = Sampler(job), job.options.runs
    size = min(sampler.largest_batch, -(-runs // _BATCHES))
    total = Sums(0, 0, np.zeros(1), np.zeros(1))
    for sums in batches(job, sampler, (min(size, runs - done) for done in range(0, runs, size))):
        total = total.plus(sums)
        job.progress(total.runs / runs)
    job.statistics |= {"runs": runs, "events": total.events, "seed": job.options.seed}
    a, b = np.transpose(job.system.readout.pairs)
    for time, first, second in zip(job.times.tolist(), total.first, total.second, strict=True):
        yield Sample(time, sampler.origin + first / runs, (second - first[:, a] * first[:, b] / runs) / (runs - 1), {})
