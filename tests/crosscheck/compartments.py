"""The compartments of a description, and where its species may be, as docs/geometry.md defines them."""

import math
from typing import NamedTuple

import numpy as np
from crosscheck.description import SLOPE_LENGTH, Ball, Box, Cells, Graph, Link, Slab, terms_of


class Wall(NamedTuple):
    compartment: int
    axis: int
    kind: str
    coupling: float


class Face(NamedTuple):
    """A piece of a surface. `outer` is None at the edge of the grid."""

    inner: int
    outer: int | None
    area: float


class Compartments:
    """Attributes:
    kept: The number of each compartment in the whole box, of which a mask keeps a part.
    centres: [compartment, axis]
    edges: The faces towards compartments that the mask leaves out.
    """

    def __init__(self, space):
        self.space = space
        self.links, self.walls, self.edges = [], [], []
        if isinstance(space, Box):
            self._lay_out_box(space)
        elif isinstance(space, Graph):
            self._lay_out_graph(space)
        else:
            self.volumes, self.kept = np.array([space.volume]), np.array([0])
        self.size = len(self.volumes)

    def _lay_out_graph(self, graph):
        self.volumes = np.array(graph.volumes)
        self.spacing = (1.0,)
        self.kept = np.arange(len(graph.volumes))
        self.centres = self.kept[:, None] + 0.5
        self.links = list(graph.links)
        self.walls = [Wall(site, 0, "reservoir", coupling) for site, coupling in enumerate(graph.outside) if coupling]

    def _lay_out_box(self, box):
        self.spacing = box.spacing
        indices = np.array(list(np.ndindex(box.shape)))
        self.kept = np.arange(len(indices))
        self.centres = (indices + 0.5) * box.spacing
        if box.mask is not None:
            inside = self.inside(box.mask)
            indices, self.kept, self.centres = indices[inside], self.kept[inside], self.centres[inside]
        volume = math.prod(box.spacing) * box.thickness ** (3 - len(box.shape))
        self.volumes = np.full(len(indices), volume)
        numbers = {tuple(index): number for number, index in enumerate(indices)}
        for index, here in numbers.items():
            for axis, (layers, spacing) in enumerate(zip(box.shape, box.spacing, strict=True)):
                area = volume / spacing
                for step, kind in zip((-1, 1), box.walls[axis], strict=True):
                    layer = index[axis] + step
                    there = numbers.get((*index[:axis], layer % layers, *index[axis + 1 :]))
                    if kind != "periodic" and not 0 <= layer < layers:
                        self.walls.append(Wall(here, axis, kind, area / (spacing / 2)))
                    elif there is None:
                        self.edges.append(Face(here, None, area))
                    elif step == 1 and there != here:
                        self.links.append(Link(here, there, area, spacing, axis))

    def inside(self, region):
        """Return whether each compartment is in a region."""
        match region:
            case Slab(axis, cut, above):
                return (self.centres[:, axis] > cut * self.spacing[axis]) == above
            case Ball(centre, radius):
                return np.linalg.norm(self.centres - centre, axis=1) < radius
            case Cells(members):
                return np.isin(self.kept, members)

    def faces_around(self, region):
        """Return the faces around a region, or around the grid for None. Their areas are those of the staircase."""
        if region is not None:
            inside = self.inside(region)
            crossing = [link for link in self.links if inside[link.first] != inside[link.second]]
            return [
                Face(link.first, link.second, link.area)
                if inside[link.first]
                else Face(link.second, link.first, link.area)
                for link in crossing
            ]
        if isinstance(self.space, Graph):
            return [Face(site, None, area) for site, area in enumerate(self.space.surface_areas) if area]
        if isinstance(self.space.mask, Slab | Ball) and self.edges:
            return self.edges  # a formula is open at the walls
        at_walls = [Face(wall.compartment, None, self.volumes[0] / self.spacing[wall.axis]) for wall in self.walls]
        return self.edges + at_walls

    def has_exact_area(self, region):
        """Return whether the staircase around a region, or around the grid for None, is its true surface."""
        if isinstance(self.space, Graph):
            return True
        if region is not None and self.space.mask is not None:
            return False
        shape = self.space.mask if region is None else region
        return shape is None or isinstance(shape, Slab) or (isinstance(shape, Cells) and len(self.spacing) == 1)


class Layout:
    """A description on its compartments. Arrays have one entry for each compartment."""

    def __init__(self, description):
        self.description = description
        self.compartments = Compartments(description.space)
        self.size = self.compartments.size
        self.zones = [self.compartments.inside(region) for region in description.zones]
        regions = [None if zone is None else description.zones[zone] for zone in description.surfaces]
        self.faces = [self.compartments.faces_around(region) for region in regions]

    def union(self, zones):
        """Return where any of the zones is, which is everywhere if none is given."""
        return np.any([self.zones[zone] for zone in zones], axis=0) if zones else np.ones(self.size, bool)

    def field(self, value, parameters):
        field = np.full(self.size, float(value.number))
        if value.parameter is not None:
            field *= parameters[value.parameter]
        if value.zone is not None:
            field *= np.where(self.zones[value.zone], 1, value.elsewhere)
        if value.sloped:
            field *= 1 + self.compartments.centres[:, 0] / SLOPE_LENGTH
        return field

    def sides_reached(self, species, surface):
        """Return the sides of a surface on which a species of the volume may be."""
        allowed = self.union(self.description.species[species].confined_to)
        faces = self.faces[surface]
        ends = {"in": [face.inner for face in faces], "out": [face.outer for face in faces if face.outer is not None]}
        return [side for side, compartments in ends.items() if allowed[compartments].any()]

    def side_of(self, term, surface):
        """Return the side of a term, or None if it is wherever the surface's own species are counted."""
        if term.side or self.description.species[term.species].on is not None:
            return term.side
        sides = self.sides_reached(term.species, surface)
        return sides[0] if len(sides) == 1 else None

    def terms_on(self, surface):
        reactions = [reaction for reaction in self.description.reactions if reaction.surface == surface]
        return [term for reaction in reactions for term in terms_of(reaction)]

    def sides_used(self, surface):
        return {self.side_of(term, surface) for term in self.terms_on(surface)} - {None}

    def is_summed_up_to(self, surface):
        """Return whether a total takes a species of a surface over a zone that ends at that surface."""
        description = self.description
        on_it = [species.on == surface for species in description.species]
        on_it += [any(on_it[index] for _, index in output.terms) for output in description.outputs]
        for total in description.totals:
            inside = self.union(total.zones)
            ends_there = any(inside[face.inner] != inside[face.outer] for face in self.faces[surface])
            if ends_there and any(on_it[index] for _, index in total.terms):
                return True
        return False

    def holders(self, surface):
        """Return the compartment in which each face of a surface is counted."""
        outside = self.sides_used(surface) == {"out"} and not self.is_summed_up_to(surface)
        return [face.outer if outside else face.inner for face in self.faces[surface]]

    def room(self, species):
        """Return the volume or the area that is open to a species."""
        one = self.description.species[species]
        sizes = self.compartments.volumes
        if one.on is not None:
            sizes = np.bincount(self.holders(one.on), [face.area for face in self.faces[one.on]], self.size)
        return sizes * self.union(one.confined_to)

    def inlets(self):
        """Return the walls behind which a reservoir lies."""
        kinds = {wall.kind for wall in self.compartments.walls}
        if isinstance(self.description.space, Box):
            kinds = {kind for pair in self.description.space.walls for kind in pair}
        kind = "reservoir" if "reservoir" in kinds else "absorbing"
        return [wall for wall in self.compartments.walls if wall.kind == kind]
