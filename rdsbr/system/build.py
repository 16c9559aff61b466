"""From a `Model` to a `System`. Every value of the model is checked on the way."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from ..base import memory
from ..base.errors import InputError, place
from ..base.machine import free_memory
from ..kinetics.laws import scalar_if_even
from ..model.grid import Grid
from ..model.model import Model, origin_of, reactions_of, scope_of
from ..model.reactions import Reaction
from ..model.scope import Quantity, Scope
from ..model.species import Species
from ..model.syntax import Node, normalise, number
from ..model.units import DENSITY, NUMBER, VOLUME
from ..space.cartesian import grid_mesh
from ..space.graph import graph_mesh
from ..space.mesh import Mesh
from .event_reader import EventReader, switches_of
from .reactions import Reactions
from .readout import build_readout
from .start import Amounts, build_start, read_amounts
from .system import System
from .totals import build_totals
from .transport import Mobility, build_hops


def build_system(model: Model, end: float) -> System:
    """For a run up to the time `end`."""
    with place(origin_of(model).file) if origin_of(model).file else nullcontext():
        return _Builder(model, end).system()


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
    def __init__(self, model: Model, end: float) -> None:
        self.model, self.end = model, end
        self.plain = scope_of(model)
        self.mesh = mesh = lay_out(model, self.plain)
        entries = len(model.species) * (16 + 6 * len(mesh.dims)) + 4 * len(model.reactions)
        memory.require(8.0 * mesh.size * entries, free_memory(), "the model", "Use a coarser grid.")
        self.moving = [name for name, species in model.species.items() if not species.constant]
        if not self.moving:
            raise InputError("every species is constant, so there is nothing to solve. Let one of them change.")
        self.amounts: dict[str, Amounts] = {}
        self.located = self.plain.located(mesh.centres, mesh.shape, mesh.selection, mesh.labels)
        self.start = self._scope("density", ())
        for name in model.parameters:
            self.start.lookup(normalise(name))
        self.zones = {name: np.broadcast_to(self.start.field(name) != 0, mesh.size) for name in model.zones}

    def _scope(self, bare: str, switches: Sequence[str]) -> Scope:
        """In it, a species' name stands for its "density" or its "count". In brackets it is always the density."""
        dimensions = {"density": DENSITY if self.plain.used_units else NUMBER, "count": NUMBER}
        index = {name: a for a, name in enumerate(self.moving)}

        def symbol(name: str, kind: str) -> Quantity:
            if name in index or name not in self.amounts:  # a constant one is known once its amount is read
                return Quantity(Node(kind, value=index.get(name)), dimensions[kind])
            count = self.amounts[name].poisson + self.amounts[name].counted
            return Quantity(
                number(scalar_if_even(count / self.mesh.volumes if kind == "density" else count)), dimensions[kind]
            )

        by_name, in_brackets = ({name: symbol(name, kind) for name in self.model.species} for kind in (bare, "density"))
        return (self.start if switches else self.located).with_symbols(by_name, in_brackets, switches)

    def system(self) -> System:
        model, mesh = self.model, self.mesh
        switches = switches_of(model)
        fixed = self._scope("density", switches)  # it refuses a switch wherever events could not change it
        mobility = {}
        for name, species in model.species.items():
            with place(f"species '{name}'"):
                mobility[name] = Mobility(species, mesh, fixed, self.zones)
                self.amounts[name] = read_amounts(species, mobility[name].allowed, mesh, self.start, self.zones)
        events = EventReader(model, self.start, self._scope("count", switches), self.end)
        for name in events.variables:
            mobility[name] = Mobility(Species(), mesh, fixed, self.zones)
            self.amounts[name] = Amounts(np.zeros(mesh.size), events.first[name] + np.zeros(mesh.size), [], False)
        followed = [*self.moving, *events.variables]
        held = {name: self.amounts[name] for name, species in model.species.items() if species.constant}
        reactions = Reactions(followed, held, {name: one.allowed for name, one in mobility.items()}, mesh.volumes)
        scope = self._scope("density", switches)
        for reaction in reactions_of(model):
            with place(f"rate of reaction '{reaction.name}'"):
                reactions.read(reaction, model, scope, events.resolved)
        conductances = []
        for name in followed:
            with place(f"species '{name}'"):
                conductances.append(mobility[name].conductance())
                if mesh.dims:
                    _add_walls(reactions, name, mobility[name])
        network = reactions.network()
        counts = {name: one.poisson + one.counted for name, one in held.items()}
        readout = build_readout([*model.species, *events.variables], counts, model.outputs, self.plain, mesh.size)
        readout = readout.deriving(origin_of(model).derived, followed, events.courses)
        allowed = np.stack([mobility[name].allowed for name in followed], axis=1)
        return System(
            mesh=mesh,
            network=network,
            rates=reactions.rates(),
            hops=build_hops(mesh, conductances),
            start=build_start([self.amounts[name] for name in followed]),
            readout=replace(readout, watched=tuple(network.feeding)),
            totals=build_totals(readout, model.totals, self.zones, self.plain, mesh.size),
            has_units=bool(self.plain.used_units),
            allowed=allowed,
            events=events.events(followed, allowed, mesh.volumes, self.zones),
            doubts=tuple(reactions.doubts),
        )


def _add_walls(reactions: Reactions, name: str, mobility: Mobility) -> None:
    leaving, entering = mobility.wall_rates()
    if leaving.any():
        reactions.add(Reaction("wall", {name: 1}, {}, ""), leaving)
    if entering.any():
        reactions.add(Reaction("reservoir", {}, {name: 1}, ""), entering)
