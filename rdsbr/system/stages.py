"""Where a reaction takes place: in the volume of a region, or on a surface between two regions."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..model.syntax import INSIDE, OUTSIDE
from ..space.faces import NONE
from .layout import Layout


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


def volume_stages(layout: Layout) -> Iterator[Stage]:
    for region, where in enumerate(layout.sides):
        size = layout.gathered(layout.mesh.volumes, region)
        yield Stage(where, size, {None: Spot(region, layout.sources(region))})


def surface_stages(layout: Layout, surface: str) -> Iterator[Stage]:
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
        yield Stage(where, np.bincount(sites, patches.area[chosen], layout.size), spots)
