"""One network's propensities, fluxes, Jacobians and pair sources. Only this package knows a rate law."""
