"""This package solves the chemical master equation by finite state projection, for the method `cme`.

A spatial model is first flattened into one well-mixed network, whose species are the pairs of a compartment and a
species. A *state* is one value of all those counts. `projection.py` is the solver.
"""
