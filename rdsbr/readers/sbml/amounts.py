"""This module converts the units of an SBML model to molecules, micrometres and seconds."""

import math
from typing import Any

from ...base.errors import InputError, error_context
from ...model.scope import Scope, units_in
from ...model.units import AVOGADRO, NUMBER
from .document import libsbml

BySpecies = dict[str, float]

_BASE_UNITS: dict[str, dict[str, tuple[float, float]]] = {  # the size and the required power of each unit
    "substance": {"mole": (AVOGADRO, 1), "item": (1, 1), "avogadro": (AVOGADRO, 1), "dimensionless": (1, 1)},
    "volume": {"litre": (1e15, 1), "liter": (1e15, 1), "metre": (1e6, 3), "meter": (1e6, 3)},
    "area": {"metre": (1e6, 2), "meter": (1e6, 2)},
    "time": {"second": (1, 1)},
}
_GUESS_NOTE = (
    "The SBML file declares no substance unit and its amounts are {amounts} numbers, so they were read as {unit}. "
    "Pass --substance {other} (or nmol, ...) if they are not."
)


def declared_unit_size(model: Any, quantity: str, unit_id: str = "") -> float | None:
    """Return the size of the unit of "substance", "volume", "area" or "time", in molecules, um and s.

    `unit_id` is the unit that an element declares in place of the model's. The result is None if no unit is declared.
    """
    model_unit = getattr(model, f"get{quantity.title()}Units")() if model.getLevel() > 2 else quantity
    name = unit_id or model_unit
    definition = model.getUnitDefinition(name)
    if definition is not None:
        factors = [_unit_factor(unit) for unit in definition.getListOfUnits()]
    elif name in ("", quantity):
        return None
    else:
        factors = [(name, 1.0, 1.0)]
    known = _BASE_UNITS[quantity]
    if not all(kind in known and power == known[kind][1] for kind, _, power in factors):
        if quantity == "substance":
            raise InputError(f"the substance unit '{name}' cannot be converted. Say what one unit is with --substance.")
        raise InputError(f"the {quantity} unit '{name}' cannot be converted. Use plain numbers for the grid.")
    return math.prod((scale * known[kind][0]) ** power for kind, scale, power in factors)


def _unit_factor(unit: Any) -> tuple[str, float, float]:
    """Return the kind, the scale and the power of one factor of a unit definition."""
    kind = libsbml.UnitKind_toString(unit.getKind())
    scale = unit.getMultiplier() * 10.0 ** unit.getScale()
    return kind, scale, 1.0 if kind == "dimensionless" and scale == 1 else unit.getExponentAsDouble()


def molecules_per_unit(model: Any, amounts: BySpecies, needed: set[str], override: Any, notes: list[str]) -> BySpecies:
    """Return the number of molecules in one unit of substance, for each species in `amounts`.

    Args:
        amounts: The initial amounts in the file. If it declares no unit, whole numbers are taken for molecule counts.
        needed: The species whose unit must be convertible. Any other is left out of the result if its unit is not.
        override: The unit that the user gave for all species, or None.
    """
    if override is not None:
        with error_context("substance"):
            text = "molecule" if override in ("item", "items", "count", "counts") else override
            size = Scope({}, units_in([text], ())).positive_number(text, NUMBER)
        return dict.fromkeys(amounts, size)
    sizes = {}
    for name in amounts:
        try:
            sizes[name] = declared_unit_size(model, "substance", model.getSpecies(name).getSubstanceUnits())
        except InputError:
            if name in needed:
                raise
    unknown = [amounts[name] for name, size in sizes.items() if size is None]
    default = 1.0
    if unknown and all(abs(amount - round(amount)) <= 1e-9 * abs(amount) for amount in unknown):
        notes.append(_GUESS_NOTE.format(amounts="whole", unit="molecule counts", other="mol"))
    elif unknown and model.getLevel() == 2:
        default = AVOGADRO
        notes.append(_GUESS_NOTE.format(amounts="not whole", unit="moles, the default of level 2", other="molecule"))
    elif unknown:
        raise InputError(
            "it declares no substance unit, and its amounts are not whole numbers. Pass --substance mol or molecule."
        )
    return {name: size or default for name, size in sizes.items()}
