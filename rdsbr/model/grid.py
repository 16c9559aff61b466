"""Cartesian grids of one to three axes."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError, require_known
from .raster import Raster

BOUNDARIES = ("reflecting", "periodic", "absorbing", "reservoir")


class Unstated(int):
    """The default spacing, which gives way to an image's own."""


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A box of equal compartments, whose centres lie at (i + 1/2) * spacing.

    Attributes:
        shape: Compartments along x, y and z. With an image as `mask`, it may be left out, or be smaller.
        spacing: One length, or one for each axis. By default 1, or what fits the size that the mask's file states.
        boundary: "reflecting", "periodic", "absorbing" or "reservoir"; or a list with one
            for each axis, where a pair [low, high] gives the two walls of an axis.
        mask: An expression or an array that is non-zero on the compartments to keep. Its edge reflects.
        thickness: The depth of a grid of two axes, or the side of the square section of a grid of one.
        pixel: The size of the mask's pixels, like `spacing`; or "file" for the size that its file states. The mask
            is then coarsened to about `spacing`.
    """

    shape: Any = None
    spacing: Any = Unstated(1)  # noqa: RUF009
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
        return [self.spacing, self.mask, self.thickness, self.pixel]


def per_axis(grid: Grid, key: str) -> list[Any]:
    value = getattr(grid, key)
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * len(grid.shape)
    if len(values) != len(grid.shape):
        raise InputError(
            f"'{key}' has {len(values)} entries for {len(grid.shape)} axes. Give one, or one for each axis."
        )
    return values


def is_periodic(grid: Grid) -> list[bool]:
    return [sides[0] == "periodic" for sides in wall_kinds(grid)]


def wall_kinds(grid: Grid) -> list[list[str]]:
    sides = [list(kind) if isinstance(kind, list | tuple) else [kind] * 2 for kind in per_axis(grid, "boundary")]
    for pair in sides:
        require_known(pair, BOUNDARIES, "boundary")
        if len(pair) != 2 or pair.count("periodic") == 1:
            raise InputError(f"the boundary {pair} must name two walls, and 'periodic' applies to both or neither.")
    return sides
