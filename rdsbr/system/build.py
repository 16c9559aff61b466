"""From a `Model` to a `System`. Every value of the model is checked on the way."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import memory
from ..base.arrays import Array
from ..base.errors import InputError, place, require_known
from ..kinetics.network import Network
from ..kinetics.propensities import held_ways
from ..model.grid import Grid
from ..model.model import Model, origin_of, reactions_of, scope_of
from ..model.reactions import Reaction
from ..model.scope import Scope, require_valid
from ..model.species import Species
from ..model.syntax import normalise
from ..model.units import DENSITY, LENGTH, VOLUME, rate_dimension
from ..space.cartesian import grid_mesh
from ..space.graph import graph_mesh
from ..space.mesh import Mesh
from .rates import Rates, TimedRate
from .readout import build_readout
from .system import Start, System
from .transport import Mobility, build_hops


def build_system(model: Model) -> System:
    with place(origin_of(model).file) if origin_of(model).file else nullcontext():
        return _Builder(model).system()


def lay_out(model: Model, scope: Scope) -> Mesh:
    if model.grid is not None:
        with place("grid"):
            return grid_mesh(model.grid, scope) if isinstance(model.grid, Grid) else graph_mesh(model.grid, scope)
    if model.volume is None and scope.used_units:
        raise InputError(
            f"the model uses units ({', '.join(sorted(scope.used_units))}), so it needs a volume. "
            'Add [compartment] volume = "1 fL".'
        )
    with place("compartment volume"):
        return Mesh(np.array([scope.positive(1 if model.volume is None else model.volume, VOLUME)]))


class _Builder:
    def __init__(self, model: Model) -> None:
        self.model, self.plain = model, scope_of(model)
        self.mesh = mesh = lay_out(model, self.plain)
        entries = len(model.species) * (16 + 6 * len(mesh.dims)) + 4 * len(model.reactions)
        memory.require(8.0 * mesh.size * entries, memory.available(), "the model", "Use a coarser grid.")
        self.scope = self.plain.located(mesh.centres, mesh.shape, mesh.selection)
        for name in model.parameters:
            self.scope.lookup(normalise(name))
        self.zones = {}
        for name in model.zones:
            self.zones[name] = np.broadcast_to(self.scope.field(name) != 0, mesh.size)
        self.moving = [name for name, species in model.species.items() if not species.constant]
        if not self.moving:
            raise InputError("every species is constant, so there is nothing to solve. Let one of them change.")
        self.mobility: dict[str, Mobility] = {}
        self.amounts: dict[str, tuple[Array, Array]] = {}
        self.reactions: list[Reaction] = []
        self.steady: list[Array] = []
        self.timed: list[TimedRate] = []

    def system(self) -> System:
        conductances = []
        for name, species in self.model.species.items():
            with place(f"species '{name}'"):
                self.mobility[name] = Mobility(species, self.mesh, self.scope, self.zones)
                self.amounts[name] = self._amounts(species, self.mobility[name].allowed)
                if not species.constant:
                    conductances.append(self.mobility[name].conductance())
        for reaction in reactions_of(self.model):
            with place(f"rate of reaction '{reaction.name}'"):
                self._add_reaction(reaction)
        for name in self.moving if self.mesh.dims else ():
            with place(f"species '{name}'"):
                leaving, entering = self.mobility[name].wall_rates()
            if leaving.any():
                self._add(Reaction("wall", {name: 1}, {}, ""), leaving)
            if entering.any():
                self._add(Reaction("reservoir", {}, {name: 1}, ""), entering)
        poisson, counted = (np.stack([self.amounts[name][part] for name in self.moving], axis=1) for part in (0, 1))
        held = {name: parts[0] + parts[1] for name, parts in self.amounts.items() if name not in self.moving}
        network = self._network()
        readout = build_readout(list(self.model.species), held, self.model.outputs, self.plain, self.mesh.size)
        return System(
            self.mesh,
            network,
            Rates(np.array(self.steady).reshape(-1, self.mesh.size).T.copy(), tuple(self.timed)),
            build_hops(self.mesh, conductances),
            Start(poisson, np.floor(counted), counted % 1),
            replace(readout, watched=tuple(pair for pairs in network.meeting for pair in pairs)),
            bool(self.scope.used_units),
        )

    def _amounts(self, species: Species, allowed: Array) -> tuple[Array, Array]:
        """The Poisson mean and the exact count in each compartment."""
        with place("initial"):
            density = self.scope.field(0 if species.initial is None else species.initial, DENSITY)
        with place("count"):
            counted = _whole(self.scope.field(0 if species.count is None else species.count), species.fractional)
        counted = counted * allowed
        points = species.place if isinstance(species.place, list | tuple) else [species.place]
        for point in points if species.place is not None else ():
            with place("place"):
                site = self._site(point)
                if not allowed[site]:
                    raise InputError("the point is outside the zones that confine this species. Move it.")
                counted[site] += _whole(np.array(self.scope.number(point["count"])), species.fractional)
        return density * self.mesh.volumes * allowed, counted

    def _site(self, point: Any) -> int:
        mesh = self.mesh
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
        position = np.array([self.scope.number(value, LENGTH, signed=True) for value in given])
        if not mesh.spacing:
            return int(((np.stack(list(mesh.centres.values()), axis=1) - position) ** 2).sum(axis=1).argmin())
        index = np.floor(position / mesh.spacing + 1e-9)
        if (index >= 0).all() and (index < mesh.shape).all():
            found = np.flatnonzero(mesh.selection == np.ravel_multi_index(tuple(index.astype(int)), mesh.shape))
            if len(found):
                return int(found[0])
        raise InputError(f"the point {list(given)} is outside the grid or its mask. Move it.")

    def _add_reaction(self, reaction: Reaction) -> None:
        """Turn the macroscopic rate into k, with volumes, constant species and confinement folded in."""
        factor = self.mesh.volumes ** (1.0 - reaction.order)
        for name in reaction.products:
            factor = factor * self.mobility[name].allowed
        for name, number in reaction.reactants.items():
            if name not in self.moving:
                factor = factor * held_ways(*self.amounts[name], number)
        if reaction.order > 3 and self.scope.used_units:
            raise InputError("with units, a rate has order 3 at most. Fold the constant species into it.")
        tree = self.scope.timed(reaction.rate, rate_dimension(reaction.order))
        if tree.op == "value":
            self._add(reaction, require_valid(require_valid(np.asarray(tree.value)) * factor))
        else:
            self.timed.append(TimedRate(len(self.reactions), reaction.name, tree, factor))
            self._add(reaction, np.zeros(self.mesh.size))

    def _add(self, reaction: Reaction, rates: Array) -> None:
        self.reactions.append(reaction)
        self.steady.append(rates)

    def _network(self) -> Network:
        index = {name: a for a, name in enumerate(self.moving)}
        reactants = np.full((len(self.reactions), 3), -1)
        change = np.zeros((len(self.reactions), len(index)), int)
        for row, reaction in enumerate(self.reactions):
            taken = sorted(index[name] for name, n in reaction.reactants.items() if name in index for _ in range(n))
            reactants[row, : len(taken)] = taken
            for name in index.keys() & (reaction.reactants | reaction.products):
                change[row, index[name]] = reaction.products.get(name, 0) - reaction.reactants.get(name, 0)
        return Network(tuple(index), tuple(reaction.name for reaction in self.reactions), reactants, change)


def _whole(counts: Array, fractional: bool) -> Array:
    rounded = np.rint(counts)
    near = abs(counts - rounded) <= 1e-9 * np.maximum(counts, 1)
    if not (fractional or near.all()):
        raise InputError("an exact count must be a whole number. For a mean density, use 'initial'.")
    return np.where(near, rounded, counts)
