"""This module turns the resolved reactions of a model into the solvers' network and its rate constants.

A model gives macroscopic rates, which act on densities. In a reaction domain of volume or area V, the constant of the
mass-action propensity is k = rate * V / (V_1 * ... * V_m), where V_i is the volume or the area in which reactant i is
counted. Any rate that is not mass action of at most third order becomes a general `Law`.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..kinetics.laws import Law
from ..kinetics.network import MAX_ORDER, Network
from ..model.operations import at_sites, factors, fold_constants, mentions, replace_leaves
from ..model.reactions import Reaction, without_side
from ..model.scope import require_valid
from ..model.syntax import Node, number
from .constants import ConstantAmount
from .rates import Rates, TimedRate
from .reaction_domains import Location, ReactionDomain
from .resolved_reactions import ResolvedReaction, Sides
from .site_mapping import SiteMapping

Locations = Mapping[str, Location]  # It has the location of each term of a reaction.


class NetworkBuilder:
    """A network builder collects reactions between the solvers' species, each with its rates in all sites.

    Attributes:
        index: The index of each slot, by its name.
        slot_names: The name of the slot of each species and region.
        sizes: The volume or the area of each [site, slot].
        constants: The amount of each constant species.
    """

    def __init__(self, mapping: SiteMapping, constants: Mapping[str, ConstantAmount]) -> None:
        self.index = {slot.name: a for a, slot in enumerate(mapping.slots)}
        self.slot_names = {(slot.species, slot.region): slot.name for slot in mapping.slots}
        self.sizes, self.spaces = mapping.sizes, mapping.spaces
        self.constants = constants
        self.reactions: list[Reaction] = []
        self.constant_rates: list[Array] = []
        self.timed: list[TimedRate] = []
        self.laws: list[Law] = []

    def add_model_reaction(self, resolved: ResolvedReaction, domains: Iterable[ReactionDomain], sides: Sides) -> None:
        """Add a copy of a reaction for each domain that all its species can reach, given the side of each term."""
        needed = resolved.reaction.reactants | resolved.reaction.products
        open_domains = []
        for domain in domains:
            locations = {term: domain.locations[side] for term, side in sides.items() if side in domain.locations}
            if all(term in locations and self._is_present(without_side(term), locations[term]) for term in needed):
                open_domains.append((domain, locations))
        if not open_domains:
            raise InputError(
                "its species are never in one place. Check the zones that confine them, or add 'on' and a surface."
            )
        for domain, locations in open_domains:
            suffix = f" ({domain.label})".replace("_", " ") if len(open_domains) > 1 else ""
            self._add_copy(resolved, resolved.reaction.name + suffix, domain, locations)

    def _is_present(self, species: str, location: Location) -> bool:
        return species in self.constants or (species, location.region) in self.slot_names

    def _add_copy(self, resolved: ResolvedReaction, name: str, domain: ReactionDomain, locations: Locations) -> None:
        """Add a reaction in one domain, with the sizes, the constant species and confinement folded into k or a law."""
        written, is_full_law = resolved.reaction, resolved.is_full_law
        tree = at_sites(resolved.rate, domain.locations[None].compartments)
        if mentions(tree, "density"):
            tree = replace_leaves(tree, "density", lambda term: self._density(term, locations))
        factor = domain.size
        reactants, products = Counter[str](), Counter[str]()
        for term, count in written.reactants.items():
            species, (region, compartments) = without_side(term), locations[term]
            if species not in self.constants:
                reactants[self.slot_names[species, region]] += count
            elif not is_full_law:
                constant_factor = self.constants[species].at(compartments).propensity_factor(count)
                if constant_factor.op == "value":
                    factor = factor * constant_factor.value
                else:
                    tree = fold_constants("*", tree, constant_factor)
                factor = factor / self.spaces[species].sizes[compartments] ** count
        for term, count in written.products.items():
            species, (region, compartments) = without_side(term), locations[term]
            factor = factor * self.spaces[species].allowed[compartments]
            if species not in self.constants:
                products[self.slot_names[species, region]] += count
        reaction = Reaction(name, dict(reactants), dict(products), written.rate)
        if not is_full_law:
            reaction, tree = self._with_catalysts(reaction, tree)
            for slot, count in reaction.reactants.items():
                factor = factor / self.sizes[:, self.index[slot]] ** count
        if is_full_law or reaction.order > MAX_ORDER or mentions(tree, "density", "count"):
            if tree.op == "value":
                require_valid(np.asarray(tree.value), signed=is_full_law)
            orders = {self.index[slot]: count for slot, count in reaction.reactants.items()}
            self.laws.append(Law(len(self.reactions), orders, require_valid(factor), self.sizes, tree, is_full_law))
            self.add(reaction, np.zeros(len(factor)))
        elif tree.op == "value":
            self.add(reaction, require_valid(require_valid(np.asarray(tree.value)) * factor))
        else:
            self.timed.append(TimedRate(len(self.reactions), name, tree, factor))
            self.add(reaction, np.zeros(len(factor)))

    def _density(self, term: str, locations: Locations) -> Node:
        """Return the tree for the density of a term. It is 0 if the species cannot be at the term's location."""
        species = without_side(term)
        if term not in locations or not self._is_present(species, locations[term]):
            return number(0.0)
        region, compartments = locations[term]
        if species not in self.constants:
            return Node("density", value=self.index[self.slot_names[species, region]])
        return self.constants[species].at(compartments).density(self.spaces[species].sizes[compartments])

    def _with_catalysts(self, reaction: Reaction, tree: Node) -> tuple[Reaction, Node]:
        """Return the reaction and its rate, with the species that merely multiply the rate written as catalysts.

        A -> B at the rate k C is the mass-action reaction A + C -> B + C, which is faster and suits every method.
        """
        parts = list(factors(tree))
        names = list(self.index)
        catalysts = Counter(names[part.value] for part, power in parts if part.op == "density" and power > 0)
        others = [(part, power) for part, power in parts if part.op != "density" or power < 0]
        repeats = max(catalysts.values(), default=0) > 1 or catalysts.keys() & reaction.reactants
        if not catalysts or repeats or any(mentions(part, "density", "count") for part, _ in others):
            return reaction, tree
        rate = number(1.0)
        for part, power in others:
            rate = fold_constants("*" if power > 0 else "/", rate, part)
        reactants, products = (dict(Counter(side) + catalysts) for side in (reaction.reactants, reaction.products))
        return replace(reaction, reactants=reactants, products=products), rate

    def add(self, reaction: Reaction, rates: Array) -> None:
        """Add a reaction between slots, with its constant rate in each site."""
        self.reactions.append(reaction)
        self.constant_rates.append(rates)

    def rates(self) -> Rates:
        return Rates(np.array(self.constant_rates).reshape(-1, len(self.sizes)).T.copy(), tuple(self.timed))

    def network(self) -> Network:
        index = self.index
        general = {law.reaction for law in self.laws}
        reactants = np.full((len(self.reactions), MAX_ORDER), -1)
        change = np.zeros((len(self.reactions), len(index)), int)
        for row, reaction in enumerate(self.reactions):
            if row not in general:
                taken = sorted(index[name] for name, n in reaction.reactants.items() for _ in range(n))
                reactants[row, : len(taken)] = taken
            for name in reaction.reactants | reaction.products:
                change[row, index[name]] = reaction.products.get(name, 0) - reaction.reactants.get(name, 0)
        labels = tuple(reaction.name for reaction in self.reactions)
        return Network(tuple(index), labels, reactants, change, tuple(self.laws))
