"""This module builds the links within a surface, over which its species diffuse, by the Voronoi finite-volume method.

A patch is the part of the surface that one compartment holds. The coupling of a link is the width of the edge between
two patches over their distance. On a grid, the patches are the Voronoi cells of their compartments in the tangent
plane. So a flat surface conducts alike in every direction, whatever its tilt against the grid.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ..base.arrays import Array
from .faces import Faces
from .mesh import Mesh, adjacency_matrix

_MAX_SQUARED_LENGTH = 6  # No link is longer than the root of this, in compartments.
_UNBOUNDED_DISTANCE = 1.5  # A Voronoi edge that runs further from its link, in spacings, is taken to have no end.
_MIN_NORMAL_PRODUCT = -0.3  # Patches whose normals have a smaller product lie on the two sides of a thin layer.
_FOLDED_AREA_RATIO = 1.5  # A patch with this many times the area of its Voronoi cell has several layers, as in a tube.
_MIN_RELATIVE_WIDTH = 0.02  # A link is dropped if its edge is narrower than this, relative to its length.
_PATCHES_PER_BATCH = 2000


def graph_links(mesh: Mesh, areas: Array) -> tuple[Array, Array]:
    """Return the links [link, 2] within a surface on a graph and their couplings, given its areas[compartment].

    The surface is taken to fill each compartment evenly.
    """
    kept = (areas[mesh.links] > 0).all(axis=1)
    depths = mesh.volumes[mesh.links[kept]] / areas[mesh.links[kept]]
    return mesh.links[kept], mesh.coupling[kept] / depths.mean(axis=1)


def grid_links(mesh: Mesh, periodic: Sequence[bool], faces: Faces, holders: Array) -> tuple[Array, Array]:
    """Return the links [link, 2] within a surface on a grid, and their couplings.

    holders[face] is the compartment that holds the area of each face.
    """
    from scipy.sparse import csr_array, triu

    hosts, patch = np.unique(holders, return_inverse=True)
    areas = np.bincount(patch, faces.area)
    outward, normals = _patch_normals(faces, patch)
    first, second, steps = _candidate_links(mesh.grid_indices()[hosts], mesh.shape, periodic)
    same_side = (outward[first] * outward[second]).sum(axis=1) > _MIN_NORMAL_PRODUCT
    first, second, steps = first[same_side], second[same_side], steps[same_side]
    if not len(first):
        return np.zeros((0, 2), int), np.zeros(0)

    # Find the vector of each link in the tangent plane of its first patch. The holders may lie outside the surface.
    side = -1 if np.isin(holders, faces.outer).all() else 1
    to_surface = side * _offsets_to_surface(outward, normals, mesh.spacing)
    offsets = np.pad(steps * mesh.spacing, ((0, 0), (0, 3 - len(mesh.shape))))
    offsets += to_surface[second] - to_surface[first]
    tangents = _project_to_tangent_plane(offsets, normals[first], normals[second])
    distance = np.linalg.norm(tangents, axis=1)

    # Find the width of each Voronoi edge. An edge with one open end is taken to be symmetric about its link.
    low, high = _voronoi_edges(first, tangents, normals)
    open_ends = np.stack([low, -high]) < -_UNBOUNDED_DISTANCE * max(mesh.spacing)
    strip_width = _strip_widths(mesh, np.cross(normals[first], tangents))
    width = np.select([open_ends.all(axis=0), *open_ends], [strip_width, 2 * high, -2 * low], high - low)
    width = np.where(high > low, np.maximum(width, 0), 0)

    # Compare the areas of the patches with those of their Voronoi cells, to count the layers of a folded surface.
    # Between two walls that the surface runs into, a link also stands for the half of the cell behind its patch.
    between_walls = (np.array(mesh.shape) == 2) & ~np.array(periodic) & (abs(outward[first, : len(periodic)]) < 1e-6)
    halves = np.where((between_walls & (steps != 0)).any(axis=1), 2, 1)
    voronoi_areas = np.bincount(first, halves * width * distance * (2 + open_ends.sum(axis=0)) / 8, len(hosts))
    area_ratio = (areas[first] + areas[second]) / np.maximum(voronoi_areas[first] + voronoi_areas[second], 1e-300)
    layers = np.where(area_ratio > _FOLDED_AREA_RATIO, np.minimum(area_ratio, 6), 1)
    coupling = np.where(width > _MIN_RELATIVE_WIDTH * distance, width / distance * layers, 0)

    # Each link has been measured from both of its ends, and gets the mean of the two couplings.
    matrix = csr_array((coupling, (first, second)), (len(hosts), len(hosts)))
    entries = triu((matrix + matrix.T) / 2, 1, "csr").tocoo()
    entries.eliminate_zeros()
    return hosts[np.stack([entries.row, entries.col], axis=1)], entries.data


def _strip_widths(mesh: Mesh, edges: Array) -> Array | float:
    """Return the extent of a compartment along each of edges[link, 3].

    That is the width of a strip of surface that is one compartment wide, whose Voronoi edges have no ends.
    """
    if len(mesh.shape) < 3:
        return float(mesh.volumes[0] / np.prod(mesh.spacing))
    lengths = np.linalg.norm(edges, axis=1)
    extents = np.linalg.norm(edges * mesh.spacing, axis=1) / np.maximum(lengths, 1e-300)
    return np.where(lengths > 1e-6 * min(mesh.spacing), extents, np.cbrt(mesh.volumes[0]))


def _patch_normals(faces: Faces, patch: Array) -> tuple[Array, Array]:
    """Return the mean normal [patch, 3] of each patch, and the unit vector along which its normals lie.

    In a thin layer the normals of the two sides cancel, so their mean is short. The unit vector is then their
    principal axis.
    """
    weighted = faces.normal * faces.area[:, None]
    outward, second_moments = np.zeros((patch.max() + 1, 3)), np.zeros((patch.max() + 1, 3, 3))
    np.add.at(outward, patch, weighted)
    np.add.at(second_moments, patch, weighted[:, :, None] * faces.normal[:, None])
    outward /= np.bincount(patch, faces.area)[:, None]
    lengths = np.linalg.norm(outward, axis=1, keepdims=True)
    principal_axes = np.linalg.eigh(second_moments).eigenvectors[:, :, -1]
    return outward, np.where(lengths > 0.5, outward / np.maximum(lengths, 0.5), principal_axes)


def _offsets_to_surface(outward: Array, normals: Array, spacing: tuple[float, ...]) -> Array:
    """Return the vector [patch, 3] from the centre of each compartment to the surface.

    It is longer at a sharp edge, where the normals of a patch differ.
    """
    squares = (outward**2).sum(axis=1)
    depth = abs(normals[:, : len(spacing)] * spacing).max(axis=1) / 2
    return normals * np.where(squares > 0.25, depth / np.maximum(squares, 0.25), 0)[:, None]


def _candidate_links(indices: Array, shape: tuple[int, ...], periodic: Sequence[bool]) -> tuple[Array, Array, Array]:
    """List the pairs of patches that touch, or that touch a common patch, in both orders and sorted by the first.

    Return the first patches, the second ones, and the steps [pair, axis] along the grid from the one to the other.
    """
    size = len(indices)
    numbers = np.full(shape, -1, np.int32)
    numbers[tuple(indices.T)] = np.arange(size)
    touching = adjacency_matrix(np.zeros((0, 2), int), size)
    for step in product((-1, 0, 1), repeat=len(shape)):
        near = indices + step
        found = np.where((periodic | (near == near % shape)).all(axis=1), numbers[tuple((near % shape).T)], -1)
        touching += adjacency_matrix(np.column_stack([np.arange(size), found])[found >= 0], size)
    pairs = (touching @ touching).tocoo()
    steps = indices[pairs.col] - indices[pairs.row]
    steps = np.where(periodic, (steps + np.array(shape) // 2) % shape - np.array(shape) // 2, steps)
    kept = ((steps**2).sum(axis=1) <= _MAX_SQUARED_LENGTH) & (pairs.row != pairs.col)
    first, second, steps = pairs.row[kept], pairs.col[kept], steps[kept]
    for axis in np.flatnonzero(np.array(periodic) & (np.array(shape) == 2)):  # One patch lies on both sides.
        repeated = np.flatnonzero(steps[:, axis])
        mirrored = steps[repeated] * np.where(np.arange(len(shape)) == axis, -1, 1)
        first, second = np.append(first, first[repeated]), np.append(second, second[repeated])
        steps = np.concatenate([steps, mirrored])
    order = np.argsort(first, kind="stable")
    return first[order], second[order], steps[order]


def _tangential_part(vectors: Array, normals: Array) -> Array:
    return vectors - normals * (vectors * normals).sum(axis=1, keepdims=True)


def _project_to_tangent_plane(offsets: Array, here: Array, there: Array) -> Array:
    """Project the offsets between patches onto the planes with the normals `here`.

    Each is scaled to the length that it has in the plane halfway between `here` and `there`, so that a link is as long
    from one end as from the other.
    """
    halfway = here + there * np.where((here * there).sum(axis=1, keepdims=True) < 0, -1, 1)
    halfway /= np.linalg.norm(halfway, axis=1, keepdims=True)
    shortest = 0.3 * np.linalg.norm(offsets, axis=1)
    lengths = np.maximum(np.linalg.norm(_tangential_part(offsets, halfway), axis=1), shortest)
    directions = _tangential_part(offsets, here)
    along_normal = np.linalg.norm(directions, axis=1) < 1e-6 * lengths
    directions[along_normal] += offsets[along_normal]
    return directions * (lengths / np.linalg.norm(directions, axis=1))[:, None]


def _voronoi_edges(first: Array, tangents: Array, normals: Array) -> tuple[Array, Array]:
    """Return where the Voronoi edge of each candidate link begins and ends, measured from the middle of the link.

    The edge lies on the perpendicular bisector of the link. Each other link of the same patch keeps the points at
    the distances s along the bisector for which s * approach <= gap. An edge that is cut away whole has low >= high.
    """
    slot = np.arange(len(first)) - first.searchsorted(first)
    table = np.zeros((len(normals), slot.max() + 1, 3))
    table[first, slot] = tangents
    scale = np.linalg.norm(tangents, axis=1).max()
    low, high = np.empty((2, *table.shape[:2]))
    for start in range(0, len(table), _PATCHES_PER_BATCH):
        rows = slice(start, start + _PATCHES_PER_BATCH)
        others = table[rows].swapaxes(1, 2)
        lengths = np.linalg.norm(table[rows], axis=2, keepdims=True)
        approach = np.cross(normals[rows, None], table[rows]) / np.maximum(lengths, 1e-300) @ others
        gap = (lengths.swapaxes(1, 2) ** 2 - table[rows] @ others) / 2
        crosses = abs(approach) > 1e-6 * scale
        bound = gap / np.where(crosses, approach, 1)
        hidden = (~crosses & (gap < -1e-9 * scale**2)).any(axis=2)
        high[rows] = np.where(crosses & (approach > 0), bound, 1e3 * scale).min(axis=2)
        low[rows] = np.where(hidden, high[rows], np.where(crosses & (approach < 0), bound, -1e3 * scale).max(axis=2))
    return low[first, slot], high[first, slot]
