"""Watches the general laws of a run: that they are propensities, and that the spacing does not decide them."""

import numpy as np

from ..base.arrays import Array
from ..kinetics.law_fluxes import law_values
from ..kinetics.laws import SMOOTH, Law
from ..kinetics.propensities import format_counts
from ..model.operations import evaluate
from ..model.syntax import Node
from ..solvers.catalogue import METHODS
from ..solvers.job import Job

_DEVIATIONS = 3  # a closure's counts reach this far from their means
_SPACING_EFFECT = 0.05  # on a law's flux
_MOST_SITES = 500  # that are averaged
_MOST_LOOKS = 50  # in a run


class LawDiagnostics:
    def __init__(self, job: Job) -> None:
        self.job, self.system, self.network = job, job.system, job.system.network
        self.sites = np.arange(0, job.system.size, 1 + job.system.size // _MOST_SITES)
        self.sums = np.zeros((2, len(self.network.laws)))  # of the flux, and of how far whole molecules change it
        self.tails: dict[str, str] = {}
        self.looked = -np.inf

    def observe(self, time: float, mean: Array, variance: Array) -> None:
        """Each is [compartment, species]. The exact methods see to negative propensities themselves."""
        method = self.job.options.method
        if not self.network.laws or time < self.looked + 0.999 * self.job.options.t_end / _MOST_LOOKS:
            return
        self.looked = time
        time = self.job.schedule.clamp_to_interval(time, time)
        for law in () if METHODS[method].exact else self.network.laws:
            if method not in ("mak", "lna"):
                self._require_propensity(law, time, mean, variance)
            elif not law.is_full_law:
                self._require_flux(law, time, mean)
        self.weigh(time, self.sites, mean[self.sites])

    def _fault(self, law: Law, time: float, values: Array, counts: Array, size: Array) -> Exception | None:
        wrong = ~((values >= -1e-9 / self.job.options.t_end - 10 * self.job.options.tol * size) & (values < np.inf))
        if not wrong.any():
            return None
        site = int(wrong.argmax())
        where = f"{format_counts(self.network, law, counts[site])}, at t = {time:.4g}"
        return law.propensity_error(self.network.labels[law.reaction], values[site], where)

    def _nearby(self, tree: Node, time: float, counts: Array) -> tuple[Array, Array]:
        """The values, and their size when the counts are halved, against which a numerical error counts."""
        values, halved = (evaluate(tree, time, one) + np.zeros(len(counts)) for one in (counts, np.floor(counts / 2)))
        return values, np.nan_to_num(abs(halved), posinf=0)

    def _require_flux(self, law: Law, time: float, mean: Array) -> None:
        counts = np.maximum(mean, 0)
        values, size = self._nearby(law.rate_equation, time, counts)
        if fault := self._fault(law, time, values, counts, size):
            raise fault

    def _require_propensity(self, law: Law, time: float, mean: Array, variance: Array) -> None:
        reach = _DEVIATIONS * np.sqrt(np.maximum(variance, 0))
        for shift in (0, reach, -reach):
            counts = np.maximum(np.rint(mean + shift), 0)
            values, size = self._nearby(law.propensity, time, counts)
            fault = self._fault(law, time, values, counts, size)
            if fault and not np.ndim(shift):
                raise fault
            if fault:
                self.tails.setdefault(self.network.labels[law.reaction], str(fault).split(". ")[0])

    def weigh(self, time: float, sites: Array, mean: Array) -> None:
        """For mean[site, species] at `sites`."""
        laws = self.system.laws
        if self.system.size == 1 or not (laws and laws.can_be_averaged):
            return
        table = laws.restricted_to(sites).at(time)
        smooth, whole = (
            law_values(table, self.system.reaction_tables, abs(mean), averaged).flux for averaged in (False, True)
        )
        self.sums += np.nan_to_num([np.maximum(abs(smooth), abs(whole)).sum(axis=0), abs(whole - smooth).sum(axis=0)])

    def warnings(self) -> list[str]:
        found = [
            f"Negative tail: {text}, which is near the mean. Test with 'rdsbr check'."
            for text in list(self.tails.values())[:3]
        ]
        for law, flux, gap in zip(self.network.laws, *self.sums, strict=True):
            if max(law.degrees.values(), default=0) >= SMOOTH and gap > _SPACING_EFFECT * flux:
                found.append(
                    f"Saturating law: '{self.network.labels[law.reaction]}' acts on so few molecules in a compartment "
                    f"that this changes its flux by {gap / flux:.0%}, so the model depends on the spacing, however "
                    "fast diffusion is. Use elementary steps, or compartments of the size that the law was measured in."
                )
        return found
