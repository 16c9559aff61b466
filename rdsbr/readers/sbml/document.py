"""Opens an SBML file, and refuses the constructs that have no meaning here."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from ...base import limits
from ...base.errors import InputError
from ..text import read_text

try:
    import libsbml
except ImportError:
    raise InputError("reading SBML needs libsbml. Install it with: pip install python-libsbml") from None

_HARMLESS_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")


def _check_xml(text: str) -> None:
    """libsbml would crash on very deep nesting, and would expand entities."""
    parser = expat.ParserCreate()
    depth = 0

    def enter(name: str, attributes: Any) -> None:
        nonlocal depth
        depth += 1
        if depth > 2 * limits.FILE_NESTING:
            raise InputError(
                f"line {parser.CurrentLineNumber} nests deeper than {2 * limits.FILE_NESTING} levels. Simplify it."
            )

    def leave(name: str) -> None:
        nonlocal depth
        depth -= 1

    def entity(name: str, *details: Any) -> None:
        raise InputError(f"it declares the XML entity '{name}', which SBML does not use. Remove the DOCTYPE.")

    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = enter, leave, entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"not valid XML: {error}. Export it again.") from None


def open_document(path: Path) -> Any:
    # Identifiers are ASCII, so a guess about the encoding cannot matter.
    text = read_text(path, limits.MODEL_FILE_BYTES, [])
    text = re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text)
    _check_xml(text)
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            detail = " ".join(error.getMessage().split())
            raise InputError(f"not valid SBML, line {error.getLine()}: {detail:.400} Correct it, or export it again.")
    if document.getModel() is None or document.getLevel() < 2:
        raise InputError("it holds no model of SBML level 2 or 3. Export it at one of those levels.")
    _refuse_unsupported(document, document.getModel())
    return document


def _refuse_unsupported(document: Any, model: Any) -> None:
    for index in range(document.getNumPlugins() if document.getLevel() > 2 else 0):
        package = document.getPlugin(index).getPackageName()
        if package not in _HARMLESS_PACKAGES:
            raise InputError(f"the SBML package '{package}' is not supported. Export the model as flat core SBML.")
    for event in model.getListOfEvents():
        raise InputError(
            f"the event '{event.getId() or event.getName() or 1}' is not supported. Remove it, or write its effect "
            "as a rate that depends on time, such as k * (t < 5)."
        )
    for rule in model.getListOfRules():
        if not rule.isAssignment():
            what = (
                f"rate rule for '{rule.getVariable()}'"
                if rule.isRate()
                else f"algebraic rule '{formula(rule.getMath())}'"
            )
            raise InputError(f"the {what} is not supported. Write it as mass-action reactions.")
    for constraint in model.getListOfConstraints():
        raise InputError(f"the constraint '{formula(constraint.getMath())}' is not supported. Remove it.")
    for element in [model, *model.getListOfSpecies()]:
        if element.isSetConversionFactor():
            raise InputError(
                f"the conversion factor of '{element.getId()}' is not supported. Put it into the stoichiometry."
            )
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise InputError(
                f"the reaction '{reaction.getId()}' is marked fast, which is not supported. Give it finite rates."
            )


def formula(math: Any) -> str:
    return "" if math is None else f"{libsbml.formulaToL3String(math):.120}"
