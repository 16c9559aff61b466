"""This module finds the faces of compartments that a surface runs along, and gives them the area of the smooth shape.

A staircase of voxel faces has too much area: 1.5 times too much for a sphere. But a smooth surface with the unit
normal n projects the fraction |n_a| of its area onto the faces across the axis a, and the squares of those fractions
sum to 1. So each face is weighted by |n_a|, and the weighted areas sum to the smooth area. The normal is the
gradient of the shape after a Gaussian blur.

Blurring finds the normals only on voxels that are about cubic. So a shape on other voxels is first resampled on
cubic ones, from its formula or by interpolating between its slices.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from .mesh import Mesh
from .resampling import interpolate_shape

NO_INDEX = -1  # This stands for a missing index, such as that of a compartment beyond the mask or a wall.
_PAD = 5  # The grid is padded by this many voxels on each side.
_BLUR_SIGMA = 1.5  # The Gaussian blur has this standard deviation, in voxels.
_SHARP_EDGE_LENGTH = 3  # A flat run and a drop, each this many voxels long, make an edge that no smooth shape has.
_UNIFORM_SHARE = 0.25  # This share of the area goes to all faces alike, since a sliver would make diffusion stiff.
_FORMULA_REFINEMENT = 3  # For the total area, a formula is also sampled this many times as finely.
_MAX_FINE_POINTS = 10**7
_MAX_RESCALING = 4 / 3  # A larger change of area on finer voxels means that they show another shape.

# A formula takes the coordinates along each axis, shaped as by `np.ix_`, and tells which points are inside a shape.
# It returns None if the shape is known only in the compartments.
Formula = Callable[[list[Array]], Array | None]


class Faces(NamedTuple):
    """This record holds the faces of compartments that make up a surface.

    Attributes:
        inner, outer: The compartments on the two sides of each face. `outer` is NO_INDEX beyond the mask or a wall.
        area: The area of the smooth surface that each face stands for.
        step: The step [face, 3] along the grid from the inner compartment to the outer one. It is 0 on a graph.
        normal: The outward unit normal [face, 3] of the smooth surface. It is 0 on a graph.
    """

    inner: Array
    outer: Array
    area: Array
    step: Array
    normal: Array


class _Staircase(NamedTuple):
    """This record holds the faces of a shape on voxels of any size.

    Attributes:
        voxels: The indices [face, axis] of the voxel inside each face.
        step: The step [face, axis] out of that voxel, through the face.
        normal: The outward unit normal [face, axis] of the smooth shape.
        spacing: The size of a voxel along each axis.
    """

    voxels: Array
    step: Array
    normal: Array
    spacing: Array

    @property
    def centres(self) -> Array:
        return (self.voxels + 0.5 + self.step / 2) * self.spacing

    def areas(self, volume: float) -> Array:
        """Return the smooth area that each face stands for, where a voxel has this volume."""
        across = abs(self.normal * self.step).sum(axis=1)
        share = (1 - _UNIFORM_SHARE) * across + _UNIFORM_SHARE / abs(self.normal).sum(axis=1)
        return share / (abs(self.step) @ self.spacing) * volume


def graph_faces(mesh: Mesh, inside: Array | None) -> Faces:
    """Return the faces around the compartments that `inside` marks, or around the whole graph if it is None."""
    if inside is None:
        if mesh.outer_areas is None or not mesh.outer_areas.any():
            raise InputError("the graph gives no outer areas. Add the column 'surface_area' to its sites.")
        inner = np.flatnonzero(mesh.outer_areas)
        return Faces(inner, np.full(len(inner), NO_INDEX), mesh.outer_areas[inner], *np.zeros((2, len(inner), 3)))
    crossing = inside[mesh.links].sum(axis=1) == 1
    if not crossing.any():
        raise InputError('no link leaves the zone, so it has no surface. Check the zone, or use around = "grid".')
    if not (mesh.area[crossing] > 0).all():
        raise InputError("the graph gives no contact area for a link that leaves the zone. Add the column 'area'.")
    ends = mesh.links[crossing]
    inner, outer = np.where(inside[ends[:, :1]], ends, ends[:, ::-1]).T
    return Faces(inner, outer, mesh.area[crossing], *np.zeros((2, len(inner), 3)))


def grid_faces(mesh: Mesh, periodic: Sequence[bool], box: Array, formula: Formula, closed: bool) -> Faces | None:
    """Return the faces around the shape that fills box[x, y, z], or None if no compartment has any.

    A formula tells how the shape goes on beyond the walls. Without one, the shape ends at the walls if it is
    `closed`, and otherwise goes straight on.
    """
    sampled = _sample_formula(mesh, periodic, formula, factors=np.ones(box.ndim, int))
    spacing = np.array(mesh.spacing)
    stairs = _find_staircase(_pad_shape(box, periodic, closed) if sampled is None else sampled, spacing)
    numbers = np.full(mesh.shape, NO_INDEX)
    numbers.flat[mesh.flat_indices] = np.arange(mesh.size)
    inner = numbers[tuple(stairs.voxels.T)]
    kept = inner != NO_INDEX
    if not kept.any():
        return None
    is_plain_box = sampled is None and box.all()  # Its faces are the walls themselves, however thin it is.
    if is_plain_box:
        stairs = stairs._replace(normal=stairs.step.astype(float))
    area = stairs.areas(mesh.volumes[0])
    factors = _subdivision_factors(mesh, 1 if sampled is None else _FORMULA_REFINEMENT)
    if (factors > 1).any() and not is_plain_box:
        if sampled is not None:
            fine = _sample_formula(mesh, periodic, formula, factors)
        else:
            fine = _pad_shape(interpolate_shape(box, spacing, factors, periodic), periodic, closed)
        if fine is not None:
            stairs, area = _correct_by_finer(stairs, _find_staircase(fine, spacing / factors), mesh.volumes[0])
    beyond = np.where(periodic, (stairs.voxels + stairs.step) % mesh.shape, stairs.voxels + stairs.step)
    within = ((beyond >= 0) & (beyond < mesh.shape)).all(axis=1)
    outer = np.where(within, numbers[tuple((beyond % mesh.shape).T)], NO_INDEX)
    step, normal = (np.pad(vector[kept], ((0, 0), (0, 3 - box.ndim))) for vector in (stairs.step, stairs.normal))
    return Faces(inner[kept], outer[kept], area[kept], step, normal)


def _pad_shape(box: Array, periodic: Sequence[bool], closed: bool) -> Array:
    """Pad a shape on all sides. Beyond a wall it is empty if it is `closed`, and otherwise goes straight on."""
    at_walls: Any = "constant" if closed else "edge"
    for wraps, widths in zip(periodic, _PAD * np.eye(box.ndim, dtype=int), strict=True):
        box = np.pad(box, np.column_stack([widths, widths]), "wrap" if wraps else at_walls)
    return box


def _sample_formula(mesh: Mesh, periodic: Sequence[bool], formula: Formula, factors: Array) -> Array | None:
    """Return the padded shape of a formula, with each compartment divided by these factors along the axes."""
    axes = []
    for size, spacing, wraps, factor in zip(mesh.shape, mesh.spacing, periodic, factors, strict=True):
        index = np.arange(-_PAD, factor * size + _PAD)
        axes.append(((index % (factor * size) if wraps else index) + 0.5) * (spacing / factor))
    inside = formula(list(np.ix_(*axes)))
    return None if inside is None else np.broadcast_to(inside, [len(axis) for axis in axes])


def _subdivision_factors(mesh: Mesh, refinement: int) -> Array:
    """Return the factor for each axis that cuts compartments into cubes, of their shortest side over `refinement`.

    If those would be too many, the cubes are larger. Cubic compartments are then not divided at all.
    """
    ratios = np.array(mesh.spacing) / min(mesh.spacing)
    fineness = float(refinement)
    while True:
        factors = np.maximum(np.rint(fineness * ratios), 1).astype(int)
        if np.prod(factors * mesh.shape + 2.0 * _PAD) <= _MAX_FINE_POINTS or (factors == 1).all():
            return factors
        fineness = min(1.0, 0.8 * fineness)


def _correct_by_finer(coarse: _Staircase, fine: _Staircase, volume: float) -> tuple[_Staircase, Array]:
    """Return the coarse faces and their areas, as corrected by the same shape on finer voxels.

    `volume` is that of a coarse voxel. The fine faces give the total area. If the coarse voxels are far from cubic,
    the nearest fine face also gives each coarse one its normal.
    """
    from scipy.spatial import KDTree

    total = fine.areas(volume * np.prod(fine.spacing / coarse.spacing)).sum()
    refined = coarse
    if total and np.rint(coarse.spacing.max() / coarse.spacing.min()) > 1:
        refined = coarse._replace(normal=fine.normal[KDTree(fine.centres).query(coarse.centres)[1]])
    areas = refined.areas(volume)
    ratio = total / areas.sum()
    if 1 / _MAX_RESCALING < ratio < _MAX_RESCALING:
        return refined, ratio * areas
    return coarse, coarse.areas(volume)


def _find_staircase(padded: Array, spacing: Array) -> _Staircase:
    """Find the faces of a padded shape, and their normals from central differences of the blurred shape."""
    from scipy.ndimage import gaussian_filter

    blurred = gaussian_filter(padded.astype(np.float32), _BLUR_SIGMA, radius=_PAD - 1)
    units = np.eye(padded.ndim, dtype=int)

    def shifted(shift: Array) -> Array:
        return padded[tuple(slice(_PAD + by, size - _PAD + by) for by, size in zip(shift, padded.shape, strict=True))]

    parts = []
    for axis in range(padded.ndim):
        for step in (units[axis], -units[axis]):
            voxels = np.argwhere(shifted(0 * step) & ~shifted(step)) + _PAD
            descent = np.zeros(voxels.shape)
            for other, unit in enumerate(units):
                fall = sum(_at(blurred, side - unit) - _at(blurred, side + unit) for side in (voxels, voxels + step))
                if other == axis:  # The normal must point out through its own face.
                    descent[:, other] = step[axis] * np.maximum(step[axis] * fall, 1e-3)
                else:
                    descent[:, other] = np.where(_is_flat(padded, voxels, step, unit), 0, fall)
            normal = descent / spacing
            normal /= np.linalg.norm(normal, axis=1, keepdims=True)
            parts.append((voxels - _PAD, np.broadcast_to(step, voxels.shape), normal))
    voxels, steps, normals = map(np.concatenate, zip(*parts, strict=True))
    return _Staircase(voxels, steps, normals, spacing)


def _at(values: Array, indices: Array) -> Array:
    """Return the elements of an array at indices[point, axis]."""
    return values[tuple(indices.T)]


def _is_flat(padded: Array, voxels: Array, step: Array, along: Array) -> Array:
    """Tell whether each face lies in a flat run, in the direction `along`, that ends only at sharp edges.

    Blurring would round those edges, and lose area.
    """
    length = np.ones(len(voxels), int)
    sloping = np.zeros(len(voxels), bool)
    for direction in (along, -along):
        in_run = np.ones(len(voxels), bool)
        for distance in range(1, _PAD):
            here = voxels + distance * direction
            continues = _at(padded, here) & ~_at(padded, here + step)
            drops = ~np.any([_at(padded, here - depth * step) for depth in range(_SHARP_EDGE_LENGTH)], axis=0)
            rises = np.all([_at(padded, here + (height + 1) * step) for height in range(_SHARP_EDGE_LENGTH)], axis=0)
            sloping |= in_run & ~(continues | drops | rises)
            in_run &= continues
            length += in_run
    return ~sloping & (length >= _SHARP_EDGE_LENGTH)
