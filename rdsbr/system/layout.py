"""This module decides how the compartments of a model become the sites of a solver.

Solvers know only reactions within a site. So where reactions reach across a surface, each compartment along its inside
shares a site with one outside. The pairs come from a greedy matching, with the largest faces first. Such surfaces cut
the space into *regions*, and a species has a *slot* for each region that it lives in. Two compartments of a site then
never share a slot, and nothing is approximated but the position of the surface. Without such reactions there is one
region, and each site is a compartment.
"""

from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, error_context
from ..model.syntax import INSIDE, OUTSIDE, unused_name
from ..space.faces import NO_INDEX, Faces
from ..space.mesh import Mesh
from .geometry import Geometry

# Without a warning, the area of a face may move by this many grid spacings, or links of a graph.
_MAX_MOVE_DISTANCE = 2.5
# Without a warning, this fraction of the area of a graph's surface may move.
_MAX_MOVED_FRACTION = 0.5


class SidesUsed(Enum):
    """This enumeration says which sides of a surface its reactions use."""

    INNER = auto()
    OUTER = auto()
    BOTH = auto()


class SideCondition(NamedTuple):
    """A side condition says that a reaction needs a compartment of `mask` on this `side` of its surface.

    The side is None in the volume, and for a species that is taken where the surface's own species are.
    """

    side: str | None
    mask: Array


Conditions = Mapping[str, Sequence[Sequence[SideCondition]]]  # It has those of each reaction, by surface.


def all_hold(conditions: Sequence[SideCondition], inner: Array, outer: Array, hosts: Array) -> Array:
    """Return whether all conditions hold, for each face or patch with these compartments."""
    ends = {None: hosts, INSIDE: inner, OUTSIDE: outer}
    met = np.ones(len(hosts), bool)
    for side, mask in conditions:
        met &= (ends[side] != NO_INDEX) & mask[ends[side]]
    return met


class Patches(NamedTuple):
    """The patches of a surface are its faces, merged by the compartment in which they are counted.

    Attributes:
        inner, outer: For each patch, the compartments that its reactions reach, or NO_INDEX.
        hosts: For each patch, the compartment in which its species are counted.
        area: The area of each patch.
        of_face: The patch of each face.
    """

    inner: Array
    outer: Array
    hosts: Array
    area: Array
    of_face: Array


class Slot(NamedTuple):
    """A slot is one of a solver's species: the part of a model's species that lies in one region."""

    name: str
    species: str
    region: int


class Layout:
    """A layout assigns each compartment to a region and to a site, and divides each surface into patches.

    Attributes:
        region, site: The region and the site of each compartment.
        region_names: For each region, words that say where it is.
        crossed_surfaces: The surfaces whose reactions use both sides.
        size: The number of sites.
    """

    def __init__(
        self, geometry: Geometry, sides_used: dict[str, SidesUsed], total_zones: list[Array], conditions: Conditions
    ) -> None:
        """Find the regions, pair the compartments across the crossed surfaces, and make the patches.

        Args:
            total_zones: The zones of the totals, each of which must be able to take a site whole.
            conditions: For each surface, the side conditions of each of its reactions.
        """
        self.geometry, self.mesh = geometry, geometry.mesh
        self.warnings: list[str] = []
        self.sides_used = sides_used
        self.crossed_surfaces = [name for name, used in sides_used.items() if used is SidesUsed.BOTH]
        self.region, self.region_names = self._regions()
        self.has_one_region = len(self.region_names) == 1
        self._total_zones = [(zone, np.bincount(self.region, zone) > 0) for zone in total_zones]
        self._partner = np.full(self.mesh.size, NO_INDEX)
        # The faces that reactions cross are matched first, and then any others that have an outside.
        self._match_compartments(self._crossed_faces(conditions))
        self._match_compartments((name, geometry.faces(name).outer != NO_INDEX) for name in self.crossed_surfaces)
        self.patches = {}
        for name, used in sides_used.items():
            with error_context(f"surface '{name}'"):
                if used is SidesUsed.BOTH:
                    self.patches[name] = self._two_sided_patches(name, geometry.faces(name))
                else:
                    self.patches[name] = _one_sided_patches(geometry.faces(name), used)
        own = np.arange(self.mesh.size)
        first_of_pair = np.where(self._partner == NO_INDEX, own, np.minimum(own, self._partner))
        self._first_compartments, self.site = np.unique(first_of_pair, return_inverse=True)
        self.size = len(self._first_compartments)

    def _regions(self) -> tuple[Array, list[str]]:
        """Return the region of each compartment, and the names of the regions."""
        if not self.crossed_surfaces:
            return np.zeros(self.mesh.size, int), [""]
        zones = list(dict.fromkeys(str(self.geometry.zone_of(name)) for name in self.crossed_surfaces))
        membership = np.stack([self.geometry.zones[zone] for zone in zones], axis=1)
        patterns, region = np.unique(membership, axis=0, return_inverse=True)
        inside = ["_".join(compress(zones, row)) for row in patterns]
        return region, [f"in_{names}" if names else f"outside_{'_'.join(zones)}" for names in inside]

    def _crossed_faces(self, conditions: Conditions) -> Iterator[tuple[str, Array]]:
        """Yield the surface, and the faces on which it takes place, of each reaction that reaches an outside."""
        for surface in self.crossed_surfaces:
            faces = self.geometry.faces(surface)
            for own in conditions[surface]:
                if any(condition.side == OUTSIDE for condition in own):
                    yield surface, all_hold(own, faces.inner, faces.outer, faces.inner)

    def _match_compartments(self, wanted: Iterable[tuple[str, Array]]) -> None:
        """Pair the two compartments of as many faces as possible. `wanted` holds surfaces, and sets of their faces.

        The sets take turns, so that each gets its share where they compete for compartments. Their order depends
        on the geometry alone, and not on the order or the names of the model's surfaces and reactions.
        """
        partner = self._partner
        distinct = {self._largest_first(self.geometry.faces(surface), chosen) for surface, chosen in wanted}
        queues = deque(iter(faces) for faces in sorted(distinct, key=lambda faces: (len(faces), faces)))
        while queues:
            queue = queues.popleft()
            for inner, outer in queue:
                if partner[inner] == partner[outer] == NO_INDEX:
                    partner[inner], partner[outer] = outer, inner
                    queues.append(queue)
                    break

    def _largest_first(self, faces: Faces, chosen: Array) -> tuple[tuple[int, int], ...]:
        """Return the inner and the outer compartment of those of the chosen faces that may become a site."""
        usable = np.flatnonzero(chosen & ~self._splits_a_total(faces))
        usable = usable[np.argsort(-faces.area[usable].round(12), kind="stable")]
        return tuple(zip(faces.inner[usable].tolist(), faces.outer[usable].tolist(), strict=True))

    def _two_sided_patches(self, name: str, faces: Faces) -> Patches:
        """Return the patches of a surface whose reactions use both sides.

        Each face goes to the pair of its inner compartment, or of its outer one, or to the nearest pair. A face with no
        pair near it stays with its inner compartment.
        """
        partner = self._partner
        linked = faces.outer != NO_INDEX
        inside = np.append(self.geometry.inside(name), False)
        paired = (partner != NO_INDEX) & inside[:-1] & ~inside[partner]
        hosts = np.where(linked & ~paired[faces.inner], partner[faces.outer], faces.inner)
        lost = linked & ((hosts == NO_INDEX) | ~paired[hosts])
        if lost.any():
            distances, nearest = self._nearest(faces.inner[lost], np.flatnonzero(paired))
            hosts[lost] = np.where(distances <= _MAX_MOVE_DISTANCE, nearest, faces.inner[lost])
        moved = faces.area[linked & (partner[faces.inner] != faces.outer)].sum() / faces.area.sum()
        if not self.mesh.spacing and moved > _MAX_MOVED_FRACTION:
            self.warnings.append(
                f"Coarse surface: each site has one partner across '{name}', so {moved:.0%} of its area acts on a "
                "neighbour of the right site. Divide the zone into as many sites as surround it."
            )
        inner, of_face = np.unique(hosts, return_inverse=True)
        outer = np.where(paired[inner], partner[inner], NO_INDEX)
        return Patches(inner, outer, inner, np.bincount(of_face, faces.area), of_face)

    def _splits_a_total(self, faces: Faces) -> Array:
        """Return whether pairing each face would make a site that lies only partly in the zone of a total."""
        splits = np.zeros(len(faces.inner), bool)
        for zone, meets in self._total_zones:
            on_both_sides = meets[self.region[faces.inner]] & meets[self.region[faces.outer]]
            splits |= on_both_sides & (zone[faces.inner] != zone[faces.outer])
        return splits

    def _nearest(self, compartments: Array, candidates: Array) -> tuple[Array, Array]:
        """Return the distance from each compartment to the nearest candidate, which may be infinite, and that one."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra
        from scipy.spatial import KDTree

        mesh = self.mesh
        if not len(candidates):
            return np.full(len(compartments), np.inf), np.full(len(compartments), NO_INDEX)
        if mesh.spacing:
            places = np.stack(np.unravel_index(mesh.flat_indices, mesh.shape), axis=1)
            distances, nearest = KDTree(places[candidates]).query(places[compartments])
            return distances, candidates[nearest]
        links = csr_array((np.ones(len(mesh.links)), tuple(mesh.links.T.astype(np.int32))), (mesh.size, mesh.size))
        distances, _, nearest = dijkstra(links, False, candidates, return_predecessors=True, min_only=True)
        return distances[compartments], nearest[compartments]

    def reaction_areas(self, surface: str, conditions: Sequence[SideCondition]) -> Array:
        """Return the area on which a reaction with these conditions takes place, for each patch.

        The areas add up to that of the faces that meet the conditions. Where a patch does not meet them although one
        of its faces does, as at the corner between two zones, that face goes to the nearest patch that does.
        """
        faces, patches = self.geometry.faces(surface), self.patches[surface]
        face_hosts = faces.outer if self.sides_used[surface] is SidesUsed.OUTER else faces.inner
        used = all_hold(conditions, faces.inner, faces.outer, face_hosts)
        suitable = all_hold(conditions, patches.inner, patches.outer, patches.hosts)
        patch = patches.of_face[used]
        misplaced = ~suitable[patch]
        if misplaced.any():
            distances, hosts = self._nearest(face_hosts[used][misplaced], patches.hosts[suitable])
            self._report_distant_faces(surface, distances.max())
            patch[misplaced] = patches.hosts.searchsorted(hosts)
        return np.bincount(patch, faces.area[used], len(patches.hosts))

    def _report_distant_faces(self, surface: str, distance: float) -> None:
        """Warn if a reaction's area has moved far, and refuse the model if it has nowhere to go."""
        cause = f"reactions cross '{surface}', but not all of it has compartments of its own on both sides"
        remedy = (
            "Refine the grid where surfaces come close; and let the zone of a total take in both sides of it, "
            "or keep to one."
        )
        if np.isinf(distance):
            raise InputError(f"{cause}. {remedy}")
        warning = f"Coarse surface: {cause}, so a part of its area acts more than two compartments away. {remedy}"
        if distance > _MAX_MOVE_DISTANCE and warning not in self.warnings:
            self.warnings.append(warning)

    @cached_property
    def compartment_at(self) -> Array:
        """Return the compartment of each [region, site], or NO_INDEX if the site has none in that region."""
        members = np.full((len(self.region_names), self.size), NO_INDEX)
        members[self.region, self.site] = np.arange(self.mesh.size)
        return members

    def to_sites(self, values: Array, region: int, fill: Any = 0) -> Array:
        """Map one region of values[..., compartment] to [..., site]. Sites outside the region get `fill`."""
        if self.has_one_region:
            return values
        members = self.compartment_at[region]
        return np.where(members == NO_INDEX, fill, values[..., members]).astype(values.dtype)

    def compartment_index(self, region: int) -> Any:
        """Return an index that gives each site a compartment of the region: its own, or any if it has none."""
        members = self.compartment_at[region]
        return slice(None) if self.has_one_region else np.where(members == NO_INDEX, members.max(), members)

    def slots(self, allowed: Mapping[str, Array], taken: Collection[str]) -> Iterator[Slot]:
        """Yield the slots of species that may be in these compartments. A new name is none of `taken`."""
        for species, inside in allowed.items():
            regions = [0] if self.has_one_region else np.unique(self.region[inside]).tolist()
            for region in regions:
                yield Slot(self.part_name(species, region, taken) if len(regions) > 1 else species, species, region)

    def part_name(self, name: str, region: int, taken: Collection[str]) -> str:
        """Return a name for the part of a species or an output that lies in one region. It is none of `taken`."""
        return unused_name(f"{name}_{self.region_names[region]}", taken)

    def site_mesh(self, links: Array) -> Mesh:
        """Return the mesh of the sites with these links. Only the ends of the links are known, not their couplings."""
        mesh, first = self.mesh, self._first_compartments
        unknown = np.full(len(links), np.nan)
        return replace(
            mesh,
            volumes=np.bincount(self.site, mesh.volumes),
            flat_indices=mesh.flat_indices[first],
            centres={dim: values[first] for dim, values in mesh.centres.items()},
            links=links,
            coupling=unknown,
            area=unknown,
            axis=np.zeros(len(links), int),
            walls=(),
            labels=(),
            outer_areas=None,
        )


def _one_sided_patches(faces: Faces, used: SidesUsed) -> Patches:
    """Return the patches of a surface whose reactions use only one side."""
    hosts, of_face = np.unique(faces.inner if used is SidesUsed.INNER else faces.outer, return_inverse=True)
    none = np.full(len(hosts), NO_INDEX)
    inner, outer = (hosts, none) if used is SidesUsed.INNER else (none, hosts)
    return Patches(inner, outer, hosts, np.bincount(of_face, faces.area), of_face)
