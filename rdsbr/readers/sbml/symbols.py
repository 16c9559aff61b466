"""This module resolves each identifier of an SBML model: to a number at time 0, and to a tree during the run.

The leaves of those trees are values, the time, a "bracket" for the molecules of a species, and a "name" for a switch.
"""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

from ...base.errors import InputError
from ...model.operations import fold_constants
from ...model.syntax import Node, number
from .formulas import MathTranslator

Overrides = Mapping[str, float]  # the values that replace parameters, by name or as "reaction.name"


def local_parameters(reaction: Any) -> Any:
    """Return the local parameters of a reaction's kinetic law, at either level of SBML."""
    law = reaction.getKineticLaw()
    if law is None:
        return []
    return law.getListOfLocalParameters() if reaction.getLevel() > 2 else law.getListOfParameters()


def species_references(reaction: Any) -> list[Any]:
    """List the references of a reaction to its reactants and its products."""
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


class SbmlSymbols:
    """This is the symbol table of an SBML model.

    The *symbol* of a species is what its identifier means in a formula, which is its concentration or its amount.

    Attributes:
        molecules: The number of molecules in each species' unit of substance.
        floating: The species that reactions and events may change.
        switches: The other identifiers that events change.
        expression: A cached function that returns the tree that an identifier stands for during the run.
        at_start, during_run: The translators of a formula into its value at time 0, and into its tree.
    """

    def __init__(self, model: Any, overrides: Overrides, molecules: Mapping[str, float]) -> None:
        self.model, self.overrides, self.molecules = model, overrides, molecules
        self.species = {one.getId(): one for one in model.getListOfSpecies()}
        self.compartment_of = {name: one.getCompartment() for name, one in self.species.items()}
        self.reactions = {one.getId(): one for one in model.getListOfReactions()}
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self.initial_assignments = {one.getSymbol(): one.getMath() for one in model.getListOfInitialAssignments()}
        references = (one for reaction in self.reactions.values() for one in species_references(reaction))
        self.references = {one.getId(): one for one in references if one.isSetId()}
        fixed = {name for name, one in self.species.items() if one.getBoundaryCondition() or one.getConstant()}
        self.floating = self.species.keys() - fixed - self.rules.keys()
        targets = {one.getVariable() for event in model.getListOfEvents() for one in event.getListOfEventAssignments()}
        self.switches = targets - self.floating - self.rules.keys()
        self.expression = cache(self._expression)
        self.at_start = MathTranslator(model, lambda name: number(self._value_at_start(name)), number(0.0))
        self.during_run = MathTranslator(model, self.expression, Node("t"))
        self._start_values: dict[str, float] = {}

    def initial_value(self, name: str) -> float:
        """Return the value of an identifier at time 0, which must be finite."""
        value = self._value_at_start(name)
        if not math.isfinite(value):
            raise InputError(f"'{name}' has no finite value. Give it one.")
        return value

    def _value_at_start(self, name: str) -> float:
        """Return the value of an identifier at time 0, from an override, an assignment, a law or its declaration."""
        if name not in self._start_values:
            formula = self.initial_assignments.get(name, self.rules.get(name))
            if name in self.overrides:
                value = self.overrides[name]
            elif formula is not None:
                value = self.at_start.translate(formula, {}).value
            elif name in self.reactions:
                value = self.law(self.reactions[name], self.at_start).value
            else:
                value = self._declared_value(name)
                if math.isnan(value):
                    raise InputError(f"'{name}' has no finite value. Give it one.")
            self._start_values[name] = float(value)
        return self._start_values[name]

    def _declared_value(self, name: str) -> float:
        """Return the value that the element with this identifier declares, or NaN if it declares none."""
        if species := self.species.get(name):
            if species.isSetInitialAmount():
                return species.getInitialAmount() / self.amount_per_symbol(name)
            if not species.isSetInitialConcentration():
                return math.nan
            amount = species.getInitialConcentration() * self.initial_value(species.getCompartment())
            return amount / self.amount_per_symbol(name)
        if parameter := self.model.getParameter(name):
            return parameter.getValue() if parameter.isSetValue() else math.nan
        if compartment := self.model.getCompartment(name):
            return compartment.getSize() if compartment.isSetSize() else math.nan
        if name in self.references:
            return self.references[name].getStoichiometry()
        raise InputError(f"'{name}' is not defined. Define it, or correct its name.")

    def has_size(self, compartment: Any) -> bool:
        """Return whether the file gives a compartment a size, directly or by a formula."""
        name = compartment.getId()
        return compartment.isSetSize() or name in self.initial_assignments or name in self.rules

    def amount_per_symbol(self, name: str) -> float:
        """Return the factor from a species' symbol to its amount: its compartment's size for a concentration, or 1."""
        compartment_id = self.compartment_of[name]
        compartment = self.model.getCompartment(compartment_id)
        if compartment is None:
            raise InputError(f"the species '{name}' is in the unknown compartment '{compartment_id}'. Define it.")
        if self.species[name].getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0:
            return 1.0
        if not self.initial_value(compartment_id) > 0:
            raise InputError(f"the compartment '{compartment_id}' has no positive size. Give it one.")
        return self.initial_value(compartment_id)

    def require_fixed_size(self, name: str) -> None:
        """Refuse a species whose symbol is a concentration in a compartment that changes its size."""
        compartment = self.compartment_of[name]
        is_variable = compartment in self.switches or compartment in self.rules
        changes = is_variable and self.expression(compartment).op != "value"
        if changes and not self.species[name].getHasOnlySubstanceUnits():
            raise InputError(f"the size of the compartment '{compartment}' changes, which is not supported. Fix it.")

    def molecules_per_symbol(self, name: str) -> float:
        """Return the number of molecules in one unit of a species' symbol."""
        return self.molecules.get(name, 1.0) * self.amount_per_symbol(name)

    def _expression(self, name: str) -> Node:
        """Return the tree that an identifier stands for during the run."""
        if name in self.rules:
            return self.during_run.translate(self.rules[name], {})
        if name in self.species:
            self.require_fixed_size(name)
        if name in self.floating:
            return scaled(Node("bracket", value=name), 1 / self.molecules_per_symbol(name))
        if name in self.switches:
            return Node("name", value=name)
        if name in self.reactions:
            return self.law(self.reactions[name], self.during_run)
        return number(self._value_at_start(name))

    def law(self, reaction: Any, translator: MathTranslator) -> Node:
        """Translate the kinetic law of a reaction, with the values of its local parameters."""
        law = reaction.getKineticLaw()
        if law is None:
            raise InputError("it has no kinetic law. Give it one.")
        local = {}
        for one in local_parameters(reaction):
            declared = one.getValue() if one.isSetValue() else math.nan
            local[one.getId()] = number(self.overrides.get(f"{reaction.getId()}.{one.getId()}", declared))
        return translator.translate(law.getMath(), local)


def scaled(tree: Node, factor: float) -> Node:
    """Return the tree multiplied by a number."""
    return tree if factor == 1 else fold_constants("*", tree, number(factor))
