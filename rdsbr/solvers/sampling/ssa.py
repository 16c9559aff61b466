"""Gillespie sampling: an ensemble of exact runs, on threads or on dask."""

import itertools
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import closing

import numpy as np

from ...base import memory
from ...base.durations import format_duration
from ...base.errors import RunError, TooCostly
from ...model.options import cores
from ...parallel.tasks import map_in_order
from ..job import Cost, Job, Outline, Sample
from .sampler import Sampler, Sums

_BATCHES = 64  # at least this many, if there are enough runs, so that every thread has work
_ROUND = 32  # when time is short, batches double in size after this many
_COPIES = 30  # of the counts, in the tables and temporaries of a batch
_EVENT_SECONDS, _COUNT_SECONDS = 1e-7, 2e-8


def run_seconds(job: Job) -> float:
    """An estimate for one run."""
    counts = job.system.size * job.system.species * len(job.schedule.stops)
    return _EVENT_SECONDS * job.outlook.event_rate * job.options.t_end + _COUNT_SECONDS * counts


def _bytes(job: Job) -> float:
    system = job.system
    threads = job.options.threads or cores()
    each = (
        8.0 * system.size * (len(job.times) * (system.species + len(system.readout.pairs)) + _COPIES * system.species)
    )
    return each * (2 + 3 * threads)


def least_bytes(outline: Outline) -> float:
    return 8.0 * outline.compartments * _COPIES * outline.species


def estimate(job: Job) -> Cost:
    each = run_seconds(job)
    runs = job.options.runs
    return Cost(runs * each, _bytes(job), f"{runs:,} runs of {format_duration(each)}")


def batches(
    job: Job, sampler: Sampler, sizes: Iterator[int], deadline: float | None = None
) -> Generator[Sums, None, None]:
    """The sums of batches of these sizes, in order, until `deadline` on the monotonic clock."""
    memory.require(_bytes(job), job.options.memory_limit, "sampling", "Use fewer --samples or --threads.")
    alarm = threading.Timer(max((deadline or 0) - time.monotonic(), 0), sampler.stop.fill, [1])
    alarm.daemon = True
    if deadline is not None:
        alarm.start()
    threads = job.options.threads or cores()
    with closing(map_in_order(Sampler.batch, sampler, enumerate(sizes), threads, job.client)) as results:
        try:
            for sums in results:
                yield sums
                if sampler.stop[0]:
                    return
        except RunError:
            if not sampler.stop[0]:
                raise
        finally:
            alarm.cancel()
            sampler.stop[0] = 1  # ends the batches that are still running, as after Ctrl-C


def growing_sizes(sampler: Sampler, round_length: int = _ROUND) -> Iterator[int]:
    """Small batches first, so that little is lost at a deadline."""
    return (min(2 ** min(index // round_length, 30), sampler.largest_batch) for index in itertools.count())


def _up_to(sizes: Iterator[int], runs: int) -> Iterator[int]:
    while runs:
        size = min(next(sizes), runs)
        runs -= size
        yield size


def solve(job: Job) -> Iterator[Sample]:
    """As `auto`'s last resort, it makes as many of the runs as the budget allows."""
    started = time.monotonic()
    options = job.options
    sampler = Sampler(job)
    deadline = started + options.budget if job.automatic else None
    even = itertools.repeat(min(sampler.largest_batch, -(-options.runs // _BATCHES)))
    total = Sums(0, 0, *np.zeros((3, 1)))
    for sums in batches(job, sampler, _up_to(growing_sizes(sampler) if deadline else even, options.runs), deadline):
        total = total.plus(sums)
        job.progress(max(total.runs / options.runs, job.automatic * (time.monotonic() - started) / options.budget))
    runs = total.runs
    if runs < 2:
        wanted = max(100 * run_seconds(job) / (options.threads or cores()), 50 * options.budget)
        raise TooCostly(
            f"sampling finished {runs} of the 2 runs that it needs at least, within the budget of {options.budget:g} s",
            f"Raise --budget: 100 runs need about {wanted:.2g} s or more.",
        )
    job.statistics |= {"runs": runs, "events": total.events, "seed": options.seed}
    a, b = np.transpose(job.system.readout.pairs)
    for at, first, second, squared in zip(job.times.tolist(), *total[2:], strict=True):
        covariance = (second - first[:, a] * first[:, b] / runs) / (runs - 1)
        total_variance = (squared - job.system.totals.of(first) ** 2 / runs) / (runs - 1)
        yield Sample(at, sampler.origin + first / runs, covariance, total_variance, {})
