"""The molecules at time 0."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, place, require_known
from ..model.scope import Scope
from ..model.species import Species, density_of
from ..model.units import LENGTH
from ..space.mesh import Mesh
from .zones import listed, union


class Scatter(NamedTuple):
    """Exactly `number` molecules, each in a compartment drawn with the probabilities `chance`."""

    species: int
    number: float
    chance: Array


@dataclass(frozen=True)
class Start:
    """The counts are Poisson(poisson) + whole + Bernoulli(fraction), each [compartment, species], and `scattered`."""

    poisson: Array
    whole: Array
    fraction: Array
    scattered: tuple[Scatter, ...] = ()

    @cached_property
    def mean(self) -> Array:
        mean = self.poisson + self.whole + self.fraction
        for group in self.scattered:
            mean[:, group.species] += group.number * group.chance
        return mean

    @property
    def excess(self) -> Array:
        """The variance less the mean, without scattered molecules: the weight of the pair source at time 0."""
        return -self.whole - self.fraction**2

    def scatter_vectors(self) -> Array:
        """[group, compartment, species] the vectors v for which scattered molecules add -v v^T to C."""
        vectors = np.zeros((len(self.scattered), *self.poisson.shape))
        for vector, group in zip(vectors, self.scattered, strict=True):
            vector[:, group.species] = np.sqrt(group.number) * group.chance
        return vectors

    def pooled(self) -> "Start":
        """In one compartment."""
        if len(self.poisson) == 1:
            return self
        counted = (self.whole + self.fraction).sum(axis=0, keepdims=True)
        for group in self.scattered:
            counted[0, group.species] += group.number
        return Start(self.poisson.sum(axis=0, keepdims=True), np.floor(counted), counted % 1)


class Amounts(NamedTuple):
    """Of one species: each compartment's Poisson mean and exact count, and each (number, chance) to scatter."""

    poisson: Array
    counted: Array
    scattered: list[tuple[float, Array]]
    rounded: bool = True  # a count that is not whole is rounded up or down at random


class Room(NamedTuple):
    """Of one species, each [compartment]: where it may be, and the volume or the area there. That is never 0."""

    allowed: Array
    sizes: Array


def build_start(amounts: Sequence[Amounts]) -> Start:
    counted = np.stack([one.counted for one in amounts], axis=1)
    scattered = tuple(Scatter(a, *group) for a, one in enumerate(amounts) for group in one.scattered)
    whole = np.where([one.rounded for one in amounts], np.floor(counted), counted)
    return Start(np.stack([one.poisson for one in amounts], axis=1), whole, counted - whole, scattered)


def read_amounts(species: Species, room: Room, mesh: Mesh, scope: Scope, zones: Mapping[str, Array]) -> Amounts:
    allowed = room.allowed
    with place("initial"):
        density = scope.field(0 if species.initial is None else species.initial, density_of(species))
    with place("count"):
        counted = whole_counts(scope.field(0 if species.count is None else species.count), species.fractional) * allowed
    for point in listed(species.place):
        with place("place"):
            site = _site(point, mesh, scope, allowed if species.on else None)
            if not allowed[site]:
                raise InputError("the point is outside the zones that confine this species. Move it.")
            counted[site] += whole_counts(np.array(scope.number(point["count"])), species.fractional)
    scattered = []
    for group in listed(species.scatter):
        with place("scatter"):
            number, weights = _scatter(group, room.sizes * allowed, scope, zones)
        if np.count_nonzero(weights) == 1:
            counted[weights > 0] += number
        elif number:
            scattered.append((number, weights / weights.sum()))
    return Amounts(density * room.sizes * allowed, counted, scattered)


def _scatter(group: Any, volumes: Array, scope: Scope, zones: Mapping[str, Array]) -> tuple[float, Array]:
    """The number of molecules, and the volume open to them in each compartment."""
    table = group if isinstance(group, Mapping) else {"count": group}
    require_known(table, ("count", "zone"), "key")
    if "count" not in table or isinstance(table["count"], bool):
        raise InputError('write it like scatter = 30, or scatter = { count = 10, zone = "nucleus" }.')
    room = volumes * union(zones, table.get("zone"), len(volumes))
    if not room.any():
        raise InputError("the zone lies outside those that confine this species. Choose another.")
    return float(whole_counts(np.array(scope.number(table["count"])), False)), room


def _site(point: Any, mesh: Mesh, scope: Scope, surface: Array | None) -> int:
    """On a `surface`, which is true for its compartments, the nearest of those."""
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
        return int((distances if surface is None else np.where(surface, distances, np.inf)).argmin())
    index = np.floor(position / mesh.spacing + 1e-9)
    if (index >= 0).all() and (index < mesh.shape).all():
        found = np.flatnonzero(mesh.selection == np.ravel_multi_index(tuple(index.astype(int)), mesh.shape))
        if len(found):
            return int(found[0])
    raise InputError(f"the point {list(given)} is outside the grid or its mask. Move it.")


def whole_counts(counts: Array, fractional: bool) -> Array:
    rounded = np.rint(counts)
    near = abs(counts - rounded) <= 1e-9 * np.maximum(counts, 1)
    if not (fractional or near.all()):
        raise InputError(
            "an exact count must be a whole number. Round at random with fractional = true, or use 'initial'."
        )
    return np.where(near, rounded, counts)
