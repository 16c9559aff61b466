"""This module converts a kinetic law into reaction channels, each with a propensity of its own.

A law that is a polynomial in the counts becomes one mass-action channel for each term. Stochastic mass action uses
falling factorials, so both k X (X - 1) and the deterministic form k X^2 become a channel that takes two X. Any other
law is kept as a general propensity, in a forward and perhaps a backward channel.
"""

from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...model.operations import fold_constants, mentions
from ...model.syntax import Node, number
from . import polynomial as poly
from .directions import may_be_negative, species_in, split_directions
from .polynomial import Coefficient, NotPolynomial, Polynomial, Switches, Term, species_of


class SbmlEquation(NamedTuple):
    """An equation holds the stoichiometry of a reaction's floating species, and whether it is marked reversible."""

    reactants: Counter[str]
    products: Counter[str]
    reversible: bool


class Channel(NamedTuple):
    """A reaction channel is one irreversible reaction with its own propensity.

    If `rate` is a coefficient, the propensity is rate * prod n! / (n - r)!, over the reactants with counts n and
    stoichiometries r. If `rate` is a tree, it is the propensity itself.
    """

    reactants: dict[str, int]
    products: dict[str, int]
    rate: Coefficient | Node


class ConvertedLaw(NamedTuple):
    """A converted law holds the channels that a kinetic law became, and how they differ from the written law.

    Attributes:
        rewrote_power: Whether a power X^2 was read as X (X - 1).
        keeps_rate_equations: Whether the rate equations of these channels are certain to be those of the law.
    """

    channels: list[Channel]
    rewrote_power: bool = False
    keeps_rate_equations: bool = True


def _falling_factorial(term: Term) -> Polynomial:
    """Return the expansion of the term with each power X^r replaced by X (X - 1) ... (X - r + 1)."""
    result = poly.constant(1.0)
    for position, name in enumerate(term):
        earlier = species_of(term[:position]).count(name)
        result = poly.multiply(result, poly.add({(name,): 1.0}, poly.constant(-float(earlier))))
    return result


def _in_falling_factorials(law: Polynomial) -> Polynomial:
    """Return the coefficients of a polynomial in the basis of falling factorials, by eliminating its leading terms."""
    result: Polynomial = {}
    while law:
        term = max(law, key=len)
        result[term] = law[term]
        law = poly.add(law, poly.multiply(_falling_factorial(term), poly.constant(-law[term])))
        law.pop(term, None)
    return result


def convert_law(law: Node, equation: SbmlEquation, switches: Switches | None) -> ConvertedLaw:
    """Convert a law into mass-action channels if possible, and otherwise into general ones.

    `switches` holds the initial value of each switch. It is None if a switch may make the law negative, which rules out
    mass action.
    """
    if switches is not None:
        with suppress(NotPolynomial):
            return _as_mass_action(law, equation, switches)
    return ConvertedLaw(_general_channels(law, equation))


def _as_mass_action(law: Node, equation: SbmlEquation, switches: Switches) -> ConvertedLaw:
    """Convert a law into mass-action channels, or raise NotPolynomial."""
    expanded = poly.expand(law, switches)
    if not np.isfinite(list(expanded.values())).all():
        raise NotPolynomial
    # A law with fewer terms in falling factorials, such as X * X - X, is a stochastic propensity already,
    # unless a term that vanishes is the backward rate.
    falling = _in_falling_factorials(expanded)
    vanished = {species_of(term) for term in expanded} - {species_of(term) for term in falling}
    loses_backward_rate = equation.reversible and tuple(sorted(equation.products.elements())) in vanished
    if len(falling) < len(expanded) and max(falling.values()) > 0 and not loses_backward_rate:
        return ConvertedLaw(_mass_action_channels([falling], equation, switches), keeps_rate_equations=False)
    is_constant = not mentions(law, "t", "name")
    with suppress(NotPolynomial):
        return _convert_by_direction(law, equation, switches, is_constant)
    return ConvertedLaw(_mass_action_channels([expanded], equation, switches), _has_power(expanded), is_constant)


def _convert_by_direction(law: Node, equation: SbmlEquation, switches: Switches, is_constant: bool) -> ConvertedLaw:
    """Convert the forward and the backward part separately, since 2 X - X (X - 1) has other noise than 3 X - X^2.

    `is_constant` says that the law's coefficients depend neither on the time nor on a switch.
    """
    parts = []
    rewrote_power = False
    keeps_rate_equations = is_constant
    for sign, side in zip((1.0, -1.0), split_directions(law, equation.products), strict=True):
        expanded = poly.multiply(poly.expand(side, switches), poly.constant(sign)) if side else {}
        falling = _in_falling_factorials(expanded)
        if len(falling) < len(expanded):
            parts.append(falling)
            keeps_rate_equations = False
        else:
            parts.append(expanded)
            rewrote_power |= _has_power(expanded)
    return ConvertedLaw(_mass_action_channels(parts, equation, switches), rewrote_power, keeps_rate_equations)


def _has_power(polynomial: Polynomial) -> bool:
    """Return whether any term has the same species as a factor more than once."""
    return any(len(set(species)) < len(species) for species in map(species_of, polynomial))


def _is_negative(rate: Coefficient, switches: Switches) -> bool:
    """Return whether the first nonzero value of a coefficient over time is negative."""
    values = poly.values_over_time(rate, switches) if isinstance(rate, str) else np.array([rate])
    nonzero = values[abs(values) > 0]
    if len(nonzero):
        return bool(nonzero[0] < 0)
    # It is a narrow pulse, or has a switch that starts at 0, so only the sign in its text can tell.
    return str(rate).lstrip("(").startswith("-")


def _mass_action_channels(parts: list[Polynomial], equation: SbmlEquation, switches: Switches) -> list[Channel]:
    """Return one channel for each term, or raise NotPolynomial if the terms are not mass action.

    A negative term runs the reaction backward. A species in a term that the reaction does not use up is a catalyst.
    """
    reactants, products, reversible = equation
    change = {name: products[name] - reactants[name] for name in reactants | products}
    terms = [item for part in parts for item in poly.group_by_species(part).items()]
    channels, backward = [], []
    for term, rate in terms:
        consumed = Counter(term)
        sign = -1 if _is_negative(rate, switches) else 1
        if sign < 0:
            backward.append(consumed)
        produced = Counter({name: consumed[name] + sign * change.get(name, 0) for name in [*consumed, *change]})
        if min(produced.values()) < 0:  # The term would not vanish when that species runs out.
            raise NotPolynomial
        channels.append(Channel(dict(consumed), dict(+produced), poly.combine_coefficients("*", float(sign), rate)))
    # A difference gives only the net rate. It also fixes the noise only if it plainly is forward minus backward.
    looks_reversible = bool(reactants and products) and backward == [products]
    if backward and not (len(backward) == 1 and len(terms) <= 2 and (reversible or looks_reversible)):
        raise NotPolynomial
    return channels


def _general_channels(law: Node, equation: SbmlEquation) -> list[Channel]:
    """Return a forward channel with a general propensity, and a backward one if the law has a backward part."""
    reactants, products = dict(equation.reactants), dict(equation.products)
    forward, backward = split_directions(law, products)
    if forward and backward:
        only_forward = species_in(forward) - species_in(backward)
        only_backward = species_in(backward) - species_in(forward)
        if equation.reversible or (only_forward & reactants.keys() and only_backward & products.keys()):
            return [Channel(reactants, products, forward), Channel(products, reactants, backward)]
    elif equation.reversible and may_be_negative(law):
        forward, backward = (fold_constants("max", side, number(0.0)) for side in (law, fold_constants("neg", law)))
        return [Channel(reactants, products, forward), Channel(products, reactants, backward)]
    return [Channel(reactants, products, law)]
