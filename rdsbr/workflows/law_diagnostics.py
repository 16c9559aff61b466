"""Watches the general laws of a solve: that they are propensities, and that the spacing does not decide them."""

import numpy as np

from ..base.arrays import Array
from ..kinetics.law_fluxes import law_values
from ..kinetics.laws import SMOOTH, Law
from ..kinetics.propensities import format_counts
from ..model.operations import evaluate
from ..model.syntax import Node
from ..solvers.catalogue import METHODS
from ..solvers.problem import Problem
from ..solvers.settings import Settings

_DEVIATIONS = 3  # A closure's counts reach so many standard deviations from their means.
_MOST_SPACING_EFFECT = 0.05  # Whole molecules may change a law's flux by this share without a warning.
_MOST_SITES = 500  # The laws are averaged in at most so many compartments,
_MOST_TIMES = 50  # and at so many times.


class LawDiagnostics:
    """Evaluates the general laws at and around the means of a solve."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.system, self.network = problem.system, problem.system.network
        self.sites = np.arange(0, problem.system.size, 1 + problem.system.size // _MOST_SITES)
        self.fluxes, self.spacing_effects = np.zeros((2, len(self.network.laws)))
        self.negative_tails: dict[str, str] = {}
        self.last_time = -np.inf

    def observe(self, time: float, mean: Array, variance: Array) -> None:
        """Check the laws at these means and variances [compartment, species]. Exact methods check theirs anyway."""
        method = self.settings.method
        if not self.network.laws or time < self.last_time + 0.999 * self.problem.t_end / _MOST_TIMES:
            return
        self.last_time = time
        time = self.problem.schedule.clamp_to_interval(time, time)
        for law in self.network.laws:
            if method in ("mak", "lna"):
                self._require_flux(law, time, mean)
            elif not METHODS[method].exact:
                self._require_propensity(law, time, mean, variance)
        self.add_spacing_effects(time, self.sites, mean[self.sites])

    def _error(self, law: Law, tree: Node, time: float, counts: Array) -> Exception | None:
        """Return the error for the first compartment in which this form of the law is negative or not finite."""
        values, halved = (evaluate(tree, time, one) + np.zeros(len(counts)) for one in (counts, np.floor(counts / 2)))
        # The value at half the counts is the size against which a numerical error counts.
        slack = 1e-9 / self.problem.t_end + 10 * self.settings.tol * np.nan_to_num(abs(halved), posinf=0)
        is_wrong = ~((values >= -slack) & (values < np.inf))
        if not is_wrong.any():
            return None
        site = int(is_wrong.argmax())
        where = f"{format_counts(self.network, law, counts[site])}, at t = {time:.4g}"
        return law.propensity_error(self.network.labels[law.reaction], values[site], where)

    def _require_flux(self, law: Law, time: float, mean: Array) -> None:
        if not law.is_full_law and (error := self._error(law, law.rate_equation, time, np.maximum(mean, 0))):
            raise error

    def _require_propensity(self, law: Law, time: float, mean: Array, variance: Array) -> None:
        """Raise an error if the law is no propensity at the means, and note if it is none near them."""
        if error := self._error(law, law.propensity, time, np.maximum(np.rint(mean), 0)):
            raise error
        reach = _DEVIATIONS * np.sqrt(np.maximum(variance, 0))
        for counts in (mean + reach, mean - reach):
            if error := self._error(law, law.propensity, time, np.maximum(np.rint(counts), 0)):
                self.negative_tails.setdefault(self.network.labels[law.reaction], str(error).split(". ")[0])

    def add_spacing_effects(self, time: float, sites: Array, mean: Array) -> None:
        """Compare each law at the means [site, species] of these sites with its average over whole molecules."""
        laws = self.system.laws
        if self.system.size == 1 or not (laws and laws.can_be_averaged):
            return
        table = laws.restricted_to(sites).at(time)
        smooth, whole = (
            law_values(table, self.system.reaction_tables, abs(mean), averaged).flux for averaged in (False, True)
        )
        self.fluxes += np.nan_to_num(np.maximum(abs(smooth), abs(whole)).sum(axis=0))
        self.spacing_effects += np.nan_to_num(abs(whole - smooth).sum(axis=0))

    def warnings(self) -> list[str]:
        found = [
            f"Negative tail: {text}, which is near the mean. Test with 'rdsbr check'."
            for text in list(self.negative_tails.values())[:3]
        ]
        for law, flux, effect in zip(self.network.laws, self.fluxes, self.spacing_effects, strict=True):
            if max(law.degrees.values(), default=0) >= SMOOTH and effect > _MOST_SPACING_EFFECT * flux:
                found.append(
                    f"Saturating law: '{self.network.labels[law.reaction]}' acts on so few molecules in a compartment "
                    f"that this changes its flux by {effect / flux:.0%}, so the model depends on the spacing, however "
                    "fast diffusion is. Use elementary steps, or compartments of the size that the law was measured in."
                )
        return found
