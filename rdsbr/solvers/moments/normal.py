"""This module defines the normal moment closure in one compartment, in which higher cumulants are zero.

Those are the cumulants of the counts beyond the second. With propensities a(n) and Gaussian averages <.>, and
J = S <grad a>:

    dmu/dt = S <a>,      dSigma/dt = J Sigma + Sigma J^T + S diag<a> S^T
"""

import numpy as np

from ...base.arrays import Array
from ...kinetics.propensities import gaussian_average
from .correlations import LocalTerms
from .equations import MomentEquations


class NormalClosure(MomentEquations):
    """This class holds the normal closure's equations. As for the others, Sigma = diag(mu) + C - sum v v^T."""

    def rhs(self, time: float, state: Array, out: Array | None = None, terms: LocalTerms | None = None) -> Array:
        """Return the time derivative of a state. `terms`, which serve only error estimates, get the pair closure's."""
        out = np.zeros(len(state)) if out is None else out
        if terms:
            self.reaction_jacobian(time, state, terms)
        network = self.system.network
        parts, derivative = self.parts(state), self.parts(out)
        unscattered = np.diag(parts.mean[0]) + (self.correlations.matrices(state)[0] if self.correlations else 0)
        sigma = unscattered - parts.scattered[:, 0].T @ parts.scattered[:, 0] if self.n_groups else unscattered
        flux, gradient = gaussian_average(network, self.system.rates.at(time)[0], parts.mean[0], sigma)
        jacobian = network.change.T @ gradient
        derivative.mean[0] = flux @ network.change
        derivative.functions[:] = jacobian @ parts.functions
        if self.n_vectors > 1:
            self.site_vectors(out)[1:] = self.site_vectors(state)[1:] @ jacobian.T
        if self.correlations:
            product = jacobian @ unscattered
            noise = (network.change.T * flux) @ network.change
            self.correlations.matrices(out)[0] = product + product.T + noise - np.diag(derivative.mean[0])
        return out
