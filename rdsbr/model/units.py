"""This module converts units, with pint. A model with units is solved in micrometres, seconds and molecules."""

import re
from functools import cache
from typing import Any, NamedTuple


class Dimension(NamedTuple):
    """A dimension is a power of length and one of time. Amounts are counted in molecules, which have no dimension."""

    length: float = 0
    time: float = 0

    def times(self, other: "Dimension", power: float = 1) -> "Dimension":
        """Return the dimension of a product of this one and a power of another."""
        return Dimension(round(self.length + power * other.length, 9), round(self.time + power * other.time, 9))

    def __str__(self) -> str:
        powers = (("um", self.length), ("s", self.time))
        return " ".join(unit + (f"^{power:g}" if power != 1 else "") for unit, power in powers if power) or "1"


NUMBER = Dimension()
LENGTH = Dimension(1, 0)
TIME = Dimension(0, 1)
AREA = Dimension(2, 0)
VOLUME = Dimension(3, 0)
DENSITY = Dimension(-3, 0)
SURFACE_DENSITY = Dimension(-2, 0)
DIFFUSIVITY = Dimension(2, -1)
SPEED = Dimension(1, -1)

AVOGADRO = 6.02214076e23
NANOMOLAR = AVOGADRO * 1e-24  # molecules per cubic micrometre

# pint reads nearly any short word as a unit ("k", "kd", "a"), which would hide misspelt parameters.
_UNIT = re.compile(
    r"[afpnum]?(M|mol|s|L|l)|[pnumcd]?m|min|h|hr|sec|Hz|"
    r"(atto|femto|pico|nano|micro|milli|centi)?(molar|mole|second|lit(er|re)|met(er|re))s?|"
    r"(micron|minute|hour|day|molecule)s?"
)
_EXAMPLES = {
    NUMBER: "a plain number",
    LENGTH: "a length, such as '0.2 um'",
    TIME: "a time, such as '10 s'",
    AREA: "an area, such as '0.1 um**2'",
    VOLUME: "a volume, such as '1 fL'",
    DENSITY: "a concentration, such as '50 nM'",
    SURFACE_DENSITY: "a density on a surface, such as '6 / um**2'",
    Dimension(-2, -1): "a flux through a surface, such as '5 / um**2 / s'",
    DIFFUSIVITY: "an area per time, such as '0.5 um**2 / s'",
    SPEED: "a length per time, such as '0.1 um / s'",
    Dimension(-3, -1): "a rate of order 0, such as '5 nM / s'",
    Dimension(0, -1): "a rate of order 1, such as '0.1 / s'",
    Dimension(3, -1): "a rate of order 2, such as '1e6 / M / s'",
    Dimension(6, -1): "a rate of order 3, such as '1e12 / M**2 / s'",
}


def describe_dimension(dimension: Dimension) -> str:
    """Return a phrase for messages that describes a dimension, with an example if it is a common one."""
    return _EXAMPLES.get(dimension, f"in the units {dimension}")


def rate_dimension(place: int, reactants: int) -> Dimension:
    """Return the dimension of a mass-action rate constant.

    `place` is 3 for a reaction in a volume and 2 for one on a surface. `reactants` is the sum of the same number over
    the reacting molecules.
    """
    return Dimension(reactants - place, -1)


def is_unit(name: str) -> bool:
    return _UNIT.fullmatch(name) is not None


@cache
def _registry() -> Any:
    """Return pint's unit registry, which is slow to load and so is made on first use."""
    import pint

    return pint.UnitRegistry()


@cache
def unit_value(name: str) -> tuple[float, Dimension]:
    """Return the size of a unit in micrometres, seconds and molecules, and its dimension."""
    if name.startswith("molecule"):
        return 1.0, NUMBER
    quantity = _registry().Quantity(1.0, name)
    length, time, substance = (quantity.dimensionality[f"[{base}]"] for base in ("length", "time", "substance"))
    size = quantity.to(f"um**{length} * s**{time} * mol**{substance}").magnitude
    return float(f"{size:.15g}") * AVOGADRO**substance, Dimension(length, time)
