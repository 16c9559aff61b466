"""Cheap signs that a result may be off."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import Breakdown
from ..solvers.catalogue import METHODS
from ..solvers.job import Job, Sample
from .law_diagnostics import LawDiagnostics
from .rare_reactions import RareReactions, runs_worth
from .turnover import TurnoverShares


class Corrections(NamedTuple):
    """How far correlations lower the rate at which a pair meets, for two of a kind and for others; and raise it."""

    alike: float
    unlike: float
    raised: float


# Beyond these, a closure is often over 2% off. All cope least where a reaction amplifies its own reactant.
# Otherwise, kirkwood is judged by its `Turnover`.
_LIMITS = {"kirkwood": Corrections(np.inf, np.inf, np.inf), "sbr-m": Corrections(0.2, 0.75, 0.5)}
_LIMITS["sbr-s"] = _LIMITS["sbr-m"]
_OTHER_LIMITS = Corrections(0.2, 0.42, 0.5)
_AMPLIFIED = 0.15
_FEW_COUNTED = 20
_SURPRISE = 6  # standard errors; a bound on what rare reactions add is worth a warning beyond this
_FELT = 0.01  # a variance of less does not matter
# Closures get a variance as the mean plus a correction, so one below this share of the mean is lost.
ROUND_OFF = 1e-12
# The rate at which two molecules in a compartment react, over the rate at which they part; by the number of axes.
_CROWDED = {2: 0.2, 3: 0.07}


class Diagnostics:
    """Watches the samples of a run go by."""

    def __init__(self, job: Job) -> None:
        self.job, self.system, self.names = job, job.system, job.system.network.species
        self.method = METHODS[job.options.method]
        self.trusted = _LIMITS.get(job.options.method, _OTHER_LIMITS)
        self.limits = self._limits()
        self.columns = np.array([self.system.readout.pairs.index(pair) for pair in self.limits], int)
        self.first, self.second = np.array(list(self.limits), int).reshape(-1, 2).T
        self.alike = self.first == self.second
        self.sums = np.zeros((3, len(self.limits)))  # of mu_a mu_b, and of c_ab's parts below and above zero
        self.lowest = np.zeros((2, self.system.n_species))  # the lowest variance, and when
        self.highest = np.zeros(self.system.n_species)
        self.rounded: dict[str, None] = {}  # the names whose variances round-off hides
        general = job.system.laws and job.options.method in ("pair", "sbr-m")
        self.turnover = TurnoverShares(job, bool(general)) if general or job.options.method == "kirkwood" else None
        self.laws = LawDiagnostics(job)
        self.totals = np.zeros((2, self.system.n_species))  # means and standard errors, summed over the times after 0

    def _limits(self) -> dict[tuple[int, int], float]:
        network = self.system.network
        limits = dict[tuple[int, int], float]()
        alike, unlike, _ = self.trusted
        amplifying = (network.consumed * network.change).max(axis=1) > 0
        for pairs, amplifies in zip(network.reactant_pairs, amplifying, strict=True):
            for a, b in pairs:
                limits[a, b] = min(limits.get((a, b), np.inf), _AMPLIFIED if amplifies else alike if a == b else unlike)
        return limits

    def observe(self, sample: Sample) -> None:
        mean = sample.mean
        self.laws.observe(sample.time, mean, sample.covariance[:, : self.system.n_species])
        least = sample.covariance[:, : self.system.n_species].min(axis=0)
        self.highest = np.maximum(self.highest, mean.max(axis=0))
        for a in (least < self.lowest[0]).nonzero()[0]:
            self.lowest[:, a] = least[a], sample.time
        if sample.time and self.method.exact:
            self.totals[0] += mean.sum(axis=0)
            if sample.errors:
                self.totals[1] += sample.errors.totals[[self.system.totals.names.index(name) for name in self.names]]
        if sample.time and self.turnover:
            self.turnover.observe(sample)
        if sample.time and self.highest.max() * self.system.size * ROUND_OFF > _FELT:
            self._watch_round_off(sample)
        if sample.time:
            first, second = mean.take(self.first, axis=1), mean.take(self.second, axis=1)
            c = sample.covariance.take(self.columns, axis=1) - self.alike * first
            self.sums += np.einsum("kxp->kp", np.array([first * second, np.maximum(-c, 0), np.maximum(c, 0)]))

    def _watch_round_off(self, sample: Sample) -> None:
        readout, totals = self.system.readout.at(sample.time), self.system.totals.at(sample.time)
        sizes = abs(sample.mean) * self.system.network.change.any(axis=0)
        found = [(readout.names, readout.weights**2 @ sizes.T, readout.variance(sample.covariance, sample.time))]
        if sample.total_variance is not None:
            found.append((totals.names, totals.variance(sizes)[:, None], sample.total_variance[:, None]))
        for names, scale, variance in found:
            floor = ROUND_OFF * scale
            hidden = ((floor > _FELT) & (abs(variance) < floor)).any(axis=1)
            self.rounded |= {names[row]: None for row in np.flatnonzero(hidden)}

    def notes(self) -> list[str]:
        if self.method.exact or not self.rounded:
            return []
        names = ", ".join(f"'{name}'" for name in list(self.rounded)[:5]) + ", ..." * (len(self.rounded) > 5)
        return [
            f"The variance of {names} is below round-off at some times, since the counts are so large. "
            f"It is then known only to be under {ROUND_OFF:g} of the mean."
        ]

    def corrections(self) -> Corrections:
        """The largest of each kind, on average over the run."""
        product, below, above = self.sums
        lowered, raised = (part / np.where(product > 0, product, np.inf) for part in (below, above))
        return Corrections(
            *(float(part.max(initial=0)) for part in (lowered[self.alike], lowered[~self.alike], raised))
        )

    def require_sound(self) -> None:
        """Give up on a closure that is clearly failing, so that `auto` can go on to the next."""
        if self.method.exact:
            return
        if len(negative := self._negative_variances()):
            raise Breakdown(
                f"the variance of '{self.names[negative[0]]}' became negative at t = {self.lowest[1, negative[0]]:.4g}"
            )

    def require_small_corrections(self) -> None:
        if self._correction():
            raise Breakdown("the correlations are too strong to trust it")

    def _negative_variances(self) -> Array:
        slack = 10 * max(self.job.options.tol, self.job.statistics.get("error_window", 0)) * self.highest + 1e-12
        return np.flatnonzero(self.lowest[0] < -slack) if self.job.options.method != "mak" else np.zeros(0, int)

    def _overdrawn(self) -> list[str]:
        """The variance of mak is its mean."""
        negative = (
            np.flatnonzero(self.lowest[0] < -1e-3 * self.highest - 1e-6) if self.job.options.method == "mak" else ()
        )
        return [
            f"Negative amount: '{self.names[a]}' falls to {self.lowest[0, a]:.3g} at t = {self.lowest[1, a]:.4g}, "
            "since a law goes on taking it when there is none. The other methods stop it at 0."
            for a in negative
            if a not in self.system.events.variables
        ][:3]

    def warnings(self) -> list[str]:
        of_model = [*self.system.warnings, *self._spacing(), *self.laws.warnings()]
        if self.method.exact:
            return self._rare_reaction() + of_model
        return (
            self._correction() + self._variances() + self._overdrawn() + self._counted() + self._numerics() + of_model
        )

    def _rare_reaction(self) -> list[str]:
        """An exact method lacks what happens in none of its runs, or only in the states that it dropped."""
        statistics, options = self.job.statistics, self.job.options
        if statistics.get("runs", 2) < 2 or "error_bound" in statistics:
            return []  # it has no standard errors, or its error bound allows for such reactions
        means, standard_errors = self.totals
        runs = statistics["runs"] if self.method.samples else runs_worth(statistics["lost_probability"])
        rare = RareReactions(self.job)
        missed = rare.missed(runs)
        # Nobody expects a mean to be resolved to better than a few molecules in all the runs together.
        resolution = 3 * (len(self.job.times) - 1) / min(runs, 1e9)
        excess = missed.means.sum(axis=0) / (_SURPRISE * (standard_errors + resolution) + options.tol * abs(means))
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
        for ((a, b), limit), (product, below, above) in zip(self.limits.items(), self.sums.T, strict=True):
            if product > 0 and (below > limit * product or above > self.trusted.raised * product):
                verb, share = ("lower", below / product) if below > limit * product else ("raise", above / product)
                return (
                    f"correlations {verb} the rate at which '{self.names[a]}' and '{self.names[b]}' meet by {share:.0%}"
                )
        return None

    def _correction(self) -> list[str]:
        excess = self._meeting_excess() or (self.turnover.excess() if self.turnover else None)
        advice = "Test with 'rdsbr check', or pass --accuracy 2%."
        return [f"Large correction: {excess}, so the means may be off by over 2%. {advice}"] if excess else []

    def _variances(self) -> list[str]:
        return [
            f"Negative variance: that of '{self.names[a]}' falls to {self.lowest[0, a]:.3g} at t = "
            f"{self.lowest[1, a]:.4g}, so the closure is failing. Test with 'rdsbr check', or use --method guided."
            for a in self._negative_variances()[:3].tolist()
        ]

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
        statistics = self.job.statistics
        options = self.job.options
        found = []
        if statistics.get("error_window", 0) > options.tol and options.radius is not None:
            found.append(
                f"Window limit: --radius {options.radius} costs an error of about {statistics['error_window']:.1g}, "
                f"above the tolerance of {options.tol:g}. Raise the radius, or leave it automatic."
            )
        elif statistics.get("error_window", 0) > options.tol and not self.method.has_memory:
            found.append(
                f"Window limit: the windows cost an error of about {statistics['error_window']:.1g}, above the "
                f"tolerance of {options.tol:g}. For less, at a cost in time, pass --radius {2 * statistics['radius']}."
            )
        chosen_steps = statistics["steps"] - len(self.job.schedule.stops)  # the others land on output times
        if self.method.has_memory and not options.dt and chosen_steps > options.max_steps / 2:
            found.append(
                f"Step limit: the run needed {chosen_steps} of at most {options.max_steps} steps, and their "
                "errors add up. --method kirkwood suits long and stiff runs."
            )
        if options.dt and (abs((self.job.schedule.switches / options.dt + 0.5) % 1 - 0.5) > 1e-6).any():
            found.append(
                "Step limit: a rate switches between two Euler steps, which shifts or hides the switch. "
                "Use a --dt that lands on it."
            )
        return found

    def _largest_rates(self) -> Array:
        schedule, rates = self.job.schedule, self.system.rates
        times = schedule.stops[:: 1 + len(schedule.stops) // 10].tolist() if rates.timed else [0.0]
        return np.max([rates.at(schedule.clamp_to_interval(time, time)) for time in times], axis=0)

    def _spacing(self) -> list[str]:
        """In two or three dimensions, the grid's own binding rate falls as compartments shrink."""
        network, loss = self.system.network, self.system.hops.loss
        limit = _CROWDED.get(sum(length > 1 for length in self.system.mesh.shape))
        if limit is None:
            return []
        rates = self._largest_rates()
        for reaction in np.flatnonzero(network.order == 2):
            a, b = network.reactants[reaction, :2]
            parting, reacting = loss[:, a] + loss[:, b], rates[:, reaction] * (1 + (a == b))
            both = (parting > 0) & (reacting > 0)
            if both.any() and (ratio := float(np.median(reacting[both] / parting[both]))) > limit:
                return [
                    f"Small compartments: in '{network.labels[reaction]}', two molecules in one compartment react "
                    f"{ratio:.2g} times as fast as they part, so the model itself depends on the spacing. Unless the "
                    "spacing is the range of the reaction, compare with a coarser grid."
                ]
        return []
