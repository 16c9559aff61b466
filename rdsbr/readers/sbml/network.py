"""This module reads an SBML model as a well-mixed network of molecule counts, propensities, events and outputs."""

import math
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ...base.errors import InputError, error_context
from ...model.operations import leaf_values, mentions, replace_leaves, walk
from ...model.syntax import Node, number, unused_name
from .amounts import molecules_per_unit
from .directions import is_linear, species_in
from .document import formula_text
from .events import read_events, switches_in
from .laws import Channel, SbmlEquation, convert_law
from .polynomial import NotPolynomial, Polynomial, expand, species_of
from .symbols import Overrides, SbmlSymbols, scaled


class SbmlNetwork:
    """This is the well-mixed reaction network of an SBML model, in molecules and in the file's unit of time.

    Attributes:
        counts: The initial molecules of the species that are reported, other than those that a rule defines.
        channels: The reaction channels, by name.
        channels_as_written: The channels for the rate equations. A reaction keeps its whole law here if its `channels`
            might give other rate equations than the file's.
        aliases: The name of the model parameter that stands for each switch.
        switches: The initial value of each switch, by its alias.
        outputs: The rules that are linear in the counts.
        switched_outputs: The linear rules that use a switch, and the molecules of each boundary species that is one.
        nonlinear_outputs: The other rules for species, which only the rate equations can report.
        unreported: The species and rules that are in none of `counts`, `outputs` and `switched_outputs`.
    """

    def __init__(self, model: Any, substance: Any, overrides: Overrides, taken: set[str], notes: list[str]) -> None:
        """Read the libsbml `model`. The names in `taken` cannot be those of parameters.

        A boundary species that events change becomes a parameter. If its name is taken, an output of that name reports
        its molecules.
        """
        self.notes = notes
        unmodified = SbmlSymbols(model, {}, {})  # The file's own amounts decide its unit, whatever the user sets.
        self.molecules = molecules_per_unit(model, _initial_amounts(unmodified), unmodified.floating, substance, notes)
        self.symbols = symbols = SbmlSymbols(model, overrides, self.molecules)
        if not symbols.floating:
            raise InputError(
                "rules or constants define all of its species, so no reaction changes a molecule. "
                "Write it with reactions, or use an SBML tool for equations."
            )
        laws = {}
        for name, reaction in symbols.reactions.items():
            with error_context(f"reaction '{name}'"):
                reactants = self._stoichiometry(reaction.getListOfReactants())
                products = self._stoichiometry(reaction.getListOfProducts())
                if reactants != products:
                    equation = SbmlEquation(reactants, products, reaction.getReversible())
                    laws[name] = (equation, self._propensity(reaction, equation))
        switches = switches_in(law for _, law in laws.values())
        self.events = read_events(symbols, switches, notes)
        taken = taken | (symbols.species.keys() - switches)
        self.aliases = {name: unused_name(name, taken) for name in sorted(switches)}
        self.switches = {alias: symbols.initial_value(name) for name, alias in self.aliases.items()}
        self.channels: dict[str, Channel] = {}
        self.channels_as_written: dict[str, Channel] = {}
        self._add_laws(laws)
        self.unreported: list[str] = []
        self.nonlinear_outputs: dict[str, Node] = {}
        self.switched_outputs: dict[str, Node] = {}
        self.counts = self._initial_counts()
        self.outputs = self._outputs()

    def with_aliases(self, tree: Node) -> Node:
        """Return the tree with each switch renamed to its alias."""
        if not mentions(tree, "name"):
            return tree
        return replace_leaves(tree, "name", lambda name: Node("name", value=self.aliases[name]))

    def _stoichiometry(self, references: Any) -> Counter[str]:
        """Return the stoichiometry of the floating species on one side of a reaction."""
        symbols = self.symbols
        side: Counter[str] = Counter()
        for reference in references:
            name = reference.getSpecies()
            if name not in symbols.species:
                raise InputError(f"the species '{name}' is not defined. Define it, or correct its name.")
            if name not in symbols.floating:
                continue
            value = number(reference.getStoichiometry())
            if reference.isSetStoichiometryMath():
                value = symbols.during_run.translate(reference.getStoichiometryMath().getMath(), {})
            elif reference.isSetId():
                value = symbols.expression(reference.getId())
            if value.op != "value":
                raise InputError(f"the stoichiometry of '{name}' varies, which is not supported. Give it a fixed one.")
            n = value.value
            if not (n >= 0 and n % 1 == 0):
                raise InputError(f"the stoichiometry of '{name}' is {n:g}. Molecules are whole, so split the reaction.")
            side[name] += int(n)
        return +side

    def _propensity(self, reaction: Any, equation: SbmlEquation) -> Node:
        """Return the kinetic law of a reaction in molecules per unit of time."""
        sizes = {self.molecules[name] for name in equation.reactants | equation.products}
        if len(sizes) > 1:
            raise InputError("its species have different substance units. Give them the same, or pass --substance.")
        law = scaled(self.symbols.law(reaction, self.symbols.during_run), sizes.pop())
        values = list(map(float, leaf_values(law, "value")))
        if (np.isnan(values).any() and not mentions(law, "where")) or (law.op == "value" and math.isinf(law.value)):
            shown = formula_text(reaction.getKineticLaw().getMath())
            raise InputError(f"its kinetic law '{shown}' is not a number. Give each of its parameters a finite value.")
        return law

    def _add_laws(self, laws: Mapping[str, tuple[SbmlEquation, Node]]) -> None:
        """Convert each reaction's law, and add its channels to `channels` and `channels_as_written`."""
        may_be_negative = {name for name, alias in self.aliases.items() if self.switches[alias] < 0}
        for event in self.events:
            may_be_negative |= {name for name, tree in event.values.items() if tree.op != "value" or tree.value < 0}
        rewritten = []
        for name, (equation, law) in laws.items():
            switches = None if switches_in([law]) & may_be_negative else self.switches
            law = self.with_aliases(law)
            with error_context(f"reaction '{name}'"):
                converted = convert_law(law, equation, switches)
            channels = _named_channels(name, converted.channels)
            self.channels |= channels
            if converted.keeps_rate_equations:
                self.channels_as_written |= channels
            else:
                self.channels_as_written[name] = Channel(dict(equation.reactants), dict(equation.products), law)
            if converted.rewrote_power:
                rewritten.append(f"'{name}'")
        if names := ", ".join(rewritten):
            self.notes.append(f"In the law of {names}, X^2 was read as the mass-action propensity X (X - 1).")

    def _initial_counts(self) -> dict[str, float]:
        """Return the initial counts. A boundary species without one becomes a switched output, or is unreported."""
        symbols = self.symbols
        counts = {}
        for name in symbols.species:
            if name in symbols.floating:
                counts[name] = symbols.initial_value(name) * symbols.molecules_per_symbol(name)
            elif name not in symbols.rules:
                with suppress(InputError):
                    count = symbols.initial_value(name) * symbols.molecules_per_symbol(name)
                    if name in self.molecules and name not in symbols.switches and count >= 0:
                        counts[name] = count
                    elif name in self.molecules and self.aliases.get(name, name) != name:
                        amount = scaled(symbols.expression(name), symbols.molecules_per_symbol(name))
                        self.switched_outputs[name] = self.with_aliases(amount)
                if name not in counts and name not in self.switched_outputs:
                    self.unreported.append(name)
        return counts

    def _outputs(self) -> dict[str, Polynomial]:
        """Return the rules that are linear in the counts, and sort the others into their attributes."""
        symbols = self.symbols
        outputs = {}
        for name in symbols.rules:
            is_species = name in symbols.species
            amount = None
            try:
                tree = symbols.expression(name)
                if not (is_species or species_in(tree)):
                    continue
                lacks_unit = is_species and name not in self.molecules
                if lacks_unit or switches_in([tree]) - self.aliases.keys():
                    raise NotPolynomial
                amount = self.with_aliases(scaled(tree, symbols.molecules_per_symbol(name)) if is_species else tree)
                if mentions(amount, "name") and _is_linear_with_switches(amount):
                    self.switched_outputs[name] = amount
                else:
                    outputs[name] = _linear_terms(amount)
            except (InputError, NotPolynomial, RecursionError):
                self.unreported.append(name)
                if is_species and amount:
                    self.nonlinear_outputs[name] = amount
        return outputs


def _linear_terms(tree: Node) -> Polynomial:
    """Expand a tree that is linear in the counts with finite constant weights, or raise NotPolynomial."""
    if mentions(tree, "name"):
        raise NotPolynomial
    terms = expand(tree, {})
    if any(len(term) > 1 or term != species_of(term) for term in terms) or not np.isfinite(list(terms.values())).all():
        raise NotPolynomial
    return terms


def _is_linear_with_switches(tree: Node) -> bool:
    """Return whether the tree is linear in the counts, with weights that are finite for any values of the switches."""
    for part in walk(tree):
        is_divisor_fixed = part.op == "/" and part.args[1].op == "value" and part.args[1].value != 0
        is_finite = part.op == "value" and np.isfinite(part.value)
        if not (is_finite or is_divisor_fixed or part.op in ("+", "-", "*", "neg", "name", "bracket")):
            return False
    return is_linear(tree)


def _initial_amounts(symbols: SbmlSymbols) -> dict[str, float]:
    """Return the initial amount of each species, from which the file's unit of substance may be guessed.

    A species with a nonlinear rule, such as a ratio, says nothing about the unit and is given 0.
    """
    amounts = {}
    for name in symbols.species:
        amounts[name] = 0.0
        with suppress(InputError, NotPolynomial, RecursionError):
            if name in symbols.rules and species_in(symbols.expression(name)):
                _linear_terms(symbols.expression(name))  # This raises NotPolynomial for a nonlinear rule.
            amounts[name] = symbols.initial_value(name) * symbols.amount_per_symbol(name)
    return amounts


def _named_channels(reaction: str, channels: list[Channel]) -> dict[str, Channel]:
    """Name the channels of a reaction. Several are told apart by a suffix that begins with a space."""
    if len(channels) == 1:
        return {reaction: channels[0]}
    if len(channels) == 2 and isinstance(channels[0].rate, Node):
        return {reaction: channels[0], f"{reaction} (backward)": channels[1]}
    return {f"{reaction} (term {index})": channel for index, channel in enumerate(channels, 1)}
