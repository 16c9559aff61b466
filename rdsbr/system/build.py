"""From a `Model` to a `System`. Every value of the model is checked on the way."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from ..base import memory
from ..base.arrays import Array
from ..base.errors import InputError, place
from ..base.machine import free_memory
from ..kinetics.network import Network
from ..kinetics.propensities import held_ways
from ..model.grid import Grid
from ..model.model import Model, origin_of, reactions_of, scope_of
from ..model.reactions import Reaction
from ..model.scope import Scope, require_valid
from ..model.syntax import normalise
from ..model.units import VOLUME, rate_dimension
from ..space.cartesian import grid_mesh
from ..space.graph import graph_mesh
from ..space.mesh import Mesh
from .rates import Rates, TimedRate
from .readout import build_readout
from .start import Amounts, build_start, read_amounts
from .system import System
from .totals import build_totals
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
        self.model = model
        self.plain = scope_of(model)
        self.mesh = mesh = lay_out(model, self.plain)
        entries = len(model.species) * (16 + 6 * len(mesh.dims)) + 4 * len(model.reactions)
        memory.require(8.0 * mesh.size * entries, free_memory(), "the model", "Use a coarser grid.")
        self.scope = self.plain.located(mesh.centres, mesh.shape, mesh.selection, mesh.labels)
        for name in model.parameters:
            self.scope.lookup(normalise(name))
        self.zones = {}
        for name in model.zones:
            self.zones[name] = np.broadcast_to(self.scope.field(name) != 0, mesh.size)
        self.moving = [name for name, species in model.species.items() if not species.constant]
        if not self.moving:
            raise InputError("every species is constant, so there is nothing to solve. Let one of them change.")
        self.mobility: dict[str, Mobility] = {}
        self.amounts: dict[str, Amounts] = {}
        self.reactions: list[Reaction] = []
        self.steady: list[Array] = []
        self.timed: list[TimedRate] = []

    def system(self) -> System:
        conductances = []
        for name, species in self.model.species.items():
            with place(f"species '{name}'"):
                self.mobility[name] = Mobility(species, self.mesh, self.scope, self.zones)
                self.amounts[name] = read_amounts(
                    species, self.mobility[name].allowed, self.mesh, self.scope, self.zones
                )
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
        held = {name: one.poisson + one.counted for name, one in self.amounts.items() if name not in self.moving}
        network = self._network()
        readout = build_readout(list(self.model.species), held, self.model.outputs, self.plain, self.mesh.size)
        return System(
            self.mesh,
            network,
            Rates(np.array(self.steady).reshape(-1, self.mesh.size).T.copy(), tuple(self.timed)),
            build_hops(self.mesh, conductances),
            build_start([self.amounts[name] for name in self.moving]),
            replace(readout, watched=tuple(pair for pairs in network.meeting for pair in pairs)),
            build_totals(readout, self.model.totals, self.zones, self.plain, self.mesh.size),
            bool(self.scope.used_units),
            np.stack([self.mobility[name].allowed for name in self.moving], axis=1),
        )

    def _add_reaction(self, reaction: Reaction) -> None:
        """Turn the macroscopic rate into k, with volumes, constant species and confinement folded in."""
        factor = self.mesh.volumes ** (1.0 - reaction.order)
        for name in reaction.products:
            factor = factor * self.mobility[name].allowed
        for name, number in reaction.reactants.items():
            if name not in self.moving:
                factor = factor * held_ways(self.amounts[name].poisson, self.amounts[name].counted, number)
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
