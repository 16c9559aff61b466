"""The method `auto` is a short list of candidates, and one loop that takes the first of them to finish.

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

from ..base.errors import (
    Breakdown,
    InputError,
    LawFailure,
    MethodFailure,
    NoisyOscillator,
    RunError,
    TooLarge,
    announce,
)
from ..base.memory import format_size
from ..solvers.catalogue import METHODS, estimate, obstacle
from ..solvers.cost import Cost
from ..solvers.sbr.window_radius import guess_radius
from ..solvers.settings import Settings
from .costs import LONG, USEFUL_RUNS, alternatives, describe_cost, fits, overrun_limit, speed_up, thread_count
from .planning import plan
from .quick_solve import QuickSolves
from .request import Request

_WEAK_COUPLING = 0.01  # SBR-M is taken if its means are expected to differ from kirkwood's by less than this.
_SHORT = 10.0  # A user is taken not to mind waiting for these seconds.
_TIMES_KIRKWOOD = 2.0  # SBR-M may take so many times the seconds of kirkwood, besides the short ones.
_WHEN_WANTED = 100.0  # It may take so many times longer on a cluster, or with an option that is meant for it.
_ABUNDANT = 1e6  # With so many molecules of the median species, the rate equations are nearly right.
_FEW_RUNS = 10  # Sampling that makes these runs within its budget is better than a closure that is failing.
_MOST_BUDGETS = 5.0  # Sampling is not tried if one run is estimated at over so many budgets.


class Candidate(NamedTuple):
    """A method on the list, with the estimated seconds that it may take, and with anything that speaks for it."""

    method: str
    time_limit: float = math.inf
    merit: str = ""


class Choice(NamedTuple):
    """A method with its settings, the reason why `auto` took it, and when its monitor is to give it up."""

    settings: Settings
    reason: str | None = None
    work_limit: float = math.inf
    is_strict: bool = False

    def without_limits(self) -> "Choice":
        """Return the choice for later solves, which have no other method to go on to."""
        return Choice(self.settings, self.reason)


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
                self.reasons.append(f"with {method}, {error.cause}")
        return None

    def choose(self, solve: Callable[[Choice], None]) -> Choice:
        """Return the first candidate to finish, or raise an error that says why none did."""
        if choice := self.first_to_finish(solve):
            return choice
        raise self._error()

    def _error(self) -> InputError | RunError:
        """Return the error for a request that no candidate has solved."""
        causes = "; ".join(self.reasons)
        if not self.failures:
            return InputError(f"no method fits: {causes}. {alternatives(self.request, ())}")
        if self.problem.coarse.blows_up:
            return RunError(f"{causes}. The rate equations blow up too: check for autocatalysis without a limit.")
        # The advice offers only plain sampling, which would be no faster than guided sampling that has failed.
        ruled_out = ["ssa" if METHODS[method].samples else method for method in self.failures]
        return RunError(f"no method finished: {causes}. {alternatives(self.request, ruled_out)}")

    def choices(self) -> Iterator[Choice]:
        """Yield the candidates that nothing speaks against. A solve in the checkpoint goes on whatever it costs."""
        resumed = self._saved_method()
        if resumed:
            yield self._choice(Candidate(resumed, merit="it is the method of the checkpoint"), math.inf)
        for candidate in self._candidates():
            if candidate.method == resumed:
                continue
            if objection := self._objection(candidate):
                self.reasons.append(objection)
            else:
                yield self._choice(candidate, self._work_limit(candidate))

    def _candidates(self) -> Iterator[Candidate]:
        """Yield the list, in the order in which it is tried."""
        system, options = self.system, self.request.options
        # Closures cannot follow an event that reads the counts, and can miss a general law's variances by a third.
        reads_counts = system.events.count_dependent_event
        if (reads_counts or (system.laws and system.size == 1)) and not (self.closures_only or self._sbr_option):
            yield Candidate("cme", _SHORT if reads_counts else _SHORT / 10, "cme is exact and quick")
        yield Candidate("sbr-m", self._sbr_limit(), self._merit_of_sbr())
        yield Candidate("kirkwood", self._closure_limit)
        if options.trajectories and not self.closures_only:
            yield Candidate(self._sampler())
        elif not (self.closures_only or self.problem.coarse.blows_up):
            yield Candidate(self._sampler(), _MOST_BUDGETS * self._sampling_seconds)
        if isinstance(self.failures.get("kirkwood"), Breakdown):
            yield Candidate("pair", self._closure_limit)
        if self._may_use_rate_equations:
            yield Candidate("lna", self._closure_limit)
            yield Candidate("mak")

    def _objection(self, candidate: Candidate) -> str | None:
        """Return the reason to pass over this candidate, if there is one."""
        method, resources = candidate.method, self.request.resources
        settings = self._plan(method)
        if found := obstacle(self.problem, settings):
            return f"{method} {found.cause}"
        cost = self._cost(method)
        if math.isinf(cost.seconds):
            return f"{method} would need {cost.detail}"
        has_other_memory = method == "sbr-m" and (resources.client or resources.scheduler)
        if not (fits(settings, cost) or has_other_memory):
            limit = format_size(resources.memory_limit)
            return f"{method} needs about {format_size(cost.bytes)} of memory, and the limit is {limit}"
        if cost.seconds > candidate.time_limit:
            each = " for one run, which is far over --budget" if METHODS[method].samples else ""
            return f"{method} would take {describe_cost(settings, cost)}{each}"
        return self._objection_to_sbr() if method == "sbr-m" else None

    def _objection_to_sbr(self) -> str | None:
        """Return the reason to expect that SBR-M would be inaccurate, if there is one."""
        system = self.system
        if system.exact_count_reactants:
            species = system.exact_count_reactants[0]
            how = "gets" if species in system.events.exact_count_species else "starts with"
            name = system.network.species[species]
            return f"'{name}' {how} exact counts and can reach a nonlinear reaction, where sbr-m is erratic"
        if self._sbr_option or not system.reaction_tables.n_flux_pairs or not self.quick_solves:
            return None
        solution = self.quick_solves.solution("kirkwood", self.request.resources)
        if isinstance(solution.failure, NoisyOscillator | LawFailure):
            return f"in a quick solve, {solution.failure.cause}"
        if solution.difference > _WEAK_COUPLING:
            return "a quick solve shows that the coupling is too strong for sbr-m"
        return None

    def _merit_of_sbr(self) -> str:
        if self._sbr_option:
            return f"{self._sbr_option} is given, which is meant for it"
        if not self.system.reaction_tables.n_flux_pairs:
            return "it is affordable, and exact for a linear network"
        if not self.quick_solves:
            return "it is affordable; but a quick solve may show that the coupling is too strong for it"
        return "it is affordable, and the coupling is weak"

    def _choice(self, candidate: Candidate, work_limit: float) -> Choice:
        reason = "; ".join(filter(None, [*self.reasons, candidate.merit]))
        return Choice(self._plan(candidate.method), reason, work_limit, is_strict=self._runs_in_budget >= _FEW_RUNS)

    def _cost(self, method: str) -> Cost:
        """Estimate the cost of one sampled run, or of a whole solve. SBR-M gets the widest windows that it may need."""
        settings = replace(self._plan(method), runs=1)
        if method == "sbr-m" and settings.radius and not settings.fixed_windows:
            settings = replace(settings, radius=guess_radius(self.problem, settings, at_worst=True))
        return estimate(self.problem, settings)

    def _work_limit(self, candidate: Candidate) -> float:
        """Return the work after which a candidate is given up. SBR-M, once begun, is never stopped for its time."""
        if candidate.method in ("sbr-m", "mak"):
            return math.inf
        return min(overrun_limit(self.request, self._cost(candidate.method)), 2 * candidate.time_limit)

    def _sbr_limit(self) -> float:
        """Return the seconds that SBR-M may take. What rules `kirkwood` out does the same for it, and needs no cost."""
        if obstacle(self.problem, self._plan("kirkwood")):
            return 0.0
        limit = min(_SHORT + _TIMES_KIRKWOOD * self._cost("kirkwood").seconds, self._closure_limit)
        return limit * _WHEN_WANTED if self._sbr_option or self.request.resources.has_cluster else limit

    @cached_property
    def _closure_limit(self) -> float:
        """The estimated seconds that a closure may take, which are fewer if something else can replace it."""
        if self._may_use_rate_equations:
            return _SHORT / 3 if self.problem.coarse.typical_peak > _ABUNDANT else LONG / 5
        return LONG * speed_up(self._plan("kirkwood")) if self._runs_in_budget >= USEFUL_RUNS else math.inf

    def _saved_method(self) -> str | None:
        """Return the method that the checkpoint saved last, since any before it had failed.

        Sampled runs to another end cannot be extended, so they count only if there is nothing else.
        """
        solves = [one for one in self.request.saved_solves if not (self.closures_only and METHODS[one.method].samples)]
        usable = [one for one in solves if one.t_end == self.problem.t_end or not METHODS[one.method].samples] or solves
        return usable[-1].method if usable and not obstacle(self.problem, self._plan(usable[-1].method)) else None

    def _sampler(self) -> str:
        """Return `guided`, unless it does not apply, does not fit, or would use up the budget on its first runs."""
        guided = self._plan("guided")
        if obstacle(self.problem, guided) or guided.runs < _FEW_RUNS:
            return "ssa"
        cost = estimate(self.problem, replace(guided, runs=_FEW_RUNS))
        is_affordable = cost.seconds / speed_up(guided) < self.request.options.budget
        return "guided" if is_affordable and fits(guided, cost) else "ssa"

    @property
    def _sampling_seconds(self) -> float:
        """The CPU seconds of all threads within the budget."""
        return self.request.options.budget * thread_count(self._plan("ssa"))

    @cached_property
    def _runs_in_budget(self) -> float:
        """The estimated number of plain runs within the budget, which is 0 where sampling cannot take over."""
        if not self.may_sample or obstacle(self.problem, self._plan("ssa")) or self.problem.coarse.blows_up:
            return 0.0
        return self._sampling_seconds / self._cost("ssa").seconds

    @property
    def _may_use_rate_equations(self) -> bool:
        """Whether they are a last resort. In one compartment they are the model as most of its authors solve it."""
        is_wanted = self.system.size == 1 or bool(self.system.events.count_dependent_event)
        return is_wanted and not self.closures_only and not self.problem.coarse.blows_up

    @property
    def _sbr_option(self) -> str | None:
        """The flag of a stated option that is meant for SBR, if there is one."""
        flags = {"dt": "--dt", "self_energy": "--self-energy"}
        return next((flag for name, flag in flags.items() if name in self.request.stated), None)
