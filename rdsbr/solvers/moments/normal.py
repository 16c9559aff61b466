"""Normal moment closure in one compartment: cumulants of the counts beyond the second are zero.

With propensities a(n) and Gaussian averages <.>, and J = S <grad a>:

    dmu/dt = S <a>,      dSigma/dt = J Sigma + Sigma J^T + S diag<a> S^T
"""

from collections.abc import Iterator

import numpy as np

from ...base.arrays import Array
from ...kinetics.propensities import gaussian_average
from ..job import Job, Sample
from .integrate import integrate
from .moments import Moments


class Normal(Moments):
    """The state holds C = Sigma - diag(mu), as for the other closures."""

    def terms(self, time: float, vectors: Array, matrices: Array) -> tuple[Array, Array, Array]:
        network, mean, rates = self.system.network, vectors[0, 0], self.system.rates.at(time)[0]
        sigma = np.diag(mean) + (matrices[0, 0, 0] if self.correlated else 0)
        flux, gradient = gaussian_average(network, rates, mean, sigma)
        jacobian = network.change.T @ gradient
        slope, linear = flux @ network.change, jacobian * mean
        source = (network.change.T * flux) @ network.change + linear + linear.T - np.diag(slope)
        self.fastest = abs(jacobian).sum(axis=0).max()
        return slope[None, None], jacobian[None], source[None]


def solve(job: Job) -> Iterator[Sample]:
    return integrate(job, Normal(job))
