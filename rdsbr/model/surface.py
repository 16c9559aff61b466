"""This module defines surfaces, the membranes that species live on and that reactions may cross."""

from dataclasses import dataclass

from ..base.errors import InputError

WHOLE_GRID = "grid"  # stands for the whole grid, in place of a zone's name


@dataclass(frozen=True, kw_only=True)
class Surface:
    """A surface is the boundary of the zone `around`, or the edge of the mask if that is "grid"."""

    around: str

    def __post_init__(self) -> None:
        if not isinstance(self.around, str):
            raise InputError(f"'around' must name a zone, or be \"{WHOLE_GRID}\" for the edge of the mask.")
