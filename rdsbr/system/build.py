"""This module builds the `System` of a `Model`, and checks every value of the model on the way.

It works in two passes. The first reads the species, reactions, events and outputs on the model's own compartments. The
second maps them onto the sites and slots that solvers use, which `layout.py` explains.
"""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from itertools import compress, product

import numpy as np

from ..base import memory
from ..base.errors import InputError, error_context
from ..kinetics.network import Network
from ..model.model import ModelDescription, origin_of, reactions_of
from ..model.reactions import Reaction
from ..model.scope import Quantity
from ..model.species import Species, density_dimension
from ..model.syntax import SIDES, Node, normalise, number
from ..model.units import NUMBER, Dimension
from .constants import ConstantAmount, read_constant, require_valid_amounts
from .event_queue import keys_in
from .event_reader import EventReader, changing_parameters, require_fixed
from .geometry import Geometry
from .initial_distribution import InitialAmounts, build_initial_distribution, read_amounts
from .layout_choice import choose_layout
from .mobility import Mobility
from .network_builder import NetworkBuilder
from .observables import Observables
from .rates import Rates
from .reaction_domains import reaction_domains
from .readout import Readout
from .resolved_reactions import ResolvedReaction, SideResolver, resolve_reaction
from .result_layout import Offsets, ResultLayout
from .site_mapping import DiffusionLinks, SiteMapping
from .system import System
from .transport import build_hops


def build_system(model: ModelDescription, end: float) -> System:
    """Return the system of a model, for a run up to the time `end`."""
    with error_context(origin_of(model).file) if origin_of(model).file else nullcontext():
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

    def __init__(self, model: ModelDescription, end: float) -> None:
        self.model = model
        geometry_values = [model.zones, model.volume, model.grid._quantities() if model.grid else None]
        require_fixed(model, "the geometry", geometry_values, "Give it a parameter of its own.")
        self.geometry = geometry = Geometry(model)
        self.mesh = mesh = geometry.mesh
        entries = len(model.species) * (16 + 6 * len(mesh.dims)) + 4 * len(model.reactions)
        memory.require_free(8.0 * mesh.size * entries, "the model", "Use a coarser grid.")
        self.dynamic_species = [name for name, species in model.species.items() if not species.constant]
        if not self.dynamic_species:
            raise InputError("every species is constant, so there is nothing to solve. Let one of them change.")
        self.has_units = bool(geometry.scope.used_units)

        densities = self._rate_symbols()
        self.initial_scope = geometry.located_scope.with_symbols(densities, densities)
        for name in model.parameters:
            self.initial_scope.lookup(normalise(name))
        switches = changing_parameters(model)
        base_scope = self.initial_scope if switches else geometry.located_scope
        self.scope = base_scope.with_symbols(densities, densities, switches)

        # The species in the volume decide the layout, and the layout decides where the species on surfaces are.
        self.mobility = {name: self._read_mobility(name) for name, one in model.species.items() if not one.on}
        allowed = {name: one.allowed for name, one in self.mobility.items()}
        self.sides = SideResolver(list(map(self._resolve, reactions_of(model))), geometry, allowed)
        self.layout = choose_layout(geometry, self.sides)
        self.areas = {name: np.bincount(one.hosts, one.area, mesh.size) for name, one in self.layout.patches.items()}
        self.mobility |= {name: self._read_mobility(name) for name, one in model.species.items() if one.on}

        self.amounts: dict[str, InitialAmounts] = {}
        for name, species in model.species.items():
            with error_context(f"species '{name}'"):
                self.amounts[name] = read_amounts(species, self.mobility[name].space, geometry, self.initial_scope)
        self.constants = {name: self._constant_amount(name) for name, one in model.species.items() if one.constant}

        event_scope = base_scope.with_symbols(self._event_symbols("count"), self._event_symbols("density"), switches)
        spaces = {name: self.mobility[name].space for name in self.dynamic_species}
        self.events = EventReader(geometry, self.initial_scope, event_scope, spaces, end)
        self._require_valid_constants()
        self.observables = Observables(geometry, self.events, self.constants)

        # Each variable and each tracked formula is carried by a species that does not move and is not rounded.
        for name in self.observables.solver_species[len(self.dynamic_species) :]:
            self.mobility.setdefault(name, Mobility(Species(), geometry, self.scope))
            zeros = np.zeros(mesh.size)
            self.amounts[name] = InitialAmounts(zeros, self.events.initial_values.get(name, 0.0) + zeros, [], False)

    def _constant_amount(self, name: str) -> ConstantAmount:
        """Return the amount of a constant species. It is read a second time only if an event may change it."""
        initial = ConstantAmount(number(self.amounts[name].poisson), number(self.amounts[name].exact))
        if not self.model.events:
            return initial
        with error_context(f"species '{name}'"):
            return read_constant(self.mobility[name], initial, self.scope, self.initial_scope)

    def _require_valid_constants(self) -> None:
        """Refuse a constant species to which a timed event gives an impossible amount."""
        timed = self.events.timed
        for name, constant in self.constants.items():
            for switch in keys_in([constant.amount]) & timed.steps.keys():
                with error_context(f"species '{name}'"):
                    amounts = constant.mapped(self.events.resolve_for_outputs)
                    require_valid_amounts(amounts, self.model.species[name], timed.output_step_times(str(switch)))

    def _dimension(self, name: str, kind: str) -> Dimension:
        """Return the dimension of the "count" or the "density" of a species."""
        return density_dimension(self.model.species[name]) if self.has_units and kind == "density" else NUMBER

    def _rate_symbols(self) -> dict[str, Quantity]:
        """Return the symbols that rates may use: the density of each species, also on either side of a surface."""
        sides = ("", *SIDES) if self.model.surfaces else ("",)
        return {
            name + side: Quantity(Node("density", value=name + side), self._dimension(name, "density"))
            for name, side in product(self.model.species, sides)
        }

    def _event_symbols(self, kind: str) -> dict[str, Quantity]:
        """Return the symbols that events may use: the "count" or the "density" of each species."""
        leaves = {name: Node(kind, value=a) for a, name in enumerate(self.dynamic_species)}
        for name, constant in self.constants.items():
            sizes = self.mobility[name].space.sizes if kind == "density" else 1.0
            leaves[name] = constant.density(sizes)
        return {name: Quantity(leaf, self._dimension(name, kind)) for name, leaf in leaves.items()}

    def _read_mobility(self, name: str) -> Mobility:
        species = self.model.species[name]
        with error_context(f"species '{name}'"):
            return Mobility(species, self.geometry, self.scope, self.areas.get(species.on) if species.on else None)

    def _resolve(self, reaction: Reaction) -> ResolvedReaction:
        with error_context(f"rate of reaction '{reaction.name}'"):
            return resolve_reaction(reaction, self.model, self.scope)

    def system(self) -> System:
        """Return the system, with everything mapped onto the solvers' sites and slots."""
        spaces = {name: one.space for name, one in self.mobility.items()}
        mapping = SiteMapping(self.layout, spaces, self.observables.solver_species)
        links = self._diffusion_links()
        network, rates = self._network_and_rates(mapping, links)
        readout, totals, offsets = self.observables.build()
        surface_of = self._surfaces_of_names(readout, offsets)
        result_layout = ResultLayout(self.mesh, readout.names, offsets, surface_of, self.areas)
        readout, result_layout = mapping.readout(readout, result_layout)
        mesh, conductances = mapping.transport(links)
        model_species = tuple(slot.species for slot in mapping.slots)
        amounts = [mapping.amounts(slot, self.amounts[slot.species]) for slot in mapping.slots]
        warnings = [*self.geometry.warnings, *self.layout.warnings]
        warnings += [warning for resolved in self.sides.reactions for warning in resolved.warnings]
        return System(
            mesh=mesh,
            network=network,
            rates=rates,
            hops=build_hops(mesh, conductances, mapping.sizes),
            initial=build_initial_distribution(amounts, model_species, self.model.species),
            readout=replace(readout, extra_pairs=tuple(network.flux_pairs)),
            totals=mapping.totals(totals, readout, offsets.n_totals),
            has_units=self.has_units,
            allowed=mapping.allowed,
            sizes=mapping.sizes,
            events=mapping.events(self.events.events()),
            result_layout=result_layout,
            model_species=model_species,
            warnings=(*warnings, *self.events.timed.warnings.values()),
        )

    def _surfaces_of_names(self, readout: Readout, offsets: Offsets) -> dict[str, str]:
        """Return the surface of each name that lives on one. An output does so if all of its species do."""
        surface_of = {name: one.on for name, one in self.model.species.items() if one.on}
        if surface_of:
            for name in self.model.outputs:
                row = readout.names.index(name)
                surfaces = {surface_of.get(one) for one in compress(self.dynamic_species, readout.has_weight[row])}
                if len(surfaces) == 1 and row not in offsets.by_name and (surface := surfaces.pop()):
                    surface_of[name] = surface
        return surface_of

    def _diffusion_links(self) -> dict[str, DiffusionLinks]:
        """Return the links along which each of the solvers' species diffuses, with their conductances."""
        sheets: dict[str, DiffusionLinks] = {}
        diffusion_links = {}
        for name in self.observables.solver_species:
            mobility = self.mobility[name]
            surface = mobility.species.on
            with error_context(f"species '{name}'"):
                if not (surface and mobility.diffusion.any()):
                    diffusion_links[name] = (self.mesh.links, mobility.conductance(self.sides.barriers(name)))
                    continue
                if surface not in sheets:
                    patches = self.layout.patches[surface]
                    sheets[surface] = self.geometry.surface_links(surface, patches.hosts[patches.of_face])
                diffusion_links[name] = (sheets[surface][0], mobility.surface_conductance(*sheets[surface]))
        return diffusion_links

    def _network_and_rates(self, mapping: SiteMapping, links: Mapping[str, DiffusionLinks]) -> tuple[Network, Rates]:
        """Return the network and its rates: the model's reactions, exchange through walls, and hops between regions."""
        resolve = self.events.resolve_for_rates
        builder = NetworkBuilder(mapping, {name: one.mapped(resolve) for name, one in self.constants.items()})
        for resolved, sides in zip(self.sides.reactions, self.sides.term_sides, strict=True):
            with error_context(f"rate of reaction '{resolved.reaction.name}'"):
                domains = list(reaction_domains(self.layout, self.sides, resolved))
                builder.add_model_reaction(resolved._replace(rate=resolve(resolved.rate)), domains, sides)
        for slot in mapping.slots:
            if self.mesh.dims and not self.mobility[slot.species].species.on:
                with error_context(f"species '{slot.species}'"):
                    walls = self.mobility[slot.species].wall_rates()
                leaving, entering = (self.layout.to_sites(rates, slot.region) for rates in walls)
                if leaving.any():
                    builder.add(Reaction("wall", {slot.name: 1}, {}, ""), leaving)
                if entering.any():
                    builder.add(Reaction("reservoir", {}, {slot.name: 1}, ""), entering)
        for name in links:
            for reaction, rates in mapping.crossing_hops(name, *links[name]):
                builder.add(reaction, rates)
        return builder.network(), builder.rates()
