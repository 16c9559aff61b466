"""This module finds the domains in which a reaction takes place.

A domain is the volume of one region, or the part of a surface that lies between two given regions. The solvers' network
has a copy of the reaction for each domain, because a species has a different slot in each region.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..model.syntax import INSIDE, OUTSIDE
from ..space.faces import NO_INDEX
from .layout import Layout
from .resolved_reactions import ResolvedReaction, SideResolver


class Location(NamedTuple):
    """A location says where a term is: its region, and an index that gives each site a compartment."""

    region: int
    compartments: Any


class ReactionDomain(NamedTuple):
    """A reaction domain is a part of the volume or of a surface in which each term of a reaction has one slot.

    Attributes:
        label: Words that say where the domain is.
        size: The volume or the area in which the reaction takes place, in each site.
        locations: The location of each side. Fields, and terms that have no side, are taken at the one under None.
    """

    label: str
    size: Array
    locations: Mapping[str | None, Location]


def reaction_domains(layout: Layout, sides: SideResolver, resolved: ResolvedReaction) -> Iterator[ReactionDomain]:
    """Yield the domains of a reaction, each with the volume or the area that is open to it.

    Mass action stops by itself where a reactant cannot be. A full law need not, so it is excluded from there.
    """
    conditions = sides.conditions(resolved)
    if resolved.surface:
        areas = layout.patches[resolved.surface].area
        if resolved.is_full_law or resolved.facing_zones or resolved.surface in layout.crossed_surfaces:
            areas = layout.reaction_areas(resolved.surface, conditions)
        yield from _surface_domains(layout, resolved.surface, areas)
        return
    volumes = layout.mesh.volumes
    if resolved.is_full_law:
        volumes = volumes * np.all([np.ones(len(volumes)), *(one.mask for one in conditions)], axis=0)
    for region, label in enumerate(layout.region_names):
        location = Location(region, layout.compartment_index(region))
        yield ReactionDomain(label, layout.to_sites(volumes, region), {None: location})


def _surface_domains(layout: Layout, surface: str, areas: Array) -> Iterator[ReactionDomain]:
    """Yield a domain for each combination of regions that the patches of a surface join."""
    patches = layout.patches[surface]
    ends = {None: patches.hosts, INSIDE: patches.inner, OUTSIDE: patches.outer}
    regions = np.stack([np.where(one == NO_INDEX, NO_INDEX, layout.region[one]) for one in ends.values()], axis=1)
    for row in np.unique(regions, axis=0):
        chosen = (regions == row).all(axis=1)
        sites = layout.site[patches.hosts[chosen]]
        locations: dict[str | None, Location] = {}
        for (side, compartments), region in zip(ends.items(), row.tolist(), strict=True):
            if region != NO_INDEX:
                index = np.full(layout.size, compartments[chosen][0])
                index[sites] = compartments[chosen]
                locations[side] = Location(region, index)
        label = " and ".join(dict.fromkeys(layout.region_names[location.region] for location in locations.values()))
        yield ReactionDomain(label, np.bincount(sites, areas[chosen], layout.size), locations)
