"""Tests a closure against exact runs by sequential sampling. `check` and --accuracy share this.

The ensemble is examined each time that it has grown by a fixed factor, so that sampling can stop once the answer is
clear.
"""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.budget import Budget
from ..parallel.resources import Resources
from ..solvers.catalogue import obstacle, require_applicable
from ..solvers.monitor import Attempt, Monitor
from ..solvers.problem import Problem
from ..solvers.sample import Sample, fluxes_of
from ..solvers.sampling.ensemble import Ensemble, open_ensemble
from ..solvers.sampling.estimates import Estimates
from ..solvers.sampling.guide import ClosureForecast
from ..solvers.settings import Settings
from .attempts import on_cluster, progress_bar
from .comparison import FEWEST_GROUPS, NO_ERROR, Error, sampled_error
from .planning import stated_settings
from .request import Request

_FIRST_LOOK = 8  # The ensemble is first examined after so many batches.
_GROWTH = 1.4  # The runs grow by at least this factor between two looks.


class Trajectory:
    """A sink that keeps the species' `means` and `variances`, each as [time after 0, compartment, species].

    Attributes:
        attempt: The solve that they belong to, or None if there is none.
        forecast: The means and the fluxes, in the form from which guided sampling can build its guide.
    """

    def __init__(self) -> None:
        self.attempt: Attempt | None = None

    def require_memory(self, problem: Problem, settings: Settings) -> None:
        """Do nothing, since these arrays take less memory than any solver does."""

    def add(self, attempt: Attempt, sample: Sample) -> None:
        problem, system = attempt.problem, attempt.problem.system
        if attempt is not self.attempt:
            self.attempt = attempt
            times = len(problem.times)
            self.forecast = ClosureForecast(
                np.zeros((times, *sample.mean.shape)), np.zeros((times, len(system.network.labels)))
            )
            self.means = self.forecast.means[1:]
            self.variances = np.zeros(self.means.shape)
        index = int(abs(problem.times - sample.time).argmin())
        self.forecast.means[index] = sample.mean
        self.forecast.flux[index] = np.sum(fluxes_of(problem, sample), axis=(0, 1))
        if index:
            self.variances[index - 1] = sample.covariance[:, : system.n_species]


def sampling_settings(request: Request, method: str | None, runs: int, budget: float) -> Settings:
    """Return the settings of the exact runs. Without a method they are guided, unless an event rules that out."""
    problem = request.problem.without_responses()

    def settings_of(sampler: str) -> Settings:
        return replace(stated_settings(request, sampler), dt=None, runs=runs, budget=budget)

    if method:
        return settings_of(method)
    require_applicable(problem, settings_of("ssa"))
    return settings_of("ssa" if obstacle(problem, settings_of("guided")) else "guided")


@contextmanager
def exact_runs(request: Request, settings: Settings, resources: Resources, progress: bool | None) -> Iterator[Ensemble]:
    """Yield an ensemble that keeps its runs in groups, from which confidence intervals can be made."""
    with on_cluster(resources) as resources, progress_bar(settings.method, progress) as show:
        problem = request.problem.without_responses()
        attempt = Attempt(problem, replace(settings, resources=resources), Monitor(progress=show))
        with open_ensemble(attempt, grouped=True) as ensemble:
            yield ensemble


def interim_estimates(ensemble: Ensemble, closure: Trajectory, budget: Budget) -> Generator[Estimates, None, None]:
    """Grow the ensemble. Yield at numbers of runs that do not depend on the clock, and once more at the end."""
    tally = ensemble.tally
    examined = tally.runs if tally.batches >= _FIRST_LOOK else 0
    if examined:
        yield ensemble.estimates()
    with closing(ensemble.grow(budget, closure.forecast if closure.attempt else None)) as growth:
        for _ in growth:
            ensemble.monitor.progress(budget.fraction_spent)
            if tally.batches >= _FIRST_LOOK and tally.batches % 4 == 0 and tally.runs >= _GROWTH * examined:
                examined = tally.runs
                yield ensemble.estimates()
    if tally.runs > examined and tally.batches >= FEWEST_GROUPS:
        yield ensemble.estimates()


def errors_against(
    estimates: Estimates,
    values: Array,
    groups_of: Callable[[int], Array],
    missed: Array,
    pooled: Callable[[Array], Array] = np.asarray,
) -> dict[str, Error]:
    """Return each species' error against the exact runs, with its confidence interval.

    Args:
        values: The closure's values [time after 0, compartment, species].
        groups_of: Returns the same quantity for each group of runs, given a species.
        missed: Bounds [time after 0, species] on what the runs have not seen of those values.
        pooled: Sums both sides over pools of compartments before they are compared.
    """
    system = estimates.system
    errors = dict.fromkeys(system.network.species, NO_ERROR)
    for a, name in enumerate(system.network.species):
        if system.can_be_present[a]:
            groups = pooled(groups_of(a)[:, 1:])
            errors[name] = sampled_error(pooled(values[..., a]), groups, estimates.runs, float(missed[:, a].sum()))
    return errors
