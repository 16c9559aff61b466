"""This module opens an SBML file with libsbml, and refuses the constructs that rdsbr cannot simulate.

The other modules import libsbml from here, so that a missing library is reported with its remedy.
"""

import re
from pathlib import Path
from typing import Any

from ...base import limits
from ...base.errors import InputError
from ..text import read_text
from .xml_limits import check_xml

try:
    import libsbml
except ImportError:
    raise InputError("reading SBML needs libsbml. Install it with: pip install python-libsbml") from None

_HARMLESS_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")
_COSMETIC_ERRORS = (10307, 10308, 10309, *range(10401, 10405), *range(10801, 10806), *range(99401, 99408))


def _is_harmless(error: Any) -> bool:
    """Return whether a validation error concerns only notes, annotations, labels or a drawing."""
    if error.getErrorId() in _COSMETIC_ERRORS or error.getPackage() in _HARMLESS_PACKAGES:
        return True
    return re.search(r"(?i)package '?(layout|render)", error.getMessage()) is not None


def open_document(path: Path, notes: list[str]) -> Any:
    """Return the libsbml document of a valid and supported file. What is ignored in it is appended to `notes`."""
    # Identifiers are ASCII, so a guess about the encoding cannot matter.
    text = read_text(path, limits.MODEL_FILE_BYTES, [])
    text = re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text)
    check_xml(text)
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    messages = map(document.getError, range(document.getNumErrors()))
    errors = [one for one in messages if one.getSeverity() >= libsbml.LIBSBML_SEV_ERROR]
    for error in errors:
        if not _is_harmless(error):
            detail = " ".join(error.getMessage().split())
            raise InputError(f"not valid SBML, line {error.getLine()}: {detail:.400} Correct it, or export it again.")
    model = document.getModel()
    if model is None or document.getLevel() < 2:
        raise InputError("it holds no model of SBML level 2 or 3. Export it at one of those levels.")
    if errors:
        line = errors[0].getLine()
        notes.append(f"The SBML file is not valid in line {line}, in its layout or annotations. They were ignored.")
    _refuse_unsupported(document, model)
    if constraints := [f"'{formula_text(one.getMath())}'" for one in model.getListOfConstraints()]:
        notes.append(f"The constraints {', '.join(constraints[:5])} do not change the dynamics, and are not checked.")
    return document


def _refuse_unsupported(document: Any, model: Any) -> None:
    """Refuse required packages, rate rules, algebraic rules, conversion factors and fast reactions."""
    for index in range(document.getNumPlugins()):
        package = document.getPlugin(index).getPackageName()
        if document.getLevel() > 2 and package not in _HARMLESS_PACKAGES and document.getPackageRequired(package):
            raise InputError(f"the SBML package '{package}' is not supported. Export the model as flat core SBML.")
    for rule in model.getListOfRules():
        if rule.isRate():
            raise InputError(f"the rate rule for '{rule.getVariable()}' is not supported. Write it as reactions.")
        if not rule.isAssignment():
            shown = formula_text(rule.getMath())
            raise InputError(f"the algebraic rule '{shown}' is not supported. Write it as reactions.")
    for element in [model, *model.getListOfSpecies()]:
        if element.isSetConversionFactor():
            name = element.getId()
            raise InputError(f"the conversion factor of '{name}' is not supported. Put it into the stoichiometry.")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            name = reaction.getId()
            raise InputError(f"the reaction '{name}' is marked fast, which is not supported. Give it finite rates.")


def formula_text(math: Any) -> str:
    """Return the start of a MathML formula as infix text, for a message."""
    return "" if math is None else f"{libsbml.formulaToL3String(math):.120}"
