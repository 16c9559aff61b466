"""Cheap signs that a result may be off. docs/trust.md has how often they are right."""

import numpy as np

from .job import Job, Sample
from .methods.catalogue import METHODS

LARGE_DEFICIT = {"sbr-m": 0.5, "sbr-s": 0.5}  # how far anticorrelation may lower a flux
OTHER_DEFICIT = 0.3
LARGE_EXCESS = 0.3
FEW_COUNTED = 20
CROWDED = 0.25  # the rate at which two molecules in a compartment react, over the rate at which they part


class Diagnostics:
    """Watches the samples of a run go by."""

    def __init__(self, job: Job) -> None:
        self.job, system = job, job.system
        closure = system.closure
        self.pairs = closure.pairs[: closure.feeding]
        self.columns = [system.readout.pairs.index((a, b)) for a, b in self.pairs.tolist()]
        # Over times and compartments: mu_a mu_b, and the parts of c_ab below and above zero.
        self.sums = np.zeros((3, len(self.pairs)))
        self.totals = np.zeros((2, system.species))  # mean, and variance beyond Poisson
        self.lowest = np.zeros((2, system.species))  # the lowest variance, and when
        self.highest = np.zeros(system.species)

    def observe(self, sample: Sample) -> None:
        mean, (a, b) = sample.mean, self.pairs.T
        variance = sample.covariance[:, : mean.shape[1]]
        self.highest = np.maximum(self.highest, mean.max(axis=0))
        lower = variance.min(axis=0) < self.lowest[0]
        self.lowest[0, lower], self.lowest[1, lower] = variance.min(axis=0)[lower], sample.time
        if sample.time:
            correlation = sample.covariance[:, self.columns] - (a == b) * mean[:, a]
            self.sums += np.sum(
                [mean[:, a] * mean[:, b], np.maximum(-correlation, 0), np.maximum(correlation, 0)], axis=1
            )
            self.totals += np.sum([mean, np.maximum(variance - mean, 0)], axis=1)

    def warnings(self) -> list[str]:
        found = self._spacing()
        if not METHODS[self.job.options.method].exact:
            found = self._correction() + self._variances() + self._counted() + self._limits() + found
        return found

    def corrections(self) -> tuple[np.ndarray, np.ndarray]:
        """For each reacting pair, how far correlations lower and raise its flux, as shares of the mass-action flux."""
        return self.sums[1] / (self.sums[0] + 1e-300), self.sums[2] / (self.sums[0] + 1e-300)

    def _names(self, pair: np.ndarray) -> str:
        return " and ".join(f"'{self.job.system.network.species[a]}'" for a in pair)

    def _correction(self) -> list[str]:
        lower, higher = self.corrections()
        limits = LARGE_DEFICIT.get(self.job.options.method, OTHER_DEFICIT), LARGE_EXCESS
        for shares, limit, verb in zip((lower, higher), limits, ("lower", "raise"), strict=True):
            if shares.max(initial=0) > limit:
                return [
                    f"Large correction: correlations {verb} the rate at which {self._names(self.pairs[shares.argmax()])} "
                    f"meet by {shares.max():.0%}, so the means may be off by over 2%. Test with 'rdsbr check'."
                ]
        return []

    def _variances(self) -> list[str]:
        slack = 10 * self.job.options.tol * self.highest + 1e-12
        return [
            f"Negative variance: that of {self._names(np.array([a]))} falls to {self.lowest[0, a]:.3g} at "
            f"t = {self.lowest[1, a]:.4g}, so the closure is failing. Test with 'rdsbr check', or use --method ssa."
            for a in np.flatnonzero(self.lowest[0] < -slack)[:3].tolist()
        ]

    def _counted(self) -> list[str]:
        system, method = self.job.system, self.job.options.method
        counts = -system.start.excess.sum(axis=0)
        few = [a for a in system.counted_reactants if counts[a] < FEW_COUNTED]
        if not few or not METHODS[method].has_memory:
            return []
        return [
            f"Few counted molecules: {self._names(np.array(few[:1]))} starts with exactly {counts[few[0]]:.3g}, and "
            f"{method} is erratic when so few take part in binding. Use --method pair, or test with 'rdsbr check'."
        ]

    def _limits(self) -> list[str]:
        statistics, options, found = self.job.statistics, self.job.options, []
        if statistics.get("error_window", 0) > options.tol and options.radius is not None:
            found.append(
                f"Window limit: --radius {options.radius} costs an error of about {statistics['error_window']:.1g}, "
                f"above the tolerance of {options.tol:g}. Raise the radius, or leave it automatic."
            )
        if (
            METHODS[options.method].has_memory
            and not options.dt
            and statistics.get("steps", 0) > options.max_steps / 2
        ):
            found.append(
                f"Step limit: the run took {statistics['steps']} of at most {options.max_steps} steps, and their errors "
                "add up. --method pair suits long and stiff runs."
            )
        if options.dt and (abs((self.job.schedule.switches / options.dt + 0.5) % 1 - 0.5) > 1e-6).any():
            found.append(
                "Step limit: a rate switches between two Euler steps, which shifts or hides it. Use a --dt that lands on it."
            )
        return found

    def _spacing(self) -> list[str]:
        """In two or three dimensions, the grid's own binding rate falls as compartments shrink."""
        system = self.job.system
        if sum(length > 1 for length in system.mesh.shape) < 2:
            return []
        rates = np.max(
            [
                system.rates.at(self.job.schedule.inside(t, t))
                for t in np.linspace(0, self.job.options.t_end, 5)
            ],
            axis=0,
        )
        for reaction in np.flatnonzero(system.network.order == 2):
            a, b = system.network.reactants[reaction, :2]
            parting, reacting = (
                system.hops.loss[:, a] + system.hops.loss[:, b],
                rates[:, reaction] * (1 + (a == b)),
            )
            both = (parting > 0) & (reacting > 0)
            if both.any() and (ratio := float(np.median(reacting[both] / parting[both]))) > CROWDED:
                return [
                    f"Small compartments: in '{system.network.labels[reaction]}' two molecules in one compartment react "
                    f"{ratio:.2g} times as fast as they part, so the model itself depends on the spacing. If the spacing "
                    "is not the reaction range, compare with a coarser grid."
                ]
        return []
