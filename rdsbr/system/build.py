"""This module builds the `System` of a `Model`, and checks every value of the model on the way.

It works in two passes. The first reads the species, reactions, events and outputs on the model's own compartments. The
second maps them onto the sites and slots that solvers use, which `layout.py` explains.
"""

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
from .constants import ConstantAmount, read_constant_amount, require_valid_amounts
from .event_queue import keys_in
from .event_reader import EventReader, changing_parameters, require_fixed
from .geometry import Geometry
from .layout_choice import choose_layout, sides_of
from .mobility import Mobility
from .network_builder import NetworkBuilder
from .observables import Observables
from .offsets import Offsets
from .reaction_domains import reaction_domains
from .readout import Readout
from .resolved_reactions import ResolvedReaction, SideResolver, resolve_reaction
from .result_layout import ResultLayout
from .site_mapping import DiffusionLinks, SiteMapping
from .start import InitialAmounts, build_initial_distribution, read_amounts
from .system import System
from .transport import build_hops


def build_system(model: Model, end: float) -> System:
    """Return the system of a model, for a run up to the time `end`."""
    with place(origin_of(model).file) if origin_of(model).file else nullcontext():
        return _SystemBuilder(model, end).system()


class _SystemBuilder:
    """A builder reads a model on its compartments when it is made, and `system` maps the result onto sites.

    Attributes:
        dynamic_species: The names of the species that are not constant.
        constants: The amount of each constant species.
        initial_scope: The scope in which every parameter has its initial value.
        scope: The scope in which each parameter that events change is a "switch" leaf. It refuses such a parameter
            wherever a value cannot change during a run.
        areas: For each surface, its area in each compartment.
    """

    def __init__(self, model: Model, end: float) -> None:
        self.model = model
        require_fixed(
            model, "the geometry", [model.zones, model.volume, model.grid._quantities() if model.grid else None]
        )
        self.geometry = geometry = Geometry(model)
        self.mesh, self.zones = geometry.mesh, geometry.zones
        entries = len(model.species) * (16 + 6 * len(self.mesh.dims)) + 4 * len(model.reactions)
        memory.require_free(8.0 * self.mesh.size * entries, "the model", "Use a coarser grid.")
        self.dynamic_species = [name for name, species in model.species.items() if not species.constant]
        if not self.dynamic_species:
            raise InputError("every species is constant, so there is nothing to solve. Let one of them change.")
        self.has_units = bool(geometry.scope.used_units)
        self.amounts: dict[str, InitialAmounts] = {}
        self.mobility: dict[str, Mobility] = {}
        self.initial_scope = self._scope(self._rate_symbols(), self._rate_symbols())
        for name in model.parameters:
            self.initial_scope.lookup(normalise(name))
        switches = changing_parameters(model)
        self.scope = self._scope(
            self._rate_symbols(), self._rate_symbols(), switches
        )  # it refuses a switch where events cannot act
        self._read_mobility({name: one for name, one in model.species.items() if not one.on}, {})
        self.reactions = list(self._resolve_reactions())
        self.sides = SideResolver(self.reactions, geometry, {name: one.allowed for name, one in self.mobility.items()})
        self.terms = [sides_of(resolved, self.sides) for resolved in self.reactions]
        self.layout = choose_layout(geometry, self.sides, self.reactions, self.terms)
        self.areas = {
            name: np.bincount(patches.hosts, patches.area, self.mesh.size)
            for name, patches in self.layout.patches.items()
        }
        self._read_mobility({name: one for name, one in model.species.items() if one.on}, self.areas)
        for name, species in model.species.items():
            with place(f"species '{name}'"):
                self.amounts[name] = read_amounts(
                    species, self.mobility[name].space, self.mesh, self.initial_scope, self.zones
                )
        self.constants = {
            name: self._constant_amount(name) for name, species in model.species.items() if species.constant
        }
        counts = self._scope(self._event_symbols("count"), self._event_symbols("density"), switches)
        spaces = {name: self.mobility[name].space for name in self.dynamic_species}
        self.events = EventReader(model, self.initial_scope, counts, spaces, self.zones, end)
        self._require_valid_constants()
        constant_counts = {name: constant.amount for name, constant in self.constants.items()}
        self.observables = Observables(model, geometry.scope, self.events, constant_counts, self.zones, self.mesh.size)
        for name in self.observables.solver_species[len(self.dynamic_species) :]:
            self.mobility.setdefault(name, Mobility(Species(), geometry, self.scope))
            nothing = np.zeros(self.mesh.size)
            self.amounts[name] = InitialAmounts(nothing, self.events.initial_values.get(name, 0.0) + nothing, [], False)

    def _constant_amount(self, name: str) -> ConstantAmount:
        """Return the amount of a constant species. It is read a second time only if an event may change it."""
        if not self.model.events:
            return ConstantAmount(number(self.amounts[name].poisson), number(self.amounts[name].exact))
        with place(f"species '{name}'"):
            room = self.mobility[name].space
            return read_constant_amount(
                self.model.species[name], self.amounts[name], room, self.mesh, self.scope, self.initial_scope
            )

    def _require_valid_constants(self) -> None:
        """Refuse a constant species to which a timed event gives an impossible amount."""
        timed = self.events.timed
        for name, constant in self.constants.items():
            for switch in keys_in([constant.amount]) & timed.steps.keys():
                with place(f"species '{name}'"):
                    amounts = constant.mapped(self.events.resolve_for_outputs)
                    require_valid_amounts(amounts, self.model.species[name], timed.output_step_times(str(switch)))

    def _scope(
        self, bare: Mapping[str, Quantity], bracketed: Mapping[str, Quantity], switches: Sequence[str] = ()
    ) -> Scope:
        """Return a scope in which species have these meanings when written as A and as [A], and with these switches."""
        return (self.initial_scope if switches else self.geometry.located).with_symbols(bare, bracketed, switches)

    def _dimension(self, name: str, kind: str) -> Dimension:
        """Return the dimension of the "count" or the "density" of a species."""
        return density_of(self.model.species[name]) if self.has_units and kind == "density" else NUMBER

    def _rate_symbols(self) -> dict[str, Quantity]:
        """Return the symbols that rates may use: the density of each species, also on either side of a surface."""
        terms = [name + side for name in self.model.species for side in ("", *SIDES * bool(self.model.surfaces))]
        return {
            term: Quantity(Node("density", value=term), self._dimension(without_side(term), "density"))
            for term in terms
        }

    def _event_symbols(self, kind: str) -> dict[str, Quantity]:
        """Return the symbols that events may use: the "count" or the "density" of each species."""
        leaves = {name: Node(kind, value=a) for a, name in enumerate(self.dynamic_species)}
        for name, constant in self.constants.items():
            sizes = self.mobility[name].space.sizes if kind == "density" else 1.0
            leaves[name] = map_fields(folded("/", constant.amount, number(sizes)), scalar_if_even)
        return {name: Quantity(leaf, self._dimension(name, kind)) for name, leaf in leaves.items()}

    def _read_mobility(self, species: Mapping[str, Species], areas: Mapping[str, Array]) -> None:
        for name, one in species.items():
            with place(f"species '{name}'"):
                self.mobility[name] = Mobility(one, self.geometry, self.scope, areas.get(one.on or ""))

    def _resolve_reactions(self) -> Iterator[ResolvedReaction]:
        for reaction in reactions_of(self.model):
            with place(f"rate of reaction '{reaction.name}'"):
                resolved = resolve_reaction(reaction, self.model, self.scope)
            yield resolved

    def system(self) -> System:
        """Return the system, with everything mapped onto the solvers' sites and slots."""
        model, events = self.model, self.events
        solver_species = self.observables.solver_species
        spaces = {name: one.space for name, one in self.mobility.items()}
        mapping = SiteMapping(
            self.layout, {name: spaces[name] for name in solver_species}, [*spaces, *model.outputs, *model.totals]
        )
        constant = {name: one.mapped(events.resolve_for_rates) for name, one in self.constants.items()}
        diffusion_links = self._diffusion_links(solver_species)
        reactions = self._add_reactions(
            NetworkBuilder(mapping.slots, mapping.sizes, constant, spaces), mapping, diffusion_links
        )
        network = reactions.network()
        whole, totals, offsets = self.observables.build()
        result_layout = ResultLayout(
            self.mesh, whole.names, offsets, self._surfaces_of_names(whole, offsets), self.areas
        )
        readout, result_layout = mapping.readout(whole, result_layout)
        mesh, conductances = mapping.transport(diffusion_links)
        warnings = [
            *self.geometry.warnings,
            *self.layout.warnings,
            *(one for resolved in self.reactions for one in resolved.warnings),
        ]
        owners = tuple(slot.species for slot in mapping.slots)
        amounts = [mapping.amounts(slot, self.amounts[slot.species]) for slot in mapping.slots]
        warnings += events.timed.warnings.values()
        return System(
            mesh=mesh,
            network=network,
            rates=reactions.rates(),
            hops=build_hops(mesh, conductances, mapping.sizes),
            start=build_initial_distribution(amounts, owners, model.species),
            readout=replace(readout, extra_pairs=tuple(network.feeding)),
            totals=mapping.totals(totals, readout, offsets.n_totals),
            has_units=self.has_units,
            allowed=mapping.allowed,
            sizes=mapping.sizes,
            events=mapping.events(events.events()),
            report=result_layout,
            owners=owners,
            doubts=tuple(warnings),
        )

    def _surfaces_of_names(self, readout: Readout, offsets: Offsets) -> dict[str, str]:
        """Return the surface of each name that lives on one. An output does so if all of its species do."""
        surfaces = {name: one.on for name, one in self.model.species.items() if one.on}
        for name in self.model.outputs if surfaces else ():
            row = readout.names.index(name)
            parts = {
                surfaces.get(self.dynamic_species[a])
                for a in np.flatnonzero(readout.involved[row, : len(self.dynamic_species)])
            }
            if len(parts) == 1 and row not in offsets.by_name and (surface := parts.pop()):
                surfaces[name] = surface
        return surfaces

    def _diffusion_links(self, solver_species: list[str]) -> dict[str, DiffusionLinks]:
        """Return the links along which each of these species diffuses, with their conductances."""
        sheets: dict[str, DiffusionLinks] = {}
        diffusion_links = {}
        for name in solver_species:
            mobility = self.mobility[name]
            surface = mobility.species.on
            with place(f"species '{name}'"):
                if not (surface and mobility.diffusion.any()):
                    diffusion_links[name] = (self.mesh.links, mobility.conductance(self.sides.barriers(name)))
                    continue
                if surface not in sheets:
                    patches = self.layout.patches[surface]
                    sheets[surface] = self.geometry.surface_links(surface, patches.hosts[patches.of_face])
                diffusion_links[name] = (sheets[surface][0], mobility.surface_conductance(*sheets[surface]))
        return diffusion_links

    def _add_reactions(
        self, reactions: NetworkBuilder, mapping: SiteMapping, diffusion_links: Mapping[str, DiffusionLinks]
    ) -> NetworkBuilder:
        """Add the model's reactions, then the exchange through walls, and then the hops from one region to another."""
        for resolved, sides in zip(self.reactions, self.terms, strict=True):
            with place(f"rate of reaction '{resolved.reaction.name}'"):
                domains = reaction_domains(self.layout, self.sides, resolved)
                reactions.add_model_reaction(
                    resolved._replace(rate=self.events.resolve_for_rates(resolved.rate)), domains, sides
                )
        for slot in mapping.slots if self.mesh.dims else ():
            if not self.mobility[slot.species].species.on:
                with place(f"species '{slot.species}'"):
                    walls = self.mobility[slot.species].wall_rates()
                leaving, entering = (self.layout.to_sites(rates, slot.region) for rates in walls)
                if leaving.any():
                    reactions.add(Reaction("wall", {slot.name: 1}, {}, ""), leaving)
                if entering.any():
                    reactions.add(Reaction("reservoir", {}, {slot.name: 1}, ""), entering)
        for name, own in diffusion_links.items():
            for hop in mapping.crossing_hops(name, own):
                reactions.add(*hop)
        return reactions
