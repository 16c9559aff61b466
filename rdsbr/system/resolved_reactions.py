"""This module resolves the reactions of a model: it evaluates their rates, checks their units, and finds their sides.

A *term* is a species as a reaction writes it, perhaps with a side of a surface, as in `A[out]`. Nothing here depends on
the solvers' sites, on which `network_builder.py` places the reactions afterwards.
"""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError, error_context
from ..model.model import ModelDescription, formula_of
from ..model.operations import factors, leaf_values, walk
from ..model.reactions import Reaction, without_side
from ..model.scope import FLUX, Scope
from ..model.syntax import INSIDE, OUTSIDE, Node, normalise, number, operation_node
from ..model.units import is_unit, rate_dimension
from ..space.faces import NO_INDEX
from .geometry import Geometry
from .layout import SideCondition, SidesUsed

Sides = Mapping[str, str | None]  # It has the side of each term of a reaction.


class ResolvedReaction(NamedTuple):
    """A resolved reaction is a reaction of the model whose rate has become an expression tree with checked units.

    Attributes:
        surface: The surface on which it takes place. It is empty for a reaction in the volume.
        rate: The tree of the rate. Its "density" leaves hold terms.
        is_full_law: Whether the rate is the whole law, written in flux(), so that the reactants do not multiply it.
        facing_zones: The zone and the side of each factor of the rate such as `bath[out]`. These factors keep the
            reaction to the part of its surface that has the zone on that side.
    """

    reaction: Reaction
    surface: str
    rate: Node
    is_full_law: bool
    warnings: list[str]
    facing_zones: tuple[tuple[str, str], ...] = ()

    @property
    def terms(self) -> list[str]:
        """List the reactants, the products and the terms that the rate names, each once."""
        named = leaf_values(self.rate, "density")
        return list(dict.fromkeys([*self.reaction.reactants, *self.reaction.products, *named]))


def resolve_reaction(reaction: Reaction, model: ModelDescription, scope: Scope) -> ResolvedReaction:
    """Resolve the rate of a reaction, and check that its terms suit the surface that it is on."""
    parsed = formula_of(model, reaction.rate, bool(scope.used_units))
    is_full_law = parsed.op == f"{FLUX}()" and len(parsed.args) == 1
    order = reaction.order
    if order > limits.ORDER and not is_full_law:
        raise InputError(f"'{reaction}' has order {order}, and the limit is {limits.ORDER}. Split it into steps.")
    surface = _surface_of(reaction, model)
    # Each reactant is a density per area or per volume, so it brings two or three powers of a length.
    powers = (count * (2 if model.species[without_side(term)].on else 3) for term, count in reaction.reactants.items())
    dimension = rate_dimension(2 if surface else 3, 0 if is_full_law else sum(powers))
    written, facing = _split_facing_zones(parsed.args[0] if is_full_law else parsed, model)
    if facing and not surface:
        raise InputError(f"the zone '{facing[0][0]}' has a side only on a surface. Add 'on NAME' before the @.")
    rate = scope.expression(written, dimension)
    warnings = list(_ambiguous_name_warnings(reaction, parsed, scope))
    if not is_full_law:
        warnings += _repeated_reactant_warnings(reaction, rate, model)
    resolved = ResolvedReaction(reaction, surface, rate, is_full_law, warnings, facing)
    for term in resolved.terms:
        species = without_side(term)
        home = model.species[species].on
        if home and term != species:
            raise InputError(f"'{species}' lives on a surface, and has no side. Remove the brackets.")
        if (home and home != surface) or (term != species and not surface):
            wanted = home or "NAME"
            raise InputError(f"'{term}' acts on a surface that the reaction is not on. Add 'on {wanted}' before the @.")
    return resolved


def _split_facing_zones(rate: Node, model: ModelDescription) -> tuple[Node, tuple[tuple[str, str], ...]]:
    """Split the factors such as `bath[out]` off a parsed rate. Return the rest, and the zone and the side of each."""
    zones = {normalise(name): name for name in model.zones if name not in model.species}
    facing, others = [], []
    for part, power in factors(rate):
        name = without_side(part.value) if part.op == "bracket" else None
        if name in zones and name != part.value and power > 0:
            facing.append((zones[name], part.value.removeprefix(name)))
        else:
            others.append(("*" if power > 0 else "/", part))
    if not facing:
        return rate, ()
    product = reduce(lambda left, factor: operation_node(factor[0], left, factor[1]), others, number(1.0))
    return product, tuple(facing)


def _surface_of(reaction: Reaction, model: ModelDescription) -> str:
    """Return the surface that a reaction names or implies, or an empty string for a reaction in the volume."""
    terms = [*reaction.reactants, *reaction.products]
    homes = sorted({reaction.surface, *(model.species[without_side(term)].on or "" for term in terms)} - {""})
    if len(homes) > 1:
        raise InputError(f"it joins the surfaces '{homes[0]}' and '{homes[1]}'. Go through a species in the volume.")
    if not homes and len(model.surfaces) == 1 and any(term != without_side(term) for term in terms):
        homes = list(model.surfaces)
    return homes[0] if homes else ""


def _repeated_reactant_warnings(reaction: Reaction, rate: Node, model: ModelDescription) -> Iterator[str]:
    """Yield a warning for each reactant that is also a factor of the rate, and so counts twice."""
    plain = {part.value for part, power in factors(rate) if part.op == "density" and power > 0}
    for term in reaction.reactants:
        if term in plain and not model.species[without_side(term)].constant:
            yield (
                f"Repeated reactant: the rate of '{reaction.name}' has the factor '{term}', and a rate already "
                f"multiplies its reactants, so '{term}' counts twice. Remove it, or put the whole law in flux()."
            )


def _ambiguous_name_warnings(reaction: Reaction, parsed: Node, scope: Scope) -> Iterator[str]:
    """Yield a warning for each name in a rate that could be a species, but is read as something else."""
    for name in dict.fromkeys(one for one in leaf_values(parsed, "name") if one in scope.species):
        is_molar = scope.used_units and is_unit(name) and name.endswith("M")  # The unit check misses this.
        kind = "unit" if is_molar and not _is_in_denominator(parsed, name) else None
        if name in scope.definitions or name in scope.resolved:
            kind = "parameter or zone" if name in scope.definitions else "coordinate or constant"
        if kind:
            yield (
                f"Ambiguous name: in the rate of '{reaction.name}', '{name}' was read as the {kind}. "
                f"For the species, write [{name}]."
            )


def _is_in_denominator(parsed: Node, name: str) -> bool:
    """Tell whether the name stands in a denominator, as M does in 1e6 / M / s."""
    divisors = (factor for part in walk(parsed) for factor, power in factors(part) if power < 0)
    return any(name in leaf_values(divisor, "name") for divisor in divisors)


class SideResolver:
    """A side resolver decides on which side of its surface each term of a reaction is.

    Attributes:
        allowed: For each species of the volume, whether it may be in each compartment.
        term_sides: For each of the `reactions`, the side of each of its terms.
    """

    def __init__(self, reactions: list[ResolvedReaction], geometry: Geometry, allowed: Mapping[str, Array]) -> None:
        self.reactions, self.geometry, self.allowed = reactions, geometry, allowed
        terms = ((term, resolved.surface) for resolved in reactions if resolved.surface for term in resolved.terms)
        self._named_with_side = {(without_side(term), surface) for term, surface in terms if term != without_side(term)}
        self.term_sides: list[Sides] = []
        for resolved in reactions:
            with error_context(f"reaction '{resolved.reaction.name}'"):
                self.term_sides.append({term: self.side_of(resolved, term) for term in resolved.terms})

    def barriers(self, species: str) -> list[str]:
        """List the surfaces at which some reaction names a side of this species, and so tells the two sides apart."""
        return [surface for surface in self.geometry.model.surfaces if (species, surface) in self._named_with_side]

    def side_of(self, resolved: ResolvedReaction, term: str) -> str | None:
        """Return the side of a term: INSIDE, OUTSIDE, or None if the side makes no difference.

        In the volume it never does. On a surface, a term with the side None is taken where the surface's
        own species are counted.
        """
        species, surface = without_side(term), resolved.surface
        if not surface or species not in self.allowed:
            return None
        faces, allowed = self.geometry.faces(surface), np.append(self.allowed[species], False)
        possible = [side for side, ends in ((INSIDE, faces.inner), (OUTSIDE, faces.outer)) if allowed[ends].any()]
        taken = [one for one in resolved.reaction.reactants if without_side(one) == species]
        is_named_only = term not in resolved.reaction.reactants | resolved.reaction.products
        if is_named_only and term == species and len(taken) == 1:
            term = taken[0]  # In a rate, a species without a side is on the side of the reactant.
        given = term.removeprefix(species)
        if not possible or (given and given not in possible):
            where = {INSIDE: "the inside of", OUTSIDE: "the outside of"}.get(given, "either side of")
            raise InputError(f"'{species}' is never on {where} the surface '{surface}'. Check the zones and the mask.")
        if given or len(possible) == 1:
            return given or possible[0]
        membranes = self.geometry.model.species[species].permeability or {}
        if (species, surface) in self._named_with_side or {surface, self.geometry.zone_of(surface)} & membranes.keys():
            choices = f"{species}{INSIDE} or {species}{OUTSIDE}"
            raise InputError(f"'{species}' is on both sides of '{surface}'. Write {choices}.")
        return None

    def conditions(self, resolved: ResolvedReaction) -> list[SideCondition]:
        """Return what must hold where a reaction takes place: its species may be there, and it faces its zones."""
        found = [SideCondition(side, self.geometry.zones[zone]) for zone, side in resolved.facing_zones]
        for term in resolved.reaction.reactants | resolved.reaction.products:
            if without_side(term) in self.allowed:
                found.append(SideCondition(self.side_of(resolved, term), self.allowed[without_side(term)]))
        return found

    def sides_used(self, surface: str, used: set[str | None]) -> SidesUsed:
        """Return the sides of a surface that the layout must provide, given the sides of its reactions' terms."""
        if OUTSIDE not in used:
            return SidesUsed.INNER
        if INSIDE in used or (self.geometry.faces(surface).outer == NO_INDEX).any():
            return SidesUsed.BOTH
        return SidesUsed.OUTER
