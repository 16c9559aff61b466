"""Implements `check`, which compares a closure with an exact method and says whether it is good enough."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from msgspec import structs

from ..base import limits
from ..base.arrays import Array
from ..base.budget import Budget
from ..base.durations import format_duration
from ..base.errors import InputError, RunError
from ..model.options import parse_fraction
from ..solvers.catalogue import METHODS, obstacle
from ..solvers.cme import projection as cme
from ..solvers.monitor import Attempt, Monitor
from ..solvers.problem import Problem
from ..solvers.sampling.ensemble import Ensemble
from ..solvers.sampling.estimates import Estimates
from ..solvers.settings import Settings
from ..space.partition import partition
from ..system.public_model import Model
from .attempts import Runner, holding_cluster
from .auto import Choice
from .comparison import UNKNOWN, Error, exact_error
from .describe import table
from .planning import plan, require_method_applies
from .rare_reactions import RareReactions, runs_worth
from .request import Request, read_request, with_values
from .validation import Trajectory, errors_against, exact_runs, interim_estimates, sampling_settings

_VARIANCE_THRESHOLD = 0.1
_POOL_SIZES = (8, 64, 512)
_EARLY_POOL = 64  # Larger pools are a last resort, once the budget is spent.
_QUICK_STATES = 200_000
_NEGLIGIBLE = 0.1  # The master equation may miss this share of the threshold.
_TRACE = 1e-3  # It need not resolve a species of fewer molecules than this.
_CME_SHARE = 0.5  # It may take this share of the budget.
_SHARPENING_SHARE = 0.2  # After this share of the budget, a verdict need not wait for narrow intervals.


def _verdict(errors: dict[str, Error], threshold: float, scarce: Mapping[str, float]) -> str:
    """Return "off" if any error is surely above the threshold, and "within" if all are surely below it."""
    if any(error.low > threshold for error in errors.values()):
        return "off"
    within = all(error.high * scarce.get(name, 1) <= threshold for name, error in errors.items())
    return "within" if within else "undecided"


@dataclass(frozen=True)
class Check:
    """The outcome of `check`. Print it for a table.

    Attributes:
        reference: The exact method, which is "cme", or "ssa" for guided runs.
        errors, mass_action_errors: The relative errors of the means, by species. Each has a `value`, and a 99%
            interval from `low` to `high`.
        variance_errors: The relative errors of the method's variances, in the same form.
        variance_threshold: If it was given, the variances count in the verdict.
        runs: The number of exact runs, when sampling.
        pooled: How many neighbouring compartments were summed before comparing.
        scarce: Species of under one molecule in all, and their amounts, if the runs could not resolve them. For
            "within", their errors count as a share of one molecule.
        run_seconds: The estimated time of one run.
        unseen: If the verdict waits for a reaction that the runs have hardly seen, a sentence on that.
    """

    method: str
    reference: str
    threshold: float
    errors: dict[str, Error]
    mass_action_errors: dict[str, Error]
    runs: int = 0
    pooled: int = 1
    variance_errors: dict[str, Error] = field(default_factory=dict)
    variance_threshold: float | None = None
    scarce: dict[str, float] = field(default_factory=dict)
    run_seconds: float = 0.0
    unseen: str = ""

    @property
    def variance_verdict(self) -> str:
        return _verdict(self.variance_errors, self.variance_threshold or _VARIANCE_THRESHOLD, self.scarce)

    @property
    def _mean_verdict(self) -> str:
        return _verdict(self.errors, self.threshold, self.scarce)

    @property
    def verdict(self) -> str:
        """The verdict is "within", "off" or "undecided"."""
        if not self.variance_threshold:
            return self._mean_verdict
        return min(self._mean_verdict, self.variance_verdict, key=("off", "undecided", "within").index)

    def _sentence(self, verdict: str, threshold: float) -> str:
        exact = "cme" if self.reference == "cme" else "guided"
        limit = f"{100 * threshold:g}%"
        advice = "" if self.unseen else " Raise --budget."
        return {
            "within": f"{self.method} is within {limit}.",
            "off": f"{self.method} is off by more than {limit}. Try another method, or use --method {exact}.",
            "undecided": f"not enough samples to say whether {self.method} is within {limit}.{advice}",
        }[verdict]

    def __repr__(self) -> str:
        if self.reference != "cme" and not self.runs:
            return (
                f"Verdict: not enough samples to test {self.method}. Raise --budget: a figure needs about a dozen "
                f"runs, and each takes about {format_duration(self.run_seconds)}."
            )
        against = "cme, which is exact" if self.reference == "cme" else f"{self.runs:,} guided runs, with 99% intervals"
        pooling = f", on pools of {self.pooled} compartments" if self.pooled > 1 else ""
        columns = (self.errors, self.mass_action_errors, self.variance_errors)
        rows = [["species", f"{self.method}: mean", "mass action: mean", f"{self.method}: variance"]]
        rows += [[name, *(str(column.get(name, UNKNOWN)) for column in columns)] for name in self.errors]
        return "\n".join(
            [
                f"Error against {against}{pooling}:",
                *table(rows),
                *(
                    f"'{name}' averages {amount:.2g} molecules in all, so it is judged against one molecule."
                    for name, amount in self.scarce.items()
                ),
                *([self.unseen] if self.unseen else []),
                f"Variances: {self._sentence(self.variance_verdict, self.variance_threshold or _VARIANCE_THRESHOLD)}",
                f"Verdict: {self._sentence(self._mean_verdict, self.threshold)}",
            ]
        )


def check(
    model: Model,
    *,
    threshold: float = 0.02,
    variance_threshold: float | None = None,
    budget: float = 30.0,
    set: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Check:
    """Compare a method, and mass action, with the master equation where it fits, and else with guided sampling.

    Args:
        threshold: The largest acceptable relative error of any species' mean.
        variance_threshold: The same for variances. Without it they are held to 10%, and do not count in the verdict.
        budget: Seconds for the exact method. Sampling stops sooner once the verdict is clear.

    The other arguments are those of `simulate`.
    """
    threshold = parse_fraction(threshold, "threshold")
    if variance_threshold is not None:
        variance_threshold = parse_fraction(variance_threshold, "variance threshold")
    if not (isinstance(budget, int | float) and 0 < budget < 1e7):
        raise InputError(f"the budget is {budget}. Give a positive number of seconds.")
    request = read_request(with_values(model, set), options | {"trajectories": 0}, client)
    method = request.options.method
    if method != "auto" and METHODS[method].exact:
        raise InputError(f"the method '{method}' is exact, so there is nothing to check. Choose a closure.")
    require_method_applies(request)
    blank = Check("", "cme", threshold, {}, {}, variance_threshold=variance_threshold)
    with holding_cluster(request) as request:
        return _compare(blank, request, budget, options.get("runs") or limits.RUNS, progress)


def _compare(outcome: Check, request: Request, budget: float, runs: int, progress: bool | None) -> Check:
    """Solve with the closure and with mass action, and fill in the outcome from the best exact method."""
    method = request.options.method
    closure = Trajectory()
    named = None if method == "auto" else Choice(plan(request, method))
    choice = Runner(request, [closure], progress).solve(named, closures_only=True)
    mass_action = _mass_action_means(request, progress)
    outcome = replace(outcome, method=choice.settings.method)
    allowed = Budget(budget)
    exact = _master_equation(request, allowed)
    if exact and _holds_all_that_matters(exact, outcome.threshold):
        return _against_exact(outcome, request.problem.system.network.species, closure, mass_action, exact)
    settings = sampling_settings(request, None, runs, budget)
    with exact_runs(request, settings, replace(request.resources, checkpoint=None), progress) as ensemble:
        outcome = replace(outcome, reference="ssa", run_seconds=ensemble.costs.run_seconds)
        return _against_samples(outcome, ensemble, closure, mass_action, allowed)


def _mass_action_means(request: Request, progress: bool | None) -> Array:
    """Return the means of the rate equations for the same system, or NaN if they fail."""
    problem = request.problem.without_responses()
    options = structs.replace(request.options, method="mak", dt=None, tol=max(request.options.tol, 1e-5))
    request = replace(request, options=options, problem=problem)
    trajectory = Trajectory()
    try:
        Runner(request, [trajectory], progress).attempt(Choice(plan(request, "mak")))
    except RunError:
        return np.full((len(problem.times) - 1, problem.system.size, problem.system.n_species), np.nan)
    return trajectory.means


def _master_equation(request: Request, budget: Budget) -> Trajectory | None:
    """Return the exact solution, unless it needs too many states or too much of the budget."""

    def watch_clock(done: float) -> None:
        if budget.fraction_spent > _CME_SHARE:
            raise RunError("out of time")

    settings = Settings("cme", tol=1e-2, resources=request.resources)
    attempt = Attempt(request.problem.without_responses(), settings, Monitor(progress=watch_clock))
    if obstacle(attempt.problem, settings):
        return None
    trajectory = Trajectory()
    try:
        for sample in cme.solve(*attempt, _QUICK_STATES):
            trajectory.add(attempt, sample)
    except (InputError, RunError):
        return None
    return trajectory


def _holds_all_that_matters(exact: Trajectory, threshold: float) -> bool:
    """Return whether the improbable states that the master equation dropped can hide no reaction that matters."""
    assert exact.attempt
    problem, _, monitor = exact.attempt
    missed = RareReactions(problem).missed(runs_worth(monitor.statistics["lost_probability"]))
    allowed = _NEGLIGIBLE * threshold * np.maximum(exact.means.sum(axis=1).mean(axis=0), _TRACE)
    return bool((missed.means.mean(axis=0) <= allowed).all())


def _against_exact(
    outcome: Check, names: Sequence[str], closure: Trajectory, mass_action: Array, exact: Trajectory
) -> Check:
    def errors(values: Array, truth: Array) -> dict[str, Error]:
        return {name: exact_error(values[..., a], truth[..., a]) for a, name in enumerate(names)}

    return replace(
        outcome,
        errors=errors(closure.means, exact.means),
        mass_action_errors=errors(mass_action, exact.means),
        variance_errors=errors(closure.variances, exact.variances),
    )


def _pooled(pools: list[Array], values: Array) -> Array:
    """Sum values [..., compartment] over each pool, which gives [..., pool]."""
    return np.add.reduceat(values[..., np.concatenate(pools)], np.cumsum([0, *map(len, pools[:-1])]), axis=-1)


def _resolutions(problem: Problem) -> Iterator[tuple[int, Callable[[Array], Array]]]:
    """Yield the sizes of ever larger pools of neighbouring compartments, each with the function that sums over them."""
    system = problem.system
    yield 1, np.asarray
    for size in _POOL_SIZES:
        if size < _POOL_SIZES[0] * system.size:
            pools = partition(system.mesh, system.hops.neighbours, np.ones(system.size), -(-system.size // size))
            yield max(map(len, pools)), partial(_pooled, pools)


def _is_sharp(found: Check) -> bool:
    """Return whether every interval is narrow, against the threshold or against the error itself."""
    return all(e.high - e.low < max(found.threshold / 2, e.low / 3) for e in found.errors.values())


def _against_samples(
    outcome: Check, ensemble: Ensemble, closure: Trajectory, mass_action: Array, budget: Budget
) -> Check:
    """Sample until the verdict is clear or the budget is spent, and fill in the outcome."""
    resolutions = dict(_resolutions(ensemble.problem))
    rare = RareReactions(ensemble.problem)

    def mean_errors(estimates: Estimates, means: Array, size: int) -> dict[str, Error]:
        missed = rare.missed(estimates.runs).means
        return errors_against(estimates, means, estimates.group_means, missed, resolutions[size])

    def with_variances(check: Check, estimates: Estimates) -> Check:
        missed = rare.missed(estimates.runs).variances
        errors = errors_against(
            estimates, closure.variances, estimates.group_variances, missed, resolutions[check.pooled]
        )
        return replace(check, variance_errors=errors)

    def judged(estimates: Estimates, largest: float) -> Check:
        """Return the outcome for the smallest pools, up to this size, that settle the verdict."""
        for size in resolutions:
            if size > largest:
                break
            errors = mean_errors(estimates, closure.means, size)
            check = replace(outcome, runs=estimates.runs, pooled=size, errors=errors)
            if check.variance_threshold:
                check = with_variances(check, estimates)
            if check.verdict != "undecided" or _is_sharp(check):
                return check
        amounts = zip(errors, estimates.mean[1:].sum(axis=1).mean(axis=0).tolist(), strict=True)
        scarce = {name: amount for name, amount in amounts if 0 < amount < 1 and errors[name].high > check.threshold}
        return replace(check, scarce=scarce)

    last = None
    with closing(interim_estimates(ensemble, closure, budget)) as looks:
        for last in looks:
            found = judged(last, _EARLY_POOL)
            refined = found.pooled == 1 and _is_sharp(found)
            if found.verdict != "undecided" and (refined or budget.fraction_spent > _SHARPENING_SHARE):
                break
    ensemble.raise_if_cut_short()
    if last is None:
        unknown = dict.fromkeys(ensemble.problem.system.network.species, UNKNOWN)
        return replace(outcome, errors=unknown, mass_action_errors=unknown, variance_errors=unknown)
    if found.verdict == "undecided":
        found = judged(last, np.inf)
    if found.verdict == "undecided":
        found = replace(found, unseen=_unseen_reaction(rare, last, outcome.threshold))
    return replace(with_variances(found, last), mass_action_errors=mean_errors(last, mass_action, found.pooled))


def _unseen_reaction(rare: RareReactions, estimates: Estimates, threshold: float) -> str:
    """Return a sentence on a rare reaction that could decide the verdict, if there is one."""
    missed = rare.missed(estimates.runs)
    shares = missed.means.mean(axis=0) / np.maximum(estimates.mean[1:].sum(axis=1).mean(axis=0), 1)
    worst = int(shares.argmax())
    if shares[worst] <= threshold:
        return ""
    needed = rare.runs_to_see(missed.reactions[worst])
    return f"Rare reaction: {rare.description(missed, worst)}. Seeing it takes about {needed:.1g} runs."
