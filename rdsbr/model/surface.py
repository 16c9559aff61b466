"""A surface: a membrane that species live on, and that reactions may cross."""

from dataclasses import dataclass

from ..base.errors import InputError

WHOLE = "grid"  # in place of a zone's name


@dataclass(frozen=True, kw_only=True)
class Surface:
    """`around` is a zone, or "grid" for the edge of the mask."""

    around: str

    def __post_init__(self) -> None:
        if not isinstance(self.around, str):
            raise InputError(f"'around' must name a zone, or be \"{WHOLE}\" for the edge of the mask.")
