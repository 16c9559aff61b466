"""This module holds the space of a model: its compartments, its zones, and the faces of the surfaces around them."""

from functools import partial

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, error_context, require_known
from ..model.grid import Grid, is_periodic
from ..model.model import ModelDescription, scope_of
from ..model.raster import Raster
from ..model.scope import Scope
from ..model.surface import WHOLE_GRID
from ..model.syntax import normalise
from ..model.units import VOLUME
from ..space import surface_diffusion
from ..space.cartesian import grid_mesh
from ..space.faces import NO_INDEX, Faces, graph_faces, grid_faces
from ..space.graph import graph_mesh
from ..space.mesh import Mesh, count_components


def _build_mesh(model: ModelDescription, scope: Scope) -> Mesh:
    """Return the compartments of a model's grid or graph, or its single compartment if it has neither."""
    if model.grid is not None:
        with error_context("grid"):
            return grid_mesh(model.grid, scope) if isinstance(model.grid, Grid) else graph_mesh(model.grid, scope)
    if model.volume is None and scope.used_units:
        raise InputError(
            f"the model uses units ({', '.join(sorted(scope.used_units))}), so it needs a volume. "
            'Add [compartment] volume = "1 fL".'
        )
    with error_context("compartment volume"):
        return Mesh(np.array([scope.positive_number(1 if model.volume is None else model.volume, VOLUME)]))


class Geometry:
    """A geometry holds the mesh and the zones of a model, and finds the faces of its surfaces on demand.

    Attributes:
        scope: The model's scope, without coordinates.
        located_scope: The model's scope on the compartments.
        zones: For each zone, whether each compartment is in it.
    """

    def __init__(self, model: ModelDescription) -> None:
        self.model = model
        self.scope = scope_of(model)
        self.mesh = mesh = _build_mesh(model, self.scope)
        self.periodic = is_periodic(model.grid) if isinstance(model.grid, Grid) else []
        self._faces: dict[str | None, Faces] = {}
        self._measuring: list[str] = []
        self.scope.measure = self.measure
        self.located_scope = self.scope.on_compartments(mesh.centres, mesh.shape, mesh.flat_indices, mesh.labels)
        self.zones = {name: self._zone(name) for name in model.zones}

    def _zone(self, name: str) -> Array:
        return np.broadcast_to(self.located_scope.lookup(normalise(name)).node.value != 0, self.mesh.size)

    @property
    def warnings(self) -> list[str]:
        """List the warnings about the sizes of the mesh, and about the images of the mask and the zones."""
        regions = {"mask": getattr(self.model.grid, "mask", None)}
        regions |= {f"zone '{name}'": value for name, value in self.model.zones.items()}
        images = {use: one for use, one in regions.items() if isinstance(one, Raster) and one.warning}
        sizes = [*self.mesh.warnings, *self.located_scope.coarsening.warnings]
        return [*sizes, *(f"Doubtful {use}: in '{one.file}', {one.warning}" for use, one in images.items())]

    def zone_of(self, name: str) -> str | None:
        """Return the zone that a surface is around, a zone's own name, or None for the whole grid."""
        zone = self.model.surfaces[name].around if name in self.model.surfaces else name
        return zone if zone in self.model.zones else None

    def inside(self, name: str) -> Array:
        """Return whether each compartment is inside a surface, a zone or the grid."""
        zone = self.zone_of(name)
        return self._zone(zone) if zone else np.ones(self.mesh.size, bool)

    def measure(self, kind: str, name: str) -> float:
        """Return the "area" or the "volume" of a surface, a zone or the grid, for use in formulas."""
        names = {normalise(one): one for one in (*self.model.zones, *self.model.surfaces, WHOLE_GRID)}
        require_known([name], names, "zone or surface")
        if name in self._measuring:
            raise InputError(f"'{name}' is defined by its own {kind}. Give a number.")
        self._measuring.append(name)
        try:
            if kind == "area":
                return float(self.faces(names[name]).area.sum())
            return float(self.mesh.volumes @ self.inside(names[name]))
        finally:
            self._measuring.pop()

    def faces(self, name: str) -> Faces:
        """Return the faces around a surface, a zone or the grid."""
        zone = self.zone_of(name)
        if zone not in self._faces:
            with error_context(f"the surface around '{zone or WHOLE_GRID}'"):
                self._faces[zone] = self._find_faces(zone)
        return self._faces[zone]

    def _find_faces(self, zone: str | None) -> Faces:
        mesh = self.mesh
        inside = self.inside(zone or "")
        if not mesh.dims:
            raise InputError("a well-mixed model has no shape. Give the area as a number.")
        if not inside.any():
            raise InputError("the zone holds no compartment. Check it against the grid.")
        if not mesh.spacing:
            return graph_faces(mesh, inside if zone else None)
        box = mesh.on_full_grid(inside) == 1
        formula = partial(self._sample, zone or getattr(self.model.grid, "mask", None))
        faces = grid_faces(mesh, self.periodic, box, formula, closed=not zone)
        faces = faces or grid_faces(mesh, self.periodic, box, lambda axes: None, closed=True)
        if faces is None:
            raise InputError("it has no edge, since every axis is periodic. Give the grid a mask.")
        return faces

    def _sample(self, formula: object, axes: list[Array]) -> Array | None:
        """Return where the formula of a zone or a mask holds at these coordinates, or None if that is unknown."""
        if not isinstance(formula, str):
            return None
        scope = self.scope.on_compartments(dict(zip("xyz", axes, strict=False)), (), ())
        try:
            return scope.field(formula, signed=True) != 0
        except InputError:  # The formula uses an array, or is undefined beyond the grid.
            return None

    def link_areas(self, name: str) -> Array:
        """Return the area of a surface, or of the edge of a zone, that each link crosses; NaN if it crosses none."""
        from scipy.sparse import csr_array

        mesh = self.mesh
        found = np.full(len(mesh.links), np.nan)
        crossing = self.inside(name)[mesh.links].sum(axis=1) == 1
        if crossing.any():
            faces = self.faces(name)
            linked = faces.outer != NO_INDEX
            areas = csr_array((faces.area[linked], (faces.inner[linked], faces.outer[linked])), (mesh.size, mesh.size))
            pairs = np.sort(mesh.links[crossing])
            # On a periodic axis of two compartments, two links join the same pair and share its faces.
            _, pair, repeats = np.unique(pairs, axis=0, return_inverse=True, return_counts=True)
            found[crossing] = (areas + areas.T)[tuple(pairs.T)] / repeats[pair.ravel()]
        return found

    def surface_links(self, surface: str, hosts: Array) -> tuple[Array, Array]:
        """Return the links within a surface, as [link, 2], and their couplings.

        hosts[face] is the compartment in which the area of that face is counted.
        """
        faces = self.faces(surface)
        if self.mesh.spacing:
            return surface_diffusion.grid_links(self.mesh, self.periodic, faces, hosts)
        return surface_diffusion.graph_links(self.mesh, np.bincount(hosts, faces.area, self.mesh.size))

    def surface_pieces(self, surface: str) -> int:
        """Count the connected components of a surface."""
        inner = self.faces(surface).inner
        return count_components(self.surface_links(surface, inner)[0], np.bincount(inner, minlength=self.mesh.size) > 0)
