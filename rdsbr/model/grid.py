"""This module defines `Grid`, a uniform Cartesian grid of one to three axes."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError, require_known
from .raster import Raster

BOUNDARIES = ("reflecting", "periodic", "absorbing", "reservoir")


class DefaultSpacing(int):
    """This type marks a spacing that the user did not give, so that an image's own pixel size may replace it."""


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A grid is a box of equal compartments, whose centres lie at (i + 1/2) * spacing. Pass it to `Model` as `grid`.

    A molecule hops to each neighbour at the rate diffusion / spacing**2. A length is a plain number or, in a model
    with units, text such as "0.2 um".

    Attributes:
        shape: The numbers of compartments along x, y and z, for one to three axes. With an image as `mask`, it may
            be left out to make each pixel a compartment, or be smaller than the image to coarsen it.
        spacing: One length, or one for each axis. By default it is 1, or what fits the size that the mask's file
            states.
        boundary: "reflecting", "periodic", "absorbing" or "reservoir"; or a list with one for each axis, where a
            pair [low, high] gives the two walls of an axis. The density behind a wall is a species' `reservoir`.
        mask: An expression in x, y and z, or an array such as an image from `read_field`, that is non-zero on the
            compartments to keep. Its edge reflects.
        thickness: The depth of a grid of two axes, or the side of the square section of a grid of one. A model with
            units needs it on such a grid.
        pixel: The size of the mask's pixels, written like `spacing`; or "file" for the size that its file states.
            The mask is then coarsened to about `spacing`.

    Example:
        disc = Grid([20, 20], spacing="0.1 um", mask="ball(1 um, 1 um, 1 um)", thickness="0.5 um")
    """

    shape: Any = None
    spacing: Any = DefaultSpacing(1)  # noqa: RUF009
    boundary: Any = "reflecting"
    mask: Any = None
    thickness: Any = None
    pixel: Any = None

    def __post_init__(self) -> None:
        if self.pixel is not None and not np.ndim(self.mask):
            raise InputError("'pixel' is the size of the pixels of an image, and the mask is none. Use 'spacing'.")
        if isinstance(self.mask, np.ndarray) and not isinstance(self.mask, Raster):
            object.__setattr__(self, "mask", Raster.of(self.mask, "", ()))
        shape = getattr(self.mask, "shape", ()) if self.shape is None else self.shape
        shape = tuple(shape) if isinstance(shape, list | tuple | np.ndarray) else (shape,)
        whole = all(isinstance(n, Integral) and not isinstance(n, bool) and int(n) > 0 for n in shape)
        if not (whole and 1 <= len(shape) <= 3):
            raise InputError("'shape' must be one to three positive whole numbers. Write it like [32, 32].")
        object.__setattr__(self, "shape", tuple(map(int, shape)))
        if math.prod(self.shape) > limits.COMPARTMENTS and self.pixel is None:
            raise InputError(
                f"'shape' {list(self.shape)} is over the limit of {limits.COMPARTMENTS:.0e} compartments. "
                "Use a coarser grid."
            )
        if self.thickness is not None and len(shape) == 3:
            raise InputError("a grid of three axes has no 'thickness'. Remove it.")
        per_axis(self, "spacing")
        wall_kinds(self)

    def __repr__(self) -> str:
        extras = "" if self.mask is None else ", masked"
        return f"<Grid {' x '.join(map(str, self.shape))}, spacing {self.spacing}, {self.boundary}{extras}>"

    def _quantities(self) -> list[Any]:
        """Return the fields that may mention units or parameters."""
        return [self.spacing, self.mask, self.thickness, self.pixel]


def per_axis(grid: Grid, key: str) -> list[Any]:
    """Return the grid's field `key` as a list with one entry for each axis."""
    value = getattr(grid, key)
    axes = len(grid.shape)
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * axes
    if len(values) != axes:
        raise InputError(f"'{key}' has {len(values)} entries for {axes} axes. Give one, or one for each axis.")
    return values


def is_periodic(grid: Grid) -> list[bool]:
    """Return whether each axis is periodic."""
    return [sides[0] == "periodic" for sides in wall_kinds(grid)]


def wall_kinds(grid: Grid) -> list[list[str]]:
    """Return the boundary conditions of the low and the high wall of each axis."""
    sides = [list(kind) if isinstance(kind, list | tuple) else [kind] * 2 for kind in per_axis(grid, "boundary")]
    for pair in sides:
        require_known(pair, BOUNDARIES, "boundary")
        if len(pair) != 2 or pair.count("periodic") == 1:
            raise InputError(f"the boundary {pair} must name two walls, and 'periodic' applies to both or neither.")
    return sides
