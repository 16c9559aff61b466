"""The faces of compartments that a surface runs along, with the areas of the smooth shape.

A staircase has too much area: half as much again, for a sphere. But a face across the axis a covers n_a of the
smooth surface that it stands for, and those sum to its area. The normal n is that of the blurred shape.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from .mesh import Mesh

NONE = -1  # in place of a compartment beyond the mask or a wall
_PAD = 5  # compartments around the box
_BLUR = 1.5  # compartments
_CLIFF = 3  # a flat run and a drop of this many compartments each make an edge, which no smooth shape has
_EVEN = 0.25  # of the area goes to all faces alike, since a sliver would make diffusion stiff
_FINER = 3  # a formula is also sampled so many times as finely, for the total area
_MOST_FINE = 10**7  # points
_MOST_RESCALED = 4 / 3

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
    padded = _sampled(mesh, periodic, formula, 1)
    is_formula = padded is not None
    if padded is None:
        padded = box
        for axis, wraps in enumerate(periodic):
            widths = [(_PAD * (other == axis),) * 2 for other in range(box.ndim)]
            padded = np.pad(padded, widths, "wrap" if wraps else "constant" if closed else "edge")  # type: ignore
    numbers = np.full(mesh.shape, NONE)
    numbers.flat[mesh.selection] = np.arange(mesh.size)
    parts = []
    for places, step, normal, share in _sides(padded, np.array(mesh.spacing)):
        beyond = np.where(periodic, (places + step) % mesh.shape, places + step)
        within = ((beyond >= 0) & (beyond < mesh.shape)).all(axis=1)
        outer = np.where(within, numbers[tuple((beyond % mesh.shape).T)], NONE)
        parts.append((numbers[tuple(places.T)], outer, share * mesh.volumes[0], step + 0 * places, normal))
    faces = Faces(*map(np.concatenate, zip(*parts, strict=True)))
    kept = faces.inner != NONE
    if not kept.any():
        return None
    scale = _refinement(mesh, periodic, formula, faces.area.sum()) if is_formula else 1.0
    vectors = (np.pad(one[kept], ((0, 0), (0, 3 - box.ndim))) for one in (faces.step, faces.normal))
    return Faces(faces.inner[kept], faces.outer[kept], scale * faces.area[kept], *vectors)


def _sampled(mesh: Mesh, periodic: Sequence[bool], formula: Formula, finer: int) -> Array | None:
    axes = []
    for size, spacing, wraps in zip(mesh.shape, mesh.spacing, periodic, strict=True):
        index = np.arange(-_PAD, finer * size + _PAD)
        axes.append(((index % (finer * size) if wraps else index) + 0.5) * (spacing / finer))
    inside = formula(list(np.ix_(*axes)))
    return None if inside is None else np.broadcast_to(inside, [len(axis) for axis in axes])


def _refinement(mesh: Mesh, periodic: Sequence[bool], formula: Formula, area: float) -> float:
    """The formula's area on a finer grid, over that on this one. A large change means another shape."""
    if np.prod(_FINER * np.array(mesh.shape) + 2 * _PAD) > _MOST_FINE:
        return 1.0
    fine = _sampled(mesh, periodic, formula, _FINER)
    if fine is None:
        return 1.0
    shares = sum(share.sum() for *_, share in _sides(fine, np.array(mesh.spacing) / _FINER))
    ratio = float(shares * mesh.volumes[0] / _FINER**fine.ndim / area)
    return ratio if 1 / _MOST_RESCALED < ratio < _MOST_RESCALED else 1.0


def _sides(padded: Array, spacing: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For each direction: the places in the box that have a face there, the step, the normals, and area per volume."""
    from scipy.ndimage import gaussian_filter

    blurred = gaussian_filter(padded.astype(np.float32), _BLUR, radius=_PAD - 1)
    units = np.eye(padded.ndim, dtype=int)

    def box(shift: Array) -> Array:
        return padded[tuple(slice(_PAD + by, size - _PAD + by) for by, size in zip(shift, padded.shape, strict=True))]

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
            share = (1 - _EVEN) * abs(normal[:, axis]) + _EVEN / abs(normal).sum(axis=1)
            yield places - _PAD, step, normal, share / spacing[axis]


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
            drops = ~np.any([_at(padded, here - depth * step) for depth in range(_CLIFF)], axis=0)
            rises = np.all([_at(padded, here + (height + 1) * step) for height in range(_CLIFF)], axis=0)
            sloping |= going & ~(goes_on | drops | rises)
            going &= goes_on
            length += going
    return ~sloping & (length >= _CLIFF)
