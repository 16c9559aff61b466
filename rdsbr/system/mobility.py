"""This module finds where a species can be, and the conductances with which it diffuses.

Diffusion is discretised by finite volumes with a two-point flux. The flux along a link is its conductance times the
difference of the densities at its ends, and the conductance uses the harmonic mean of their diffusion constants.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, error_context, require_known
from ..model.scope import Scope
from ..model.species import Species
from ..model.units import DENSITY, DIFFUSIVITY, SPEED
from .geometry import Geometry
from .initial_distribution import AllowedSpace
from .zones import zone_mask


class Mobility:
    """A mobility says where one species may be, and how fast it diffuses there.

    Attributes:
        allowed: Whether the species may be in each compartment.
        diffusion: Its diffusion constants, as [axis, compartment].
    """

    def __init__(self, species: Species, geometry: Geometry, scope: Scope, areas: Array | None = None) -> None:
        """Read the mobility of a species. For one on a surface, areas[compartment] are the areas of that surface."""
        self.species, self.geometry, self.scope = species, geometry, scope
        self.mesh, self.zones = geometry.mesh, geometry.zones
        on_surface = True if areas is None else areas > 0
        with error_context("confined_to"):
            self.allowed = zone_mask(self.zones, species.confined_to, self.mesh.size) & on_surface
            if not self.allowed.any():
                raise InputError(
                    "these zones hold none of the compartments that its surface is counted in. Widen them."
                )
        self.space = AllowedSpace(self.allowed, self.mesh.volumes if areas is None else np.where(on_surface, areas, 1))
        with error_context("diffusion"):
            if species.on and isinstance(species.diffusion, list | tuple):
                raise InputError("a surface has no axes. Give one value.")
            self.diffusion = self._diffusion() * self.allowed

    def conductance(self, barriers: Sequence[str]) -> Array:
        """Return the conductance of each link in the volume.

        Two half compartments and any membranes between them resist in series. The surfaces in `barriers` are
        impermeable, unless the species has a permeability for them or for their zones.
        """
        mesh = self.mesh
        membranes = dict(self.species.permeability or {})
        membranes |= {name: 0 for name in barriers if not {name, self.geometry.zone_of(name)} & membranes.keys()}
        with np.errstate(divide="ignore", over="ignore"):
            resistance = self._resistance(mesh.links, mesh.axis) / mesh.coupling
            for name, value in membranes.items():
                with error_context("permeability"):
                    require_known([name], [*self.zones, *self.geometry.model.surfaces], "zone")
                    areas = self.geometry.link_areas(name)
                    crossing = ~np.isnan(areas)
                    resistance[crossing] += 1 / (self.scope.number(value, SPEED) * areas[crossing])
            return 1 / resistance

    def surface_conductance(self, links: Array, couplings: Array) -> Array:
        """Return the conductance of each of these links within a surface."""
        with np.errstate(divide="ignore"):
            return couplings / self._resistance(links, 0)

    def _resistance(self, links: Array, axis: Array | int) -> Array:
        """Return the mean of 1 / D over the two ends of each link."""
        return 0.5 / self.diffusion[axis, links[:, 0]] + 0.5 / self.diffusion[axis, links[:, 1]]

    def wall_rates(self) -> tuple[Array, Array]:
        """Return the rates of leaving through walls (first order) and of entering from a reservoir (order zero).

        The reservoir lies behind the reservoir walls or, on a grid that has none, behind the absorbing ones.
        """
        mesh, density = self.mesh, self.species.reservoir
        flow = {"absorbing": np.zeros(mesh.size), "reservoir": np.zeros(mesh.size)}
        for wall in mesh.walls:
            flow[wall.kind][wall.sites] += wall.coupling * self.diffusion[wall.axis, wall.sites]
        if density is None:
            return flow["absorbing"] / mesh.volumes, np.zeros(mesh.size)
        with error_context("reservoir"):
            inlet = flow["reservoir" if any(wall.kind == "reservoir" for wall in mesh.walls) else "absorbing"]
            if not inlet.any():
                raise InputError(
                    "the species cannot reach any reservoir. Give it a diffusion constant, "
                    "and the grid boundary = \"reservoir\" (on a graph, 'outside')."
                )
            return (flow["absorbing"] + flow["reservoir"]) / mesh.volumes, inlet * self.scope.field(density, DENSITY)

    def _diffusion(self) -> Array:
        """Return the diffusion constants that the model gives, as [axis, compartment]."""
        value = self.species.diffusion
        axes = max(len(self.mesh.spacing), 1)
        values = value if isinstance(value, list | tuple) else [value] * axes
        if len(values) != axes:
            raise InputError(f"the list has {len(values)} entries. Give one value, or one for each of {axes} axes.")
        return np.stack([np.broadcast_to(self._by_zone(value), self.mesh.size) for value in values])

    def _by_zone(self, value: object) -> Array:
        """Return the field of a diffusion constant that is given as one value, or as a table of values by zone."""
        if not isinstance(value, Mapping):
            return self.scope.field(0 if value is None else value, DIFFUSIVITY)
        require_known(value, [*self.zones, "default"], "zone")
        result, covered = np.zeros(self.mesh.size), np.zeros(self.mesh.size, bool)
        for zone in (zone for zone in value if zone != "default"):
            if (covered & self.zones[zone]).any():
                raise InputError(f"zone '{zone}' overlaps another in this table. Use zones that are disjoint.")
            covered |= self.zones[zone]
            result = np.where(self.zones[zone], self.scope.field(value[zone], DIFFUSIVITY), result)
        if "default" not in value and (self.allowed & ~covered).any():
            raise InputError("these zones leave some compartments without a value. Add default = ... to the table.")
        return np.where(covered, result, self.scope.field(value.get("default", 0), DIFFUSIVITY))
