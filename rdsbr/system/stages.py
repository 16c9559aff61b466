"""Where a reaction takes place: in the volume of a region, or on a surface between two regions."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..model.syntax import INSIDE, OUTSIDE
from ..space.faces import NONE
from .drafts import Draft, Sides
from .layout import Layout, Reach


class Spot(NamedTuple):
    """Where a term is: its region, and an index that gives each site a compartment."""

    region: int
    compartments: Any


class Stage(NamedTuple):
    """Attributes:
    size: [site] the volume or the area in which the reaction takes place.
    spots: By side. Under None is where fields are taken, and any term that has no side.
    """

    where: str
    size: Array
    spots: Mapping[str | None, Spot]


def reaction_stages(layout: Layout, sides: Sides, draft: Draft) -> list[Stage]:
    """Return the stages of a reaction, each with the volume or the area that is open to it.

    Mass action stops by itself where a reactant cannot be. A law in full need not, so it is kept from there.
    """
    conditions = sides.conditions(draft)
    if not draft.surface:
        volumes = layout.mesh.volumes
        if draft.in_full:
            volumes = volumes * np.all([np.ones(len(volumes)), *(one.holds for one in conditions)], axis=0)
        return list(_volume_stages(layout, volumes))
    areas = layout.patches[draft.surface].area
    if draft.in_full or draft.facing or layout.reaches[draft.surface] is Reach.BOTH:
        areas = layout.reaction_areas(draft.surface, conditions)
    return list(_surface_stages(layout, draft.surface, areas))


def _volume_stages(layout: Layout, volumes: Array) -> Iterator[Stage]:
    for region, where in enumerate(layout.sides):
        yield Stage(where, layout.gathered(volumes, region), {None: Spot(region, layout.sources(region))})


def _surface_stages(layout: Layout, surface: str, areas: Array) -> Iterator[Stage]:
    patches = layout.patches[surface]
    ends = {None: patches.hosts, INSIDE: patches.inner, OUTSIDE: patches.outer}
    regions = np.stack([np.where(one == NONE, NONE, layout.region[one]) for one in ends.values()], axis=1)
    for row in np.unique(regions, axis=0):
        chosen = (regions == row).all(axis=1)
        sites = layout.site[patches.hosts[chosen]]
        spots: dict[str | None, Spot] = {}
        for (side, compartments), region in zip(ends.items(), row.tolist(), strict=True):
            index = np.full(layout.size, compartments[chosen][0])
            index[sites] = compartments[chosen]
            spots |= {} if region == NONE else {side: Spot(region, index)}
        where = " and ".join(dict.fromkeys(layout.sides[spot.region] for spot in spots.values()))
        yield Stage(where, np.bincount(sites, areas[chosen], layout.size), spots)
