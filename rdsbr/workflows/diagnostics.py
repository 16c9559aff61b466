"""Watches the samples of a solve for cheap signs that the result may be off, and words the warnings."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import Breakdown
from ..solvers.catalogue import METHODS
from ..solvers.monitor import Attempt
from ..solvers.sample import Sample
from .law_diagnostics import LawDiagnostics
from .rare_reactions import RareReactions, runs_worth
from .turnover import TurnoverShares


class CorrelationLimits(NamedTuple):
    """How far correlations may lower the rate at which two of a kind or two others meet, and may raise either."""

    alike: float
    unlike: float
    raised: float


# Beyond these limits, a closure is often over 2% off. kirkwood is judged by its `TurnoverShares` instead.
_SBR_LIMITS = CorrelationLimits(0.2, 0.75, 0.5)
_LIMITS = {"kirkwood": CorrelationLimits(np.inf, np.inf, np.inf), "sbr-m": _SBR_LIMITS, "sbr-s": _SBR_LIMITS}
_OTHER_LIMITS = CorrelationLimits(0.2, 0.42, 0.5)
_AUTOCATALYTIC_LIMIT = 0.15  # All closures cope least where a reaction makes more of its own reactant.
_MIXED_LIMIT = 0.03  # SBR loses its lead on clusters if the same pair's rate is also lowered by this share.
_FEW_COUNTED = 20
_MOST_STANDARD_ERRORS = 6  # A bound on what rare reactions add is worth a warning beyond these.
_NEGLIGIBLE_VARIANCE = 0.01
# Closures get a variance as the mean plus a correction, so one below this share of the mean is lost.
ROUND_OFF = 1e-12
# By the number of axes, this limits the rate at which two molecules in a compartment react, over that of parting.
_MOST_REACTING = {2: 0.2, 3: 0.07}


class Diagnostics:
    """Observes each sample of one attempt, and gives the notes and the warnings at its end."""

    def __init__(self, attempt: Attempt) -> None:
        self.problem, self.settings, self.monitor = problem, settings, _ = attempt
        self.system = system = problem.system
        self.names = system.network.species
        self.method = METHODS[settings.method]
        self.limits = _LIMITS.get(settings.method, _OTHER_LIMITS)
        self.pair_limits = self._pair_limits()
        self.columns = np.array([system.readout.pairs.index(pair) for pair in self.pair_limits], int)
        self.first, self.second = np.array(list(self.pair_limits), int).reshape(-1, 2).T
        # For each reacting pair, these are the sums of mu_a mu_b, and of the parts of c_ab below and above zero.
        self.products, self.below, self.above = np.zeros((3, len(self.pair_limits)))
        self.lowest_variance, self.time_of_lowest, self.highest_mean = np.zeros((3, system.n_species))
        self.summed_means, self.summed_errors = np.zeros((2, system.n_species))
        self.lost_to_round_off: dict[str, None] = {}
        self.turnover = None
        if settings.method == "kirkwood" or (settings.method in ("sbr-m", "pair") and system.laws):
            self.turnover = TurnoverShares(problem, only_laws=settings.method != "kirkwood")
        self.laws = LawDiagnostics(problem, settings)

    def _pair_limits(self) -> dict[tuple[int, int], float]:
        """Return how far correlations may lower the meeting rate of each pair of species that reacts."""
        network = self.system.network
        limits = dict[tuple[int, int], float]()
        are_autocatalytic = (network.consumed * network.change).max(axis=1) > 0
        for pairs, is_autocatalytic in zip(network.reactant_pairs, are_autocatalytic, strict=True):
            for a, b in pairs:
                usual = self.limits.alike if a == b else self.limits.unlike
                limits[a, b] = min(limits.get((a, b), np.inf), _AUTOCATALYTIC_LIMIT if is_autocatalytic else usual)
        return limits

    def check(self, sample: Sample) -> None:
        """Raise an error if a law is no propensity or, under a strict monitor, if a closure's variance is negative."""
        mean, variance = sample.mean, sample.covariance[:, : self.system.n_species]
        self.laws.observe(sample.time, mean, variance)
        self.highest_mean = np.maximum(self.highest_mean, mean.max(axis=0))
        lowest = variance.min(axis=0)
        self.time_of_lowest[lowest < self.lowest_variance] = sample.time
        self.lowest_variance = np.fmin(self.lowest_variance, lowest)
        if self.monitor.is_strict and not self.method.exact and (negative := self._negative_variances()):
            a = negative[0]
            raise Breakdown(f"the variance of '{self.names[a]}' became negative at t = {self.time_of_lowest[a]:.4g}")

    def observe(self, sample: Sample) -> None:
        """Check a sample, and add it to the sums from which the warnings follow."""
        self.check(sample)
        if not sample.time:
            return
        if self.method.exact:
            self._add_totals(sample)
        else:
            self._add_correlations(sample)
            self._watch_round_off(sample)

    def _add_totals(self, sample: Sample) -> None:
        self.summed_means += sample.mean.sum(axis=0)
        if sample.errors:
            self.summed_errors += sample.errors.totals[[self.system.totals.names.index(name) for name in self.names]]

    def _add_correlations(self, sample: Sample) -> None:
        if self.turnover:
            self.turnover.observe(sample)
        first, second = sample.mean.take(self.first, axis=1), sample.mean.take(self.second, axis=1)
        correlation = sample.covariance.take(self.columns, axis=1) - np.where(self.first == self.second, first, 0)
        self.products += (first * second).sum(axis=0)
        self.below += np.maximum(-correlation, 0).sum(axis=0)
        self.above += np.maximum(correlation, 0).sum(axis=0)

    def _watch_round_off(self, sample: Sample) -> None:
        if self.highest_mean.max() * self.system.size * ROUND_OFF <= _NEGLIGIBLE_VARIANCE:
            return
        readout, totals = self.system.readout.at(sample.time), self.system.totals.at(sample.time)
        sizes = abs(sample.mean) * self.system.network.change.any(axis=0)
        found = [(readout.names, readout.weights**2 @ sizes.T, readout.variance(sample.covariance, sample.time))]
        if sample.total_variance is not None:
            found.append((totals.names, totals.variance(sizes)[:, None], sample.total_variance[:, None]))
        for names, scale, variance in found:
            floor = ROUND_OFF * scale
            is_hidden = ((floor > _NEGLIGIBLE_VARIANCE) & (abs(variance) < floor)).any(axis=1)
            self.lost_to_round_off |= {names[row]: None for row in np.flatnonzero(is_hidden)}

    def notes(self) -> list[str]:
        if not self.lost_to_round_off:
            return []
        names = [f"'{name}'" for name in self.lost_to_round_off]
        if len(names) > 5:
            names[5:] = ["..."]
        return [
            f"The variance of {', '.join(names)} is below round-off at some times, since the counts are so large. "
            f"It is then known only to be under {ROUND_OFF:g} of the mean."
        ]

    def warnings(self) -> list[str]:
        of_model = [*self.system.warnings, *self._spacing(), *self.laws.warnings()]
        if self.method.exact:
            return self._rare_reaction() + of_model
        of_signs = self._negative_amounts() if self.settings.method == "mak" else self._variances()
        return self._correction() + of_signs + self._counted() + self._numerics() + of_model

    def _negative_variances(self) -> list[int]:
        if self.settings.method == "mak":
            return []
        error = max(self.settings.tol, self.monitor.statistics.get("error_window", 0))
        return np.flatnonzero(self.lowest_variance < -10 * error * self.highest_mean - 1e-12).tolist()

    def _variances(self) -> list[str]:
        return [
            f"Negative variance: that of '{self.names[a]}' falls to {self.lowest_variance[a]:.3g} at t = "
            f"{self.time_of_lowest[a]:.4g}, so the closure is failing. Test with 'rdsbr check', or use --method guided."
            for a in self._negative_variances()[:3]
        ]

    def _negative_amounts(self) -> list[str]:
        """Warn of the rate equations' negative means. Their variance is their mean, so its lowest value tells."""
        negative = np.flatnonzero(self.lowest_variance < -1e-3 * self.highest_mean - 1e-6)
        return [
            f"Negative amount: '{self.names[a]}' falls to {self.lowest_variance[a]:.3g} at t = "
            f"{self.time_of_lowest[a]:.4g}, since a law goes on taking it when there is none. "
            "The other methods stop it at 0."
            for a in negative
            if a not in self.system.events.variables
        ][:3]

    def _rare_reaction(self) -> list[str]:
        """Warn of a reaction that fires in none of the runs, or only in the states that were dropped."""
        statistics = self.monitor.statistics
        if statistics.get("runs", 2) < 2 or "error_bound" in statistics:
            return []  # There are no standard errors, or the error bound already allows for such reactions.
        runs = statistics["runs"] if self.method.samples else runs_worth(statistics["lost_probability"])
        rare = RareReactions(self.problem)
        missed = rare.missed(runs)
        # Nobody expects a mean to be resolved to better than a few molecules in all the runs together.
        resolution = 3 * (len(self.problem.times) - 1) / min(runs, 1e9)
        allowed = _MOST_STANDARD_ERRORS * (self.summed_errors + resolution) + self.settings.tol * abs(self.summed_means)
        excess = missed.means.sum(axis=0) / allowed
        worst = int(excess.argmax())
        if excess[worst] <= 1:
            return []
        if self.method.samples:
            needed = rare.runs_to_see(missed.reactions[worst])
            advice = f"The standard errors do not cover that. Compare with a closure, or make about {needed:.1g} runs."
        else:
            advice = "The master equation may have dropped the states in which it fires. Lower --tol."
        return [f"Rare reaction: {rare.description(missed, worst)}. {advice}"]

    def _meeting_excess(self) -> str | None:
        """Return a clause on the first pair whose meeting rate is changed by more than its limit, if any is."""
        for index, ((a, b), limit) in enumerate(self.pair_limits.items()):
            if self.products[index] <= 0:
                continue
            rate = f"the rate at which '{self.names[a]}' and '{self.names[b]}' meet"
            lowered, raised = self.below[index] / self.products[index], self.above[index] / self.products[index]
            if lowered > limit:
                return f"correlations lower {rate} by {lowered:.0%}"
            if raised > self.limits.raised:
                return f"correlations raise {rate} by {raised:.0%}"
            if self.method.has_memory and min(lowered, raised) > _MIXED_LIMIT:
                return f"correlations raise {rate} by {raised:.0%} at some places or times, and lower it at others"
        return None

    def _correction(self) -> list[str]:
        excess = self._meeting_excess() or (self.turnover.excess() if self.turnover else None)
        advice = "Test with 'rdsbr check', or pass --accuracy 2%."
        return [f"Large correction: {excess}, so the means may be off by over 2%. {advice}"] if excess else []

    def _counted(self) -> list[str]:
        counts = -self.system.initial.variance_minus_mean.sum(axis=0)
        few = [a for a in self.system.exact_count_reactants if 0 < counts[a] < _FEW_COUNTED]
        if not few or not self.method.has_memory:
            return []
        return [
            f"Few counted molecules: '{self.names[few[0]]}' starts with exactly {counts[few[0]]:.3g}, and SBR is "
            "erratic when so few take part in binding. Use --method kirkwood, or test with 'rdsbr check'."
        ]

    def _numerics(self) -> list[str]:
        """Warn of limits on the windows or the steps that have kept the solve from its tolerance."""
        statistics, settings, schedule = self.monitor.statistics, self.settings, self.problem.schedule
        found = []
        window_error = statistics.get("error_window", 0)
        if window_error > settings.tol and settings.fixed_windows:
            found.append(
                f"Window limit: --radius {settings.radius} costs an error of about {window_error:.1g}, "
                f"above the tolerance of {settings.tol:g}. Raise the radius, or leave it automatic."
            )
        elif window_error > settings.tol and not self.method.has_memory:
            found.append(
                f"Window limit: the windows cost an error of about {window_error:.1g}, above the "
                f"tolerance of {settings.tol:g}. For less, at a cost in time, pass --radius {2 * statistics['radius']}."
            )
        chosen_steps = statistics.get("steps", 0) - len(schedule.stops)  # The others land on output times.
        if self.method.has_memory and not settings.dt and chosen_steps > settings.max_steps / 2:
            found.append(
                f"Step limit: the run needed {chosen_steps} of at most {settings.max_steps} steps, and their "
                "errors add up. --method kirkwood suits long and stiff runs."
            )
        if settings.dt and (abs((schedule.switches / settings.dt + 0.5) % 1 - 0.5) > 1e-6).any():
            found.append(
                "Step limit: a rate switches between two Euler steps, which shifts or hides the switch. "
                "Use a --dt that lands on it."
            )
        return found

    def _largest_rates(self) -> Array:
        schedule, rates = self.problem.schedule, self.system.rates
        times = schedule.stops[:: 1 + len(schedule.stops) // 10].tolist() if rates.timed else [0.0]
        return np.max([rates.at(schedule.clamp_to_interval(time, time)) for time in times], axis=0)

    def _spacing(self) -> list[str]:
        """Warn of compartments so small that, in two or three dimensions, they lower the grid's own binding rate."""
        network, loss = self.system.network, self.system.hops.loss
        limit = _MOST_REACTING.get(sum(length > 1 for length in self.system.mesh.shape))
        if limit is None:
            return []
        rates = self._largest_rates()
        for reaction in np.flatnonzero(network.order == 2):
            a, b = network.reactants[reaction, :2]
            parting = loss[:, a] + loss[:, b]
            reacting = rates[:, reaction] * (2 if a == b else 1)
            both = (parting > 0) & (reacting > 0)
            if both.any() and (ratio := float(np.median(reacting[both] / parting[both]))) > limit:
                return [
                    f"Small compartments: in '{network.labels[reaction]}', two molecules in one compartment react "
                    f"{ratio:.2g} times as fast as they part, so the model itself depends on the spacing. Unless the "
                    "spacing is the range of the reaction, compare with a coarser grid."
                ]
        return []
