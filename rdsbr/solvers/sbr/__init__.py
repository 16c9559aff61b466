"""This package solves the equations of self-consistent bubble resummation (SBR), for `sbr-m` and `sbr-s`.

The method is that of Harsh and Sollich (J. Phys. A 56, 2023), extended to a graph of compartments. The means mu, the
pair correlations c within a compartment, and the responses R obey Volterra integro-differential equations:

    dmu/dt = H mu + S f(mu, c),    G = g f,    c(t) = integral of chi(t, t') G(t') dt',    chi = R R

H is diffusion, S the stoichiometry, f the reactions' fluxes and G the rate at which they create correlated pairs. Each
response obeys the same equations, linearised with the bubble chi held fixed. Its variations are df, dG and dc.

The integral is a sum of chi W over the *nodes* of a history, where W is a quadrature weight times G. Each node has a
*lane*, its index in the arrays. A response *column* follows one molecule that was added to a *source* compartment at
the time of a node. It is kept only in a window around that compartment, whose compartments are its *slots*. A *site* is
a compartment as one region numbers it. A *flux pair* is a pair of species whose c enters a flux, a *pair source* is one
that has a G, and a *memory source* is a pair source whose G depends on the state.

Start with `driver.py`, which controls the steps, and `region.py`, which takes them.
"""
