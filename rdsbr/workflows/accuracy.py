"""--accuracy: a closure's result if guided runs show it to be good enough, and otherwise those runs' own."""

import math
from contextlib import closing
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.budget import Budget
from ..base.durations import format_duration, round_to_two_figures
from ..base.errors import InputError, MethodFailure
from ..results.recording import Recorder
from ..solvers.catalogue import METHODS
from ..solvers.job import Job
from ..solvers.sampling.cost_model import GROUPS
from ..solvers.sampling.ensemble import Ensemble, open_ensemble
from ..solvers.sampling.estimates import Estimates
from .attempts import on_cluster, progress_bar, record, record_first_that_works
from .auto import Choice, named_attempt
from .comparison import UNKNOWN, Error, noise_bound
from .diagnostics import Diagnostics
from .rare_reactions import Missed, RareReactions
from .validation import Trajectory, best_sampler, errors_against, looks, plain_sibling

# Sampling goes on to this share of the target while the closure looks good enough, or while that costs little.
_FURTHER = 0.5
_LITTLE = 5.0  # estimated seconds
_HOPELESS = 100  # budgets; sampling does not wait for a reaction that would take longer to measure


class Unseen(NamedTuple):
    """What rare reactions may add to the worst species' error: a bound, its cause, and the runs that would see it."""

    bound: float = 0.0
    cause: str = ""
    runs: float = 0.0

    def runs_for(self, target: float) -> float:
        """Once the runs have seen the reaction, its noise is about half the bound, and falls as their root."""
        return self.runs * max(self.bound / 2 / target, 1) ** 2


class Standing(NamedTuple):
    """The worst species' errors so far: the closure's, and the bounds for the sampled means."""

    closure: Error = UNKNOWN
    noise: float = math.inf
    noisiest: str = ""
    unseen: Unseen = Unseen()

    @property
    def sampled(self) -> float:
        return max(self.noise, self.unseen.bound)

    def settles(self, target: float, cheap: bool) -> bool:
        go_further = cheap or self.closure.value < target
        return self.closure.high <= target or self.sampled <= target * (_FURTHER if go_further else 1)

    def favours_closure(self, target: float) -> bool:
        if self.unseen.bound > target and self.closure.low <= target:
            return True  # the closure allows for a reaction that the runs lack, and they have nothing against it
        return self.closure.high <= target or self.closure.high <= self.sampled


def deliver(job: Job, recorder: Recorder, progress: bool | None) -> None:
    """Leave the result in the recorder."""
    options = job.options
    course = Trajectory()
    named = options.method != "auto" and METHODS[options.method].samples
    reasons = [] if named else _solve_closure(job, recorder, course, progress)
    runs = options.runs if "runs" in job.given else limits.RUNS
    sampling = plain_sibling(job, options.method if named else best_sampler(job), runs=runs)
    sampling.automatic = not named
    if options.response_from:
        sampling.warnings.append("No responses: sampling gives none. For the closure's, drop --accuracy.")
    try:
        with (
            on_cluster(sampling),
            progress_bar(sampling.options.method, progress) as sampling.progress,
            open_ensemble(sampling, grouped=True) as ensemble,
        ):
            _settle(ensemble, course, reasons, recorder)
    except (InputError, MethodFailure) as error:
        if not course.job or recorder.job is not course.job:
            raise
        course.job.statistics |= {"error_bound": math.inf, "accuracy_met": 0}
        course.job.warnings.append(f"Accuracy not reached: the result could not be tested, since {error}")


def _settle(ensemble: Ensemble, course: Trajectory, reasons: list[str], recorder: Recorder) -> None:
    """The recorder holds the closure's result, if there is one. The sampled one replaces it if that is better."""
    sampling = ensemble.job
    target = sampling.options.accuracy
    assert target
    budget = Budget(sampling.options.budget)
    standing = _sample(ensemble, course, target, budget)
    seconds = budget.spent
    ensemble.save()
    if course.job and (standing.favours_closure(target) or ensemble.tally.runs < 2):
        course.job.statistics |= {"checked_runs": ensemble.tally.runs, "seed": sampling.options.seed}
        _report(course.job, standing.closure.high, standing, ensemble, seconds)
        ensemble.raise_if_cut_short()
        return
    if course.job:
        reasons.append(_rejection(course.job, standing.closure, target))
    if reasons:
        sampling.statistics["method_reason"] = "; ".join(reasons)
    sampling.statistics["solve_seconds"] = seconds
    diagnostics = Diagnostics(sampling)
    _report(sampling, standing.sampled, standing, ensemble, seconds)
    recorder.require_room(sampling)
    for sample in ensemble.samples():
        diagnostics.observe(sample)
        recorder.add(sampling, sample)
    sampling.warnings += diagnostics.warnings()


def _solve_closure(job: Job, recorder: Recorder, course: Trajectory, progress: bool | None) -> list[str]:
    """Return why there is none, if so."""
    if job.options.method == "auto":
        choice = Choice(job)
        if record_first_that_works(choice, choice.closures(), [recorder, course], progress):
            return []
        course.job = None
        return choice.reasons
    try:
        record(named_attempt(job), [recorder, course], progress)
    except MethodFailure as error:
        course.job = None
        return [f"with {job.options.method}, {error.cause}"]
    return []


def _sample(ensemble: Ensemble, course: Trajectory, target: float, budget: Budget) -> Standing:
    standing = Standing()
    rare = RareReactions(ensemble.job)
    with closing(looks(ensemble, course, budget)) as estimates_in_turn:
        for estimates in estimates_in_turn:
            standing = _judge(estimates, course, rare)
            tally = ensemble.tally
            cheap = tally.runs * ensemble.costs.run_seconds < _LITTLE
            enough = tally.batches >= GROUPS and tally.runs >= ensemble.job.options.trajectories
            if enough and (standing.settles(target, cheap) or _is_stuck(standing, target, ensemble)):
                break
    return standing


def _is_stuck(standing: Standing, target: float, ensemble: Ensemble) -> bool:
    """Whether all that keeps the runs from the target is a reaction that they have no hope of measuring."""
    seconds = standing.unseen.runs_for(target) * ensemble.costs.run_seconds
    return standing.noise <= target < standing.unseen.bound and seconds > _HOPELESS * ensemble.job.options.budget


def _judge(estimates: Estimates, course: Trajectory, rare: RareReactions) -> Standing:
    system = estimates.system
    missed = rare.missed(estimates.runs)
    bounds = {
        name: noise_bound(estimates.group_means(a)[:, 1:], estimates.standard_errors(a)[1:], estimates.runs)
        for a, name in enumerate(system.network.species)
        if system.can_be_present[a]
    }
    noisiest = max(bounds, key=bounds.__getitem__, default="")
    closure = UNKNOWN
    if course.job:
        errors = errors_against(estimates, course.means, estimates.group_means, missed.means).values()
        closure = Error(*(max(part) for part in zip(*errors, strict=True)))
    return Standing(closure, bounds.get(noisiest, 0.0), noisiest, _unseen(estimates, rare, missed))


def _unseen(estimates: Estimates, rare: RareReactions, missed: Missed) -> Unseen:
    amounts = missed.means.sum(axis=0)
    if not amounts.any():
        return Unseen()
    bounds = amounts / np.maximum(estimates.mean[1:].sum(axis=(0, 1)), 1e-3 * amounts + 1e-300)
    worst = int(bounds.argmax())
    return Unseen(float(bounds[worst]), rare.description(missed, worst), rare.runs_to_see(missed.reactions[worst]))


def _rejection(job: Job, error: Error, target: float) -> str:
    if error.low > target:
        return f"{job.options.method} is off by {error.value:.1%}"
    return f"{job.options.method} could not be shown to be within {100 * target:g}%"


def _report(job: Job, bound: float, standing: Standing, ensemble: Ensemble, seconds: float) -> None:
    target = job.options.accuracy
    assert target
    if standing.unseen.bound > max(target, standing.noise):
        bound = math.inf  # it would rest on the rate equations, and not on the runs
    job.statistics |= {"error_bound": bound, "accuracy_met": int(bound <= target)}
    if bound > target:
        job.warnings.append(f"Accuracy not reached: {_shortfall(bound, target, standing, ensemble, seconds)}")


def _shortfall(bound: float, target: float, standing: Standing, ensemble: Ensemble, seconds: float) -> str:
    runs = ensemble.tally.runs
    limit = "--runs" if runs >= ensemble.job.options.runs else "--budget"
    if not standing.noisiest:
        each = format_duration(ensemble.costs.run_seconds)
        return f"{runs} runs are too few to test the result, and each takes about {each}. Raise {limit}."
    if math.isinf(standing.noise):
        return f"'{standing.noisiest}' never appeared in {runs:,} runs, so its error is unknown. Raise {limit}."
    if standing.unseen.bound > max(target, standing.noise):
        needed = standing.unseen.runs_for(target)
        duration = format_duration(needed * ensemble.costs.run_seconds)
        return (
            f"{runs:,} runs cannot test the result, since {standing.unseen.cause}. "
            f"A test to {100 * target:g}% needs about {needed:.1g} runs, or {duration}."
        )
    more = runs * ((standing.sampled / target) ** 2 - 1)
    made = runs - ensemble.job.statistics.get("resumed_runs", 0)
    wait = more * (seconds / made if made else ensemble.costs.run_seconds)
    keeping = "" if ensemble.store else "; with --checkpoint, the runs are kept for the next time"
    return (
        f"after {runs:,} runs the error is at most {bound:.2%}, and {100 * target:g}% was asked for. "
        f"For '{standing.noisiest}', the rest would take about {format_duration(wait)} "
        f"({round_to_two_figures(more):,.0f} more runs). Raise {limit}{keeping}."
    )
