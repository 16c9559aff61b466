"""Stops a deterministic solve whose solution diverges or goes negative, and explains the failure."""

import math

import numpy as np

from ..base.arrays import Array
from ..base.errors import Breakdown, MethodFailure, TooCostly
from ..system.system import System
from .settings import Settings


class Watchdog:
    """Inspects the means after each step. Nothing is ever clipped."""

    def __init__(self, system: System, settings: Settings) -> None:
        self.network, self.settings = system.network, settings
        self.peak = [0.0] * system.n_species
        self.may_be_negative = np.zeros(system.n_species, bool)
        self.may_be_negative[list(system.events.variables)] = True
        # As in other SBML tools, the rate equations let a law that is given in full take more than there is.
        if settings.method == "mak" and any(law.is_full_law for law in system.network.laws):
            self.may_be_negative[:] = True

    def inspect(self, time: float, deepest: list[float], highest: list[float], check: float) -> None:
        """Raise an error if the means at this time have diverged, or are clearly negative.

        The arguments are plain numbers, since numpy would take a twentieth of a step in one compartment.

        Args:
            deepest, highest: For each species, the largest negated mean and the largest mean.
            check: Any number that is finite only if the whole state is.
        """
        if not (math.isfinite(check) and sum(highest) < 1e100):
            raise self.diverged(time)
        self.peak = list(map(max, self.peak, highest))
        if max(deepest) > 0:
            self._require_not_negative(time, np.where(self.may_be_negative, 0, np.negative(deepest)))

    def _require_not_negative(self, time: float, lowest: Array) -> None:
        peak = np.array(self.peak)
        slack = min(10 * max(self.settings.tol, 1e-5), 0.02) * (peak + 1e-3 * min(peak.max(), 1))
        if (lowest < -slack).any():
            worst = int((lowest + slack).argmin())
            name = self.network.species[worst]
            raise self._failure(f"the mean of '{name}' became negative ({lowest[worst]:.3g}) at t = {time:.6g}")

    def diverged(self, time: float) -> Breakdown:
        return self._failure(f"the solution diverges at t = {time:.6g}")

    def stalled(self, time: float) -> MethodFailure:
        """Return the error for a time at which no step is short enough.

        For rate equations that cannot blow up, that is a limit of the integrator and not a divergence.
        """
        if self.settings.method != "mak" or self.network.may_blow_up:
            return self.diverged(time)
        return TooCostly(
            f"the integrator finds no step that is short enough at t = {time:.6g}",
            "A rate is singular there, or the rates span too many decades. Slow the fastest reactions down.",
        )

    def _failure(self, what: str) -> Breakdown:
        method = self.settings.method
        if method == "mak":
            advice = "The rate equations themselves blow up: check for autocatalysis without a limit"
        else:
            advice = (
                f"Either the network itself blows up, or the closure '{method}' breaks down here, as closures "
                "do near extinction, bistability and noisy oscillations. Use --method guided, which is exact"
            )
        if self.settings.dt:
            advice += ", or a smaller --dt"
        return Breakdown(what, f"{advice}.")
