"""This module refuses XML that libsbml cannot safely be given.

libsbml would crash on very deep nesting, expand entities, and spend minutes and gigabytes on a huge formula.
"""

from typing import Any
from xml.parsers import expat

from ...base import limits
from ...base.errors import InputError

_MAX_DEPTH = 2 * limits.FILE_NESTING
_MAX_FORMULA_ELEMENTS = 2 * limits.EXPANDED_EXPRESSION_NODES  # an operation is an <apply> and an operator


class _XmlChecker:
    """This streaming XML parser builds nothing, and raises an InputError as soon as a limit is passed."""

    def __init__(self) -> None:
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self.enter
        self.parser.EndElementHandler = self.leave
        self.parser.CharacterDataHandler = self.read_text
        self.parser.EntityDeclHandler = self.declare_entity
        self.depth = 0
        self.formula_depth: int | None = None  # the depth of the open <math> element, if there is one
        self.formula_line = 0
        self.formula_elements = self.formula_characters = 0

    def enter(self, name: str, attributes: dict[str, str]) -> None:
        line = self.parser.CurrentLineNumber
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise InputError(f"line {line} nests deeper than {_MAX_DEPTH} levels. Simplify it.")
        if len(attributes.get("formula", "")) > limits.EXPRESSION_CHARACTERS:  # Level 1 has formulas as attributes.
            raise _too_large(line)
        if self.formula_depth is not None:
            self.formula_elements += 1
            if self.formula_elements > _MAX_FORMULA_ELEMENTS:
                raise _too_large(self.formula_line)
        elif name.rpartition(":")[2] == "math":
            self.formula_depth = self.depth
            self.formula_line = line
            self.formula_elements = self.formula_characters = 0

    def leave(self, name: str) -> None:
        if self.depth == self.formula_depth:
            self.formula_depth = None
        self.depth -= 1

    def read_text(self, text: str) -> None:
        if self.formula_depth is not None:
            self.formula_characters += len(text.strip())
            if self.formula_characters > limits.EXPRESSION_CHARACTERS:
                raise _too_large(self.formula_line)

    def declare_entity(self, name: str, *details: Any) -> None:
        raise InputError(f"it declares the XML entity '{name}', which SBML does not use. Remove the DOCTYPE.")


def _too_large(line: int) -> InputError:
    return InputError(
        f"the expression in line {line} is too large (limits: {_MAX_FORMULA_ELEMENTS:,} elements, "
        f"{limits.EXPRESSION_CHARACTERS:,} characters). Simplify it."
    )


def check_xml(text: str) -> None:
    """Refuse XML that is malformed, declares entities, nests too deeply or holds too large a formula."""
    try:
        _XmlChecker().parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"not valid XML: {error}. Export it again.") from None
