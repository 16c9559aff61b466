"""Estimates from a solve of `kirkwood` how far SBR-M's means would differ from it, without running SBR-M.

Both closures have the same first-order correction to the rate equations. They differ in the second-order one, which
SBR-M overestimates where correlations lower a flux by much. If they lower the flux f of a reaction by d, that term is
of the order d^2 / f. Set against the rate at which a reactant is renewed, it gives the relative shift of its mean:

    shift = sum over reactions of (weight * |change| * d^2 / f) / (production + mean / t)

Correlations that raise a flux do not count. They come from bursts and clusters, where SBR-M is the better closure.
"""

import numpy as np

from ..base.arrays import Array
from ..kinetics.network import Network
from ..solvers.problem import Problem
from ..solvers.sample import Sample, fluxes_of

# These weights were fitted to the models of examples/benchmarks/calibration.py. The two closures nearly agree on
# binding, in which two different molecules are both used up.
_BINDING = 0.045
_THIRD_ORDER = 4.0
_OTHER = 0.5


def expected_difference(problem: Problem, sample: Sample) -> float:
    """Return the relative difference of the two closures at this sample's time, for the worst species' total."""
    network = problem.system.network
    plain, added = fluxes_of(problem, sample)
    lowered = np.maximum(-added, 0)
    lowered[:, network.law_reactions] = abs(added[:, network.law_reactions])  # A general law may bend either way.
    # Where the means vanish, as ahead of a wave, numerical noise can lower a flux by more than it has.
    second_order = (lowered**2 / (np.maximum(abs(plain), lowered) + 1e-100)).sum(axis=0)
    affected = network.consumed > 0
    affected[network.law_reactions] = True
    shift = (_weights(network) * second_order) @ (abs(network.change) * affected)
    production = abs(plain + added).sum(axis=0) @ np.maximum(network.change, 0)
    renewal = production + abs(sample.mean).sum(axis=0) / sample.time
    return float((shift / (renewal + 1e-100)).max())


def _weights(network: Network) -> Array:
    """Return the weight [reaction] of each reaction's second-order term."""
    is_binding = (network.order == 2) & (((network.consumed == 1) & (network.change < 0)).sum(axis=1) == 2)
    return np.select([is_binding, network.order == 3], [_BINDING, _THIRD_ORDER], _OTHER)
