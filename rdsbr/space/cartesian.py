"""This module builds the mesh of a Cartesian grid, by the cell-centred finite-volume method.

Neighbouring compartments are linked through the face that they share. The coupling of a link is the area of that face
over the distance between the two centres, which gives the usual second-order stencil for diffusion.
"""

import math

import numpy as np

from ..base import memory
from ..base.arrays import Array
from ..base.errors import InputError, error_context
from ..model.coarsening import Coarsening
from ..model.grid import Grid, wall_kinds
from ..model.image_sizes import ImageSizeChecker
from ..model.scope import Scope
from ..model.units import LENGTH
from .extent import grid_extent
from .mesh import Mesh, Wall


def grid_mesh(grid: Grid, scope: Scope) -> Mesh:
    """Lay out the compartments that the mask keeps, and tell `scope` how to bring images onto them."""
    shape, spacing, warnings = grid_extent(grid, scope)
    dims = ("x", "y", "z")[: len(shape)]
    memory.require_free(200.0 * math.prod(shape) * len(dims), "the geometry", "Use a coarser grid.")
    volume = math.prod(spacing) * _thickness(grid, scope) ** (3 - len(dims))
    if not 1e-100 < volume < 1e100:
        raise InputError(f"a compartment has the volume {volume:g}. Choose units that bring it nearer to 1.")
    indices = np.indices(shape).reshape(len(dims), -1)
    centres = {dim: (index + 0.5) * step for dim, index, step in zip(dims, indices, spacing, strict=True)}
    scope.coarsening = _apply_mask(grid, ImageSizeChecker(shape, spacing, grid.mask), scope, centres)
    selection = scope.coarsening.kept
    numbers = np.full(shape, -1)
    numbers.flat[selection] = np.arange(len(selection))
    links, walls = [], []
    for axis, sides in enumerate(wall_kinds(grid)):
        rows = np.moveaxis(numbers, axis, 0)
        ends = np.stack([rows, np.roll(rows, -1, 0)], axis=-1)
        if sides[0] != "periodic" or len(rows) == 1:
            ends = ends[:-1]  # No link joins the last layer to the first.
        links.append(ends[(ends >= 0).all(axis=-1)])
        for kind, layer in zip(sides, (np.ravel(rows[0]), np.ravel(rows[-1])), strict=True):
            if kind in ("absorbing", "reservoir"):  # The wall is half a spacing away from the centres.
                sites = layer[layer >= 0]
                walls.append(Wall(kind, axis, sites, np.full(len(sites), 2 * volume / spacing[axis] ** 2)))
    axes = np.repeat(np.arange(len(dims)), [len(ends) for ends in links])
    length = np.array(spacing)[axes]
    return Mesh(
        volumes=np.full(len(selection), volume),
        dims=dims,
        shape=shape,
        flat_indices=selection,
        centres={dim: values[selection] for dim, values in centres.items()},
        spacing=spacing,
        links=np.concatenate(links),
        coupling=volume / length**2,
        area=volume / length,
        axis=axes,
        walls=tuple(walls),
        warnings=warnings,
    )


def _thickness(grid: Grid, scope: Scope) -> float:
    """Return the extent of the compartments along the axes that a grid of one or two axes lacks."""
    if grid.thickness is not None:
        with error_context("thickness"):
            return scope.positive_number(grid.thickness, LENGTH)
    if scope.used_units and len(grid.shape) < 3:
        raise InputError(
            f"the model uses units ({', '.join(sorted(scope.used_units))}), so a grid of fewer than three "
            'axes needs a depth. Add thickness = "1 um".'
        )
    return 1.0


def _apply_mask(grid: Grid, sizes: ImageSizeChecker, scope: Scope, centres: dict[str, Array]) -> Coarsening:
    """Evaluate the mask on the whole box, and return the coarsening onto the compartments that it keeps."""
    box = scope.on_compartments(centres, sizes.shape, slice(None))
    box.coarsening = Coarsening(sizes)
    with error_context("mask"):
        inside, formula = box.region(1 if grid.mask is None else grid.mask)
        if not inside.any():
            raise InputError("it leaves no compartment. Check it against the centres, (i + 1/2) * spacing.")
        kept = np.flatnonzero(np.broadcast_to(inside, math.prod(sizes.shape)))
        return Coarsening(sizes, kept, box.coarsening.pixel_mask(formula))
