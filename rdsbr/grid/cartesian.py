"""Cartesian grids of one to three axes."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .. import limits, memory
from ..errors import InputError, place, require_known
from ..model.scope import Scope
from ..model.units import LENGTH
from .mesh import Mesh, Wall

BOUNDARIES = ("reflecting", "periodic", "absorbing", "reservoir")


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A box of equal compartments, whose centres lie at (i + 1/2) * spacing.

    Attributes:
        shape: Compartments along x, y and z. It may be left out when `mask` is an array.
        spacing: One length, or one for each axis.
        boundary: "reflecting", "periodic", "absorbing" or "reservoir"; or a list with one
            for each axis, where a pair [low, high] gives the two walls of an axis.
        mask: An expression or an array that is non-zero on the compartments to keep. Its edge reflects.
        thickness: The depth of a grid of two axes, or the side of the square section of a grid of one.
    """

    shape: Any = None
    spacing: Any = 1
    boundary: Any = "reflecting"
    mask: Any = None
    thickness: Any = None

    def __post_init__(self) -> None:
        shape = getattr(self.mask, "shape", ()) if self.shape is None else self.shape
        shape = tuple(shape) if isinstance(shape, list | tuple | np.ndarray) else (shape,)
        whole = all(isinstance(n, Integral) and not isinstance(n, bool) and int(n) > 0 for n in shape)
        if not (whole and 1 <= len(shape) <= 3):
            raise InputError("'shape' must be one to three positive whole numbers. Write it like [32, 32].")
        object.__setattr__(self, "shape", tuple(map(int, shape)))
        if math.prod(self.shape) > limits.COMPARTMENTS:
            raise InputError(
                f"'shape' {list(self.shape)} is over the limit of {limits.COMPARTMENTS:.0e} compartments. "
                "Use a coarser grid."
            )
        if self.thickness is not None and len(shape) == 3:
            raise InputError("a grid of three axes has no 'thickness'. Remove it.")
        self._per_axis("spacing")
        self._walls()

    def __repr__(self) -> str:
        extras = "" if self.mask is None else ", masked"
        return f"<Grid {' x '.join(map(str, self.shape))}, spacing {self.spacing}, {self.boundary}{extras}>"

    def _quantities(self) -> list[Any]:
        return [self.spacing, self.mask, self.thickness]

    def _per_axis(self, key: str) -> list[Any]:
        value = getattr(self, key)
        values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * len(self.shape)
        if len(values) != len(self.shape):
            raise InputError(
                f"'{key}' has {len(values)} entries for {len(self.shape)} axes. Give one, or one for each axis."
            )
        return values

    def _walls(self) -> list[list[str]]:
        sides = [list(kind) if isinstance(kind, list | tuple) else [kind] * 2 for kind in self._per_axis("boundary")]
        for pair in sides:
            require_known(pair, BOUNDARIES, "boundary")
            if len(pair) != 2 or pair.count("periodic") == 1:
                raise InputError(f"the boundary {pair} must name two walls, and 'periodic' applies to both or neither.")
        return sides

    def _mesh(self, scope: Scope) -> Mesh:
        total, dims = math.prod(self.shape), ("x", "y", "z")[: len(self.shape)]
        memory.require(200.0 * total * len(dims), memory.available(), "the geometry", "Use a coarser grid.")
        with place("spacing"):
            spacing = [scope.positive(value, LENGTH) for value in self._per_axis("spacing")]
        volume = math.prod(spacing) * self._thickness(scope) ** (3 - len(dims))
        if not 1e-100 < volume < 1e100:
            raise InputError(f"a compartment has the volume {volume:g}. Choose units that bring it nearer to 1.")
        indices = np.indices(self.shape).reshape(len(dims), -1)
        centres = {dim: (index + 0.5) * step for dim, index, step in zip(dims, indices, spacing, strict=True)}
        selection = np.flatnonzero(self._inside(scope.located(centres, self.shape, slice(None))))
        numbers = np.full(self.shape, -1)
        numbers.flat[selection] = np.arange(len(selection))
        links, walls = [], []
        for axis, sides in enumerate(self._walls()):
            rows = np.moveaxis(numbers, axis, 0)
            ends = np.stack([rows, np.roll(rows, -1, 0)], axis=-1)
            ends = (ends if sides[0] == "periodic" and len(rows) > 1 else ends[:-1]).reshape(-1, 2)
            links.append(ends[(ends >= 0).all(axis=1)])
            for kind, face in zip(sides, (np.ravel(rows[0]), np.ravel(rows[-1])), strict=True):
                if kind in ("absorbing", "reservoir"):  # the wall is half a spacing away
                    sites = face[face >= 0]
                    walls.append(Wall(kind, axis, sites, np.full(len(sites), 2 * volume / spacing[axis] ** 2)))
        axes = np.repeat(np.arange(len(dims)), [len(ends) for ends in links])
        length = np.array(spacing)[axes]
        return Mesh(
            volumes=np.full(len(selection), volume),
            dims=dims,
            shape=self.shape,
            selection=selection,
            centres={dim: values[selection] for dim, values in centres.items()},
            spacing=tuple(spacing),
            links=np.concatenate(links),
            coupling=volume / length**2,
            area=volume / length,
            axis=axes,
            walls=tuple(walls),
        )

    def _thickness(self, scope: Scope) -> float:
        if self.thickness is not None:
            with place("thickness"):
                return scope.positive(self.thickness, LENGTH)
        if scope.used_units and len(self.shape) < 3:
            raise InputError(
                f"the model uses units ({', '.join(sorted(scope.used_units))}), so a grid of fewer than three "
                'axes needs a depth. Add thickness = "1 um".'
            )
        return 1.0

    def _inside(self, scope: Scope) -> Any:
        with place("mask"):
            inside = scope.field(1 if self.mask is None else self.mask, signed=True) != 0
            if not inside.any():
                raise InputError("it leaves no compartment. Check it against the centres, (i + 1/2) * spacing.")
        return np.broadcast_to(inside, math.prod(self.shape))
