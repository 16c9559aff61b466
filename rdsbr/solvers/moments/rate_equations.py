"""This module defines the right-hand side and the Jacobian of the rate equations alone, for an implicit integrator.

Such an integrator takes thousands of cheap steps, in which Python would cost more than the arithmetic. So the kernels
are bound to their arrays once.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.jit import bind_arguments
from ...kinetics.jacobian import Chemistry, SiteArrays, SiteScratch
from ...kinetics.law_fluxes import LawScratch, add_law_terms
from ...kinetics.tape import denominator_signs, rate_equation_formula
from .equations import MomentEquations
from .pair_kernels import PADDING
from .site_kernels import react_with_scratch


class RateEquations:
    """This class evaluates the rate equations, for a state that holds only the means."""

    def __init__(self, equations: MomentEquations) -> None:
        self.equations = equations
        self.system = system = equations.system
        self.mean, self.derivative = np.zeros((2, *system.initial.mean.shape))
        self.flat_mean, self.flat_derivative = self.mean.ravel(), self.derivative.ravel()
        self.rates = system.rates.constant.copy()
        self.coefficients = system.law_coefficients.constant.copy()
        self.timed = bool(system.timed_rates)
        size, tables, treatment = system.size, system.reaction_tables, equations.variant.treatment
        self.terms = equations.new_terms()
        without_matrix = self.terms.sites._replace(matrix=np.zeros((size, 0)))
        sites = SiteArrays(self.rates, self.mean, self.derivative, without_matrix)
        arguments = (SiteScratch.empty(tables), Chemistry(tables, equations.effects, treatment), system.hops, sites)
        self.calls = [bind_arguments(react_with_scratch, 0, size, *arguments)]
        if laws := equations.laws:
            table = laws.laws.table._replace(coefficients=self.coefficients)
            work = LawScratch.empty(table, tables)
            self.calls.append(bind_arguments(add_law_terms, 0, size, work, table, treatment, laws.entries, sites))

    def _load(self, time: float, state: Array) -> None:
        """Copy the state and the rates at this time into the arrays that the kernels are bound to."""
        self.flat_mean[:] = state[:-PADDING]
        if self.timed:
            self.rates[:] = self.system.rates.at(time)
            self.coefficients[:] = self.system.law_coefficients.at(time)

    def rhs(self, time: float, state: Array, result: Array) -> None:
        """Write the time derivative of the state to `result`."""
        self._load(time, state)
        for call in self.calls:
            call()
        result[:-PADDING] = self.flat_derivative

    def pole_sides(self, time: float, state: Array) -> Array:
        """Return the sign of each denominator in the laws, which says on which side of its pole the state is."""
        assert self.system.laws
        self._load(time, state)
        tape = self.system.laws.table.tape
        signs = np.zeros((self.system.size, len(tape.code)))
        formulas = rate_equation_formula(np.arange(len(self.system.network.laws)))
        denominator_signs(tape, formulas, self.mean, self.coefficients, np.zeros(tape.n_registers), signs)
        return signs

    def jacobian(self, time: float, state: Array, dense: bool) -> Any:
        """Return the Jacobian H + J of all the means, as a dense or a sparse matrix."""
        size = self.mean.size
        matrix = self.equations.reaction_jacobian(time, state, self.terms)
        entries, transport, rows, columns = self._sparsity
        values = np.concatenate([matrix[:, entries].ravel(), transport])
        if dense:
            return np.bincount(rows * size + columns, values, size * size).reshape(size, size)
        from scipy.sparse import csc_array

        return csc_array((values, (rows, columns)), (size, size))

    @cached_property
    def _sparsity(self) -> tuple[Array, Array, Array, Array]:
        """Return the species' entries of a site's matrix, the rates of H, and the rows and columns of both."""
        system, pattern = self.system, self.equations.pattern
        entries = np.flatnonzero(pattern.column < system.n_species)
        states = np.arange(system.size * system.n_species)
        first = states[:: system.n_species, None]
        origin, target, moved, rates = system.hops.entries()
        rows = [(first + pattern.rows[entries]).ravel(), target * system.n_species + moved, states]
        columns = [(first + pattern.column[entries]).ravel(), origin * system.n_species + moved, states]
        transport = np.concatenate([rates, -system.hops.loss.ravel()])
        return entries, transport, np.concatenate(rows), np.concatenate(columns)
