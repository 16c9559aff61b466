"""Recognises mass action in an expanded kinetic law."""

from collections import Counter
from typing import NamedTuple

from .polynomial import Coefficient, NotPolynomial, Polynomial, add, by_species, constant, multiply, operate, species_of


class Channel(NamedTuple):
    """Fires at rate * prod n! / (n - r)!."""

    reactants: dict[str, int]
    products: dict[str, int]
    rate: Coefficient


def _falling(term: tuple[str, ...]) -> Polynomial:
    """X (X - 1) ... for each species of the term, expanded."""
    result = constant(1.0)
    for position, name in enumerate(term):
        earlier = species_of(term[:position]).count(name)
        result = multiply(result, add({(name,): 1.0}, constant(-float(earlier))))
    return result


def _in_falling_factorials(law: Polynomial) -> Polynomial:
    result: Polynomial = {}
    while law:
        term = max(law, key=len)
        result[term] = law[term]
        law = add(law, multiply(_falling(term), constant(-law[term])))
        law.pop(term, None)
    return result


def channels(
    law: Polynomial, reactants: Counter[str], products: Counter[str], reversible: bool
) -> tuple[list[Channel], bool]:
    """One channel for each term of the law, and whether a power X^2 was read as X (X - 1).

    A species in a term that the reaction does not use up is a catalyst.
    """
    falling = _in_falling_factorials(law)
    literal = len(falling) < len(law)
    terms = by_species(falling if literal else law)
    change = {name: products[name] - reactants[name] for name in reactants | products}
    result, backward = [], []
    for term, rate in terms.items():
        taken = Counter(term)
        is_backward = (not taken >= reactants and taken >= products) if isinstance(rate, str) else rate < 0
        sign = -1 if is_backward else 1
        after = {name: taken[name] + sign * change.get(name, 0) for name in [*taken, *change]}
        if short := [name for name, count in after.items() if count < 0]:
            raise NotPolynomial(
                f"a term of it would use up '{short[0]}' at a rate that does not vanish when that runs out"
            )
        backward += [taken] * is_backward
        result.append(Channel(dict(taken), {k: n for k, n in after.items() if n}, operate("*", float(sign), rate)))
    # A difference gives the net rate only. It fixes the noise too only if it plainly is forward less backward.
    mirrored = bool(reactants and products) and backward == [products]
    if backward and not (len(backward) == 1 and len(terms) <= 2 and (reversible or mirrored)):
        raise NotPolynomial("it has a negative term that is not the backward reaction")
    return result, not literal and any(len(set(term)) < len(term) for term in terms)
