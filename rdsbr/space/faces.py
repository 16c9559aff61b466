"""The faces of compartments that a surface runs along, with the areas of the smooth shape.

A staircase has too much area: half as much again, for a sphere. But a face across the axis a covers n_a of the
smooth surface that it stands for, and those sum to its area. The normal n is that of the blurred shape.

Blurring finds the normals only on voxels that are about cubic. So a shape on other voxels is first resampled on
cubic ones, from its formula or by interpolating between its slices.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from .mesh import Mesh
from .resampling import interpolate_shape

NONE = -1  # in place of a compartment beyond the mask or a wall
_PAD = 5  # compartments around the box
_BLUR_SIGMA = 1.5  # compartments
_SHARP_EDGE_LENGTH = 3  # a flat run and a drop of this many compartments each make an edge, which no smooth shape has
_UNIFORM_SHARE = 0.25  # of the area goes to all faces alike, since a sliver would make diffusion stiff
_FORMULA_REFINEMENT = 3  # a formula is also sampled so many times as finely, for the total area
_MAX_FINE_POINTS = 10**7  # points
_MAX_RESCALING = 4 / 3  # a larger change of area on finer voxels means that they show another shape

# Whether the points of an open mesh are inside a shape; None where the shape is known only in the compartments.
Formula = Callable[[list[Array]], Array | None]


class Faces(NamedTuple):
    """Attributes:
    inner, outer, area: [face] the compartments on its two sides, and its area.
    step, normal: [face, 3] from the inner to the outer one, and across the smooth surface. They are 0 on a graph.
    """

    inner: Array
    outer: Array
    area: Array
    step: Array
    normal: Array


class _Staircase(NamedTuple):
    """The faces of a shape on voxels of any size.

    Attributes:
        places, step, normal: [face, axis] the voxel inside, the way out of it, and the normal of the smooth shape.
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
    """Around these compartments, or around the whole graph."""
    if inside is None:
        if mesh.rim is None or not mesh.rim.any():
            raise InputError("the graph gives no outer areas. Add the column 'surface_area' to its sites.")
        inner = np.flatnonzero(mesh.rim)
        return Faces(inner, np.full(len(inner), NONE), mesh.rim[inner], *np.zeros((2, len(inner), 3)))
    crossing = inside[mesh.links].sum(axis=1) == 1
    if not crossing.any():
        raise InputError('no link leaves the zone, so it has no surface. Check the zone, or use around = "grid".')
    if not (mesh.area[crossing] > 0).all():
        raise InputError("the graph gives no contact area for a link that leaves the zone. Add the column 'area'.")
    ends = mesh.links[crossing]
    inner, outer = np.where(inside[ends[:, :1]], ends, ends[:, ::-1]).T
    return Faces(inner, outer, mesh.area[crossing], *np.zeros((2, len(inner), 3)))


def grid_faces(mesh: Mesh, periodic: Sequence[bool], box: Array, formula: Formula, closed: bool) -> Faces | None:
    """Around the shape that fills box[x, y, z]. Without a formula, it ends at the walls if it is `closed`."""
    whole = np.ones(box.ndim, int)
    sampled = _sample_formula(mesh, periodic, formula, whole)
    spacing = np.array(mesh.spacing)
    stairs = _find_staircase(_pad_shape(box, periodic, closed) if sampled is None else sampled, spacing)
    numbers = np.full(mesh.shape, NONE)
    numbers.flat[mesh.selection] = np.arange(mesh.size)
    inner = numbers[tuple(stairs.voxels.T)]
    kept = inner != NONE
    if not kept.any():
        return None
    is_plain_box = sampled is None and box.all()  # its faces are the walls themselves, however thin it is
    if is_plain_box:
        stairs = stairs._replace(normal=stairs.step.astype(float))
    area = stairs.areas(mesh.volumes[0])
    factors = _subdivision_factors(mesh, 1 if sampled is None else _FORMULA_REFINEMENT)
    if (factors > 1).any() and not is_plain_box:
        fine: Array | None
        if sampled is None:
            fine = _pad_shape(interpolate_shape(box, spacing, factors, periodic), periodic, closed)
        else:
            fine = _sample_formula(mesh, periodic, formula, factors)
        if fine is not None:
            stairs, area = _correct_by_finer(stairs, _find_staircase(fine, spacing / factors), mesh.volumes[0])
    beyond = np.where(periodic, (stairs.voxels + stairs.step) % mesh.shape, stairs.voxels + stairs.step)
    within = ((beyond >= 0) & (beyond < mesh.shape)).all(axis=1)
    outer = np.where(within, numbers[tuple((beyond % mesh.shape).T)], NONE)
    vectors = (np.pad(one[kept], ((0, 0), (0, 3 - box.ndim))) for one in (stairs.step, stairs.normal))
    return Faces(inner[kept], outer[kept], area[kept], *vectors)


def _pad_shape(box: Array, periodic: Sequence[bool], closed: bool) -> Array:
    for axis, wraps in enumerate(periodic):
        widths = [(_PAD * (other == axis),) * 2 for other in range(box.ndim)]
        box = np.pad(box, widths, "wrap" if wraps else "constant" if closed else "edge")  # type: ignore
    return box


def _sample_formula(mesh: Mesh, periodic: Sequence[bool], formula: Formula, factors: Array) -> Array | None:
    """Return the padded shape of a formula, with each compartment divided by these factors along the axes."""
    axes = []
    for size, spacing, wraps, factor in zip(mesh.shape, mesh.spacing, periodic, factors, strict=True):
        index = np.arange(-_PAD, factor * size + _PAD)
        axes.append(((index % (factor * size) if wraps else index) + 0.5) * (spacing / factor))
    inside = formula(list(np.ix_(*axes)))
    return None if inside is None else np.broadcast_to(inside, [len(axis) for axis in axes])


def _subdivision_factors(mesh: Mesh, finer: int) -> Array:
    """Return the factor for each axis that divides compartments into cubes, of their shortest side over `finer`.

    If those would be too many, the cubes are larger. Cubic compartments are then not divided at all.
    """
    ratios = np.array(mesh.spacing) / min(mesh.spacing)
    fineness = float(finer)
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
    from scipy.ndimage import gaussian_filter

    blurred = gaussian_filter(padded.astype(np.float32), _BLUR_SIGMA, radius=_PAD - 1)
    units = np.eye(padded.ndim, dtype=int)

    def box(shift: Array) -> Array:
        return padded[tuple(slice(_PAD + by, size - _PAD + by) for by, size in zip(shift, padded.shape, strict=True))]

    parts = []
    for axis in range(padded.ndim):
        for step in (units[axis], -units[axis]):
            places = np.argwhere(box(0 * step) & ~box(step)) + _PAD
            fall = np.zeros(places.shape)
            for other, unit in enumerate(units):
                slope = sum(_at(blurred, at - unit) - _at(blurred, at + unit) for at in (places, places + step))
                if other == axis:
                    fall[:, other] = step[axis] * np.maximum(step[axis] * slope, 1e-3)
                else:
                    fall[:, other] = np.where(_is_flat(padded, places, step, unit), 0, slope)
            normal = fall / spacing
            normal /= np.linalg.norm(normal, axis=1, keepdims=True)
            parts.append((places - _PAD, np.broadcast_to(step, places.shape), normal))
    places, steps, normals = map(np.concatenate, zip(*parts, strict=True))
    return _Staircase(places, steps, normals, spacing)


def _at(values: Array, places: Array) -> Array:
    return values[tuple(places.T)]


def _is_flat(padded: Array, places: Array, step: Array, along: Array) -> Array:
    """Whether each face lies in a run that ends only at edges. Blurring would round those, and lose area."""
    length = np.ones(len(places), int)
    sloping = np.zeros(len(places), bool)
    for direction in (along, -along):
        going = np.ones(len(places), bool)
        for distance in range(1, _PAD):
            here = places + distance * direction
            goes_on = _at(padded, here) & ~_at(padded, here + step)
            drops = ~np.any([_at(padded, here - depth * step) for depth in range(_SHARP_EDGE_LENGTH)], axis=0)
            rises = np.all([_at(padded, here + (height + 1) * step) for height in range(_SHARP_EDGE_LENGTH)], axis=0)
            sloping |= going & ~(goes_on | drops | rises)
            going &= goes_on
            length += going
    return ~sloping & (length >= _SHARP_EDGE_LENGTH)
