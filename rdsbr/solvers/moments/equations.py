"""This module defines the right-hand side of the closures without memory. With dc = 0 the memory integral collapses to

    dmu/dt = H mu + S f,      dC/dt = J C + C J^T + G,      J = H + S df/dmu

for the means mu and the field correlations C. H is diffusion, S the stoichiometry, f the fluxes, and G the source of
pairs. c is C within one compartment. kinetics/jacobian.py has Kirkwood's J and his triplet term.

N scattered molecules start with C = -v v^T, for v = mu / sqrt(N). That part is kept as the vector v,
which obeys dv/dt = J v, so no window approximates it.

`MomentEquations.rhs` is a pure function of the time and the state. Whatever one method computes for another, such as
the `BlockWeights` of a state, is passed as an argument, so the order of calls never matters.
"""

from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.simd import SHORT, pad_to_vectors
from ...base.specialisation.kernels import specialise_if
from ...kinetics.jacobian import Chemistry, ClosureTerms, SiteArrays, SiteTerms, sparse_form
from ...parallel.thread_pool import ThreadPool
from ...space.block_hierarchy import BlockHierarchy, build_hierarchy, find_oriented
from ...space.blocks import BlockAggregation
from ...system.events import ResetMap
from ..problem import Problem
from ..sample import Sample, TwoTime, count_covariance
from ..settings import Settings
from .correlations import Correlations, LocalTerms
from .pair_kernels import PADDING, BlockWeights, MeanFloors
from .site_kernels import SiteLaws, estimate_spectral_radius, linearised_rhs, react_sites
from .subdomain import WholeDomain
from .two_time import TwoTimeWindows
from .variants import VARIANTS

_NO_PAIRS = np.zeros((0, 0))


class StateViews(NamedTuple):
    """These are views of the parts of a state vector. The block pairs of C come before them, and `PADDING` after.

    All but the first and the last are [vector, site, species], and have no vectors where they do not apply.

    Attributes:
        mean: The means, as [site, species].
        shift: EMRE's correction m to the means.
        window_error, step_error: Estimates of the global error in the means. They obey the linearised equations, and
            are driven by the errors of the windows and of the time steps.
        scattered: The vector v of each group of scattered molecules.
        functions: R and K for each source time, as [matrix, site, slot, species, species].
    """

    mean: Array
    shift: Array
    window_error: Array
    step_error: Array
    scattered: Array
    functions: Array


class MomentEquations:
    """This class holds the equations of one closure on one system, and the layout of their state vector.

    Beside the model, the equations have two parameters. No method here changes them, but a run's error estimator
    updates them between steps. The `with_...` methods change the layout, and return the state in the new one.

    Attributes:
        floors: The floors that regularise the equations where a mean vanishes. They are 1 until they are set.
        correlation_error: The windows' error in c, as [site, flux pair]. It drives `window_error` and nothing else.
        flux_pairs: The pairs of species whose c enters a flux, as [flux pair, 2].
        sources: The source times of the two-time functions in the state.
    """

    def __init__(
        self, problem: Problem, settings: Settings, pool: ThreadPool, radius: int, tracks_step_error: bool
    ) -> None:
        """Lay the state out for this radius. `tracks_step_error` makes room for `add_step_error`."""
        # The problem itself is not kept, since a copy of these equations goes to each worker of a cluster.
        self.system = system = problem.system
        self.t_end, self.source_times = problem.t_end, problem.source_times
        self.settings, self.pool = settings, pool
        self.domain = WholeDomain(system.size)
        self.tables = tables = system.reaction_tables
        self.variant = variant = VARIANTS[settings.method]
        self.pattern, self.effects = sparse_form(system.network, tables)
        self.laws = SiteLaws(system.laws, tables, self.pattern) if system.laws else None
        self.n_groups = system.n_scatterings if variant.correlated else 0
        self.flux_pairs = tables.pairs[: tables.n_flux_pairs]
        self.floors = MeanFloors(*np.ones((2, system.n_species)))
        self.sources: list[float] = []
        self.two_time = TwoTimeWindows(system, 0)
        self.correlations: Correlations | None = None
        hierarchy = build_hierarchy(self.aggregation, radius) if variant.correlated and len(tables.sources) else None
        self._use_hierarchy(hierarchy)
        c_moves_means = tables.n_flux_pairs > 0 and (variant.treatment.c_in_mean or variant.shifted)
        has_window_error = hierarchy is not None and hierarchy.n_levels > 1 and c_moves_means
        has_step_error = tracks_step_error and not variant.treatment.bare_jacobian
        bounds = np.cumsum([1, variant.shifted, has_window_error, has_step_error, self.n_groups]).tolist()
        self.n_vectors = bounds[-1]
        self._vector_slices = [slice(low, high) for low, high in pairwise(bounds)]
        self.correlation_error = np.zeros((system.size if has_window_error else 0, tables.n_flux_pairs))

    @cached_property
    def aggregation(self) -> BlockAggregation:
        system = self.system
        return BlockAggregation(system.mesh, system.hops.conductance(system.mesh, system.sizes), system.sizes)

    def restricted_to(self, sites: Array, neighbours: Array) -> "MomentEquations":
        """Return a copy for a region's sites, to be sent to its worker and completed there by `attach`.

        `neighbours` is in the region's own numbers.
        """
        part = copy(self)
        part.system = system = self.system.restricted_to(sites, neighbours)
        part.laws = SiteLaws(system.laws, self.tables, self.pattern) if system.laws else None
        part.two_time = TwoTimeWindows(system, 0)
        if len(self.correlation_error):
            part.correlation_error = self.correlation_error[sites]
        del part.pool, part.aggregation, part.correlations, part._scratch
        return part

    def attach(self, pool: ThreadPool, domain: WholeDomain, hierarchy: BlockHierarchy) -> None:
        """Give the result of `restricted_to` its worker's thread pool, its subdomain and its part of the hierarchy."""
        self.pool, self.domain = pool, domain
        self._use_hierarchy(hierarchy)

    def _use_hierarchy(self, hierarchy: BlockHierarchy | None) -> None:
        """Lay the state out for this hierarchy, or for equations without C."""
        if hierarchy:
            context = (self.tables, self.pattern, self.domain, self.pool, self.settings.specialised)
            self.correlations = Correlations(hierarchy, *context)
        self.n_blocks = hierarchy.n_blocks if hierarchy else self.system.size
        self.offset = self.correlations.length if self.correlations else 0
        self._scratch = self.new_terms()
        self._euler_windows: tuple[TwoTimeWindows, Array] | None = None

    def site_vectors(self, state: Array) -> Array:
        """Return a view of the means and of the vectors that follow them, as [vector, site, species]."""
        mean = self.system.initial.mean
        return state[self.offset : self.offset + self.n_vectors * mean.size].reshape(-1, *mean.shape)

    def parts(self, state: Array) -> StateViews:
        """Return views of the parts of a state, or of any array with the same layout."""
        vectors = self.site_vectors(state)
        functions = state[self.offset + vectors.size : -PADDING].reshape(-1, *self.two_time.shape)
        return StateViews._make([vectors[0], *[vectors[rows] for rows in self._vector_slices], functions])

    def initial_state(self) -> Array:
        initial = self.system.initial
        state = np.zeros(self.offset + self.n_vectors * initial.mean.size + PADDING)
        parts = self.parts(state)
        parts.mean[:] = initial.mean
        if self.n_groups:
            parts.scattered[: len(initial.scattered)] = initial.scatter_vectors()
        if self.correlations:
            self.correlations.add_sources(state, initial.variance_minus_mean)
        return state

    def means(self, state: Array) -> Array:
        """Return a copy of the means as [site, species], with EMRE's correction added."""
        vectors = self.site_vectors(state)
        return vectors[:2].sum(axis=0) if self.variant.shifted else vectors[0].copy()

    def _new_weights(self) -> BlockWeights:
        stride = pad_to_vectors(self.system.n_species, SHORT)
        mass, reciprocal, inverse = np.zeros((3, self.n_blocks, stride))
        return BlockWeights(mass, reciprocal, inverse, np.zeros((self.n_blocks, self.n_groups, stride)))

    def new_terms(self) -> LocalTerms:
        """Return arrays for `rhs` to fill with its intermediate results. They fit until the radius changes."""
        weights = self._new_weights()
        pairs = np.zeros((self.system.size, self.tables.n_flux_pairs))
        reaction_rhs = np.zeros((self.system.size, self.tables.effect.shape[1]))
        matrix = np.zeros((self.n_blocks, len(self.pattern.column)))
        return LocalTerms(weights, SiteTerms(pairs, weights.inverse, reaction_rhs, matrix))

    def block_weights(self, state: Array, out: BlockWeights | None = None) -> BlockWeights:
        """Return the weights by which the means of a state share out its coarse levels of C, in `out` if it is given.

        In a region, this also brings the halo of the state's site vectors and top pairs up to date.
        """
        weights = out or self._new_weights()
        if self.correlations:
            vectors = self.site_vectors(state)
            self.correlations.fill_weights(weights, state, vectors, vectors[self._vector_slices[-1]], self.floors)
        return weights

    def _local_correlations(self, state: Array, parts: StateViews, weights: BlockWeights, pairs: Array) -> Array:
        """Return c for these pairs of species as [site, pair], with the part of the scattered molecules."""
        if self.correlations:
            result = self.correlations.local(state, weights, pairs)
        else:
            result = np.zeros((self.system.size, len(pairs)))
        if self.n_groups:
            for vector in parts.scattered:
                result -= vector[:, pairs[:, 0]] * vector[:, pairs[:, 1]]
        return result

    def rhs(self, time: float, state: Array, out: Array | None = None, terms: LocalTerms | None = None) -> Array:
        """Return the time derivative of a state. If `out` is given, all of it but the padding is overwritten with that.

        `terms` from `new_terms` get the intermediate results, whatever they held. Their matrix is left alone if the
        state holds only the means. A region goes on working while its halo is under way.
        """
        out = np.zeros(len(state)) if out is None else out
        terms = terms or self._scratch
        parts, derivative, correlations = self.parts(state), self.parts(out), self.correlations
        self.block_weights(state, terms.weights)
        await_pairs = self.domain.exchange(pairs=[correlations.matrices(state)] if correlations else [])
        if len(state) == parts.mean.size + PADDING:
            terms = LocalTerms(terms.weights, terms.sites._replace(matrix=np.zeros((self.system.size, 0))))
        self._react(time, state, parts, self.variant.treatment, terms, derivative.mean)

        def meanwhile() -> None:
            self._linear_rhs(parts, terms.sites, derivative)
            await_pairs()

        if correlations:
            correlations.rhs(state, terms, self.variant.treatment.renormalised, out, meanwhile)
        else:
            meanwhile()
        return out

    def _react(
        self, time: float, state: Array, parts: StateViews, treatment: ClosureTerms, terms: LocalTerms, out: Array
    ) -> None:
        """Fill `terms.sites` from the state and `terms.weights`, and write the means' time derivative to `out`."""
        weights, sites = terms
        if self.correlations or self.n_groups:
            sites.pairs[:] = self._local_correlations(state, parts, weights, self.flux_pairs)
        chemistry = Chemistry(self.tables, self.effects, treatment)
        arrays = SiteArrays(self.system.rates.at(time), parts.mean, out, sites)
        work = 10 + len(self.effects.row) + (len(self.effects.entry) if sites.matrix.size else 0)
        own = range(self.domain.n_own)
        self.pool.parallel_for(react_sites, own, work, self.settings.specialised, chemistry, self.system.hops, arrays)
        if self.laws:
            self.laws.react(self.pool, own, time, treatment, arrays)

    def _linear_rhs(self, parts: StateViews, sites: SiteTerms, derivative: StateViews) -> None:
        """Fill the time derivatives of all the parts that obey the linearised equations."""
        for vectors, results, pairs in (
            (parts.shift, derivative.shift, sites.pairs),
            (parts.window_error, derivative.window_error, self.correlation_error),
            (parts.step_error, derivative.step_error, _NO_PAIRS),
            (parts.scattered, derivative.scattered, _NO_PAIRS),
        ):
            for index in range(len(vectors)):
                self._linearised_rhs(sites.matrix, pairs, vectors[index], results[index])
        for index in range(len(parts.functions)):
            self.two_time.propagate(self.pattern, sites.matrix, parts.functions[index], derivative.functions[index])

    def _linearised_rhs(self, matrix: Array, pairs: Array, vector: Array, out: Array) -> None:
        arguments = (self.pattern, self.system.hops, matrix, pairs, vector, out)
        work = 5 * self.system.n_species + len(self.pattern.column)
        kernel = specialise_if(self.settings.specialised, linearised_rhs)
        self.pool.parallel_for(kernel, range(self.domain.n_own), work, *arguments)

    def add_step_error(self, error: Array, state: Array, derivative: Array, terms: LocalTerms) -> None:
        """Add a step's local error to the state's `step_error`, and correct its time derivative to match.

        `terms` are those of the right-hand side at `state`. In a region, the halo of `error` must be up to date.
        """
        for step_error, out in zip(self.parts(state).step_error, self.parts(derivative).step_error, strict=True):
            step_error += self.means(error)
            self._linearised_rhs(terms.sites.matrix, _NO_PAIRS, step_error, out)

    def euler_derivative(self, time: float, state: Array, out: Array, dt: float) -> None:
        """Write the change over an Euler step, divided by `dt`, to `out`.

        That is the right-hand side, to which some closures add dt J C J^T within the windows of the finest level.
        """
        self.rhs(time, state, out)
        correlations, jacobian = self.correlations, self._scratch.sites.matrix
        if not (correlations and self.variant.euler_product):
            return
        if self._euler_windows is None:
            windows = TwoTimeWindows(self.system, correlations.hierarchy.radius)
            self._euler_windows = windows, find_oriented(correlations.pairs, *windows.pairs)
        windows, oriented = self._euler_windows
        windowed = windows.from_pairs(correlations.stored_matrices(state, oriented))
        product = np.empty(windows.shape)
        windows.propagate(self.pattern, jacobian, windowed, product)
        windows.propagate(self.pattern, jacobian, windows.transposed(product), product)
        stored = (oriented >= 0) & (oriented % 2 == 0) & (oriented < correlations.sums.first)
        correlations.matrices(out)[oriented[stored] // 2] += dt * product[windows.used][stored]

    def reaction_jacobian(self, time: float, state: Array, terms: LocalTerms) -> Array:
        """Fill `terms` for this state, and return their matrix: the chemical part of J in full, never the bare one."""
        parts = self.parts(state)
        self.block_weights(state, terms.weights)
        treatment = self.variant.treatment._replace(bare_jacobian=False)
        self._react(time, state, parts, treatment, terms, np.empty_like(parts.mean))
        return terms.sites.matrix

    def spectral_radius(self, time: float, state: Array, terms: LocalTerms | None = None) -> float:
        """Estimate the size of the largest eigenvalue of the equations' Jacobian. It overwrites `terms`, if given."""
        matrix = self.reaction_jacobian(time, state, terms or self._scratch)
        estimate = specialise_if(self.settings.specialised, estimate_spectral_radius)
        rate = self.domain.max(estimate(self.pattern, matrix, self.system.hops.loss[: self.domain.n_own]))
        return float(2 * rate if self.correlations else rate)  # J acts on both the rows and the columns of C.

    def reset(self, state: Array, reset: ResetMap) -> Array:
        """Return the state after an event. Molecules that it removes take their correlations and responses along."""
        state = state.copy()
        parts = self.parts(state)
        if self.correlations:
            self.correlations.keep_only(state, self.block_weights(state), reset.kept)
            self.correlations.add_sources(state, reset.variance_minus_mean)
        self.site_vectors(state)[:] *= reset.kept
        parts.functions[:] *= reset.kept[self.two_time.windows.sites][..., None]
        parts.mean[:] += reset.amount
        if self.n_groups:
            unused = (vector for vector in parts.scattered if not vector.any())
            for vector in reset.scatter_vectors():
                next(unused)[:] = vector
        return state

    def with_radius(self, state: Array, radius: int) -> Array:
        """Widen the block hierarchy, and return the same state on it."""
        assert self.correlations
        wider = build_hierarchy(self.aggregation, radius)
        matrices = self.correlations.transferred_to(wider, state, self.block_weights(state))
        state = np.concatenate([matrices.ravel(), state[self.offset :]])
        self._use_hierarchy(wider)
        return state

    def with_function_radius(self, state: Array, radius: int) -> Array:
        """Widen the windows of the two-time functions, and return the same state in them."""
        functions = self.parts(state).functions
        self.two_time = TwoTimeWindows(self.system, radius)
        wider = np.zeros((len(functions), *self.two_time.shape))
        wider[:, :, : functions.shape[2]] = functions
        return np.concatenate([state[: -PADDING - functions.size], wider.ravel(), state[-PADDING:]])

    def with_source(self, time: float, state: Array) -> Array:
        """Add a source time, and return the state with a response and a two-time covariance that start now."""
        response = np.zeros(self.two_time.shape)
        response[:, 0] = np.eye(self.system.n_species)
        covariance = self.equal_time_covariance(state)
        self.sources.append(time)
        return np.concatenate([state[:-PADDING], response.ravel(), covariance.ravel(), state[-PADDING:]])

    def equal_time_covariance(self, state: Array) -> Array:
        """Return the covariance of the counts, in the windows of the two-time functions."""
        parts = self.parts(state)
        rows, columns = self.two_time.pairs
        values = -np.einsum("gpa,gpb->pab", parts.scattered[:, rows], parts.scattered[:, columns])
        if self.correlations:
            values += self.correlations.between(state, self.block_weights(state), rows, columns)
        covariance = self.two_time.from_pairs(values)
        species = np.arange(self.system.n_species)
        covariance[:, 0, species, species] += parts.mean
        return covariance

    def sample(self, time: float, state: Array) -> Sample:
        """Return the means, the covariances and the two-time functions that a state stands for."""
        parts, weights = self.parts(state), self.block_weights(state)
        total_variance = self.total_variance(state, weights, time)
        local = self._local_correlations(state, parts, weights, np.array(self.system.readout.pairs))
        functions = zip(self.sources, parts.functions.reshape(-1, 2, *self.two_time.shape), strict=True)
        two_time = {source: TwoTime(*map(self.two_time.sparse, both)) for source, both in functions}
        covariance = count_covariance(self.system, parts.mean, local)
        return Sample(time, self.means(state), covariance, total_variance, two_time)

    def total_variance(self, state: Array, weights: BlockWeights, time: float = 0.0) -> Array:
        """Return the variance of each of the model's totals, given the state's `block_weights`."""
        totals = self.system.totals.at(time)
        parts = self.parts(state)
        correlated = np.zeros(())
        if self.correlations:
            correlated = np.array([self.correlations.over_zone(state, weights, zone) for zone in totals.zone_masks])
        scattered = np.einsum("zx,gxa->zga", totals.zone_masks, parts.scattered)
        poisson, correlated, scattered = self.domain.sums(totals.variance(parts.mean), correlated, scattered)
        return poisson + totals.variance(0 * parts.mean, correlated - scattered.swapaxes(1, 2) @ scattered)
