"""Sets a method against an exact one, and says whether it is good enough."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.budget import Budget
from ..base.durations import format_duration
from ..base.errors import InputError, RunError
from ..model.model import Model
from ..model.options import parse_fraction
from ..solvers.catalogue import METHODS, obstacle
from ..solvers.cme import projection as cme
from ..solvers.job import Job
from ..solvers.sampling.ensemble import Ensemble, open_ensemble
from ..solvers.sampling.estimates import Estimates
from ..space.partition import partition
from .attempts import on_cluster, progress_bar, solve_into
from .comparison import UNKNOWN, Error, exact_error
from .describe import table
from .rare_reactions import RareReactions, runs_worth
from .simulation import prepare, varied
from .validation import Trajectory, best_sampler, errors_against, looks, plain_sibling

_VARIANCE_THRESHOLD = 0.1
_POOL_SIZES = (8, 64, 512)
_EARLY_POOL = 64  # larger ones are a last resort, once the budget is spent
_QUICK_STATES = 200_000
_NEGLIGIBLE = 0.1  # of the threshold
_TRACE = 1e-3  # molecules; the master equation need not resolve a scarcer species
_CME_SHARE = 0.5  # of the budget
_SHARPENING = 0.2  # of the budget; after that, a verdict need not wait for narrow intervals


def _verdict(errors: dict[str, Error], threshold: float, scarce: Mapping[str, float]) -> str:
    if any(error.low > threshold for error in errors.values()):
        return "off"
    within = all(error.high * scarce.get(name, 1) <= threshold for name, error in errors.items())
    return "within" if within else "undecided"


@dataclass(frozen=True)
class Check:
    """The outcome of `check`. Print it for a table.

    Attributes:
        reference: "cme", or "ssa" for exact runs, which are guided.
        errors, mass_action_errors: Of the means, by species: `value`, and the 99% interval `low` to `high`.
        variance_errors: The same for the method's variances.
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
        """One of "within", "off" and "undecided"."""
        verdicts = [self._mean_verdict] + [self.variance_verdict] * bool(self.variance_threshold)
        return min(verdicts, key=("off", "undecided", "within").index)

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
    job = prepare(varied(model, set), options | {"trajectories": 0}, client).sibling(accuracy=None)
    if job.options.method != "auto" and METHODS[job.options.method].exact:
        raise InputError(f"the method '{job.options.method}' is exact, so there is nothing to check. Choose a closure.")
    blank = Check("", "cme", threshold, {}, {}, variance_threshold=variance_threshold)
    with nullcontext() if job.options.workers else on_cluster(job):  # an existing cluster must outlast the closure
        return _compare(blank, job, budget, options.get("runs") or limits.RUNS, progress)


def _compare(outcome: Check, job: Job, budget: float, runs: int, progress: bool | None) -> Check:
    chosen = Trajectory()
    solve_into(job, [chosen], progress, may_sample=False)
    assert chosen.job
    mass_action = _mass_action(job, progress)
    outcome = replace(outcome, method=chosen.job.options.method)
    allowed = Budget(budget)
    exact = _master_equation(plain_sibling(job, "cme", tol=1e-2), allowed)
    if exact and _holds_all_that_matters(exact, outcome.threshold):
        return _against_exact(outcome, job, chosen, mass_action, exact)
    sampling = plain_sibling(job, best_sampler(job), checkpoint=None, runs=runs)
    with (
        on_cluster(sampling),
        progress_bar(sampling.options.method, progress) as sampling.progress,
        open_ensemble(sampling, grouped=True) as ensemble,
    ):
        outcome = replace(outcome, reference="ssa", run_seconds=ensemble.costs.run_seconds)
        return _against_samples(outcome, ensemble, chosen, mass_action, allowed)


def _mass_action(job: Job, progress: bool | None) -> Array:
    """Its means; NaN if it fails."""
    course = Trajectory()
    try:
        solve_into(plain_sibling(job, "mak", tol=max(job.options.tol, 1e-5)), [course], progress)
    except RunError:
        return np.full((len(job.times) - 1, job.system.size, job.system.n_species), np.nan)
    return course.means


def _master_equation(job: Job, budget: Budget) -> Trajectory | None:
    def watch_clock(done: float) -> None:
        if budget.fraction_spent > _CME_SHARE:
            raise RunError("out of time")

    if obstacle(job):
        return None
    job.progress = watch_clock
    course = Trajectory()
    try:
        for sample in cme.solve(job, _QUICK_STATES):
            course.add(job, sample)
    except (InputError, RunError):
        return None
    return course


def _holds_all_that_matters(exact: Trajectory, threshold: float) -> bool:
    """The master equation drops improbable states, and with them any reaction that fires only there."""
    assert exact.job
    missed = RareReactions(exact.job).missed(runs_worth(exact.job.statistics["lost_probability"]))
    allowed = _NEGLIGIBLE * threshold * np.maximum(exact.means.sum(axis=1).mean(axis=0), _TRACE)
    return bool((missed.means.mean(axis=0) <= allowed).all())


def _against_exact(outcome: Check, job: Job, chosen: Trajectory, mass_action: Array, exact: Trajectory) -> Check:
    def errors(values: Array, truth: Array) -> dict[str, Error]:
        return {name: exact_error(values[..., a], truth[..., a]) for a, name in enumerate(job.system.network.species)}

    return replace(
        outcome,
        errors=errors(chosen.means, exact.means),
        mass_action_errors=errors(mass_action, exact.means),
        variance_errors=errors(chosen.variances, exact.variances),
    )


def _pooled(pools: list[Array], values: Array) -> Array:
    """[..., pool] from [..., compartment]."""
    return np.add.reduceat(values[..., np.concatenate(pools)], np.cumsum([0, *map(len, pools[:-1])]), axis=-1)


def _resolutions(job: Job) -> Iterator[tuple[int, Callable[[Array], Array]]]:
    """Ever larger pools of neighbouring compartments: the size of each, and the function that sums over them."""
    system = job.system
    yield 1, np.asarray
    for size in _POOL_SIZES:
        if size < _POOL_SIZES[0] * system.size:
            pools = partition(system.mesh, system.hops.neighbours, np.ones(system.size), -(-system.size // size))
            yield max(map(len, pools)), partial(_pooled, pools)


def _is_sharp(found: Check) -> bool:
    """Whether every interval is narrow, against the threshold or against the error itself."""
    return all(e.high - e.low < max(found.threshold / 2, e.low / 3) for e in found.errors.values())


def _against_samples(
    outcome: Check, ensemble: Ensemble, chosen: Trajectory, mass_action: Array, budget: Budget
) -> Check:
    resolutions = dict(_resolutions(ensemble.job))
    rare = RareReactions(ensemble.job)

    def mean_errors(estimates: Estimates, means: Array, size: int) -> dict[str, Error]:
        missed = rare.missed(estimates.runs).means
        return errors_against(estimates, means, estimates.group_means, missed, resolutions[size])

    def with_variances(check: Check, estimates: Estimates) -> Check:
        missed, view = rare.missed(estimates.runs).variances, resolutions[check.pooled]
        errors = errors_against(estimates, chosen.variances, estimates.group_variances, missed, view)
        return replace(check, variance_errors=errors)

    def judged(estimates: Estimates, largest: float) -> Check:
        """At the finest pooling that settles the verdict."""
        for size in (size for size in resolutions if size <= largest):
            errors = mean_errors(estimates, chosen.means, size)
            check = replace(outcome, runs=estimates.runs, pooled=size, errors=errors)
            check = with_variances(check, estimates) if check.variance_threshold else check
            if check.verdict != "undecided" or _is_sharp(check):
                return check
        amounts = zip(errors, estimates.mean[1:].sum(axis=1).mean(axis=0).tolist(), strict=True)
        scarce = {name: amount for name, amount in amounts if 0 < amount < 1 and errors[name].high > check.threshold}
        return replace(check, scarce=scarce)

    last = None
    with closing(looks(ensemble, chosen, budget)) as estimates_in_turn:
        for last in estimates_in_turn:
            found = judged(last, _EARLY_POOL)
            refined = found.pooled == 1 and _is_sharp(found)
            if found.verdict != "undecided" and (refined or budget.fraction_spent > _SHARPENING):
                break
    ensemble.raise_if_cut_short()
    if last is None:
        unknown = dict.fromkeys(ensemble.job.system.network.species, UNKNOWN)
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
