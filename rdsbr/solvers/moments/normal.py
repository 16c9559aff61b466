"""Normal moment closure in one compartment: cumulants of the counts beyond the second are zero.

With propensities a(n) and Gaussian averages <.>, and J = S <grad a>:

    dmu/dt = S <a>,      dSigma/dt = J Sigma + Sigma J^T + S diag<a> S^T
"""

import numpy as np

from ...base.arrays import Array
from ...kinetics.propensities import gaussian_average
from .equations import MomentEquations


class NormalClosure(MomentEquations):
    """The state holds C = Sigma - diag(mu), as for the other closures."""

    def rhs(self, time: float, state: Array, result: Array) -> None:
        network = self.system.network
        parts = self.parts(state)
        derivative = self.parts(result)
        mean = parts.mean[0]
        sigma = np.diag(mean) + (self.correlations.matrices(state)[0] if self.correlations else 0)
        flux, gradient = gaussian_average(network, self.system.rates.at(time)[0], mean, sigma)
        jacobian = network.change.T @ gradient
        derivative.mean[0] = flux @ network.change
        derivative.functions[:] = jacobian @ parts.functions
        if self.correlations:
            product = jacobian @ sigma
            noise = (network.change.T * flux) @ network.change
            self.correlations.matrices(result)[0] = product + product.T + noise - np.diag(derivative.mean[0])
