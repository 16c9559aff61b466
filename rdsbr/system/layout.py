"""How compartments become the sites of a solver.

Solvers know only reactions within a site. So where reactions reach across a surface, each compartment along its
inside shares a site with one outside. Such surfaces cut the space into *regions*, and a species has a *slot* for
each region that it lives in. Two compartments of a site then never share a slot, and nothing is approximated but
the place of the surface. Without such reactions there is one region, and each site is a compartment.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, place
from ..space.faces import NONE, Faces
from ..space.mesh import Mesh
from .geometry import Geometry

_NEAR = 2.5  # spacings; so far may the area of a face move to a pair of compartments
_MOST_MOVED = 0.5  # of a graph's surface, without a warning


class Reach(Enum):
    """The sides of a surface that its reactions use."""

    INNER = auto()
    OUTER = auto()
    BOTH = auto()


class Patches(NamedTuple):
    """A surface, as the solvers have it.

    Attributes:
        inner, outer: [patch] the compartments that its reactions reach, or NONE.
        hosts: [patch] where its species are counted.
        of_face: [face] its patch.
    """

    inner: Array
    outer: Array
    hosts: Array
    area: Array
    of_face: Array


class Slot(NamedTuple):
    name: str
    species: str
    region: int


class Layout:
    """Attributes:
    region, site: [compartment]
    sides: For each region, words for where it is.
    """

    def __init__(self, geometry: Geometry, reaches: Mapping[str, Reach], summed: Sequence[Array]) -> None:
        """`summed` are the zones of totals, each of which must be able to take a site whole."""
        self.geometry, self.mesh = geometry, geometry.mesh
        self.doubts: list[str] = []
        self.crossed = [name for name, reach in reaches.items() if reach is Reach.BOTH]
        self.region, self.sides = self._regions()
        self._partner = np.full(self.mesh.size, NONE)
        self._summed = [(zone, np.bincount(self.region, zone) > 0) for zone in summed]
        self.patches = {}
        for name, reach in reaches.items():
            with place(f"surface '{name}'"):
                faces = geometry.faces(name)
                self.patches[name] = self._paired(name, faces) if reach is Reach.BOTH else _one_sided(faces, reach)
        own = np.arange(self.mesh.size)
        self._leaders, self.site = np.unique(
            np.where(self._partner == NONE, own, np.minimum(own, self._partner)), return_inverse=True
        )
        self.size = len(self._leaders)

    @property
    def is_plain(self) -> bool:
        return len(self.sides) == 1

    def _regions(self) -> tuple[Array, list[str]]:
        if not self.crossed:
            return np.zeros(self.mesh.size, int), [""]
        zones = list(dict.fromkeys(str(self.geometry.around(name)) for name in self.crossed))
        patterns, region = np.unique(
            np.stack([self.geometry.zones[zone] for zone in zones], 1), axis=0, return_inverse=True
        )
        inside = ["_".join(zone for zone, within in zip(zones, row, strict=True) if within) for row in patterns]
        return region, [f"in_{names}" if names else f"outside_{'_'.join(zones)}" for names in inside]

    def _paired(self, name: str, faces: Faces) -> Patches:
        """Each face goes to the pair of its inner compartment, or of its outer one, or to the nearest."""
        partner, linked = self._partner, faces.outer != NONE
        usable = linked & ~self._splits_a_total(faces)
        for face in np.flatnonzero(usable)[np.argsort(-faces.area[usable].round(12), kind="stable")].tolist():
            inner, outer = faces.inner[face], faces.outer[face]
            if partner[inner] == partner[outer] == NONE:
                partner[inner], partner[outer] = outer, inner
        inside = np.append(self.geometry.inside(name), False)
        paired = (partner != NONE) & inside[:-1] & ~inside[partner]
        hosts = np.where(linked & ~paired[faces.inner], partner[faces.outer], faces.inner)
        lost = linked & ((hosts == NONE) | ~paired[hosts])
        if lost.any():
            hosts[lost] = self._nearest(faces.inner[lost], np.flatnonzero(paired))
        moved = faces.area[linked & (partner[faces.inner] != faces.outer)].sum() / faces.area.sum()
        if not self.mesh.spacing and moved > _MOST_MOVED:
            self.doubts.append(
                f"Coarse surface: each site has one partner across '{name}', so {moved:.0%} of its area acts on a "
                "neighbour of the right site. Divide the zone into as many sites as surround it."
            )
        inner, of_face = np.unique(hosts, return_inverse=True)
        outer = np.where(paired[inner], partner[inner], NONE)
        return Patches(inner, outer, inner, np.bincount(of_face, faces.area), of_face)

    def _splits_a_total(self, faces: Faces) -> Array:
        splits = np.zeros(len(faces.inner), bool)
        for zone, meets in self._summed:
            on_both_sides = meets[self.region[faces.inner]] & meets[self.region[faces.outer]]
            splits |= on_both_sides & (zone[faces.inner] != zone[faces.outer])
        return splits

    def _nearest(self, compartments: Array, candidates: Array) -> Array:
        from scipy.spatial import KDTree

        if self.mesh.spacing and len(candidates):
            places = np.stack(np.unravel_index(self.mesh.selection, self.mesh.shape), axis=1)
            distances, nearest = KDTree(places[candidates]).query(places[compartments])
            if distances.max() <= _NEAR:
                return candidates[nearest]
        raise InputError(
            "reactions cross it, but not all of it has compartments of its own on both sides. Refine the grid where "
            "surfaces come close; and let the zone of a total take in both sides of it, or keep to one."
        )

    @cached_property
    def members(self) -> Array:
        """[region, site] the compartment, or NONE."""
        members = np.full((len(self.sides), self.size), NONE)
        members[self.region, self.site] = np.arange(self.mesh.size)
        return members

    def gathered(self, values: Array, region: int, fill: Any = 0) -> Array:
        """[..., site] from [..., compartment]."""
        if self.is_plain:
            return values
        members = self.members[region]
        return np.where(members == NONE, fill, values[..., members]).astype(values.dtype)

    def sources(self, region: int) -> Any:
        """An index that gives each site a compartment of the region: its own, or any if it has none."""
        members = self.members[region]
        return slice(None) if self.is_plain else np.where(members == NONE, members.max(), members)

    def slots(self, allowed: Mapping[str, Array], taken: Collection[str]) -> Iterator[Slot]:
        """For species that may be in these compartments. A new name is none of `taken`."""
        for species, inside in allowed.items():
            regions = [0] if self.is_plain else np.unique(self.region[inside]).tolist()
            for region in regions:
                yield Slot(self.part_name(species, region, taken) if len(regions) > 1 else species, species, region)

    def part_name(self, name: str, region: int, taken: Collection[str]) -> str:
        name = f"{name}_{self.sides[region]}"
        while name in taken:
            name += "_"
        return name

    def site_mesh(self, links: Array) -> Mesh:
        """With these links between sites, of which only the ends are known."""
        mesh, leaders = self.mesh, self._leaders
        unknown = np.full(len(links), np.nan)
        return replace(
            mesh,
            volumes=np.bincount(self.site, mesh.volumes),
            selection=mesh.selection[leaders],
            centres={dim: values[leaders] for dim, values in mesh.centres.items()},
            links=links,
            coupling=unknown,
            area=unknown,
            axis=np.zeros(len(links), int),
            walls=(),
            labels=(),
            rim=None,
        )


def _one_sided(faces: Faces, reach: Reach) -> Patches:
    hosts, of_face = np.unique(faces.inner if reach is Reach.INNER else faces.outer, return_inverse=True)
    none = np.full(len(hosts), NONE)
    inner, outer = (hosts, none) if reach is Reach.INNER else (none, hosts)
    return Patches(inner, outer, hosts, np.bincount(of_face, faces.area), of_face)
