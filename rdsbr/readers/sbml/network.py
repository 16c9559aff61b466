"""An SBML model as molecule counts and propensities."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

from ...base.errors import InputError, place
from .amounts import molecules_per_unit
from .document import formula
from .laws import Channel, channels
from .polynomial import Coefficient, Expander, NotPolynomial, Polynomial, constant, multiply, plain, species_of


class SbmlNetwork:
    """`overrides` replace the values of global parameters.

    Attributes:
        counts: The initial molecules of each species, other than those that a rule defines.
        held: The species that no reaction changes. Their amounts are folded into the rates.
        outputs: The rules that are linear in the counts.
    """

    def __init__(self, model: Any, substance: Any, overrides: Mapping[str, float], time: str, notes: list[str]) -> None:
        self.model, self.overrides, self.notes = model, overrides, notes
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self.assignments = {one.getSymbol(): one.getMath() for one in model.getListOfInitialAssignments()}
        self.references = {
            reference.getId(): reference
            for reaction in model.getListOfReactions()
            for reference in [*reaction.getListOfReactants(), *reaction.getListOfProducts()]
            if reference.isSetId()
        }
        self.at_start, self.later = Expander(model, self._initial, 0.0), Expander(model, self._current, time)
        self.initial: dict[str, Polynomial] = {}
        species = {one.getId(): one for one in model.getListOfSpecies()}
        amounts = {name: self.number(name) * self._per_amount(name) for name in species}
        self.molecules = molecules_per_unit(model, amounts, substance, notes)
        self.counts = {name: amounts[name] * self.molecules[name] for name in species if name not in self.rules}
        self.held = {
            name for name in self.counts if species[name].getBoundaryCondition() or species[name].getConstant()
        }
        self.channels: dict[str, Channel] = {}
        self.outputs: dict[str, Polynomial] = {}
        self.powers: list[str] = []
        for reaction in model.getListOfReactions():
            with place(f"reaction '{reaction.getId()}'"):
                self._add_reaction(reaction)
        for name in self.rules:
            with place(f"the rule for '{name}'"):
                self._add_output(name)
        if self.powers:
            notes.append(
                f"In the law of {', '.join(self.powers)}, X^2 was read as the mass-action propensity X (X - 1)."
            )

    def number(self, name: str) -> float:
        """An identifier's value at time 0."""
        return self._initial(name).get((), 0.0)

    def _per_amount(self, name: str) -> float:
        """What turns a species' symbol into an amount: its compartment's size, if the symbol is a concentration."""
        species = self.model.getSpecies(name)
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise InputError(
                f"the species '{name}' is in the unknown compartment '{species.getCompartment()}'. Define it."
            )
        if species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0:
            return 1.0
        if not self.number(compartment.getId()) > 0:
            raise InputError(f"the compartment '{compartment.getId()}' has no positive size. Give it one.")
        return self.number(compartment.getId())

    def _initial(self, name: str) -> Polynomial:
        if name not in self.initial:
            math_ = self.assignments.get(name, self.rules.get(name))
            if name in self.overrides:
                value = constant(self.overrides[name])
            elif math_ is not None:
                value = self.at_start.expand(math_, {})
            elif self.model.getReaction(name):
                value = self._law(self.model.getReaction(name), self.at_start)
            else:
                value = constant(self._stated(name))
            if not math.isfinite(value.get((), 0.0)):
                raise InputError(f"'{name}' has no finite value. Give it one.")
            self.initial[name] = value
        return self.initial[name]

    def _stated(self, name: str) -> float:
        model = self.model
        if species := model.getSpecies(name):
            if species.isSetInitialAmount():
                return species.getInitialAmount() / self._per_amount(name)
            if not species.isSetInitialConcentration():
                return math.nan
            return species.getInitialConcentration() * self.number(species.getCompartment()) / self._per_amount(name)
        if parameter := model.getParameter(name):
            return parameter.getValue() if parameter.isSetValue() else math.nan
        if compartment := model.getCompartment(name):
            return compartment.getSize() if compartment.isSetSize() else math.nan
        if name in self.references:
            return self.references[name].getStoichiometry()
        raise InputError(f"'{name}' is not defined. Define it, or correct its name.")

    def _current(self, name: str) -> Polynomial:
        if name in self.rules:
            return self.later.expand(self.rules[name], {})
        if name in self.counts and name not in self.held:
            return {(name,): 1 / (self.molecules[name] * self._per_amount(name))}
        reaction = self.model.getReaction(name)
        return self._law(reaction, self.later) if reaction else self._initial(name)

    def _law(self, reaction: Any, expander: Expander) -> Polynomial:
        law = reaction.getKineticLaw()
        if law is None:
            raise InputError("it has no kinetic law. Give it one.")
        local = law.getListOfLocalParameters() if self.model.getLevel() > 2 else law.getListOfParameters()
        return expander.expand(
            law.getMath(), {p.getId(): constant(p.getValue() if p.isSetValue() else math.nan) for p in local}
        )

    def _side(self, references: Any) -> Counter[str]:
        side: Counter[str] = Counter()
        for reference in references:
            name, value = reference.getSpecies(), constant(reference.getStoichiometry())
            if name not in self.molecules:
                raise InputError(f"the species '{name}' is not defined. Define it, or correct its name.")
            if name in self.held or name in self.rules:
                continue
            if reference.isSetStoichiometryMath():
                value = self.later.expand(reference.getStoichiometryMath().getMath(), {})
            elif reference.isSetId():
                value = self._current(reference.getId())
            number: Coefficient = plain(value, "a stoichiometry")
            if isinstance(number, str) or not (number >= 0 and number % 1 == 0):
                raise InputError(
                    f"the stoichiometry of '{name}' is {number}. Molecules are whole, so split the reaction."
                )
            side[name] += int(number)
        return +side

    def _add_reaction(self, reaction: Any) -> None:
        try:
            reactants, products = (self._side(reaction.getListOfReactants()), self._side(reaction.getListOfProducts()))
            sizes = {self.molecules[name] for name in reactants | products}
            if len(sizes) > 1:
                raise InputError("its species have different substance units. Give them the same, or pass --substance.")
            if reactants == products:
                return
            law = multiply(self._law(reaction, self.later), constant(sizes.pop()))
            if not all(map(math.isfinite, law.values())):
                raise InputError(
                    "its kinetic law is infinite or not a number. Give each of its parameters a finite value."
                )
            found, power = channels(law, reactants, products, reaction.getReversible())
        except NotPolynomial as cause:
            raise InputError(
                f"its kinetic law '{formula(reaction.getKineticLaw().getMath())}' is not mass action: {cause}. "
                "Write it as elementary steps; for a Michaelis-Menten or Hill law, E + S <-> ES -> E + P."
            ) from None
        self.powers += [f"'{reaction.getId()}'"] * power
        for index, channel in enumerate(found):
            self.channels[reaction.getId() + (f" (term {index + 1})" if len(found) > 1 else "")] = channel

    def _add_output(self, name: str) -> None:
        is_species = name in self.molecules
        try:
            value = self._current(name)
        except NotPolynomial:
            value = {(name, name): 1.0}  # anything that is not linear
        timed, counted = any(term != species_of(term) for term in value), any(map(species_of, value))
        if self.model.getCompartment(name) and (timed or counted):
            raise InputError("a compartment whose size changes is not supported. Give it a fixed size.")
        if not timed and all(len(term) <= 1 for term in value):
            if is_species or counted:
                scale = self.molecules[name] * self._per_amount(name) if is_species else 1.0
                self.outputs[name] = multiply(value, constant(scale))
        elif is_species and counted:
            raise InputError(
                "it is not linear in the species, so its mean cannot be given. Remove it, or make it a parameter."
            )
        elif is_species or counted:
            self.notes.append(
                f"The rule for '{name}' is used in the laws but not reported: it is not a fixed linear sum of species."
            )
