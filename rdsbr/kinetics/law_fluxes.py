"""This module computes what general rate laws do to means and pair correlations.

A law is expanded to first order in c about independent Poisson counts. With F its average over those counts, and
subscripts on F for derivatives by the means, the flux and the pair sources are

    f     = F + 1/2 sum c_ik F_ik
    phi_j = mu_j df/dmu_j + sum c_jk F_jk
    G_ij  = (S_i S_j - delta_ij S_i) f + S_i phi_j + S_j phi_i

A law's *outputs* are f and then each phi_j. In the rate equations, F is the law at the means, and c is 0.

Kirkwood's closure gives a law neither a renormalised rate nor a triplet term. Both assume mass action, and with
a saturated enzyme they turn an error of 2% into one of 70%.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.jit import inline_kernel, kernel
from .averages import PoissonAverages, poisson_average
from .jacobian import ClosureTerms, SiteArrays
from .network import Network
from .reaction_tables import ReactionTables
from .tape import Tape, add_gradient, propensity_formula, rate_equation_formula, run_tape


class LawTable(NamedTuple):
    """The law table describes a network's general laws to kernels, in flat arrays with one stretch for each law.

    Attributes:
        tape: The formulas of the laws, which `propensity_formula` and `rate_equation_formula` number.
        input_start, pair_start, effect_start: Each law's first input, pair and effect, followed by their numbers.
        inputs, degrees: For each input, the species, and the law's degree in it.
        pair_slots: For each ordered pair of a law's inputs, the index of its c in a compartment's state, or -1.
        row, output, weight: For each effect, a row of the reaction right-hand side, the law's output that enters it,
            and the factor with which it does.
        coefficients: The tape's coefficients [site, coefficient] at the present time.
    """

    tape: Tape
    input_start: Array
    pair_start: Array
    effect_start: Array
    inputs: Array
    degrees: Array
    pair_slots: Array
    row: Array
    output: Array
    weight: Array
    coefficients: Array


class LawScratch(NamedTuple):
    """This is one thread's scratch for evaluating laws. `outputs` and `dflux_dmean` hold those of the last law."""

    averages: PoissonAverages
    outputs: Array
    dflux_dmean: Array
    state: Array
    gradient: Array
    gross_flux: Array
    registers: Array

    @classmethod
    def empty(cls, table: LawTable, tables: ReactionTables) -> "LawScratch":
        inputs = int(np.diff(table.input_start).max())
        return cls(
            averages=PoissonAverages.empty(inputs, tables.n_species, table.tape.n_registers),
            outputs=np.zeros(1 + inputs),
            dflux_dmean=np.zeros(inputs),
            state=np.zeros(tables.n_species + tables.n_flux_pairs),
            gradient=np.zeros(tables.n_species),
            gross_flux=np.zeros(tables.n_species),
            registers=np.zeros((2, table.tape.n_registers)),
        )


def law_table(network: Network, tables: ReactionTables, tape: Tape) -> LawTable:
    """Return the table of a network's laws, still without the values of their coefficients."""
    sources = {(a, b): row for row, (a, b) in enumerate(tables.sources.tolist(), tables.n_species)}
    places = []
    effects = []
    for law in network.laws:
        slots = {pair: network.pair_slots[pair] for pair in law.pairs}
        places.append([slots.get((min(a, b), max(a, b)), -1) for a in law.degrees for b in law.degrees])
        change = network.change[law.reaction]
        on_means = [(a, 0, change[a]) for a in np.flatnonzero(change)]
        on_pairs = [(sources[pair], output, weight) for pair, output, weight in network.law_pair_sources(law)]
        effects.append(on_means + on_pairs)
    row, output, weight = np.array([one for own in effects for one in own], float).reshape(-1, 3).T.copy()
    return LawTable(
        tape=tape,
        input_start=np.cumsum([0, *(len(law.degrees) for law in network.laws)]),
        pair_start=np.cumsum([0, *map(len, places)]),
        effect_start=np.cumsum([0, *map(len, effects)]),
        inputs=np.array([a for law in network.laws for a in law.degrees], np.int64),
        degrees=np.array([degree for law in network.laws for degree in law.degrees.values()], np.int64),
        pair_slots=np.array([slot for own in places for slot in own], np.int64),
        row=row.astype(np.int64),
        output=output.astype(np.int64),
        weight=weight,
        coefficients=np.zeros((0, 0)),
    )


@inline_kernel
def _n_inputs(table: LawTable, law: int) -> int:
    return table.input_start[law + 1] - table.input_start[law]


@inline_kernel
def _pair_slot(table: LawTable, law: int, i: int, k: int) -> int:
    """Return the index in the state of the correlation of a law's inputs i and k, or -1 if the law does not use it."""
    return table.pair_slots[table.pair_start[law] + i * _n_inputs(table, law) + k]


@kernel
def _evaluate_at_means(table: LawTable, law: int, site: int, state: Array, work: LawScratch) -> None:
    """Fill `work.outputs` and `work.dflux_dmean` from a law's rate equation at the means.

    Where that is not a number, as at a mean just below 0, the propensity at the nearest non-negative counts stands in.
    """
    inputs = table.inputs[table.input_start[law] : table.input_start[law + 1]]
    formula = rate_equation_formula(law)
    value = run_tape(table.tape, formula, state, table.coefficients[site], work.registers[0])
    if not math.isfinite(value):
        formula = propensity_formula(law)
        for a in inputs:
            work.averages.point[a] = max(state[a], 0.0)
        value = run_tape(table.tape, formula, work.averages.point, table.coefficients[site], work.registers[0])
    for a in inputs:
        work.gradient[a] = 0.0
    add_gradient(table.tape, formula, work.registers[0], work.registers[1], work.gradient)
    work.outputs[0] = value
    for j, a in enumerate(inputs):
        work.dflux_dmean[j] = work.gradient[a] if math.isfinite(work.gradient[a]) else 0.0
        work.outputs[1 + j] = state[a] * work.dflux_dmean[j]


@kernel
def _evaluate_averaged(table: LawTable, law: int, site: int, state: Array, work: LawScratch) -> None:
    """Fill `work.outputs` and `work.dflux_dmean` from a law's Poisson average and the pair correlations."""
    inputs = table.inputs[table.input_start[law] : table.input_start[law + 1]]
    found = work.averages
    size = len(inputs)
    for i in range(size):
        for k in range(size):
            slot = _pair_slot(table, law, i, k)
            found.correlation[i, k] = state[slot] if slot >= 0 else 0.0
    degrees = table.degrees[table.input_start[law] : table.input_start[law + 1]]
    poisson_average(table.tape, propensity_formula(law), inputs, degrees, table.coefficients[site], state, found)
    work.outputs[0] = found.value[0]
    for j in range(size):
        derivative = found.first[j]
        own = 0.0
        for i in range(size):
            own += found.correlation[j, i] * found.second[j, i]
            for k in range(size):
                derivative += 0.5 * found.correlation[i, k] * found.third[j, i, k]
        work.dflux_dmean[j] = derivative
        work.outputs[0] += 0.5 * own
        work.outputs[1 + j] = state[inputs[j]] * derivative + own


@inline_kernel
def _dphi_dmean(work: LawScratch, size: int, mean: float, j: int, k: int) -> float:
    """Return the derivative of phi_j by mu_k, where `mean` is mu_j."""
    found = work.averages
    value = mean * (found.second[j, k] + found.fourth[j, k]) + (j == k) * work.dflux_dmean[j]
    for i in range(size):
        value += found.correlation[j, i] * found.third[j, i, k]
    return value


@inline_kernel
def _doutput_dpair(found: PoissonAverages, mean: float, j: int, i: int, k: int) -> float:
    """Return the derivative by c_ik of phi_j, or of f if j is -1. `mean` is mu_j."""
    halving = 0.5 if i == k else 1.0
    if j < 0:
        return halving * found.second[i, k]
    return halving * mean * found.third[j, i, k] + (j in (i, k)) * found.second[i, k]


@kernel
def linearise_laws(
    table: LawTable, site: int, state: Array, reaction_rhs: Array, gross: Array, jacobian: Array, work: LawScratch
) -> None:
    """Add the laws to what `fluxes.linearise` gives, and put their fluxes without signs into `work.gross_flux`."""
    work.gross_flux[:] = 0.0
    for law in range(len(table.input_start) - 1):
        inputs = table.inputs[table.input_start[law] : table.input_start[law + 1]]
        _evaluate_averaged(table, law, site, state, work)
        for effect in range(table.effect_start[law], table.effect_start[law + 1]):
            row = table.row[effect]
            weight = table.weight[effect]
            j = table.output[effect] - 1
            mean = state[inputs[j]] if j >= 0 else 0.0
            reaction_rhs[row] += weight * work.outputs[1 + j]
            gross[row] += abs(weight * work.outputs[1 + j])
            if row < len(work.gross_flux):
                work.gross_flux[row] += abs(weight * work.averages.value[0])
            for k in range(len(inputs)):
                derivative = _dphi_dmean(work, len(inputs), mean, j, k) if j >= 0 else work.dflux_dmean[k]
                jacobian[row, inputs[k]] += weight * derivative
                for i in range(k + 1):
                    slot = _pair_slot(table, law, i, k)
                    if slot >= 0:
                        jacobian[row, slot] += weight * _doutput_dpair(work.averages, mean, j, i, k)


@kernel
def add_law_terms(
    low: int, high: int, work: LawScratch, table: LawTable, terms: ClosureTerms, entries: Array, sites: SiteArrays
) -> None:
    """Add the laws to what `jacobian.add_reaction_terms` gives for the sites from `low` up to `high`.

    Their terms for the means are also added to `sites.mean_rhs`. entries[species, index in the state] numbers the
    entries of the matrix.
    """
    pairs, _, reaction_rhs, matrix = sites.terms
    species = sites.mean.shape[1]
    by_pairs = terms.c_in_mean and not terms.renormalised
    for site in range(low, high):
        for slot in range(len(work.state)):
            work.state[slot] = sites.mean[site, slot] if slot < species else pairs[site, slot - species]
        for law in range(len(table.input_start) - 1):
            inputs = table.inputs[table.input_start[law] : table.input_start[law + 1]]
            if terms.c_in_mean:
                _evaluate_averaged(table, law, site, work.state, work)
            else:
                _evaluate_at_means(table, law, site, work.state, work)
            for effect in range(table.effect_start[law], table.effect_start[law + 1]):
                row = table.row[effect]
                weight = table.weight[effect]
                reaction_rhs[site, row] += weight * work.outputs[table.output[effect]]
                if row >= species:
                    continue
                sites.mean_rhs[site, row] += weight * work.outputs[0]
                if not matrix.shape[1] or terms.bare_jacobian:
                    continue
                for k in range(len(inputs)):
                    matrix[site, entries[row, inputs[k]]] += weight * work.dflux_dmean[k]
                    if not by_pairs:
                        continue
                    for i in range(k + 1):
                        slot = _pair_slot(table, law, i, k)
                        if slot >= 0:
                            matrix[site, entries[row, slot]] += weight * _doutput_dpair(work.averages, 0.0, -1, i, k)


class LawValues(NamedTuple):
    """These are the fluxes of all laws in all sites.

    Attributes:
        flux, uncorrelated: The arrays f[site, law] and F[site, law].
        dflux_dmean: The derivatives of f, indexed by site and by input of the law table.
    """

    flux: Array
    uncorrelated: Array
    dflux_dmean: Array


def law_values(table: LawTable, tables: ReactionTables, states: Array, averaged: bool) -> LawValues:
    """Return the laws' fluxes for states[site, species], which the correlations of the flux pairs may follow.

    They are Poisson averages if `averaged` is true, and otherwise those of the rate equations.
    """
    work = LawScratch.empty(table, tables)
    padded = np.zeros((len(states), len(work.state)))
    padded[:, : states.shape[1]] = states
    flux, plain = np.zeros((2, len(states), len(table.input_start) - 1))
    values = LawValues(flux, plain, np.zeros((len(states), len(table.inputs))))
    _fill(table, padded, work, work.averages if averaged else None, values)
    return values


@kernel
def _fill(table: LawTable, states: Array, work: LawScratch, averages: PoissonAverages | None, out: LawValues) -> None:
    """Evaluate every law in every site. If `averages` is None, the code for Poisson averages is not even compiled."""
    for site in range(len(states)):
        for law in range(out.flux.shape[1]):
            if averages is None:
                _evaluate_at_means(table, law, site, states[site], work)
            else:
                _evaluate_averaged(table, law, site, states[site], work)
            out.flux[site, law] = work.outputs[0]
            out.uncorrelated[site, law] = work.outputs[0] if averages is None else averages.value[0]
            for j in range(_n_inputs(table, law)):
                out.dflux_dmean[site, table.input_start[law] + j] = work.dflux_dmean[j]
