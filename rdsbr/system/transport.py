"""Diffusion as unary conversion between compartments: the sparse generator H."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, place, require_known
from ..base.jit import inner
from ..model.scope import Scope
from ..model.species import Species
from ..model.units import DENSITY, DIFFUSIVITY, SPEED
from ..space.mesh import Mesh
from ..space.windows import neighbour_table
from .zones import union


class Hops(NamedTuple):
    """H, with a padded row for each compartment.

    Attributes:
        neighbours: [compartment, link]
        inflow: [compartment, link, species] the rate at which a molecule in that neighbour hops here.
        loss: [compartment, species] the rate at which a molecule here hops away.
    """

    neighbours: Array
    inflow: Array
    loss: Array

    def conductance(self, mesh: Mesh) -> Array:
        """[link, species] the volume that crosses each link of the mesh in unit time."""
        places = neighbour_table(mesh.size, mesh.links)[1]
        return self.inflow.reshape(-1, self.loss.shape[1])[places[:, 0]] * mesh.volumes[mesh.links[:, 1], None]

    def entries(self) -> tuple[Array, Array, Array, Array]:
        """The origin, target, species and rate of every hop that can happen."""
        target, link, species = np.nonzero(self.inflow)
        return self.neighbours[target, link], target, species, self.inflow[target, link, species]


@inner
def diffusion(hops: Hops, values: Array, site: int, a: int) -> float:
    """One entry of H values."""
    result = -hops.loss[site, a] * values[site, a]
    for link in range(hops.neighbours.shape[1]):
        if hops.neighbours[site, link] < 0:
            break
        result += hops.inflow[site, link, a] * values[hops.neighbours[site, link], a]
    return result


def build_hops(mesh: Mesh, conductances: list[Array]) -> Hops:
    """`conductances` holds, for each species, the volume that crosses each link in unit time."""
    neighbours, places = neighbour_table(mesh.size, mesh.links)
    # Unused places of the table take the row of zeros at the end.
    link_at = np.full(neighbours.size, -1)
    link_at[places] = np.arange(len(places))[:, None]
    by_link = np.pad(np.array(conductances), ((0, 0), (0, 1))).T.copy()
    inflow = by_link[link_at].reshape(*neighbours.shape, len(conductances))
    loss = np.einsum("xla->xa", inflow) / mesh.volumes[:, None]
    inflow /= mesh.volumes[np.maximum(neighbours, 0), None]
    return Hops(neighbours, inflow, loss)


class Mobility:
    """Where one species can be, and how fast it moves."""

    def __init__(self, species: Species, mesh: Mesh, scope: Scope, zones: Mapping[str, Array]) -> None:
        self.species, self.mesh, self.scope, self.zones = species, mesh, scope, zones
        with place("confined_to"):
            self.allowed = union(zones, species.confined_to, mesh.size)
        with place("diffusion"):
            self.diffusion = self._diffusion() * self.allowed

    def conductance(self) -> Array:
        """Two half compartments and any membranes between them resist in series."""
        mesh, (first, second) = self.mesh, self.mesh.links.T
        with np.errstate(divide="ignore"):
            resistance = (
                0.5 / self.diffusion[mesh.axis, first] + 0.5 / self.diffusion[mesh.axis, second]
            ) / mesh.coupling
            for zone, value in (self.species.permeability or {}).items():
                with place("permeability"):
                    require_known([zone], self.zones, "zone")
                    crossing = self.zones[zone][first] != self.zones[zone][second]
                    if not (mesh.area[crossing] > 0).all():
                        raise InputError("the graph gives no contact area for a link of this membrane. Add 'areas'.")
                    resistance[crossing] += 1 / (self.scope.number(value, SPEED) * mesh.area[crossing])
            return 1 / resistance

    def wall_rates(self) -> tuple[Array, Array]:
        """The rates of leaving through walls (first order) and of entering from a reservoir (order zero).

        The reservoir lies behind the reservoir walls or, on a grid that has none, behind the absorbing ones.
        """
        mesh, density = self.mesh, self.species.reservoir
        flow = {"absorbing": np.zeros(mesh.size), "reservoir": np.zeros(mesh.size)}
        for wall in mesh.walls:
            flow[wall.kind][wall.sites] += wall.coupling * self.diffusion[wall.axis, wall.sites]
        if density is None:
            return flow["absorbing"] / mesh.volumes, np.zeros(mesh.size)
        with place("reservoir"):
            inlet = flow["reservoir" if any(wall.kind == "reservoir" for wall in mesh.walls) else "absorbing"]
            if not inlet.any():
                raise InputError(
                    "the species cannot reach any reservoir. Give it a diffusion constant, "
                    "and the grid boundary = \"reservoir\" (on a graph, 'outside')."
                )
            return (flow["absorbing"] + flow["reservoir"]) / mesh.volumes, inlet * self.scope.field(density, DENSITY)

    def _diffusion(self) -> Array:
        """[axis, compartment]"""
        value = self.species.diffusion
        axes = max(len(self.mesh.spacing), 1)
        values = value if isinstance(value, list | tuple) else [value] * axes
        if len(values) != axes:
            raise InputError(f"the list has {len(values)} entries. Give one value, or one for each of {axes} axes.")
        return np.stack([np.broadcast_to(self._by_zone(value), self.mesh.size) for value in values])

    def _by_zone(self, value: object) -> Array:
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
