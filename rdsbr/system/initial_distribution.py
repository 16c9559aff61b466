"""This module reads the initial amounts of a model, and defines the distribution of the counts at time 0.

Each count is the sum of independent parts: a Poisson number, an exact number, a Bernoulli trial for a fraction of a
molecule, and its share of the *scattered* molecules. Those are a given number of molecules that are placed at random,
so their counts are multinomial. C stands for the covariance of the counts minus the diagonal matrix of their means,
which is 0 for Poisson counts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, error_context, require_known
from ..model.coarsening import SpeciesSupport
from ..model.scope import Scope
from ..model.species import Species, density_dimension
from ..model.units import LENGTH
from ..space.mesh import Mesh
from .events import scatter_scale
from .zones import Zones, as_list, zone_mask

# Kernels import this module, and a real import would make their caches depend on all of the geometry.
if TYPE_CHECKING:
    from .geometry import Geometry


class Scatter(NamedTuple):
    """A scatter is `number` molecules of one species, each of which is in compartment x with probability[x].

    A number that is not whole is rounded up or down at random. The probabilities add up to less than 1 if the molecules
    may also become another of the solvers' species, across a surface.
    """

    species: int
    number: float
    probability: Array


class ScatterBatch(NamedTuple):
    """A scatter batch is molecules that are scattered together, with probability[compartment, index into `species`]."""

    species: list[int]
    number: float
    probability: Array

    def sample(self, random: np.random.Generator, runs: int) -> Array:
        """Return random counts, as [run, compartment, index into `species`]."""
        whole, fraction = divmod(self.number, 1)
        numbers = np.full(runs, int(whole))
        if fraction:
            numbers += random.random(runs) < fraction
        return random.multinomial(numbers, self.probability.ravel()).reshape(runs, *self.probability.shape)


@dataclass(frozen=True)
class InitialDistribution:
    """The initial distribution gives the counts as Poisson(poisson) + whole + Bernoulli(fraction), plus `scattered`.

    Attributes:
        poisson, whole, fraction: Each has the shape [compartment, species].
        batch_labels: A label for each entry of `scattered`. Entries with the same label are the same molecules.
        may_round: Whether the model allows `rounded` in place of this distribution, for a method that cannot scatter.
    """

    poisson: Array
    whole: Array
    fraction: Array
    scattered: tuple[Scatter, ...] = ()
    batch_labels: tuple[int, ...] = ()
    may_round: bool = False

    @cached_property
    def mean(self) -> Array:
        """Return the mean counts, as [compartment, species]."""
        mean = self.poisson + self.whole + self.fraction
        for group in self.scattered:
            mean[:, group.species] += group.number * group.probability
        return mean

    @property
    def variance_minus_mean(self) -> Array:
        """Return the variance minus the mean, without scattered molecules. It weights the pair source at time 0."""
        return -self.whole - self.fraction**2

    @cached_property
    def batches(self) -> list[ScatterBatch]:
        """List the scattered molecules, with the entries that are the same molecules joined into one batch."""
        parts: dict[int, list[Scatter]] = {}
        for label, group in zip(self.batch_labels, self.scattered, strict=True):
            parts.setdefault(label, []).append(group)
        batches = []
        for groups in parts.values():
            species, numbers, probabilities = zip(*groups, strict=True)
            batches.append(ScatterBatch(list(species), numbers[0], np.stack(probabilities, axis=1)))
        return batches

    def scatter_vectors(self) -> Array:
        """Return the vectors v for which scattered molecules add -v v^T to C, as [vector, compartment, species].

        There is a vector for each entry of `scattered`, and those beyond the number of batches are 0.
        """
        vectors = np.zeros((len(self.scattered), *self.poisson.shape))
        for vector, batch in zip(vectors, self.batches, strict=False):
            vector[:, batch.species] = scatter_scale(*divmod(batch.number, 1)) * batch.probability
        return vectors

    def rounded(self) -> "InitialDistribution":
        """Return a distribution with the same means, in which each count is rounded at random by itself."""
        whole, fraction = self.whole.copy(), self.fraction.copy()
        for group in self.scattered:
            a = group.species
            exact = whole_counts(whole[:, a] + fraction[:, a] + group.number * group.probability, fractional=True)
            whole[:, a], fraction[:, a] = np.divmod(exact, 1)
        return InitialDistribution(self.poisson, whole, fraction)

    def well_mixed(self) -> "InitialDistribution":
        """Return the distribution in one compartment. Only molecules that may become several species stay scattered."""
        if len(self.poisson) == 1:
            return self
        exact = (self.whole + self.fraction).sum(axis=0, keepdims=True)
        scattered, labels = [], []
        for label, group in zip(self.batch_labels, self.scattered, strict=True):
            if self.batch_labels.count(label) == 1:
                exact[0, group.species] += group.number
            else:
                scattered.append(group._replace(probability=group.probability.sum(keepdims=True)))
                labels.append(label)
        poisson = self.poisson.sum(axis=0, keepdims=True)
        return InitialDistribution(poisson, np.floor(exact), exact % 1, tuple(scattered), tuple(labels), self.may_round)


class InitialAmounts(NamedTuple):
    """This class holds the initial amounts of one species.

    Attributes:
        poisson, exact: The mean of the Poisson part, and the exact count, in each compartment.
        scattered: The number and the probabilities [compartment] of each group of molecules to scatter.
        is_rounded: Whether an exact count that is not whole is rounded up or down at random.
    """

    poisson: Array
    exact: Array
    scattered: list[tuple[float, Array]]
    is_rounded: bool = True


class AllowedSpace(NamedTuple):
    """The allowed space of a species says where it may be, and how much room it has there.

    Attributes:
        allowed: Whether the species may be in each compartment.
        sizes: Its volume or area in each compartment. This is never 0, even where the species is not allowed.
    """

    allowed: Array
    sizes: Array


Spaces = Mapping[str, AllowedSpace]  # It has the allowed space of each species, by name.


def build_initial_distribution(
    amounts: list[InitialAmounts], owners: Sequence[str], species: Mapping[str, Species]
) -> InitialDistribution:
    """Return the initial distribution of the solvers' species. `owners` names the model's species of each."""
    poisson = np.stack([one.poisson for one in amounts], axis=1)
    exact = np.stack([one.exact for one in amounts], axis=1)
    whole = np.where([one.is_rounded for one in amounts], np.floor(exact), exact)
    scattered, batch_labels = [], []
    labels: dict[tuple[str, int], int] = {}
    for a, one in enumerate(amounts):
        for index, (number, probability) in enumerate(one.scattered):
            if probability.any():
                scattered.append(Scatter(a, number, probability))
                batch_labels.append(labels.setdefault((owners[a], index), len(labels)))
    may_round = all(species[owner].fractional for owner, _ in labels)
    return InitialDistribution(poisson, whole, exact - whole, tuple(scattered), tuple(batch_labels), may_round)


def read_amounts(species: Species, space: AllowedSpace, geometry: "Geometry", scope: Scope) -> InitialAmounts:
    """Return the amounts that the keys 'initial', 'count', 'place' and 'scatter' give to a species."""
    allowed = space.allowed
    support = SpeciesSupport(species, allowed)
    with error_context("initial"):
        initial = 0 if species.initial is None else species.initial
        density = scope.field(initial, density_dimension(species), support=support)
    with error_context("count"):
        counts = scope.field(0 if species.count is None else species.count, support=support)
        exact = whole_counts(counts, species.fractional) * allowed
    for point in as_list(species.place):
        with error_context("place"):
            site = _compartment_of_point(point, geometry.mesh, scope, allowed if species.on else None)
            if not allowed[site]:
                raise InputError("the point is outside the zones that confine this species. Move it.")
            exact[site] += whole_counts(np.array(scope.number(point["count"])), species.fractional)
    scattered = []
    for group in as_list(species.scatter):
        with error_context("scatter"):
            number, weights = _read_scatter(group, space.sizes * allowed, scope, geometry.zones, species.fractional)
        if np.count_nonzero(weights) == 1:
            exact[weights > 0] += number
        elif number:
            scattered.append((number, weights / weights.sum()))
    return InitialAmounts(density * space.sizes * allowed, exact, scattered)


def _read_scatter(group: Any, sizes: Array, scope: Scope, zones: Zones, fractional: bool) -> tuple[float, Array]:
    """Return the number of molecules in an entry of 'scatter', and the volume open to them in each compartment."""
    table = group if isinstance(group, Mapping) else {"count": group}
    require_known(table, ("count", "zone"), "key")
    if "count" not in table or isinstance(table["count"], bool):
        raise InputError('write it like scatter = 30, or scatter = { count = 10, zone = "nucleus" }.')
    open_sizes = sizes * zone_mask(zones, table.get("zone"), len(sizes))
    if not open_sizes.any():
        raise InputError("the zone lies outside those that confine this species. Choose another.")
    return float(whole_counts(np.array(scope.number(table["count"])), fractional)), open_sizes


def _compartment_of_point(point: Any, mesh: Mesh, scope: Scope, surface: Array | None) -> int:
    """Return the compartment that an entry of 'place' names.

    For a species on a surface, `surface` is the mask of its compartments, and the nearest of those is returned.
    """
    if isinstance(point, Mapping):
        require_known(point, ("count", "at", "site"), "key")
    if not isinstance(point, Mapping) or "count" not in point or len(point) != 2:
        raise InputError("write it like { count = 10, at = [1.5, 2.5] }, or on a graph { count = 10, site = 3 }.")
    if not mesh.dims:
        return 0
    if "site" in point:
        if mesh.spacing:
            raise InputError("'site' is for graphs. On a grid, give at = [x, y].")
        labels = mesh.labels or tuple(map(str, range(mesh.size)))
        require_known([str(point["site"])], labels, "site")
        return labels.index(str(point["site"]))
    given = point["at"] if isinstance(point["at"], list | tuple) else [point["at"]]
    if len(given) != len(mesh.centres):
        raise InputError(f"'at' has {len(given)} coordinates, and the compartments have {len(mesh.centres)}.")
    position = np.array([scope.number(value, LENGTH, signed=True) for value in given])
    if not mesh.spacing or surface is not None:
        distances = ((np.stack(list(mesh.centres.values()), axis=1) - position) ** 2).sum(axis=1)
        if surface is not None:
            distances[~surface] = np.inf
        return int(distances.argmin())
    index = np.floor(position / mesh.spacing + 1e-9)
    if (index >= 0).all() and (index < mesh.shape).all():
        found = np.flatnonzero(mesh.flat_indices == np.ravel_multi_index(tuple(index.astype(int)), mesh.shape))
        if len(found):
            return int(found[0])
    raise InputError(f"the point {list(given)} is outside the grid or its mask. Move it.")


def whole_counts(counts: Array, fractional: bool) -> Array:
    """Return the counts, rounded where they are whole up to round-off. Refuse any others, unless `fractional`."""
    rounded = np.rint(counts)
    near = abs(counts - rounded) <= 1e-9 * np.maximum(counts, 1)
    if not (fractional or near.all()):
        raise InputError(
            "an exact count must be a whole number. Round at random with fractional = true, or use 'initial'."
        )
    return np.where(near, rounded, counts)
