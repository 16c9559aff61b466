"""The method `auto`: a short list of candidates, and one loop that takes the first of them to finish.

A candidate is passed over if it cannot take the model, does not fit in memory, or is estimated at over its time limit.
SBR-M comes first, if a quick solve of `kirkwood` also shows the coupling to be weak. `kirkwood` comes next, and then
sampling. The master equation goes ahead of them for the few small models that do not suit the closures, and cruder
closures are the last resort.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

from ..base.durations import format_duration
from ..base.errors import Breakdown, InputError, MethodFailure, NoisyOscillator, RunError, TooLarge, announce
from ..base.memory import format_size
from ..solvers.catalogue import METHODS, estimate, obstacle
from ..solvers.cost import Cost
from ..solvers.sampling.cost_model import SamplingCostModel
from ..solvers.sbr.window_radius import guess_radius
from ..solvers.settings import Settings
from .costs import LONG, USEFUL_RUNS, alternatives, describe_cost, fits, overrun_limit, speed_up, thread_count
from .planning import plan, time_allowance
from .quick_solve import QuickSolves
from .request import Request

WEAK_COUPLING = 0.01  # SBR-M is taken if its means are expected to differ from kirkwood's by less than this.
_SHORT = 10.0  # These seconds are always affordable.
_TIMES_KIRKWOOD = 2.0  # SBR-M may take so many times the seconds of kirkwood, besides the short ones.
_WHEN_WANTED = 100.0  # It may take so many times longer on a cluster, or with an option that is meant for it.
_ABUNDANT = 1e6  # With so many molecules of the median species, the rate equations are nearly right.
_FEW_RUNS = 10  # Sampling that makes these runs within its budget is better than a closure that is failing.
_MOST_BUDGETS = 5.0  # Sampling is not tried if one run is estimated at over so many budgets.


class Choice(NamedTuple):
    """A method with its settings, the reason why `auto` took it, and when its monitor is to give it up."""

    settings: Settings
    reason: str | None = None
    work_limit: float = math.inf
    is_strict: bool = False


class Auto:
    """Chooses the method for one request.

    Attributes:
        quick_solves: Without these, SBR-M is assumed to suit the coupling.
        may_sample: Whether sampling can take over from a closure that fails.
        closures_only: Whether the list ends after the closures that correct the means for noise.
        reasons: Why each candidate so far was passed over or given up.
        failures: The errors of those that were given up.
    """

    def __init__(
        self, request: Request, quick_solves: QuickSolves | None, may_sample: bool = True, closures_only: bool = False
    ) -> None:
        self.request, self.problem, self.system = request, request.problem, request.problem.system
        self.quick_solves = quick_solves
        self.may_sample = may_sample
        self.closures_only = closures_only
        self.reasons: list[str] = []
        self.failures: dict[str, MethodFailure | TooLarge] = {}
        self._plan = cache(partial(plan, request))

    def first_to_finish(self, solve: Callable[[Choice], None]) -> Choice | None:
        """Solve with one candidate after another, and return the first that does not fail."""
        for choice in self.choices():
            method = choice.settings.method
            if self.failures:
                announce(f"Going on to {method}: {self.reasons[-1]}.")
            try:
                solve(choice)
                return choice
            except (MethodFailure, TooLarge) as error:
                self.failures[method] = error
                self.reasons.append(error.cause if method in error.cause else f"with {method}, {error.cause}")
        return None

    def error(self) -> InputError | RunError:
        """Return the error for a request that no candidate has solved."""
        causes = "; ".join(self.reasons)
        if not self.failures:
            return InputError(f"no method fits: {causes}. {alternatives(self.request, ())}")
        if self.problem.coarse.blows_up:
            return RunError(f"{causes}. The rate equations blow up too: check for autocatalysis without a limit.")
        ruled_out = ["ssa" if METHODS[method].samples else method for method in self.failures]
        return RunError(f"no method finished: {causes}. {alternatives(self.request, ruled_out)}")

    def choices(self) -> Iterator[Choice]:
        """Yield the candidates that nothing speaks against. A solve in the checkpoint goes on whatever it costs."""
        resumed = self._saved_method()
        if resumed:
            yield self._choice(self._plan(resumed), ["the checkpoint is of its run"])
        for method in self._candidates():
            if method == resumed:
                continue
            settings = self._plan(method)
            if objection := self._objection(settings):
                self.reasons.append(objection)
            else:
                yield self._choice(settings, self._merits(method), self._work_limit(settings))

    def _candidates(self) -> Iterator[str]:
        """Yield the methods in the order in which they are tried."""
        system = self.system
        # Closures cannot follow an event that reads the counts, and can miss a general law's variances by a third.
        unsuited_to_closures = system.events.count_dependent_event or (system.laws and system.size == 1)
        if unsuited_to_closures and not (self.closures_only or self._sbr_option):
            yield "cme"
        yield "sbr-m"
        yield "kirkwood"
        if not self.closures_only:
            yield self._sampler()
        if isinstance(self.failures.get("kirkwood"), Breakdown):
            yield "pair"
        if self._may_use_rate_equations:
            yield "lna"
            yield "mak"

    def _objection(self, settings: Settings) -> str | None:
        """Return the reason to pass over this candidate, if there is one."""
        method, resources = settings.method, settings.resources
        if found := obstacle(self.problem, settings):
            return f"{method} {found.cause}"
        cost = self._cost(settings)
        has_other_memory = method == "sbr-m" and (resources.client or resources.scheduler)
        if math.isinf(cost.seconds):
            return f"{method} would need {cost.detail}"
        if not (fits(settings, cost) or has_other_memory):
            limit = format_size(resources.memory_limit)
            return f"{method} needs {describe_cost(settings, cost)} of memory (the limit is {limit})"
        if cost.seconds > self._time_limit(settings):
            return f"{method} would take {describe_cost(settings, cost)}"
        if method == "sbr-m":
            return self._objection_to_sbr()
        return self._objection_to_sampling(settings) if METHODS[method].samples else None

    def _objection_to_sbr(self) -> str | None:
        system = self.system
        if system.exact_count_reactants:
            species = system.exact_count_reactants[0]
            how = "gets" if species in system.events.exact_count_species else "starts with"
            name = system.network.species[species]
            return f"'{name}' {how} exact counts and can reach a nonlinear reaction, where sbr-m is erratic"
        if self._sbr_option or self._is_linear or not self.quick_solves:
            return None
        solution = self.quick_solves.solution("kirkwood", self.request.resources)
        if isinstance(solution.failure, NoisyOscillator):
            return solution.failure.cause
        if solution.difference > WEAK_COUPLING:
            return "a quick solve shows that the coupling is too strong for sbr-m"
        return None

    def _objection_to_sampling(self, settings: Settings) -> str | None:
        if settings.trajectories or self._runs_in_budget >= 1 / _MOST_BUDGETS:
            return None
        if self.problem.coarse.blows_up:
            return "sampling would not end"
        each = format_duration(SamplingCostModel(self.problem, settings).plain_seconds)
        return f"one run of ssa would take about {each}, and --budget is {settings.budget:g} s"

    def _merits(self, method: str) -> list[str]:
        """Return what speaks for a candidate that did not just come next."""
        if method == "cme":
            return ["cme is exact and quick"]
        if method != "sbr-m":
            return []
        if self._sbr_option:
            return [f"{self._sbr_option} is given, which is meant for it"]
        if self._is_linear:
            return ["it is affordable, and exact for a linear network"]
        if not self.quick_solves:
            return ["it is affordable; but a quick solve may show that the coupling is too strong for it"]
        return ["it is affordable, and the coupling is weak"]

    def _choice(self, settings: Settings, merits: list[str], work_limit: float = math.inf) -> Choice:
        is_strict = self.may_sample and self._runs_in_budget >= _FEW_RUNS
        return Choice(settings, "; ".join(self.reasons + merits), work_limit, is_strict)

    def _cost(self, settings: Settings) -> Cost:
        """Estimate the cost. That of SBR-M is for the widest windows that it may turn out to need."""
        if settings.method == "sbr-m" and not settings.fixed_windows:
            settings = replace(settings, radius=guess_radius(self.problem, settings, at_worst=True))
        return estimate(self.problem, settings)

    def _time_limit(self, settings: Settings) -> float:
        """Return the estimated seconds that a candidate may take, which is more if little can replace it."""
        method = settings.method
        if method == "mak" or METHODS[method].samples:
            return math.inf
        if method == "cme":
            return _SHORT if self.system.events.count_dependent_event else _SHORT / 10
        if method == "lna":
            return time_allowance(self.request)
        if method == "sbr-m":
            kirkwood = self._plan("kirkwood")
            limit = min(_SHORT + _TIMES_KIRKWOOD * self._cost(kirkwood).seconds, self._time_limit(kirkwood))
            return limit * _WHEN_WANTED if self._sbr_option or settings.resources.has_cluster else limit
        if self._may_use_rate_equations:
            return _SHORT / 3 if self.problem.coarse.typical_peak > _ABUNDANT else LONG / 5
        return LONG * speed_up(settings) if self.may_sample and self._runs_in_budget >= USEFUL_RUNS else math.inf

    def _work_limit(self, settings: Settings) -> float:
        """Return the work after which a candidate is given up. SBR-M, once begun, is never stopped for its time."""
        if settings.method in ("sbr-m", "mak"):
            return math.inf
        return min(overrun_limit(self.request, self._cost(settings)), 2 * self._time_limit(settings))

    def _saved_method(self) -> str | None:
        """Return the method that the checkpoint saved last, since any before it had failed."""
        for saved in reversed(self.request.saved_solves):
            if METHODS[saved.method].samples and (self.closures_only or saved.t_end != self.problem.t_end):
                continue
            return None if obstacle(self.problem, self._plan(saved.method)) else saved.method
        return None

    def _sampler(self) -> str:
        """Return `guided`, unless it does not apply, does not fit, or would use up the budget on its first runs."""
        guided = self._plan("guided")
        if obstacle(self.problem, guided) or guided.runs < _FEW_RUNS:
            return "ssa"
        cost = estimate(self.problem, replace(guided, runs=_FEW_RUNS))
        is_affordable = cost.seconds / speed_up(guided) < self.request.options.budget
        return "guided" if is_affordable and fits(guided, cost) else "ssa"

    @cached_property
    def _runs_in_budget(self) -> float:
        """The estimated number of plain runs within the budget, which is 0 where sampling does not apply."""
        settings = self._plan("ssa")
        if obstacle(self.problem, settings) or self.problem.coarse.blows_up:
            return 0.0
        seconds = self.request.options.budget * thread_count(settings)
        return seconds / SamplingCostModel(self.problem, settings).plain_seconds

    @property
    def _may_use_rate_equations(self) -> bool:
        """Whether they are a last resort. In one compartment they are the model as most of its authors solve it."""
        is_wanted = self.system.size == 1 or bool(self.system.events.count_dependent_event)
        return is_wanted and not self.closures_only and not self.problem.coarse.blows_up

    @property
    def _is_linear(self) -> bool:
        return not self.system.reaction_tables.n_flux_pairs

    @property
    def _sbr_option(self) -> str | None:
        """The flag of a stated option that is meant for SBR, if there is one."""
        flags = {"dt": "--dt", "self_energy": "--self-energy"}
        return next((flag for name, flag in flags.items() if name in self.request.stated), None)
