"""The means of a region, and the linearised equations that its responses obey.

The memory integral's end point has chi = identity, so c = (history's part) + end * G(mu, c).
G is linear in c, which makes this a small linear solve in each compartment.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import inner, kernel
from ...base.tailoring.kernels import Fixed, Spare
from ...kinetics.closure import Closure
from ...kinetics.fluxes import add_turnover, linearise, relaxation_rate
from ...kinetics.law_fluxes import LawTable, LawWork, linearise_laws
from ...system.transport import Hops, diffusion
from .plan import STENCIL, Step, Turnover


class Means(NamedTuple):
    """Arrays over the sites of a patch. Only `guess` and `trial` are valid in the halo.

    Attributes:
        mean, correlation: [site, species] and [site, pair] at the last accepted time.
        slopes: [site, 3, species] at the last three times, latest first.
        rough: The same as first computed, with c from the predicted responses.
        sources: [site, 2, 2 * source] G at the last two times; then its gross value, for error estimates.
        guess: [site, species] the predicted means at the end of the step.
        trial: [site, species + pair] the corrected means there, and c from the predicted responses.
        drift: [site, species + 2 * source] what the reactions do at `trial`: S f, G and gross G.
    """

    mean: Array
    correlation: Array
    slopes: Array
    rough: Array
    sources: Array
    guess: Array
    trial: Array
    drift: Array


class Workspace(NamedTuple):
    state: Array
    drift: Array
    gross: Array
    jacobian: Array
    slope: Array
    system: Array


def workspace(closure: Closure) -> Workspace:
    inputs = closure.species + closure.feeding
    rows = closure.effect.shape[1]
    system = np.zeros((closure.feeding, closure.feeding + inputs))
    return Workspace(np.zeros(inputs), np.zeros(rows), np.zeros(rows), np.zeros((rows, inputs)), np.zeros(6), system)


class Laws(NamedTuple):
    """Kernels take None in its place for a network of mass action, and are then compiled without that code."""

    table: LawTable
    work: LawWork


@inner
def _linearise(closure: Closure, rates: Array, laws: Laws | None, site: int, work: Workspace) -> None:
    linearise(closure, rates[site], work.state, work.drift, work.gross, work.jacobian, work.slope)
    if laws is not None:
        linearise_laws(laws.table, site, work.state, work.drift, work.gross, work.jacobian, laws.work)


@inner
def _eliminate(closure: Closure, work: Workspace, end: float, width: int) -> None:
    """Solve (1 - end dG/dc) x = b in place, for the `width` right-hand sides that follow the matrix.

    Step control keeps the matrix near the identity, so it needs no pivoting.
    """
    system, size = work.system, closure.feeding
    for p in range(size):
        q = closure.source_of[p]
        for other in range(size):
            coupling = work.jacobian[closure.species + q, closure.species + other] if q >= 0 else 0.0
            system[p, other] = (p == other) - end * coupling
    for p in range(size):
        inverse = 1 / system[p, p]
        for column in range(p, size + width):
            system[p, column] *= inverse
        for other in range(size):
            factor = system[other, p]
            if other != p and factor != 0:
                for column in range(p, size + width):
                    system[other, column] -= factor * system[p, column]


@inner
def _close(
    closure: Closure,
    rates: Array,
    laws: Laws | None,
    site: int,
    mean: Array,
    history: Array,
    end: float,
    work: Workspace,
    pairs: Array,
) -> None:
    """Fill `pairs` with c, and work.drift with what the reactions do, given the history's part of c."""
    species, feeding = closure.species, closure.feeding
    for a in range(species):
        work.state[a] = mean[a]
    for p in range(feeding):
        work.state[species + p] = history[p]
    _linearise(closure, rates, laws, site, work)
    for p in range(feeding):
        work.system[p, feeding] = end * work.drift[species + closure.source_of[p]] if closure.source_of[p] >= 0 else 0.0
    _eliminate(closure, work, end, 1)
    for row in range(len(work.drift)):
        for p in range(feeding):
            work.drift[row] += work.jacobian[row, species + p] * work.system[p, feeding]
    for p in range(len(pairs)):
        pairs[p] = history[p] + (end * work.drift[species + closure.source_of[p]] if closure.source_of[p] >= 0 else 0.0)


@kernel
def settle(
    closure: Fixed[Closure],
    rates: Array,
    laws: Laws | None,
    means: Means,
    settled: Array,
    weights: Array,
    lane: int,
    end: float,
    work: Spare[Workspace],
    shift: Array,
) -> None:
    """Finish the last step with c from the corrected responses. shift[pair] sums how far that moves c."""
    species = closure.species
    sources = len(closure.sources)
    for site in range(len(means.mean)):
        _close(closure, rates, laws, site, means.mean[site], settled[site], end, work, means.correlation[site])
        for a in range(species):
            change = work.drift[a] - means.drift[site, a]
            means.mean[site, a] += end * change
            means.slopes[site, 0, a] += change
        for q in range(sources):
            weights[site, q, lane] += end * (work.drift[species + q] - means.sources[site, 0, q])
            means.sources[site, 0, q] = work.drift[species + q]
        for p in range(len(closure.pairs)):
            shift[p] += abs(means.correlation[site, p] - means.trial[site, species + p])


@inner
def _gap(slopes: Array, site: int, a: int, slope: float, step: Step) -> float:
    """The distance between corrector and predictor."""
    gap = step.end * slope + step.last * slopes[site, 0, a] + step.before * slopes[site, 1, a]
    for age in range(3):
        gap -= step.predict_mean[age] * slopes[site, age, a]
    return abs(gap)


@kernel
def correct(
    closure: Fixed[Closure],
    rates: Array,
    laws: Laws | None,
    hops: Hops,
    means: Means,
    predicted: Array,
    step: Step,
    work: Spare[Workspace],
    sums: Array,
    extremes: Array,
    sensitivity: Array,
) -> float:
    """Fill `trial` and `drift`, and return the fastest rate.

    sums[4, species]: the mean, its change, the corrector's change to it, and its nonlinear mass-action flux.
    extremes[2, species]: the largest of -mean and of mean. sensitivity[site, species, feeding pair]: |d(S f)/dc|.
    """
    species = closure.species
    sources = len(closure.sources)
    fastest = 0.0
    for site in range(len(means.mean)):
        trial = means.trial[site]
        _close(closure, rates, laws, site, means.guess[site], predicted[site], step.end, work, trial[species:])
        for a in range(species):
            slope = diffusion(hops, means.guess, site, a) + work.drift[a]
            change = step.end * slope + step.last * means.slopes[site, 0, a] + step.before * means.slopes[site, 1, a]
            trial[a] = means.mean[site, a] + change
            sums[0, a] += abs(trial[a])
            sums[1, a] += abs(change)
            # The new slope has the error of its c, which `settle` will remove. That cancels against the rough
            # slopes when steps are even, and vanishes against the settled ones when this step is short.
            sums[2, a] += min(_gap(means.slopes, site, a, slope, step), _gap(means.rough, site, a, slope, step))
            extremes[0, a], extremes[1, a] = max(extremes[0, a], -trial[a]), max(extremes[1, a], trial[a])
        _close(closure, rates, laws, site, trial, predicted[site], step.end, work, trial[species:])
        for row in range(species + sources):
            means.drift[site, row] = work.drift[row]
        for q in range(sources):
            means.drift[site, species + sources + q] = work.gross[species + q]
        for a in range(species):
            for p in range(closure.feeding):
                sensitivity[site, a, p] = abs(work.jacobian[a, species + p])
        # Where c lowers a flux, it screens its own errors by the same factor, so it is left out here.
        add_turnover(closure, rates[site], trial, sums[3])
        if laws is not None:
            for a in range(species):
                sums[3, a] += laws.work.turnover[a]
        fastest = max(fastest, relaxation_rate(work.jacobian, hops.loss[site]))
    return fastest


@kernel
def accept(hops: Hops, means: Means) -> None:
    species = means.mean.shape[1]
    for site in range(len(means.mean)):
        for a in range(species):
            means.mean[site, a] = means.trial[site, a]
            slope = diffusion(hops, means.trial, site, a) + means.drift[site, a]
            for slopes in (means.slopes, means.rough):
                slopes[site, 2, a], slopes[site, 1, a] = slopes[site, 1, a], slopes[site, 0, a]
                slopes[site, 0, a] = slope
        for q in range(means.sources.shape[2]):
            means.sources[site, 1, q] = means.sources[site, 0, q]
            means.sources[site, 0, q] = means.drift[site, species + q]


@kernel
def linear_equations(
    closure: Fixed[Closure],
    rates: Array,
    laws: Laws | None,
    loss: Array,
    trial: Array,
    columns: Fixed[Array],
    end: float,
    work: Spare[Workspace],
    coefficients: Array,
    newborn: Array,
) -> None:
    """Fill `Field.coefficients` and `Field.newborn` for SBR-M."""
    species, feeding, jacobian = closure.species, closure.feeding, work.jacobian
    for site in range(len(trial)):
        for k in range(species + feeding):
            work.state[k] = trial[site, k]
        _linearise(closure, rates, laws, site, work)
        for p in range(feeding):  # dc in terms of R and of the history's part of dc
            q = closure.source_of[p]
            for a in range(species):
                work.system[p, feeding + a] = end * jacobian[species + q, a] if q >= 0 else 0.0
            for other in range(feeding):
                work.system[p, feeding + species + other] = p == other
        _eliminate(closure, work, end, species + feeding)
        for a in range(species):
            jacobian[a, a] -= loss[site, a]
        for row in range(species + closure.responsive):
            for k in range(species + feeding):
                value = jacobian[row, k] if k < species else 0.0
                for p in range(feeding):
                    value += jacobian[row, species + p] * work.system[p, feeding + k]
                coefficients[site, 0, row, k] = value
            for j in range(len(columns)):
                newborn[site, j, row] = jacobian[row, columns[j]]


@kernel
def update_weights(weights: Array, means: Means, step: Step, turnover: Turnover, without_end: Array) -> None:
    """Add an accepted step to weights[site, 2 * source, lane]. Call it before `accept`.

    `without_end` gets the net weights less the new node's share, which `settle` solves for.
    """
    species = means.mean.shape[1]
    for site in range(len(weights)):
        for q in range(weights.shape[1]):
            weights[site, q, step.last_lane] += step.last * means.sources[site, 0, q]
            weights[site, q, step.before_lane] += step.before * means.sources[site, 1, q]
            if turnover.dropped >= 0:
                for heir in range(STENCIL):
                    weights[site, q, turnover.heirs[heir]] += turnover.shares[heir] * weights[site, q, turnover.dropped]
                weights[site, q, turnover.dropped] = 0.0
            for lane in range(weights.shape[2] if q < without_end.shape[1] else 0):
                without_end[site, q, lane] = weights[site, q, lane]
            if turnover.born >= 0:
                weights[site, q, turnover.born] += step.end * means.drift[site, species + q]


@kernel
def predict(weights: Array, means: Means, step: Step, net: Array, gross: Array) -> None:
    """Fill means.guess, and the net and gross weights with the known shares of `step`."""
    sources = net.shape[1]
    for site in range(len(weights)):
        for a in range(means.mean.shape[1]):
            change = 0.0
            for age in range(3):
                change += step.predict_mean[age] * means.slopes[site, age, a]
            means.guess[site, a] = means.mean[site, a] + change
        for q in range(2 * sources):
            target, row = (net, q) if q < sources else (gross, q - sources)
            for lane in range(weights.shape[2]):
                target[site, row, lane] = weights[site, q, lane]
            target[site, row, step.last_lane] += step.last * means.sources[site, 0, q]
            target[site, row, step.before_lane] += step.before * means.sources[site, 1, q]
