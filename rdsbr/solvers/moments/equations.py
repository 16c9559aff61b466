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
from ...space.blocks import Hierarchy
from ...space.cascade import Cascade, build_cascade, find_views
from ...system.events import Reset
from ...system.system import System
from ..job import Sample, TwoTime, count_covariance
from .cascade_kernels import PADDING, Floors
from .correlations import Correlations
from .share import Share
from .site_kernels import SiteLaws, Sites, carry, fastest_rate, react_sites
from .two_time import Windowed
from .variants import VARIANTS

_NO_PAIRS = np.zeros((0, 0))


class Parts(NamedTuple):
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
    window_flaw: Array
    step_flaw: Array
    scattered: Array
    functions: Array


class Equations:
    def __init__(
        self, system: System, options: Options, crew: Crew, radius: int, follows_steps: bool, tailors: bool
    ) -> None:
        """`follows_steps` says whether `add_step_error` will be called, and `tailors` whether kernels are tailored."""
        self.tailors = tailors
        self.system, self.options, self.crew = system, options, crew
        self.share = Share(system.size)
        self.closure = closure = system.closure
        self.variant = VARIANTS[options.method]
        self.pattern, self.effects = sparse_form(system.network, closure)
        self.laws = SiteLaws(system.laws, closure, self.pattern) if system.laws else None
        self.groups = system.scatterings * self.variant.correlated
        self.feeding = closure.pairs[: closure.feeding]
        self.floors = Floors(*np.ones((2, system.species)))
        self.sources: list[float] = []
        self.windowed = Windowed(system, 0)
        self.correlations: Correlations | None = None
        self._hold(self.cascade_of(radius) if self.variant.correlated and len(closure.sources) else None)
        windows = self.correlations is not None and self.correlations.cascade.levels > 1
        flawed = windows and closure.feeding > 0 and (self.variant.treatment.c_in_mean or self.variant.shifted)
        stepped = follows_steps and not self.variant.treatment.bare
        bounds = np.cumsum([1, self.variant.shifted, flawed, stepped, self.groups]).tolist()
        self.vectors = bounds[-1]
        self.kinds = [slice(low, high) for low, high in pairwise(bounds)]
        self.pair_flaws = np.zeros((system.size * flawed, closure.feeding))  # the windows' error in c, which drives it

    @cached_property
    def hierarchy(self) -> Hierarchy:
        system = self.system
        return Hierarchy(system.mesh, system.hops.conductance(system.mesh, system.sizes), system.sizes)

    def cascade_of(self, radius: int) -> Cascade:
        return build_cascade(self.hierarchy, radius)

    def on(self, sites: Array, neighbours: Array) -> "Equations":
        """For a region, which must then `settle` them. `neighbours` is in its own numbers."""
        part = copy(self)
        vars(part).pop("hierarchy", None)
        part.system = system = self.system.on(sites, neighbours)
        part.laws = SiteLaws(system.laws, self.closure, self.pattern) if system.laws else None
        part.windowed = Windowed(system, 0)
        part.pair_flaws = self.pair_flaws[sites] if len(self.pair_flaws) else self.pair_flaws
        part.correlations = None
        del part.crew, part.sites
        return part

    def settle(self, crew: Crew, share: Share, cascade: Cascade) -> None:
        self.crew, self.share = crew, share
        self._hold(cascade)

    def _hold(self, cascade: Cascade | None) -> None:
        """Make the arrays for this cascade, or for none."""
        size, closure = self.system.size, self.closure
        inverse, matrix = np.zeros((size, closure.species)), np.zeros((size, len(self.pattern.column)))
        if cascade is not None:
            triplets = self.variant.treatment.renormalised
            self.correlations = Correlations(
                cascade, closure, self.pattern, self.groups, triplets, self.share, self.tailors
            )
            inverse, matrix = self.correlations.blocks.inverse, self.correlations.blocks.matrix
        self.sites = Sites(
            np.zeros((size, closure.feeding)), inverse, np.zeros((size, closure.effect.shape[1])), matrix
        )
        self.offset = self.correlations.length if self.correlations else 0
        self.euler_windows: tuple[Windowed, Array] | None = None

    def site_vectors(self, state: Array) -> Array:
        """A view: [vector, site, species], of which the first is the means."""
        start = self.system.start.mean
        return state[self.offset : self.offset + self.vectors * start.size].reshape(-1, *start.shape)

    def parts(self, state: Array) -> Parts:
        vectors = self.site_vectors(state)
        functions = state[self.offset + vectors.size : -PADDING].reshape(-1, *self.windowed.shape)
        shift, window_flaw, step_flaw, scattered = self.kinds
        return Parts(
            vectors[0], vectors[shift], vectors[window_flaw], vectors[step_flaw], vectors[scattered], functions
        )

    def initial(self) -> Array:
        start = self.system.start
        state = np.zeros(self.offset + self.vectors * start.mean.size + PADDING)
        parts = self.parts(state)
        parts.mean[:] = start.mean
        if self.groups:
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
            self.correlations.weigh(state, vectors, vectors[self.kinds[-1]], self.floors)

    def local(self, state: Array, parts: Parts, pairs: Array) -> Array:
        """[site, pair] c, after `weigh`."""
        result = (
            self.correlations.local(state, pairs) if self.correlations else np.zeros((self.system.size, len(pairs)))
        )
        for vector in parts.scattered if self.groups else ():
            result -= vector[:, pairs[:, 0]] * vector[:, pairs[:, 1]]
        return result

    def react(self, time: float, state: Array, parts: Parts, slopes: Array, treatment: Treatment, matrix: bool) -> None:
        """Fill `sites`, its matrix only if asked to, and the slopes of the means; after `weigh`."""
        if self.correlations or self.groups:
            self.sites.pairs[:] = self.local(state, parts, self.feeding)
        sites = self.sites if matrix else self.sites._replace(matrix=np.zeros((self.system.size, 0)))
        chemistry = (self.tailors, self.closure, self.effects, treatment, self.system.rates.at(time))
        work = 10 + len(self.effects.row) + matrix * len(self.effects.entry)
        self.crew.divide(
            react_sites, range(self.share.own), work, *chemistry, self.system.hops, sites, parts.mean, slopes
        )
        if self.laws:
            self.laws.react(self.crew, time, treatment, parts.mean[: self.share.own], sites, slopes)

    def slope(self, time: float, state: Array, result: Array) -> None:
        """A region works on while its copies are under way."""
        parts, slopes, correlations = self.parts(state), self.parts(result), self.correlations
        self.weigh(state)
        await_cells = self.share.exchange(cells=[correlations.matrices(state)] if correlations else [])
        matrix = len(state) > parts.mean.size + PADDING
        self.react(time, state, parts, slopes.mean, self.variant.treatment, matrix)

        def meanwhile() -> None:
            self._linear_slopes(parts, slopes)
            await_cells()

        if correlations:
            correlations.slopes(self.crew, self.sites.drift, state, result, meanwhile)
        else:
            meanwhile()

    def _linear_slopes(self, parts: Parts, slopes: Parts) -> None:
        """Of all that follows J."""
        for vectors, results, pairs in (
            (parts.shift, slopes.shift, self.sites.pairs),
            (parts.window_flaw, slopes.window_flaw, self.pair_flaws),
            (parts.step_flaw, slopes.step_flaw, _NO_PAIRS),
            (parts.scattered, slopes.scattered, _NO_PAIRS),
        ):
            for index in range(len(vectors)):
                self._carry(pairs, vectors[index], results[index])
        for index in range(len(parts.functions)):
            self.windowed.propagate(self.pattern, self.sites.matrix, parts.functions[index], slopes.functions[index])

    def complete_error(self, error: Array) -> None:
        """Renew the copies that a region needs to judge and follow a step's error."""
        if self.correlations:
            self.share.exchange(tops=[self.correlations.matrices(error)], sites=list(self.site_vectors(error)))()

    def add_step_error(self, error: Array, state: Array, slope: Array) -> None:
        """After a step to `state`, where the slope was last taken, and after `complete_error`."""
        for flaw, result in zip(self.parts(state).step_flaw, self.parts(slope).step_flaw, strict=True):
            flaw += self.means(error)
            self._carry(_NO_PAIRS, flaw, result)

    def _carry(self, pairs: Array, vector: Array, slopes: Array) -> None:
        arguments = (self.pattern, self.system.hops, self.sites.matrix, pairs, vector, slopes)
        work = 5 * self.system.species + len(self.pattern.column)
        self.crew.divide(tailored_if(self.tailors, carry), range(self.share.own), work, *arguments)

    def euler_step(self, time: float, state: Array, dt: float) -> Array:
        slope = np.zeros(len(state))
        self.slope(time, state, slope)
        if self.correlations and self.variant.euler_product:
            self._add_product(self.correlations, state, slope, dt)
        return state + dt * slope

    def _add_product(self, correlations: Correlations, state: Array, slope: Array, dt: float) -> None:
        """Add dt J C J^T, within the windows of the grid's own level."""
        if self.euler_windows is None:
            windowed = Windowed(self.system, correlations.cascade.radius)
            self.euler_windows = windowed, find_views(correlations.cells, *windowed.pairs)
        windowed, views = self.euler_windows
        product = np.empty(windowed.shape)
        windowed.propagate(
            self.pattern, self.sites.matrix, windowed.filled(correlations.own_part(state, views)), product
        )
        windowed.propagate(self.pattern, self.sites.matrix, windowed.transposed(product), product)
        stored = (views >= 0) & (views % 2 == 0) & (views < correlations.fine_views)
        correlations.matrices(slope)[views[stored] // 2] += dt * product[windowed.used][stored]

    def fastest(self, time: float, state: Array) -> float:
        """An estimate of the size of the equations' largest eigenvalue."""
        parts, treatment = self.parts(state), self.variant.treatment._replace(bare=False)
        self.weigh(state)
        self.react(time, state, parts, np.empty_like(parts.mean), treatment, True)
        rate = tailored_if(self.tailors, fastest_rate)(
            self.pattern, self.sites.matrix, self.system.hops.loss[: self.share.own]
        )
        return (2 if self.correlations else 1) * float(self.share.max(rate))

    def reset(self, state: Array, reset: Reset) -> Array:
        """After an event. Molecules that are taken away take their correlations and responses with them."""
        state = state.copy()
        parts = self.parts(state)
        if self.correlations:
            self.weigh(state)
            self.correlations.keep_only(state, reset.kept)
            self.correlations.add_sources(state, reset.excess)
        for vectors in (parts.mean, parts.shift, parts.window_flaw, parts.step_flaw, parts.scattered):
            vectors *= reset.kept
        parts.functions[:] *= reset.kept[self.windowed.windows.sites][..., None]
        parts.mean[:] += reset.amount
        if self.groups:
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
        self._hold(self.cascade_of(radius))
        assert self.correlations
        return np.concatenate([narrow.moved_to(self.correlations.cascade, self.crew, state), rest])

    def with_function_radius(self, state: Array, radius: int) -> Array:
        """The same state with its two-time functions in wider windows."""
        functions = self.parts(state).functions
        self.windowed = Windowed(self.system, radius)
        wider = np.zeros((len(functions), *self.windowed.shape))
        wider[:, :, : functions.shape[2]] = functions
        return np.concatenate([state[: -PADDING - functions.size], wider.ravel(), state[-PADDING:]])

    def equal_time(self, state: Array) -> Array:
        """The covariance of the counts, in the windows of the two-time functions."""
        parts = self.parts(state)
        (rows, columns) = self.windowed.pairs
        values = -np.einsum("gpa,gpb->pab", parts.scattered[:, rows], parts.scattered[:, columns])
        if self.correlations:
            self.weigh(state)
            values += self.correlations.between(self.crew, state, rows, columns)
        covariance, species = self.windowed.filled(values), np.arange(self.system.species)
        covariance[:, 0, species, species] += parts.mean
        return covariance

    def with_source(self, time: float, state: Array) -> Array:
        """The state with a response and a two-time covariance that start now."""
        response = np.zeros(self.windowed.shape)
        response[:, 0] = np.eye(self.system.species)
        self.sources.append(time)
        return np.concatenate([state[:-PADDING], response.ravel(), self.equal_time(state).ravel(), state[-PADDING:]])

    def sample(self, time: float, state: Array) -> Sample:
        system = self.system
        parts = self.parts(state)
        total_variance = self.total_variance(state, time)  # which weighs
        covariance = count_covariance(system, parts.mean, self.local(state, parts, np.array(system.readout.pairs)))
        functions = parts.functions.reshape(-1, 2, *self.windowed.shape)
        two_time = {
            source: TwoTime(*map(self.windowed.sparse, both))
            for source, both in zip(self.sources, functions, strict=True)
        }
        return Sample(time, self.means(state), covariance, total_variance, two_time)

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
        poisson, correlated, scattered = self.share.sums(totals.variance(parts.mean), correlated, scattered)
        return poisson + totals.variance(0 * parts.mean, correlated - scattered.swapaxes(1, 2) @ scattered)
