"""This module steps the means of a region, and builds the linearised equations that its responses obey.

The means take an Adams-Bashforth-Moulton step of third order. The corrector is applied twice: once with c from the
predicted responses, and once more, after the step is accepted, with c from the corrected ones.

At the end point of the memory integral chi is the identity, so c = (the history's part) + w_new * G(mu, c). G is linear
in c, which makes this a small linear solve in each compartment.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import inline_kernel, kernel
from ...base.specialisation.kernels import Scratch, Static
from ...kinetics.fluxes import add_gross_nonlinear_flux, linearise, relaxation_rate
from ...kinetics.law_fluxes import LawScratch, LawTable, linearise_laws
from ...kinetics.reaction_tables import ReactionTables
from ...system.transport import Hops, diffusion
from .time_step import STENCIL_SIZE, HistoryUpdate, TimeStep


class MeanState(NamedTuple):
    """The means and pair correlations of a region. Only `predicted` and `trial` also cover its halo.

    Attributes:
        mean, correlation: [site, species] and [site, pair] The values at the last accepted time.
        rhs_history: [site, 3, species] dmu/dt at the last three times, latest first.
        provisional_rhs: The same as first computed, with c from the predicted responses.
        sources: [site, 2, 2 * pair source] G at the last two times, and then gross G for the error estimates. A gross
            value sums its terms without their signs.
        predicted: [site, species] The predicted means at the end of the step.
        trial: [site, species + pair] The corrected means there, and c from the predicted responses.
        reaction_rhs: [site, species + 2 * pair source] The reaction terms at `trial`: S f, G and gross G.
    """

    mean: Array
    correlation: Array
    rhs_history: Array
    provisional_rhs: Array
    sources: Array
    predicted: Array
    trial: Array
    reaction_rhs: Array


class MeanNorms(NamedTuple):
    """The 1-norms over compartments that a step's error is judged by. Each is an array over species.

    Attributes:
        mean, increment: The trial means, and their change in the step.
        correction: The distance between the corrector and the predictor.
        nonlinear_flux: The gross flux of the nonlinear reactions, with c = 0.
    """

    mean: Array
    increment: Array
    correction: Array
    nonlinear_flux: Array


class ReactionScratch(NamedTuple):
    """Scratch arrays for one compartment: the arguments of `linearise`, and an augmented linear system for c."""

    state: Array
    reaction_rhs: Array
    gross: Array
    jacobian: Array
    flux_gradient: Array
    system: Array


def reaction_scratch(tables: ReactionTables) -> ReactionScratch:
    """Allocate the scratch arrays for a network."""
    inputs = tables.n_species + tables.n_flux_pairs
    rows = tables.effect.shape[1]
    shapes = [(inputs,), (rows,), (rows,), (rows, inputs), (6,), (tables.n_flux_pairs, tables.n_flux_pairs + inputs)]
    return ReactionScratch(*map(np.zeros, shapes))


class GeneralLaws(NamedTuple):
    """The rate laws that are not mass action, with their scratch arrays.

    For a network of mass action alone, kernels take None in its place, and are then compiled without that code.
    """

    table: LawTable
    work: LawScratch


# The kernels that evaluate the reactions all begin with these arguments. The array is rates[site, reaction].
Reactions = tuple[ReactionTables, Array, GeneralLaws | None, ReactionScratch]


@inline_kernel
def _linearise(
    tables: ReactionTables, rates: Array, laws: GeneralLaws | None, work: ReactionScratch, site: int
) -> None:
    """Fill `work` with the reaction terms at `work.state`, and their Jacobian."""
    linearise(tables, rates[site], work.state, work.reaction_rhs, work.gross, work.jacobian, work.flux_gradient)
    if laws is not None:
        linearise_laws(laws.table, site, work.state, work.reaction_rhs, work.gross, work.jacobian, laws.work)


@inline_kernel
def _eliminate(tables: ReactionTables, work: ReactionScratch, w_new: float, width: int) -> None:
    """Solve (1 - w_new dG/dc) x = b in place, for the `width` right-hand sides that follow the matrix.

    This is Gauss-Jordan elimination. Step control keeps the matrix near the identity, so it needs no pivoting.
    """
    system, size = work.system, tables.n_flux_pairs
    for p in range(size):
        q = tables.source_index[p]
        for other in range(size):
            coupling = work.jacobian[tables.n_species + q, tables.n_species + other] if q >= 0 else 0.0
            system[p, other] = (p == other) - w_new * coupling
    for p in range(size):
        inverse = 1 / system[p, p]
        for column in range(p, size + width):
            system[p, column] *= inverse
        for other in range(size):
            factor = system[other, p]
            if other != p and factor != 0:
                for column in range(p, size + width):
                    system[other, column] -= factor * system[p, column]


@inline_kernel
def _solve_correlations(reactions: Reactions, site: int, mean: Array, history_c: Array, w_new: float, c: Array) -> None:
    """Fill `c` and `work.reaction_rhs` for one compartment, given its means and the history's part of c."""
    tables, rates, laws, work = reactions
    species, n_flux_pairs = tables.n_species, tables.n_flux_pairs
    for a in range(species):
        work.state[a] = mean[a]
    for p in range(n_flux_pairs):
        work.state[species + p] = history_c[p]
    _linearise(tables, rates, laws, work, site)
    for p in range(n_flux_pairs):
        q = tables.source_index[p]
        work.system[p, n_flux_pairs] = w_new * work.reaction_rhs[species + q] if q >= 0 else 0.0
    _eliminate(tables, work, w_new, 1)
    for row in range(len(work.reaction_rhs)):
        for p in range(n_flux_pairs):
            work.reaction_rhs[row] += work.jacobian[row, species + p] * work.system[p, n_flux_pairs]
    for p in range(len(c)):
        q = tables.source_index[p]
        c[p] = history_c[p] + (w_new * work.reaction_rhs[species + q] if q >= 0 else 0.0)


@kernel
def final_corrector(
    tables: Static[ReactionTables],
    rates: Array,
    laws: GeneralLaws | None,
    work: Scratch[ReactionScratch],
    means: MeanState,
    corrected_c: Array,
    weights: Array,
    lane: int,
    w_new: float,
    shift: Array,
) -> None:
    """Finish the last step with c from the corrected responses, and add how far that moves c to shift[pair].

    `lane` is that of the step's new node, whose entry in `weights` is corrected too.
    """
    species = tables.n_species
    reactions = (tables, rates, laws, work)
    for site in range(len(means.mean)):
        _solve_correlations(reactions, site, means.mean[site], corrected_c[site], w_new, means.correlation[site])
        for a in range(species):
            change = work.reaction_rhs[a] - means.reaction_rhs[site, a]
            means.mean[site, a] += w_new * change
            means.rhs_history[site, 0, a] += change
        for q in range(len(tables.sources)):
            weights[site, q, lane] += w_new * (work.reaction_rhs[species + q] - means.sources[site, 0, q])
            means.sources[site, 0, q] = work.reaction_rhs[species + q]
        for p in range(len(tables.pairs)):
            shift[p] += abs(means.correlation[site, p] - means.trial[site, species + p])


@inline_kernel
def _increment(rhs_history: Array, site: int, a: int, rhs: float, step: TimeStep) -> float:
    """Return the corrector's change to one mean, given its new derivative."""
    return step.w_new * rhs + step.w_last * rhs_history[site, 0, a] + step.w_before * rhs_history[site, 1, a]


@inline_kernel
def _corrector_distance(rhs_history: Array, site: int, a: int, rhs: float, step: TimeStep) -> float:
    """Return the distance between the corrector and the predictor of one mean, given its new derivative."""
    distance = _increment(rhs_history, site, a, rhs, step)
    for age in range(3):
        distance -= step.mean_predictor[age] * rhs_history[site, age, a]
    return abs(distance)


@kernel
def correct(
    tables: Static[ReactionTables],
    rates: Array,
    laws: GeneralLaws | None,
    work: Scratch[ReactionScratch],
    hops: Hops,
    means: MeanState,
    predicted_c: Array,
    step: TimeStep,
    norms: MeanNorms,
    extremes: Array,
    sensitivity: Array,
) -> float:
    """Apply the corrector to the predicted means, and return the fastest rate of any compartment.

    This fills `trial` and `reaction_rhs` of `means`. For the error estimates it adds to `norms`, updates the `extremes`
    of `StepMeasurements`, and fills sensitivity[site, species, flux pair] with |d(S f)/dc|.
    """
    species = tables.n_species
    sources = len(tables.sources)
    reactions = (tables, rates, laws, work)
    most_negative, largest = extremes[0], extremes[1]
    fastest_rate = 0.0
    for site in range(len(means.mean)):
        trial = means.trial[site]
        _solve_correlations(reactions, site, means.predicted[site], predicted_c[site], step.w_new, trial[species:])
        for a in range(species):
            rhs = diffusion(hops, means.predicted, site, a) + work.reaction_rhs[a]
            increment = _increment(means.rhs_history, site, a, rhs, step)
            trial[a] = means.mean[site, a] + increment
            norms.mean[a] += abs(trial[a])
            norms.increment[a] += abs(increment)
            # The new derivative has the error of its c, which `final_corrector` will remove. That cancels against the
            # provisional derivatives when steps are even, and vanishes against the final ones when this step is short.
            from_final = _corrector_distance(means.rhs_history, site, a, rhs, step)
            norms.correction[a] += min(from_final, _corrector_distance(means.provisional_rhs, site, a, rhs, step))
            most_negative[a] = max(most_negative[a], -trial[a])
            largest[a] = max(largest[a], trial[a])
        _solve_correlations(reactions, site, trial, predicted_c[site], step.w_new, trial[species:])
        for row in range(species + sources):
            means.reaction_rhs[site, row] = work.reaction_rhs[row]
        for q in range(sources):
            means.reaction_rhs[site, species + sources + q] = work.gross[species + q]
        for a in range(species):
            for p in range(tables.n_flux_pairs):
                sensitivity[site, a, p] = abs(work.jacobian[a, species + p])
        # Where c lowers a flux, it screens its own errors by the same factor, so it is left out here.
        add_gross_nonlinear_flux(tables, rates[site], trial, norms.nonlinear_flux)
        if laws is not None:
            for a in range(species):
                norms.nonlinear_flux[a] += laws.work.gross_flux[a]
        fastest_rate = max(fastest_rate, relaxation_rate(work.jacobian, hops.loss[site]))
    return fastest_rate


@kernel
def accept(hops: Hops, means: MeanState) -> None:
    """Make the trial means the accepted ones, and shift the histories of dmu/dt and of G by one step."""
    species = means.mean.shape[1]
    for site in range(len(means.mean)):
        for a in range(species):
            means.mean[site, a] = means.trial[site, a]
            rhs = diffusion(hops, means.trial, site, a) + means.reaction_rhs[site, a]
            for rhs_history in (means.rhs_history, means.provisional_rhs):
                rhs_history[site, 2, a], rhs_history[site, 1, a] = rhs_history[site, 1, a], rhs_history[site, 0, a]
                rhs_history[site, 0, a] = rhs
        for q in range(means.sources.shape[2]):
            means.sources[site, 1, q] = means.sources[site, 0, q]
            means.sources[site, 0, q] = means.reaction_rhs[site, species + q]


@kernel
def response_coefficients(
    tables: Static[ReactionTables],
    rates: Array,
    laws: GeneralLaws | None,
    work: Scratch[ReactionScratch],
    loss: Array,
    trial: Array,
    columns: Static[Array],
    w_new: float,
    coefficients: Array,
    initial_rhs: Array,
) -> None:
    """Fill `SiteFields.coefficients` and `SiteFields.initial_rhs` for SBR-M, by linearising at `trial`."""
    species, n_flux_pairs, jacobian = tables.n_species, tables.n_flux_pairs, work.jacobian
    for site in range(len(trial)):
        for k in range(species + n_flux_pairs):
            work.state[k] = trial[site, k]
        _linearise(tables, rates, laws, work, site)
        for p in range(n_flux_pairs):  # Express dc in terms of R and of the history's part of dc.
            q = tables.source_index[p]
            for a in range(species):
                work.system[p, n_flux_pairs + a] = w_new * jacobian[species + q, a] if q >= 0 else 0.0
            for other in range(n_flux_pairs):
                work.system[p, n_flux_pairs + species + other] = p == other
        _eliminate(tables, work, w_new, species + n_flux_pairs)
        for a in range(species):
            jacobian[a, a] -= loss[site, a]
        for row in range(species + tables.n_state_dependent_sources):
            for k in range(species + n_flux_pairs):
                value = jacobian[row, k] if k < species else 0.0
                for p in range(n_flux_pairs):
                    value += jacobian[row, species + p] * work.system[p, n_flux_pairs + k]
                coefficients[site, 0, row, k] = value
            for j in range(len(columns)):
                initial_rhs[site, j, row] = jacobian[row, columns[j]]


@kernel
def update_weights(weights: Array, means: MeanState, step: TimeStep, update: HistoryUpdate, net: Array) -> None:
    """Add an accepted step to W, which is weights[site, 2 * pair source, lane]. Call this before `accept`.

    `net` gets the net weights, without the new node's term, which `final_corrector` solves for.
    """
    species = means.mean.shape[1]
    for site in range(len(weights)):
        for q in range(weights.shape[1]):
            weights[site, q, step.last_lane] += step.w_last * means.sources[site, 0, q]
            weights[site, q, step.before_lane] += step.w_before * means.sources[site, 1, q]
            if update.dropped_lane >= 0:
                dropped = weights[site, q, update.dropped_lane]
                for k in range(STENCIL_SIZE):
                    weights[site, q, update.stencil[k]] += update.stencil_weights[k] * dropped
                weights[site, q, update.dropped_lane] = 0.0
            if q < net.shape[1]:
                for lane in range(weights.shape[2]):
                    net[site, q, lane] = weights[site, q, lane]
            if update.new_lane >= 0:
                weights[site, q, update.new_lane] += step.w_new * means.reaction_rhs[site, species + q]


@kernel
def predict(weights: Array, means: MeanState, step: TimeStep, net: Array, gross: Array) -> None:
    """Fill `means.predicted`, and fill `net` and `gross` with W plus the terms of `step` that are already known."""
    sources = net.shape[1]
    for site in range(len(weights)):
        for a in range(means.mean.shape[1]):
            change = 0.0
            for age in range(3):
                change += step.mean_predictor[age] * means.rhs_history[site, age, a]
            means.predicted[site, a] = means.mean[site, a] + change
        for q in range(2 * sources):
            target, row = (net, q) if q < sources else (gross, q - sources)
            for lane in range(weights.shape[2]):
                target[site, row, lane] = weights[site, q, lane]
            target[site, row, step.last_lane] += step.w_last * means.sources[site, 0, q]
            target[site, row, step.before_lane] += step.w_before * means.sources[site, 1, q]
