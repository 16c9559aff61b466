"""The closures without memory. With dc = 0 the memory integral collapses to

    dmu/dt = H mu + S f,      dC/dt = J C + C J^T + G,      J = H + S df/dmu

for the field correlations C, held in windows. The methods differ in where c enters; see `Variant`.
From a source time, the response and the two-time covariance both obey dX/dt = J X.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base import memory
from ...base.arrays import Array
from ...base.errors import InputError, RunError
from ...space.windows import build_windows, widest_window, window_matrix
from ..job import Job, Sample, TwoTime, count_covariance
from .integrate import integrate
from .moment_kernels import local_terms, mirror_slots, propagate, transpose_sum

_COPIES = 16  # of the state, in the integrator and its temporaries
_EDGE = 0.25  # turns the share of C at the edge into an error; set against solves without a window


class Variant(NamedTuple):
    c_in_mean: bool = True
    c_in_source: bool = True
    bare: bool = False  # J holds only hops, decay and conversion
    correlated: bool = True  # C is solved for
    shifted: bool = False  # EMRE: the mean gets a correction m, with dm/dt = J m + (d(S f)/dc) c


VARIANTS = {
    "pair": Variant(),
    "normal": Variant(),
    "br": Variant(bare=True),
    "one-loop": Variant(c_in_source=False, bare=True),
    "lna": Variant(c_in_mean=False, c_in_source=False),
    "emre": Variant(c_in_mean=False, c_in_source=False, shifted=True),
    "mak": Variant(c_in_mean=False, c_in_source=False, bare=True, correlated=False),
}


class Moments:
    """The state is one vector: the means (and EMRE's shift), then C, then R and K for each source time."""

    def __init__(self, job: Job) -> None:
        self.job, self.system, self.closure = job, job.system, job.system.closure
        self.variant = VARIANTS[job.options.method]
        self.correlated = self.variant.correlated and len(self.closure.sources) > 0
        self.vectors, self.sources = 1 + self.variant.shifted, list[float]()
        self.spreads = bool((self.correlated or job.options.response_from) and self.system.hops.loss.any())
        self.limit, self.window_error, self.fastest = job.options.memory_limit, 0.0, 0.0
        radius = 2 if job.options.radius is None else min(job.options.radius, self.system.size)
        self._lay_out(radius * self.spreads, InputError)

    def _lay_out(self, radius: int, error: type[Exception]) -> None:
        system, neighbours = self.system, self.system.hops.neighbours
        width, matrices = (widest_window(neighbours, radius), self.correlated + 2 * len(self.job.options.response_from))
        floats = _COPIES * system.species * (self.vectors + matrices * width * system.species)
        self.bytes = system.size * (8.0 * floats + 4 * width * (neighbours.shape[1] + 8))
        memory.require(
            self.bytes,
            self.limit,
            f"the method '{self.job.options.method}' with {width} window slots",
            "Use a coarser grid, a smaller --radius, a larger --tol, or --method ssa.",
            error,
        )
        self.radius, self.windows = radius, build_windows(neighbours, np.arange(system.size), radius)
        self.mirror = mirror_slots(self.windows)
        self.shape = (*self.windows.sites.shape, system.species, system.species)
        self.product = np.zeros(self.shape)  # J C
        open_links = (self.windows.links == self.shape[1]) & (neighbours[self.windows.sites] >= 0)
        self.edge = open_links.any(axis=2) & (self.windows.sites >= 0)

    def split(self, state: Array) -> tuple[Array, Array]:
        """Views: [vector, site, species] and [matrix, site, slot, species, species]."""
        length = self.vectors * self.system.size * self.system.species
        return state[:length].reshape(self.vectors, self.system.size, -1), state[length:].reshape(-1, *self.shape)

    def initial(self) -> Array:
        start, species = self.system.start, np.arange(self.system.species)
        state = np.zeros(self.vectors * start.mean.size + self.correlated * int(np.prod(self.shape)))
        vectors, matrices = self.split(state)
        vectors[0] = start.mean
        matrices[:, :, 0, species, species] = start.excess
        return state

    def means(self, state: Array) -> Array:
        return self.split(state)[0].sum(axis=0)

    def _pairs(self, matrices: Array, pairs: Array) -> Array:
        if not self.correlated:
            return np.zeros((self.system.size, len(pairs)))
        return np.ascontiguousarray(matrices[0, :, 0][:, pairs[:, 0], pairs[:, 1]])

    def _local(self, rates: Array, mean: Array, pairs: Array) -> tuple[Array, Array]:
        closure = self.closure
        drift = np.empty((len(mean), closure.effect.shape[1]))
        jacobian = np.empty((len(mean), closure.species, closure.species + closure.feeding))
        self.fastest = max(self.fastest, local_terms(closure, rates, self.system.hops, mean, pairs, drift, jacobian))
        return drift, jacobian

    def terms(self, time: float, vectors: Array, matrices: Array) -> tuple[Array, Array, Array]:
        """The slopes of the vectors, J's part within a compartment, and G[site, species, species]."""
        variant, species, rates = self.variant, self.system.species, self.system.rates.at(time)
        pairs, self.fastest = self._pairs(matrices, self.closure.pairs[: self.closure.feeding]), 0.0
        drift, jacobian = self._local(rates, vectors[0], pairs * variant.c_in_mean)
        slopes = drift[None, :, :species]
        if variant.shifted:
            spread = self._local(0 * rates, vectors[1], pairs)[0][:, :species]
            slopes = np.stack([slopes[0], spread + np.einsum("xak,xk->xa", jacobian, np.hstack([vectors[1], pairs]))])
        if not len(matrices):
            return slopes, jacobian, jacobian
        if variant.c_in_source != variant.c_in_mean:
            drift = self._local(rates, vectors[0], pairs * variant.c_in_source)[0]
        if variant.bare:
            jacobian = self._local(rates * self.system.network.bare, vectors[0], pairs)[1]
        source, (i, j) = np.zeros((len(drift), species, species)), self.closure.sources.T
        source[:, i, j] = source[:, j, i] = drift[:, species:]
        return slopes, jacobian, source

    def slope(self, time: float, state: Array, dt: float = 0.0) -> Array:
        """With `dt`, the slope of the paper's scheme, in which C goes to (1 + dt J) C (1 + dt J)^T + dt G."""
        result = np.zeros(len(state))
        (vectors, matrices), (vector_slopes, slopes) = (self.split(np.ascontiguousarray(state)), self.split(result))
        vector_slopes[:], jacobian, source = self.terms(time, vectors, matrices)
        for index, matrix in enumerate(matrices):
            target = self.product if self.correlated and index == 0 else slopes[index]
            propagate(self.windows, self.system.hops, jacobian, matrix, target)
        if self.correlated:
            transpose_sum(self.windows, self.mirror, self.product, slopes[0])
            if dt and self.job.options.method in ("pair", "br", "one-loop"):
                propagate(self.windows, self.system.hops, jacobian, slopes[0] - self.product, self.product)
                slopes[0] += dt * self.product
            slopes[0, :, 0] += source
        return result

    def floors(self, scale: Array, length: int) -> Array:
        """For each entry of a state of this length, a size below which it does not matter."""
        result = np.empty(length)
        vectors, matrices = self.split(result)
        product = np.outer(scale, scale)
        vectors[:], matrices[:] = scale, np.sqrt(product)
        a, b = self.closure.pairs[: self.closure.feeding].T  # these must also be accurate against mu_a mu_b
        matrices[: self.correlated, :, 0, a, b] = np.minimum(product, np.sqrt(product))[a, b]
        matrices[self.correlated :: 2] = 0.1
        return result

    def with_source(self, time: float, state: Array) -> Array:
        """The state with a response and a two-time covariance that start now."""
        species, added = np.arange(self.system.species), np.zeros((2, *self.shape))
        vectors, matrices = self.split(state)
        added[1] = matrices[0] if self.correlated else 0
        added[0][:, 0, species, species] = 1
        added[1][:, 0, species, species] += vectors[0]
        self.sources.append(time)
        return np.concatenate([state, added.ravel()])

    def widened(self, state: Array, share: float) -> Array:
        """The same state, in wider windows if these cut off too much. `share` of the run has just passed."""
        if not self.edge.any():
            return state
        (vectors, matrices), tol = self.split(state), self.job.options.tol
        error = self._edge_error(vectors[0], matrices[0]) if self.correlated else 0.0
        self.window_error += share * error
        responses = abs(matrices[self.correlated :: 2][:, self.edge]).sum(axis=(1, 2, 3)) / vectors[0].size
        if self.job.options.radius is not None or (error <= 0.3 * tol and (responses <= 3 * tol).all()):
            return state
        self._lay_out(self.radius + 1 + self.radius // 4, RunError)
        wider = np.zeros((len(matrices), *self.shape))
        wider[:, :, : matrices.shape[2]] = matrices
        return np.concatenate([vectors.ravel(), wider.ravel()])

    def _edge_error(self, mean: Array, correlation: Array) -> float:
        """What is cut off at the edge would have to diffuse back, so c errs by about the square of the edge's share."""
        centre = correlation[:, 0]
        share = self.radius * (correlation[self.edge] ** 2).sum(axis=0) / ((centre**2).sum(axis=0) + 1e-300)
        error, total = np.minimum(share, 1) * abs(centre).sum(axis=0), abs(mean).sum(axis=0)
        floor = 1e-4 * min(total.max(), len(mean)) + 1e-100
        a, b = self.closure.pairs[: self.closure.feeding].T
        on_fluxes = error[a, b] / (
            abs(mean[:, a] * mean[:, b]).sum(axis=0) + abs(centre[:, a, b]).sum(axis=0) + floor**2
        )
        on_variances = error.diagonal() / (total + np.maximum(centre.sum(axis=0).diagonal(), 0) + floor)
        return _EDGE * float(max(on_fluxes.max(initial=0), on_variances.max()))

    def sample(self, time: float, state: Array) -> Sample:
        vectors, matrices = self.split(state)
        correlation = self._pairs(matrices, np.array(self.system.readout.pairs))
        functions = matrices[self.correlated :].reshape(-1, 2, *self.shape)
        two_time = {
            source: TwoTime(*(window_matrix(self.windows.sites, part, self.system.size) for part in both))
            for source, both in zip(self.sources, functions, strict=True)
        }
        return Sample(time, self.means(state), count_covariance(self.system, vectors[0], correlation), two_time)

    def statistics(self) -> dict[str, float]:
        return {"radius": self.radius, "window_slots": self.shape[1], "error_window": self.window_error}


def solve(job: Job) -> Iterator[Sample]:
    return integrate(job, Moments(job))
