"""Estimates from a solve of `kirkwood` how far SBR-M's means would differ from it, without running SBR-M.

Both closures have the same first-order correction to the rate equations. They differ in the second-order one, which
SBR-M overestimates where correlations lower a flux by much. If they lower the flux f of a reaction by d, that term is
of the order d^2 / f. Set against the rate at which a reactant is renewed, it gives the relative shift of its mean:

    shift = sum over reactions of (weight * |change| * d^2 / f) / (production + mean / t)

Correlations that raise a flux do not count. They come from bursts and clusters, where SBR-M is the better closure.
"""

import numpy as np

from ..solvers.problem import Problem
from ..solvers.sample import Sample, fluxes_of

# These weights were fitted to the models of examples/benchmarks/calibration.py. The two closures nearly agree on
# binding, in which two different molecules are both used up.
_BINDING = 0.045
_THIRD_ORDER = 4.0
_OTHER = 0.5


class CouplingEstimate:
    """Keeps the largest relative `difference` of the two closures that is expected, over the samples and species."""

    def __init__(self, problem: Problem) -> None:
        self.problem, network = problem, problem.system.network
        is_binding = (network.order == 2) & (((network.consumed == 1) & (network.change < 0)).sum(axis=1) == 2)
        weights = np.select([is_binding, network.order == 3], [_BINDING, _THIRD_ORDER], _OTHER)
        self.is_law = np.isin(np.arange(len(weights)), network.law_reactions)
        is_affected = (network.consumed > 0) | self.is_law[:, None]
        self.shifts = weights[:, None] * abs(network.change) * is_affected
        self.products = np.maximum(network.change, 0)
        self.difference = 0.0

    def observe(self, sample: Sample) -> None:
        if not sample.time:
            return
        plain, added = fluxes_of(self.problem, sample)
        lowered = np.where(self.is_law, abs(added), np.maximum(-added, 0))  # A general law may bend either way.
        # Where the means vanish, as ahead of a wave, numerical noise can lower a flux by more than it has.
        second_order = (lowered**2 / (np.maximum(abs(plain), lowered) + 1e-100)).sum(axis=0)
        renewal = abs(plain + added).sum(axis=0) @ self.products + abs(sample.mean).sum(axis=0) / sample.time
        self.difference = max(self.difference, float((second_order @ self.shifts / (renewal + 1e-100)).max()))
