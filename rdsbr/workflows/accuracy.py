"""Implements --accuracy: the result is a closure's if exact runs show it to be good enough, and otherwise theirs."""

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
from ..solvers.monitor import Attempt, Monitor
from ..solvers.sampling.cost_model import GROUPS
from ..solvers.sampling.ensemble import Ensemble
from ..solvers.sampling.estimates import Estimates
from .attempts import Runner
from .auto import Auto, Choice
from .comparison import UNKNOWN, Error, noise_bound
from .diagnostics import Diagnostics
from .rare_reactions import Missed, RareReactions
from .request import Request
from .validation import Trajectory, errors_against, exact_runs, interim_estimates, sampling_settings

# Sampling goes on to this share of the target while the closure looks good enough, or while that costs little.
_FURTHER = 0.5
_CHEAP_SECONDS = 5.0
_HOPELESS_BUDGETS = 100  # Sampling does not wait for a reaction that would take more budgets than these to measure.


class UnseenEffect(NamedTuple):
    """What rare reactions may add to the worst species' error: a bound, its cause, and the runs that would see it."""

    bound: float = 0.0
    cause: str = ""
    runs: float = 0.0

    def runs_for(self, target: float) -> float:
        """Return the runs that meet the target. Once they see the reaction, its noise is about half the bound."""
        return self.runs * max(self.bound / 2 / target, 1) ** 2


class ErrorBounds(NamedTuple):
    """The worst species' errors so far: that of the closure, and the bounds for the sampled means."""

    closure: Error = UNKNOWN
    noise: float = math.inf
    noisiest: str = ""
    unseen: UnseenEffect = UnseenEffect()

    @property
    def sampled(self) -> float:
        return max(self.noise, self.unseen.bound)

    def are_conclusive(self, target: float, is_cheap: bool) -> bool:
        goes_further = is_cheap or self.closure.value < target
        return self.closure.high <= target or self.sampled <= target * (_FURTHER if goes_further else 1)

    def favour_closure(self, target: float) -> bool:
        if self.unseen.bound > target and self.closure.low <= target:
            return True  # The closure allows for a reaction that the runs lack, and they have nothing against it.
        return self.closure.high <= target or self.closure.high <= self.sampled

    def rest_on_rate_equations(self, target: float) -> bool:
        """Return whether a reaction that the runs have not seen is what keeps them from the target."""
        return self.unseen.bound > max(target, self.noise)


def solve_to_accuracy(
    request: Request, choice: Choice | None, recorder: Recorder, progress: bool | None
) -> Choice | None:
    """Leave the result in the recorder. Return the choice, or None if `auto` found no closure that works."""
    options = request.options
    assert options.accuracy
    closure = Trajectory()
    runner = Runner(request, [recorder, closure], progress)
    sampler = choice.settings.method if choice and METHODS[choice.settings.method].samples else None
    reasons = []
    if choice is None:
        auto = Auto(request, runner.quick_solves, closures_only=True)
        choice = auto.first_to_finish(runner.attempt)
        reasons = [] if choice else auto.reasons
    elif not sampler:
        try:
            runner.attempt(choice)
        except MethodFailure as error:
            reasons = [f"with {choice.settings.method}, {error.cause}"]
    if reasons:
        closure.attempt = None
    runs = options.runs if "runs" in request.stated else limits.RUNS
    settings = sampling_settings(request, sampler, runs, options.budget)
    try:
        with exact_runs(request, settings, request.resources, progress) as ensemble:
            if options.response_from:
                ensemble.monitor.warn("No responses: sampling gives none. For the closure's, drop --accuracy.")
            _AccuracyTest(ensemble, closure, options.accuracy, options.budget).keep_the_better(recorder, reasons)
    except (InputError, MethodFailure) as error:
        if closure.attempt is None or recorder.attempt is not closure.attempt:
            raise
        closure.attempt.monitor.statistics |= {"error_bound": math.inf, "accuracy_met": 0}
        closure.attempt.monitor.warn(f"Accuracy not reached: the result could not be tested, since {error}")
    return choice


class _AccuracyTest:
    """Samples until the closure or the runs meet the target, or the budget is spent."""

    def __init__(self, ensemble: Ensemble, closure: Trajectory, target: float, budget: float) -> None:
        self.ensemble, self.closure, self.target = ensemble, closure, target
        self.budget = Budget(budget)
        self.rare = RareReactions(ensemble.problem)
        self.bounds = ErrorBounds()

    def keep_the_better(self, recorder: Recorder, reasons: list[str]) -> None:
        """Replace the closure's result in the recorder by the sampled one, if that is better or there is none."""
        ensemble, closure = self.ensemble, self.closure.attempt
        self._sample()
        seconds = self.budget.spent
        ensemble.save()
        if closure and (self.bounds.favour_closure(self.target) or ensemble.tally.runs < 2):
            closure.monitor.statistics |= {"checked_runs": ensemble.tally.runs, "seed": ensemble.settings.seed}
            self._report(closure.monitor, self.bounds.closure.high, seconds)
            ensemble.raise_if_cut_short()
            return
        if closure:
            reasons.append(self._rejection(closure.settings.method))
        sampling = Attempt(ensemble.problem, ensemble.settings, ensemble.monitor)
        if reasons:
            sampling.monitor.statistics["method_reason"] = "; ".join(reasons)
        sampling.monitor.statistics["solve_seconds"] = seconds
        diagnostics = Diagnostics(sampling)
        self._report(sampling.monitor, self.bounds.sampled, seconds)
        recorder.require_memory(sampling.problem, sampling.settings)
        for sample in ensemble.samples():
            diagnostics.observe(sample)
            recorder.add(sampling, sample)
        sampling.monitor.warnings += diagnostics.warnings()

    def _sample(self) -> None:
        ensemble, tally = self.ensemble, self.ensemble.tally
        with closing(interim_estimates(ensemble, self.closure, self.budget)) as looks:
            for estimates in looks:
                self.bounds = self._bounds(estimates)
                is_cheap = tally.runs * ensemble.costs.run_seconds < _CHEAP_SECONDS
                has_enough = tally.batches >= GROUPS and tally.runs >= ensemble.settings.trajectories
                if has_enough and (self.bounds.are_conclusive(self.target, is_cheap) or self._is_stuck()):
                    break

    def _is_stuck(self) -> bool:
        """Return whether all that keeps the runs from the target is a reaction that they cannot hope to measure."""
        bounds = self.bounds
        seconds = bounds.unseen.runs_for(self.target) * self.ensemble.costs.run_seconds
        return bounds.noise <= self.target < bounds.unseen.bound and seconds > _HOPELESS_BUDGETS * self.budget.seconds

    def _bounds(self, estimates: Estimates) -> ErrorBounds:
        system = estimates.system
        missed = self.rare.missed(estimates.runs)
        noise = {
            name: noise_bound(estimates.group_means(a)[:, 1:], estimates.standard_errors(a)[1:], estimates.runs)
            for a, name in enumerate(system.network.species)
            if system.can_be_present[a]
        }
        noisiest = max(noise, key=noise.__getitem__, default="")
        closure = UNKNOWN
        if self.closure.attempt:
            errors = errors_against(estimates, self.closure.means, estimates.group_means, missed.means).values()
            closure = Error(*(max(part) for part in zip(*errors, strict=True)))
        return ErrorBounds(closure, noise.get(noisiest, 0.0), noisiest, self._unseen(estimates, missed))

    def _unseen(self, estimates: Estimates, missed: Missed) -> UnseenEffect:
        amounts = missed.means.sum(axis=0)
        if not amounts.any():
            return UnseenEffect()
        bounds = amounts / np.maximum(estimates.mean[1:].sum(axis=(0, 1)), 1e-3 * amounts + 1e-300)
        worst = int(bounds.argmax())
        runs = self.rare.runs_to_see(missed.reactions[worst])
        return UnseenEffect(float(bounds[worst]), self.rare.description(missed, worst), runs)

    def _rejection(self, method: str) -> str:
        error = self.bounds.closure
        if error.low > self.target:
            return f"{method} is off by {error.value:.1%}"
        return f"{method} could not be shown to be within {100 * self.target:g}%"

    def _report(self, monitor: Monitor, bound: float, seconds: float) -> None:
        if self.bounds.rest_on_rate_equations(self.target):
            bound = math.inf
        monitor.statistics |= {"error_bound": bound, "accuracy_met": int(bound <= self.target)}
        if bound > self.target:
            monitor.warn(f"Accuracy not reached: {self._shortfall(bound, seconds)}")

    def _shortfall(self, bound: float, seconds: float) -> str:
        """Return sentences on why the target was missed, and on what would meet it."""
        ensemble, bounds, target = self.ensemble, self.bounds, self.target
        runs, run_seconds = ensemble.tally.runs, ensemble.costs.run_seconds
        limit = "--runs" if runs >= ensemble.settings.runs else "--budget"
        if not bounds.noisiest:
            each = format_duration(run_seconds)
            return f"{runs} runs are too few to test the result, and each takes about {each}. Raise {limit}."
        if math.isinf(bounds.noise):
            return f"'{bounds.noisiest}' never appeared in {runs:,} runs, so its error is unknown. Raise {limit}."
        if bounds.rest_on_rate_equations(target):
            needed = bounds.unseen.runs_for(target)
            duration = format_duration(needed * run_seconds)
            return (
                f"{runs:,} runs cannot test the result, since {bounds.unseen.cause}. "
                f"A test to {100 * target:g}% needs about {needed:.1g} runs, or {duration}."
            )
        more = runs * ((bounds.sampled / target) ** 2 - 1)
        made = runs - ensemble.monitor.statistics.get("resumed_runs", 0)
        wait = more * (seconds / made if made else run_seconds)
        keeping = "" if ensemble.store else "; with --checkpoint, the runs are kept for the next time"
        return (
            f"after {runs:,} runs the error is at most {bound:.2%}, and {100 * target:g}% was asked for. "
            f"For '{bounds.noisiest}', the rest would take about {format_duration(wait)} "
            f"({round_to_two_figures(more):,.0f} more runs). Raise {limit}{keeping}."
        )
