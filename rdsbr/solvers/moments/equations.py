"""The closures without memory. With dc = 0 the memory integral collapses to

    dmu/dt = H mu + S f,      dC/dt = J C + C J^T + G,      J = H + S df/dmu

for the field correlations C. kinetics/jacobian.py has Kirkwood's J and his triplet term.

N scattered molecules start with C = -v v^T, for v = mu / sqrt(N). That part is kept as the vector v,
which obeys dv/dt = J v, so no window approximates it.
"""

from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.tailoring.kernels import tailored_if
from ...kinetics.jacobian import Treatment, sparse_form
from ...model.options import Options
from ...parallel.crew import Crew
from ...space.block_hierarchy import BlockHierarchy, build_hierarchy, find_oriented
from ...space.blocks import Coarsening
from ...system.events import Reset
from ...system.system import System
from ..job import Sample, TwoTime, count_covariance
from .correlations import Correlations
from .pair_kernels import PADDING, MeanFloors
from .site_kernels import SiteLaws, SiteTerms, estimate_spectral_radius, linearised_rhs, react_sites
from .subdomain import WholeDomain
from .two_time import TwoTimeWindows
from .variants import VARIANTS

_NO_PAIRS = np.zeros((0, 0))


class StateViews(NamedTuple):
    """Views of a state, which also starts with the cells of C and ends with padding.

    Attributes:
        mean: [site, species]
        shift, scattered: [vector, site, species] EMRE's m, if any, and each v.
        window_flaw, step_flaw: [vector, site, species] estimates of the error in the means, where those apply.
            They obey the linearised equations, and are fed by the errors of the windows and of the steps.
        functions: [matrix, site, slot, species, species] R and K for each source time.
    """

    mean: Array
    shift: Array
    window_error: Array
    step_error: Array
    scattered: Array
    functions: Array


class MomentEquations:
    def __init__(
        self, system: System, options: Options, pool: Crew, radius: int, tracks_step_error: bool, specialise: bool
    ) -> None:
        """`follows_steps` says whether `add_step_error` will be called, and `tailors` whether kernels are tailored."""
        self.specialise = specialise
        self.system, self.options, self.pool = system, options, pool
        self.domain = WholeDomain(system.size)
        self.tables = tables = system.closure
        self.variant = VARIANTS[options.method]
        self.pattern, self.effects = sparse_form(system.network, tables)
        self.laws = SiteLaws(system.laws, tables, self.pattern) if system.laws else None
        self.n_groups = system.scatterings * self.variant.correlated
        self.flux_pairs = tables.pairs[: tables.feeding]
        self.floors = MeanFloors(*np.ones((2, system.species)))
        self.sources: list[float] = []
        self.two_time = TwoTimeWindows(system, 0)
        self.correlations: Correlations | None = None
        self._use_hierarchy(self._hierarchy_of(radius) if self.variant.correlated and len(tables.sources) else None)
        windows = self.correlations is not None and self.correlations.hierarchy.n_levels > 1
        has_window_error = windows and tables.feeding > 0 and (self.variant.treatment.c_in_mean or self.variant.shifted)
        has_step_error = tracks_step_error and not self.variant.treatment.bare
        bounds = np.cumsum([1, self.variant.shifted, has_window_error, has_step_error, self.n_groups]).tolist()
        self.n_vectors = bounds[-1]
        self._vector_slices = [slice(low, high) for low, high in pairwise(bounds)]
        self.correlation_error = np.zeros(
            (system.size * has_window_error, tables.feeding)
        )  # the windows' error in c, which drives it

    @cached_property
    def coarsening(self) -> Coarsening:
        system = self.system
        return Coarsening(system.mesh, system.hops.conductance(system.mesh, system.sizes), system.sizes)

    def _hierarchy_of(self, radius: int) -> BlockHierarchy:
        return build_hierarchy(self.coarsening, radius)

    def restricted_to(self, sites: Array, neighbours: Array) -> "MomentEquations":
        """For a region, which must then `settle` them. `neighbours` is in its own numbers."""
        part = copy(self)
        vars(part).pop("coarsening", None)
        part.system = system = self.system.on(sites, neighbours)
        part.laws = SiteLaws(system.laws, self.tables, self.pattern) if system.laws else None
        part.two_time = TwoTimeWindows(system, 0)
        part.correlation_error = (
            self.correlation_error[sites] if len(self.correlation_error) else self.correlation_error
        )
        part.correlations = None
        del part.pool, part.sites
        return part

    def attach(self, pool: Crew, domain: WholeDomain, hierarchy: BlockHierarchy) -> None:
        self.pool, self.domain = pool, domain
        self._use_hierarchy(hierarchy)

    def _use_hierarchy(self, hierarchy: BlockHierarchy | None) -> None:
        """Make the arrays for this cascade, or for none."""
        size, tables = self.system.size, self.tables
        inverse, matrix = np.zeros((size, tables.species)), np.zeros((size, len(self.pattern.column)))
        if hierarchy is not None:
            triplets = self.variant.treatment.renormalised
            self.correlations = Correlations(
                hierarchy, tables, self.pattern, self.n_groups, triplets, self.domain, self.specialise
            )
            inverse, matrix = self.correlations.blocks.inverse, self.correlations.blocks.matrix
        self.sites = SiteTerms(
            np.zeros((size, tables.feeding)), inverse, np.zeros((size, tables.effect.shape[1])), matrix
        )
        self.offset = self.correlations.length if self.correlations else 0
        self.euler_windows: tuple[TwoTimeWindows, Array] | None = None

    def site_vectors(self, state: Array) -> Array:
        """A view: [vector, site, species], of which the first is the means."""
        start = self.system.start.mean
        return state[self.offset : self.offset + self.n_vectors * start.size].reshape(-1, *start.shape)

    def parts(self, state: Array) -> StateViews:
        vectors = self.site_vectors(state)
        functions = state[self.offset + vectors.size : -PADDING].reshape(-1, *self.two_time.shape)
        shift, window_error, step_error, scattered = self._vector_slices
        return StateViews(
            vectors[0], vectors[shift], vectors[window_error], vectors[step_error], vectors[scattered], functions
        )

    def initial_state(self) -> Array:
        start = self.system.start
        state = np.zeros(self.offset + self.n_vectors * start.mean.size + PADDING)
        parts = self.parts(state)
        parts.mean[:] = start.mean
        if self.n_groups:
            parts.scattered[: len(start.scattered)] = start.scatter_vectors()
        if self.correlations:
            self.correlations.add_sources(state, start.excess)
        return state

    def means(self, state: Array) -> Array:
        start = self.system.start.mean
        if self.variant.shifted:
            return state[self.offset : self.offset + 2 * start.size].reshape(2, *start.shape).sum(axis=0)
        return state[self.offset : self.offset + start.size].reshape(start.shape).copy()

    def weigh(self, state: Array) -> None:
        """Set the shares of the cascade from its means."""
        if self.correlations:
            vectors = self.site_vectors(state)
            self.correlations.weigh(state, vectors, vectors[self._vector_slices[-1]], self.floors)

    def local(self, state: Array, parts: StateViews, pairs: Array) -> Array:
        """[site, pair] c, after `weigh`."""
        result = (
            self.correlations.local(state, pairs) if self.correlations else np.zeros((self.system.size, len(pairs)))
        )
        for vector in parts.scattered if self.n_groups else ():
            result -= vector[:, pairs[:, 0]] * vector[:, pairs[:, 1]]
        return result

    def react(
        self, time: float, state: Array, parts: StateViews, derivative: Array, treatment: Treatment, matrix: bool
    ) -> None:
        """Fill `sites`, its matrix only if asked to, and the slopes of the means; after `weigh`."""
        if self.correlations or self.n_groups:
            self.sites.pairs[:] = self.local(state, parts, self.flux_pairs)
        sites = self.sites if matrix else self.sites._replace(matrix=np.zeros((self.system.size, 0)))
        chemistry = (self.specialise, self.tables, self.effects, treatment, self.system.rates.at(time))
        work = 10 + len(self.effects.row) + matrix * len(self.effects.entry)
        self.pool.divide(
            react_sites, range(self.domain.n_own), work, *chemistry, self.system.hops, sites, parts.mean, derivative
        )
        if self.laws:
            self.laws.react(self.pool, time, treatment, parts.mean[: self.domain.n_own], sites, derivative)

    def rhs(self, time: float, state: Array, result: Array) -> None:
        """A region works on while its copies are under way."""
        parts, derivative, correlations = self.parts(state), self.parts(result), self.correlations
        self.weigh(state)
        await_cells = self.domain.exchange(pairs=[correlations.matrices(state)] if correlations else [])
        matrix = len(state) > parts.mean.size + PADDING
        self.react(time, state, parts, derivative.mean, self.variant.treatment, matrix)

        def meanwhile() -> None:
            self._linear_rhs(parts, derivative)
            await_cells()

        if correlations:
            correlations.rhs(self.pool, self.sites.reaction_rhs, state, result, meanwhile)
        else:
            meanwhile()

    def _linear_rhs(self, parts: StateViews, derivative: StateViews) -> None:
        """Of all that follows J."""
        for vectors, results, pairs in (
            (parts.shift, derivative.shift, self.sites.pairs),
            (parts.window_error, derivative.window_error, self.correlation_error),
            (parts.step_error, derivative.step_error, _NO_PAIRS),
            (parts.scattered, derivative.scattered, _NO_PAIRS),
        ):
            for index in range(len(vectors)):
                self._linearised_rhs(pairs, vectors[index], results[index])
        for index in range(len(parts.functions)):
            self.two_time.propagate(
                self.pattern, self.sites.matrix, parts.functions[index], derivative.functions[index]
            )

    def refresh_halo(self, error: Array) -> None:
        """Renew the copies that a region needs to judge and follow a step's error."""
        if self.correlations:
            self.domain.exchange(top_pairs=[self.correlations.matrices(error)], sites=list(self.site_vectors(error)))()

    def add_step_error(self, error: Array, state: Array, derivative: Array) -> None:
        """After a step to `state`, where the slope was last taken, and after `complete_error`."""
        for step_error, result in zip(self.parts(state).step_error, self.parts(derivative).step_error, strict=True):
            step_error += self.means(error)
            self._linearised_rhs(_NO_PAIRS, step_error, result)

    def _linearised_rhs(self, pairs: Array, vector: Array, derivative: Array) -> None:
        arguments = (self.pattern, self.system.hops, self.sites.matrix, pairs, vector, derivative)
        work = 5 * self.system.species + len(self.pattern.column)
        self.pool.divide(tailored_if(self.specialise, linearised_rhs), range(self.domain.n_own), work, *arguments)

    def euler_derivative(self, time: float, state: Array, derivative: Array, dt: float) -> None:
        self.rhs(time, state, derivative)
        if self.correlations and self.variant.euler_product:
            self._add_product(self.correlations, state, derivative, dt)

    def _add_product(self, correlations: Correlations, state: Array, derivative: Array, dt: float) -> None:
        """Add dt J C J^T, within the windows of the grid's own level."""
        if self.euler_windows is None:
            two_time = TwoTimeWindows(self.system, correlations.hierarchy.radius)
            self.euler_windows = two_time, find_oriented(correlations.pairs, *two_time.pairs)
        two_time, oriented = self.euler_windows
        product = np.empty(two_time.shape)
        two_time.propagate(
            self.pattern, self.sites.matrix, two_time.from_pairs(correlations.stored_matrices(state, oriented)), product
        )
        two_time.propagate(self.pattern, self.sites.matrix, two_time.transposed(product), product)
        stored = (oriented >= 0) & (oriented % 2 == 0) & (oriented < correlations.sums.first)
        correlations.matrices(derivative)[oriented[stored] // 2] += dt * product[two_time.used][stored]

    def spectral_radius(self, time: float, state: Array) -> float:
        """An estimate of the size of the equations' largest eigenvalue."""
        parts, treatment = self.parts(state), self.variant.treatment._replace(bare=False)
        self.weigh(state)
        self.react(time, state, parts, np.empty_like(parts.mean), treatment, True)
        rate = tailored_if(self.specialise, estimate_spectral_radius)(
            self.pattern, self.sites.matrix, self.system.hops.loss[: self.domain.n_own]
        )
        return (2 if self.correlations else 1) * float(self.domain.max(rate))

    def reset(self, state: Array, reset: Reset) -> Array:
        """After an event. Molecules that are taken away take their correlations and responses with them."""
        state = state.copy()
        parts = self.parts(state)
        if self.correlations:
            self.weigh(state)
            self.correlations.keep_only(state, reset.kept)
            self.correlations.add_sources(state, reset.excess)
        for vectors in (parts.mean, parts.shift, parts.window_error, parts.step_error, parts.scattered):
            vectors *= reset.kept
        parts.functions[:] *= reset.kept[self.two_time.windows.sites][..., None]
        parts.mean[:] += reset.amount
        if self.n_groups:
            unused = (vector for vector in parts.scattered if not vector.any())
            for vector in reset.scatter_vectors():
                next(unused)[:] = vector
        return state

    def with_radius(self, state: Array, radius: int) -> Array:
        """The same state on a wider cascade."""
        narrow = self.correlations
        rest = state[self.offset :]
        assert narrow
        self.weigh(state)
        self._use_hierarchy(self._hierarchy_of(radius))
        assert self.correlations
        return np.concatenate([narrow.transferred_to(self.correlations.hierarchy, self.pool, state), rest])

    def with_function_radius(self, state: Array, radius: int) -> Array:
        """The same state with its two-time functions in wider windows."""
        functions = self.parts(state).functions
        self.two_time = TwoTimeWindows(self.system, radius)
        wider = np.zeros((len(functions), *self.two_time.shape))
        wider[:, :, : functions.shape[2]] = functions
        return np.concatenate([state[: -PADDING - functions.size], wider.ravel(), state[-PADDING:]])

    def equal_time_covariance(self, state: Array) -> Array:
        """The covariance of the counts, in the windows of the two-time functions."""
        parts = self.parts(state)
        (rows, columns) = self.two_time.pairs
        values = -np.einsum("gpa,gpb->pab", parts.scattered[:, rows], parts.scattered[:, columns])
        if self.correlations:
            self.weigh(state)
            values += self.correlations.between(self.pool, state, rows, columns)
        covariance, species = self.two_time.from_pairs(values), np.arange(self.system.species)
        covariance[:, 0, species, species] += parts.mean
        return covariance

    def with_source(self, time: float, state: Array) -> Array:
        """The state with a response and a two-time covariance that start now."""
        response = np.zeros(self.two_time.shape)
        response[:, 0] = np.eye(self.system.species)
        self.sources.append(time)
        return np.concatenate(
            [state[:-PADDING], response.ravel(), self.equal_time_covariance(state).ravel(), state[-PADDING:]]
        )

    def sample(self, time: float, state: Array) -> Sample:
        system = self.system
        parts = self.parts(state)
        total_variance = self.total_variance(state, time)  # which weighs
        covariance = count_covariance(system, parts.mean, self.local(state, parts, np.array(system.readout.pairs)))
        functions = parts.functions.reshape(-1, 2, *self.two_time.shape)
        by_source = {
            source: TwoTime(*map(self.two_time.sparse, both))
            for source, both in zip(self.sources, functions, strict=True)
        }
        return Sample(time, self.means(state), covariance, total_variance, by_source)

    def total_variance(self, state: Array, time: float = 0.0) -> Array:
        totals = self.system.totals.at(time)
        parts = self.parts(state)
        self.weigh(state)
        correlated = (
            np.array([self.correlations.over_zone(state, members) for members in totals.members])
            if self.correlations
            else 0.0
        )
        scattered = np.einsum("zx,gxa->zga", totals.members, parts.scattered)
        poisson, correlated, scattered = self.domain.sums(totals.variance(parts.mean), correlated, scattered)
        return poisson + totals.variance(0 * parts.mean, correlated - scattered.swapaxes(1, 2) @ scattered)
