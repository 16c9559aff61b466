"""What `check` and --accuracy share: a closure's course, and an ensemble that is looked at as it grows."""

from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.budget import Budget
from ..solvers.catalogue import obstacle, require_applicable
from ..solvers.job import Job, Sample, fluxes_of
from ..solvers.sampling.ensemble import Ensemble
from ..solvers.sampling.estimates import Estimates
from ..solvers.sampling.guide import ClosureForecast
from .comparison import FEWEST_GROUPS, NO_ERROR, Error, sampled_error

_FIRST_LOOK = 8  # batches
_GROWTH = 1.4  # of the runs, between two looks


class Trajectory:
    """A sink that keeps the species' means and variances, each [time after 0, compartment, species]."""

    def __init__(self) -> None:
        self.job: Job | None = None

    def require_room(self, job: Job) -> None:
        """They take less than any solver does."""

    def add(self, job: Job, sample: Sample) -> None:
        system = job.system
        if job is not self.job:
            self.job = job
            shape = (len(job.times), *sample.mean.shape)
            self.forecast = ClosureForecast(np.zeros(shape), np.zeros((len(job.times), len(system.network.labels))))
            self.means = self.forecast.means[1:]
            self.variances = np.zeros(self.means.shape)
        index = int(abs(job.times - sample.time).argmin())
        self.forecast.means[index] = sample.mean
        self.forecast.flux[index] = np.sum(fluxes_of(job, sample), axis=(0, 1))
        if index:
            self.variances[index - 1] = sample.covariance[:, : system.n_species]


def plain_sibling(job: Job, method: str, **changes: Any) -> Job:
    """Without the options that are meant for the closure."""
    return job.sibling(**{"method": method, "dt": None, "scheme": "adaptive", "response_from": ()} | changes)


def best_sampler(job: Job) -> str:
    """Its method. Events may rule out one, or both."""
    require_applicable(plain_sibling(job, "ssa"))
    return "ssa" if obstacle(plain_sibling(job, "guided")) else "guided"


def looks(ensemble: Ensemble, closure: Trajectory, budget: Budget) -> Generator[Estimates, None, None]:
    """Grow the ensemble. Yield at numbers of runs that do not depend on the clock, and once more at the end."""
    tally = ensemble.tally
    looked = tally.runs if tally.batches >= _FIRST_LOOK else 0
    if looked:
        yield ensemble.estimates()
    with closing(ensemble.grow(budget, closure.forecast if closure.job else None)) as growth:
        for _ in growth:
            ensemble.job.progress(budget.fraction_spent)
            if tally.batches >= _FIRST_LOOK and tally.batches % 4 == 0 and tally.runs >= _GROWTH * looked:
                looked = tally.runs
                yield ensemble.estimates()
    if tally.runs > looked and tally.batches >= FEWEST_GROUPS:
        yield ensemble.estimates()


def errors_against(
    estimates: Estimates,
    values: Array,
    groups_of: Callable[[int], Array],
    missed: Array,
    view: Callable[[Array], Array] = np.asarray,
) -> dict[str, Error]:
    """By species, for values[time after 0, compartment, species]. `view` is applied to both sides first.

    missed[time after 0, species] bounds what the runs have not seen of those values.
    """
    system = estimates.system
    errors = dict.fromkeys(system.network.species, NO_ERROR)
    for a, name in enumerate(system.network.species):
        if system.can_be_present[a]:
            groups = view(groups_of(a)[:, 1:])
            errors[name] = sampled_error(view(values[..., a]), groups, estimates.runs, float(missed[:, a].sum()))
    return errors
