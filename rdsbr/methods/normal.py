"""Normal moment closure in one compartment: cumulants of the counts beyond the second are zero.

With propensities a(n) and Gaussian averages <.>, and J = S <grad a>:

    dmu/dt = S <a>,      dSigma/dt = J Sigma + Sigma J^T + S diag<a> S^T
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..job import Job, Sample
from .integrate import integrate
from .moments import Moments


class Normal(Moments):
    """The state holds C = Sigma - diag(mu), as for the other closures."""

    def terms(self, time: float, vectors: Array, matrices: Array) -> tuple[Array, Array, Array]:
        network, mean, rates = self.system.network, vectors[0, 0], self.system.rates.at(time)[0]
        # Padding points at an extra species that is always 1.
        sigma = np.pad(np.diag(mean) + (matrices[0, 0, 0] if self.correlated else 0), (0, 1))
        reactants = network.reactants
        factors = np.where(reactants < 0, 1.0, mean[reactants] - network.repeats)
        first, second = [1, 0, 0], [2, 2, 1]  # the other two reactants
        others = sigma[reactants[:, first], reactants[:, second]]
        flux = rates * (factors.prod(axis=1) + (factors * others).sum(axis=1))
        gradient = rates[:, None] * (factors[:, first] * factors[:, second] + others)
        jacobian = network.change.T @ np.einsum("rt,rta->ra", gradient, reactants[:, :, None] == np.arange(len(mean)))
        slope, linear = flux @ network.change, jacobian * mean
        source = (network.change.T * flux) @ network.change + linear + linear.T - np.diag(slope)
        self.fastest = abs(jacobian).sum(axis=0).max()
        return slope[None, None], jacobian[None], source[None]


def solve(job: Job) -> Iterator[Sample]:
    return integrate(job, Normal(job))
