"""This module converts a kinetic law into reaction channels, each with a propensity of its own.

A law that is a polynomial in the counts becomes one mass-action channel for each term. Stochastic mass action uses
falling factorials, so both k X (X - 1) and the deterministic form k X^2 become a channel that takes two X. Any other
law is kept as a general propensity, in a forward and perhaps a backward channel.
"""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...model.operations import folded, mentions
from ...model.syntax import Node, number
from .directions import may_be_negative, species_in, split_directions
from .polynomial import (
    Coefficient,
    NotPolynomial,
    Polynomial,
    add,
    combine_coefficients,
    constant,
    expand,
    group_by_species,
    multiply,
    species_of,
    values_over_time,
)


class SbmlEquation(NamedTuple):
    """The stoichiometry of a reaction's floating species, and whether the file marks the reaction as reversible."""

    reactants: Counter[str]
    products: Counter[str]
    reversible: bool


class Channel(NamedTuple):
    """A reaction channel, which is one irreversible reaction with its own propensity.

    If `rate` is a coefficient, the propensity is rate * prod n! / (n - r)!, over the reactants with counts n and
    stoichiometries r. If `rate` is a tree, it is the propensity itself.
    """

    reactants: dict[str, int]
    products: dict[str, int]
    rate: Coefficient | Node


class ConvertedLaw(NamedTuple):
    """The channels that a kinetic law became, and how they differ from the law as it is written.

    Attributes:
        rewrote_power: Whether a power X^2 was read as X (X - 1).
        keeps_rate_equations: Whether the rate equations of these channels are certain to be those of the law.
    """

    channels: list[Channel]
    rewrote_power: bool = False
    keeps_rate_equations: bool = True


def _falling_factorial(term: tuple[str, ...]) -> Polynomial:
    """Return the expansion of the term with each power X^r replaced by X (X - 1) ... (X - r + 1)."""
    result = constant(1.0)
    for position, name in enumerate(term):
        earlier = species_of(term[:position]).count(name)
        result = multiply(result, add({(name,): 1.0}, constant(-float(earlier))))
    return result


def _in_falling_factorials(law: Polynomial) -> Polynomial:
    """Return the coefficients of a polynomial in the basis of falling factorials, by eliminating its leading terms."""
    result: Polynomial = {}
    while law:
        term = max(law, key=len)
        result[term] = law[term]
        law = add(law, multiply(_falling_factorial(term), constant(-law[term])))
        law.pop(term, None)
    return result


def convert_law(law: Node, equation: SbmlEquation, switches: Mapping[str, float] | None) -> ConvertedLaw:
    """Convert a law into mass-action channels if possible, and otherwise into general ones.

    `switches` holds the initial value of each switch. It is None if a switch may make the law negative, which rules out
    mass action.
    """
    if switches is not None:
        with suppress(NotPolynomial):
            return _as_mass_action(law, equation, switches)
    return ConvertedLaw(_general_channels(law, equation))


def _as_mass_action(law: Node, equation: SbmlEquation, switches: Mapping[str, float]) -> ConvertedLaw:
    """Convert a law into mass-action channels, or raise NotPolynomial."""
    whole = expand(law, switches)
    if not np.isfinite(list(whole.values())).all():
        raise NotPolynomial
    falling = _in_falling_factorials(whole)
    lost = {species_of(term) for term in whole} - {species_of(term) for term in falling}
    is_backward = equation.reversible and tuple(sorted(equation.products.elements())) in lost
    timed = mentions(law, "t", "name")
    if len(falling) < len(whole) and max(falling.values()) > 0 and not is_backward:  # X * X - X
        return ConvertedLaw(
            _mass_action_channels(list(group_by_species(falling).items()), equation, switches),
            keeps_rate_equations=False,
        )
    with suppress(NotPolynomial):
        return _mass_action_by_direction(law, equation, switches, timed)
    return ConvertedLaw(
        _mass_action_channels(list(group_by_species(whole).items()), equation, switches), _has_power(whole), not timed
    )


def _mass_action_by_direction(
    law: Node, equation: SbmlEquation, switches: Mapping[str, float], timed: bool
) -> ConvertedLaw:
    """Convert the forward and the backward part separately, since 2 X - X (X - 1) has other noise than 3 X - X^2."""
    terms: list[tuple[tuple[str, ...], Coefficient]] = []
    powers = literal = False
    for sign, side in zip((1.0, -1.0), split_directions(law, equation.products), strict=True):
        polynomial = multiply(expand(side, switches), constant(sign)) if side else {}
        falling = _in_falling_factorials(polynomial)
        shorter = len(falling) < len(polynomial)
        literal |= shorter
        powers |= not shorter and _has_power(polynomial)
        terms += group_by_species(falling if shorter else polynomial).items()
    return ConvertedLaw(_mass_action_channels(terms, equation, switches), powers, not (literal or timed))


def _has_power(polynomial: Polynomial) -> bool:
    """Return whether any term has the same species as a factor more than once."""
    return any(len(set(species)) < len(species) for species in map(species_of, polynomial))


def _is_negative(rate: Coefficient, switches: Mapping[str, float]) -> bool | None:
    """Return whether the first nonzero value of a coefficient over time is negative."""
    values = values_over_time(rate, switches) if isinstance(rate, str) else np.array([rate])
    signs = values[abs(values) > 0]
    return bool(signs[0] < 0) if len(signs) else None


def _mass_action_channels(
    terms: list[tuple[tuple[str, ...], Coefficient]], equation: SbmlEquation, switches: Mapping[str, float]
) -> list[Channel]:
    """Return one channel for each term, or raise NotPolynomial if the terms are not mass action.

    A negative term runs the reaction backward. A species in a term that the reaction does not use up is a catalyst.
    """
    reactants, products, reversible = equation
    change = {name: products[name] - reactants[name] for name in reactants | products}
    result, backward = [], []
    for term, rate in terms:
        taken = Counter(term)
        is_backward = _is_negative(rate, switches)
        if is_backward is None:  # a narrow pulse, or a parameter that starts at 0
            is_backward = str(rate).lstrip("(").startswith("-")
        sign = -1 if is_backward else 1
        after = {name: taken[name] + sign * change.get(name, 0) for name in [*taken, *change]}
        if min(after.values()) < 0:  # it would not vanish when that species runs out
            raise NotPolynomial
        backward += [taken] * is_backward
        result.append(
            Channel(dict(taken), {k: n for k, n in after.items() if n}, combine_coefficients("*", float(sign), rate))
        )
    # A difference gives the net rate only. It fixes the noise too only if it plainly is forward less backward.
    mirrored = bool(reactants and products) and backward == [products]
    if backward and not (len(backward) == 1 and len(terms) <= 2 and (reversible or mirrored)):
        raise NotPolynomial
    return result


def _general_channels(law: Node, equation: SbmlEquation) -> list[Channel]:
    """Return a forward channel with a general propensity, and a backward one if the law has a backward part."""
    reactants, products, reversible = dict(equation.reactants), dict(equation.products), equation.reversible
    forward, backward = split_directions(law, products)
    if forward and backward:
        own = [species_in(side) - species_in(other) for side, other in ((forward, backward), (backward, forward))]
        mirrored = bool(own[0] & reactants.keys() and own[1] & products.keys())
        if not (reversible or mirrored):
            forward, backward = law, None
    elif reversible and may_be_negative(law):
        forward, backward = (folded("max", side, number(0.0)) for side in (law, folded("neg", law)))
    else:
        forward, backward = law, None
    sides = ((reactants, products, forward), (products, reactants, backward))
    return [Channel(taken, made, rate) for taken, made, rate in sides if rate]
