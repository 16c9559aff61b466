"""This package computes a network's propensities, fluxes, Jacobians and pair sources. Only it knows a rate law.

Mass action up to third order is held in tables (`network.py`, `reaction_tables.py`). Any other rate law is an
expression tree (`laws.py`), which kernels interpret from a tape (`tape.py`).

The notation is the same throughout. S is the stoichiometric matrix, mu holds the mean counts, and f is the mean flux
of a reaction. c_ab is the pair correlation within a compartment: the covariance of two counts, less the Poisson
variance mu_a if a = b. G_ab, the pair source, is the rate at which reactions create that correlation.
"""
