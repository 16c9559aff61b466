"""This module finds the species that take part in an SBML reaction, even if its propensity does not show them."""

from .document import libsbml
from .symbols import SbmlSymbols, local_parameters, species_references


def participating_species(symbols: SbmlSymbols, name: str) -> set[str]:
    """Return the reactants and products of a reaction, and the boundary and constant species that its law reads.

    The amounts of the latter are folded into the rate, but their compartments still say where the reaction is.
    A law also reads what the assignment rules in it read.
    """
    reaction = symbols.reactions[name]
    listed = {one.getSpecies() for one in species_references(reaction)}
    local = {one.getId() for one in local_parameters(reaction)}
    read = _identifiers(reaction.getKineticLaw().getMath()) - local
    pending = list(read & symbols.rules.keys())
    while pending:
        further = _identifiers(symbols.rules[pending.pop()]) - read
        read |= further
        pending += further & symbols.rules.keys()
    return listed | ((read & symbols.species.keys()) - symbols.floating - symbols.rules.keys())


def _identifiers(formula: libsbml.ASTNode | None) -> set[str]:
    """Return the identifiers that appear in a MathML formula."""
    found = set()
    pending = [formula] if formula else []
    while pending:
        node = pending.pop()
        if node.getType() == libsbml.AST_NAME:
            found.add(node.getName())
        pending += [node.getChild(index) for index in range(node.getNumChildren())]
    return found
