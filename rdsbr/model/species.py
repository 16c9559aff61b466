"""This module defines `Species`, and converts between such dataclasses and the tables of a model file."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any, TypeVar

from ..base.errors import InputError, require_known
from .units import DENSITY, SURFACE_DENSITY, Dimension

Record = TypeVar("Record")


@dataclass(frozen=True, kw_only=True, eq=False)
class Species:
    """A species is one kind of molecule, with its initial state and the way in which it moves.

    All fields are keywords. By default a species is absent at first, and does not move. A value is a number, an
    expression such as "4 * (x < 1)" or "50 nM", or an array with one entry for each compartment.

    Attributes:
        on: The name of the surface that it lives on. Its densities are then per area, and it diffuses within the
            surface.
        initial: The mean density at time 0. The count of each compartment is Poisson, with mean initial * volume.
        count: The exact number of molecules in each compartment at time 0, in place of `initial`.
        place: `{"count": n, "at": [x, y]}`, or a list of such, adds exactly n molecules at a point. On a graph,
            `"site": name` may replace "at".
        scatter: n, or `{"count": n, "zone": name}`, or a list of such, adds exactly n molecules. Each is put at
            random where the species may be, in proportion to volume.
        diffusion: The diffusion coefficient. It is a value, a list with one for each axis, or
            `{zone: value, "default": value}`.
        confined_to: The name of a zone, or a list of them, outside which the species never exists.
        permeability: `{zone: value}` for a membrane around that zone, or `{surface: value}`, in length per time.
        reservoir: The density that is held behind the "reservoir" walls or, if there are none, the absorbing ones.
        constant: If true, no reaction changes the amount, and it does not fluctuate.
        fractional: If true, `count` or `scatter` may be a number such as 2.3, which means 3 with probability 0.3
            and otherwise 2.

    Example:
        calcium = Species(initial="50 nM", diffusion="200 um**2 / s", confined_to="cytosol")
    """

    on: str | None = None
    initial: Any = None
    count: Any = None
    place: Any = None
    scatter: Any = None
    diffusion: Any = None
    confined_to: Any = None
    permeability: Any = None
    reservoir: Any = None
    constant: bool = False
    fractional: bool = False

    def __post_init__(self) -> None:
        if self.initial is not None and self.count is not None:
            raise InputError("both 'initial' (Poisson) and 'count' (exact) are given. Keep one.")
        if not isinstance(self.constant, bool) or not isinstance(self.fractional, bool):
            raise InputError("'constant' and 'fractional' must be true or false.")
        if self.constant and self.scatter is not None:
            raise InputError("a constant species has no randomness, so it cannot be scattered. Use 'initial'.")
        if self.on is not None and not isinstance(self.on, str):
            raise InputError("'on' must name a surface. Write it like on = \"membrane\".")
        if self.on is not None and not (self.permeability is None and self.reservoir is None):
            raise InputError("a species on a surface has no 'permeability' and no 'reservoir'. Use reactions.")
        if self.permeability is not None and not isinstance(self.permeability, Mapping):
            raise InputError("'permeability' must name zones. Write it like { nucleus = 0.1 }.")


def density_dimension(species: Species) -> Dimension:
    """Return the dimension of a species' density, which is per area on a surface and otherwise per volume."""
    return SURFACE_DENSITY if species.on else DENSITY


def from_table(kind: type[Record], table: Any) -> Record:
    """Build a dataclass from a table, naming any wrong or missing key."""
    if isinstance(table, kind):
        return table
    known = fields(kind)  # type: ignore[arg-type]
    if not isinstance(table, Mapping):
        raise InputError(f"expected a table, found {table!r:.40}. Write it like {{ {known[0].name} = ... }}.")
    require_known(table, [field.name for field in known], "key")
    for field in known:
        if field.default is MISSING and field.default_factory is MISSING and field.name not in table:
            raise InputError(f"'{field.name}' is missing. Add it.")
    return kind(**table)


def non_default_fields(record: Any) -> dict[str, Any]:
    """Return the fields of a dataclass that are not at their defaults, by name."""
    values = ((field, getattr(record, field.name)) for field in fields(record))
    return {field.name: value for field, value in values if value is not field.default}
