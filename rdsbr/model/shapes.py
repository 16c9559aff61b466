"""This module defines the shapes that expressions may call: ball, capsule, cylinder and box.

Each is 1 inside and 0 outside, and takes points with a coordinate for each axis.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..base.errors import InputError

Point = Sequence[Any]


def _projection(here: Point, first: Point, second: Point) -> Any:
    """Return the projection of `here` onto the line from `first`, where it is 0, to `second`, where it is 1."""
    square = sum((b - a) ** 2 for a, b in zip(first, second, strict=True))
    return sum((x - a) * (b - a) for x, a, b in zip(here, first, second, strict=True)) / np.where(square, square, 1)


def _is_near(here: Point, first: Point, second: Point, share: Any, radius: Any) -> Any:
    """Return whether `here` is within `radius` of the point at this share of the way from `first` to `second`."""
    return np.sqrt(sum((x - a - share * (b - a)) ** 2 for x, a, b in zip(here, first, second, strict=True))) < radius


def _ball(here: Point, centre: Point, radius: Any) -> Any:
    return _is_near(here, centre, centre, 0, radius)


def _capsule(here: Point, first: Point, second: Point, radius: Any) -> Any:
    return _is_near(here, first, second, np.clip(_projection(here, first, second), 0, 1), radius)


def _cylinder(here: Point, first: Point, second: Point, radius: Any) -> Any:
    share = _projection(here, first, second)
    return (share > 0) & (share < 1) & _is_near(here, first, second, share, radius)


def _box(here: Point, first: Point, second: Point) -> Any:
    return sum((x - a) * (x - b) < 0 for x, a, b in zip(here, first, second, strict=True)) == len(here)


SHAPES: dict[str, Callable[..., Any]] = {"ball": _ball, "capsule": _capsule, "cylinder": _cylinder, "box": _box}


def inside_shape(name: str, here: Point, lengths: Sequence[Any]) -> Any:
    """Return 1 where `here` is inside the shape, and else 0. `lengths` are its points' coordinates and any radius."""
    axes = len(here)
    if not axes:
        raise InputError(f"{name}() needs coordinates, and there are none here. Use it on a grid.")
    ends = ["0"] if name == "ball" else ["1", "2"]
    wanted = [axis + end for end in ends for axis in "xyz"[:axes]]
    if name != "box":
        wanted.append("radius")
    if len(lengths) != len(wanted):
        raise InputError(f"{name}() has {len(lengths)} arguments. Here it is {name}({', '.join(wanted)}).")
    points = [lengths[axes * index : axes * (index + 1)] for index in range(len(ends))]
    return 1.0 * SHAPES[name](here, *points, *lengths[axes * len(ends) :])
