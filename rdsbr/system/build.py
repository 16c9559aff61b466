"""From a `Model` to a `System`. Every value of the model is checked on the way."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from ..base import memory
from ..base.arrays import Array
from ..base.errors import InputError, place
from ..kinetics.laws import scalar_if_even
from ..model.model import Model, origin_of, reactions_of
from ..model.operations import folded, map_fields
from ..model.reactions import Reaction, without_side
from ..model.scope import Quantity, Scope
from ..model.species import Species, density_of
from ..model.syntax import SIDES, Node, normalise, number
from ..model.units import NUMBER, Dimension
from .arrangement import choose_layout, sides_of
from .constants import Held, read_held, require_valid_course
from .drafts import Draft, Sides, read_draft
from .event_queue import keys_in
from .event_reader import EventReader, require_fixed, switches_of
from .folding import Folding, Paths
from .geometry import Geometry
from .mobility import Mobility
from .observables import Observables
from .offsets import Offsets
from .reactions import Reactions
from .readout import Readout
from .report import Report
from .stages import reaction_stages
from .start import Amounts, build_start, read_amounts
from .system import System
from .transport import build_hops


def build_system(model: Model, end: float) -> System:
    """For a run up to the time `end`."""
    with place(origin_of(model).file) if origin_of(model).file else nullcontext():
        return _Builder(model, end).system()


class _Builder:
    """It reads the model on its compartments. `system` then folds those into the solvers' sites."""

    def __init__(self, model: Model, end: float) -> None:
        self.model = model
        require_fixed(
            model, "the geometry", [model.zones, model.volume, model.grid._quantities() if model.grid else None]
        )
        self.geometry = geometry = Geometry(model)
        self.mesh, self.zones = geometry.mesh, geometry.zones
        entries = len(model.species) * (16 + 6 * len(self.mesh.dims)) + 4 * len(model.reactions)
        memory.require_free(8.0 * self.mesh.size * entries, "the model", "Use a coarser grid.")
        self.moving = [name for name, species in model.species.items() if not species.constant]
        if not self.moving:
            raise InputError("every species is constant, so there is nothing to solve. Let one of them change.")
        self.has_units = bool(geometry.plain.used_units)
        self.amounts: dict[str, Amounts] = {}
        self.mobility: dict[str, Mobility] = {}
        self.start = self._scope(self._terms(), self._terms())
        for name in model.parameters:
            self.start.lookup(normalise(name))
        switches = switches_of(model)
        self.scope = self._scope(self._terms(), self._terms(), switches)  # it refuses a switch where events cannot act
        self._read_mobility({name: one for name, one in model.species.items() if not one.on}, {})
        self.drafts = list(self._drafts())
        self.sides = Sides(self.drafts, geometry, {name: one.allowed for name, one in self.mobility.items()})
        self.terms = [sides_of(draft, self.sides) for draft in self.drafts]
        self.layout = choose_layout(geometry, self.sides, self.drafts, self.terms)
        self.areas = {
            name: np.bincount(patches.hosts, patches.area, self.mesh.size)
            for name, patches in self.layout.patches.items()
        }
        self._read_mobility({name: one for name, one in model.species.items() if one.on}, self.areas)
        for name, species in model.species.items():
            with place(f"species '{name}'"):
                self.amounts[name] = read_amounts(species, self.mobility[name].room, self.mesh, self.start, self.zones)
        self.held = {name: self._held(name) for name, species in model.species.items() if species.constant}
        counts = self._scope(self._amounts("count"), self._amounts("density"), switches)
        rooms = {name: self.mobility[name].room for name in self.moving}
        self.events = EventReader(model, self.start, counts, rooms, self.zones, end)
        self._require_valid_constants()
        held_counts = {name: held.amount for name, held in self.held.items()}
        self.observables = Observables(model, geometry.plain, self.events, held_counts, self.zones, self.mesh.size)
        for name in self.observables.followed[len(self.moving) :]:
            self.mobility.setdefault(name, Mobility(Species(), geometry, self.scope))
            nothing = np.zeros(self.mesh.size)
            self.amounts[name] = Amounts(nothing, self.events.first.get(name, 0.0) + nothing, [], False)

    def _held(self, name: str) -> Held:
        """Return the amount of a constant species. It is read a second time only if an event may change it."""
        if not self.model.events:
            return Held(number(self.amounts[name].poisson), number(self.amounts[name].counted))
        with place(f"species '{name}'"):
            room = self.mobility[name].room
            return read_held(self.model.species[name], self.amounts[name], room, self.mesh, self.scope, self.start)

    def _require_valid_constants(self) -> None:
        timed = self.events.timed
        for name, held in self.held.items():
            for switch in keys_in([held.amount]) & timed.steps.keys():
                with place(f"species '{name}'"):
                    course = held.mapped(self.events.sampled)
                    require_valid_course(course, self.model.species[name], timed.sampled_times(str(switch)))

    def _scope(
        self, bare: Mapping[str, Quantity], bracketed: Mapping[str, Quantity], switches: Sequence[str] = ()
    ) -> Scope:
        return (self.start if switches else self.geometry.located).with_symbols(bare, bracketed, switches)

    def _dimension(self, name: str, kind: str) -> Dimension:
        return density_of(self.model.species[name]) if self.has_units and kind == "density" else NUMBER

    def _terms(self) -> dict[str, Quantity]:
        """For rates: the density of each species, and of each side of it."""
        terms = [name + side for name in self.model.species for side in ("", *SIDES * bool(self.model.surfaces))]
        return {
            term: Quantity(Node("density", value=term), self._dimension(without_side(term), "density"))
            for term in terms
        }

    def _amounts(self, kind: str) -> dict[str, Quantity]:
        """For events: the "count" or the "density" of each species."""
        leaves = {name: Node(kind, value=a) for a, name in enumerate(self.moving)}
        for name, held in self.held.items():
            sizes = self.mobility[name].room.sizes if kind == "density" else 1.0
            leaves[name] = map_fields(folded("/", held.amount, number(sizes)), scalar_if_even)
        return {name: Quantity(leaf, self._dimension(name, kind)) for name, leaf in leaves.items()}

    def _read_mobility(self, species: Mapping[str, Species], areas: Mapping[str, Array]) -> None:
        for name, one in species.items():
            with place(f"species '{name}'"):
                self.mobility[name] = Mobility(one, self.geometry, self.scope, areas.get(one.on or ""))

    def _drafts(self) -> Iterator[Draft]:
        for reaction in reactions_of(self.model):
            with place(f"rate of reaction '{reaction.name}'"):
                draft = read_draft(reaction, self.model, self.scope)
            yield draft

    def system(self) -> System:
        model, events = self.model, self.events
        followed = self.observables.followed
        rooms = {name: one.room for name, one in self.mobility.items()}
        folding = Folding(
            self.layout, {name: rooms[name] for name in followed}, [*rooms, *model.outputs, *model.totals]
        )
        held = {name: one.mapped(events.resolved) for name, one in self.held.items()}
        paths = self._paths(followed)
        reactions = self._reactions(Reactions(folding.slots, folding.sizes, held, rooms), folding, paths)
        network = reactions.network()
        whole, totals, offsets = self.observables.build()
        report = Report(self.mesh, whole.names, offsets, self._homes(whole, offsets), self.areas)
        readout, report = folding.readout(whole, report)
        mesh, conductances = folding.transport(paths)
        doubts = [*self.geometry.doubts, *self.layout.doubts, *(one for draft in self.drafts for one in draft.doubts)]
        owners = tuple(slot.species for slot in folding.slots)
        amounts = [folding.amounts(slot, self.amounts[slot.species]) for slot in folding.slots]
        doubts += events.timed.doubts.values()
        return System(
            mesh=mesh,
            network=network,
            rates=reactions.rates(),
            hops=build_hops(mesh, conductances, folding.sizes),
            start=build_start(amounts, owners, model.species),
            readout=replace(readout, watched=tuple(network.feeding)),
            totals=folding.totals(totals, readout, offsets.totals),
            has_units=self.has_units,
            allowed=folding.allowed,
            sizes=folding.sizes,
            events=folding.events(events.events()),
            report=report,
            owners=owners,
            doubts=tuple(doubts),
        )

    def _homes(self, readout: Readout, offsets: Offsets) -> dict[str, str]:
        """An output is on a surface if all of its species are."""
        homes = {name: one.on for name, one in self.model.species.items() if one.on}
        for name in self.model.outputs if homes else ():
            row = readout.names.index(name)
            parts = {homes.get(self.moving[a]) for a in np.flatnonzero(readout.involved[row, : len(self.moving)])}
            if len(parts) == 1 and row not in offsets.local and (home := parts.pop()):
                homes[name] = home
        return homes

    def _paths(self, followed: list[str]) -> dict[str, Paths]:
        sheets: dict[str, Paths] = {}
        paths = {}
        for name in followed:
            mobility = self.mobility[name]
            surface = mobility.species.on
            with place(f"species '{name}'"):
                if not (surface and mobility.diffusion.any()):
                    paths[name] = (self.mesh.links, mobility.conductance(self.sides.barriers(name)))
                    continue
                if surface not in sheets:
                    patches = self.layout.patches[surface]
                    sheets[surface] = self.geometry.surface_links(surface, patches.hosts[patches.of_face])
                paths[name] = (sheets[surface][0], mobility.surface_conductance(*sheets[surface]))
        return paths

    def _reactions(self, reactions: Reactions, folding: Folding, paths: Mapping[str, Paths]) -> Reactions:
        for draft, sides in zip(self.drafts, self.terms, strict=True):
            with place(f"rate of reaction '{draft.reaction.name}'"):
                stages = reaction_stages(self.layout, self.sides, draft)
                reactions.lay(draft._replace(rate=self.events.resolved(draft.rate)), stages, sides)
        for slot in folding.slots if self.mesh.dims else ():
            if not self.mobility[slot.species].species.on:
                with place(f"species '{slot.species}'"):
                    walls = self.mobility[slot.species].wall_rates()
                leaving, entering = (self.layout.gathered(rates, slot.region) for rates in walls)
                if leaving.any():
                    reactions.add(Reaction("wall", {slot.name: 1}, {}, ""), leaving)
                if entering.any():
                    reactions.add(Reaction("reservoir", {}, {slot.name: 1}, ""), entering)
        for name, own in paths.items():
            for leak in folding.leaks(name, own):
                reactions.add(*leak)
        return reactions
