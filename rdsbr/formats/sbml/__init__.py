"""SBML levels 2 and 3, read through libsbml."""
