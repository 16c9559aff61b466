"""SBML networks."""
