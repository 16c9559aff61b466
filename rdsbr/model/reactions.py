"""This module parses reactions, such as "E + S <-> ES @ k_on, k_off" or "Ca[in] -> Ca[out] on membrane @ k"."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from ..base import limits
from ..base.errors import InputError, require_known
from .syntax import NAME, require_short

_ARROW = re.compile(r"(?P<both><[-=−–]+>|[⇌⇄⇆↔⟷⇔⇋])|(?<![-=−–—])[-=−–—]+>|[→⟶⇒]|(?P<backward><[-=]+|[←⟵])")
_TERM = re.compile(rf"(?:([0-9]{{1,12}})\s*[*×·]?\s*)?({NAME})\s*(\[in\]|\[out\])?")
_SURFACE = re.compile(rf"\son\s+({NAME})\s*$")
_NOTHING = ("", "0", "∅", "Ø", "ø", "⌀")


@dataclass(frozen=True)
class Reaction:
    """This is one direction of a parsed reaction, with its rate still as text.

    `2 A -> ...` at rate j fires at j n (n - 1) / V, with no factor of a half. The name of a species may end in one of
    `SIDES`. `surface` is the surface that the text names, if any.
    """

    name: str
    reactants: dict[str, int]
    products: dict[str, int]
    rate: str
    surface: str = ""

    @property
    def order(self) -> int:
        return sum(self.reactants.values())

    def __str__(self) -> str:
        return f"{format_side(self.reactants)} -> {format_side(self.products)}"


def without_side(name: str) -> str:
    """Return the name of a species without its suffix [in] or [out]."""
    return name.partition("[")[0]


def format_side(side: dict[str, int]) -> str:
    """Return one side of a reaction as text, such as "2 A + B", or "0" if it is empty."""
    return " + ".join(name if count == 1 else f"{count} {name}" for name, count in side.items() if count) or "0"


def parse_reaction(name: str, text: str, species: Collection[str]) -> list[Reaction]:
    """Return the reaction that the text describes, followed by its reverse if the arrow points both ways."""
    if not isinstance(text, str):
        raise InputError('a reaction is text. Write it like "A + B -> C @ 1.5".')
    require_short(text)
    equation, _, rate_text = text.partition("@")
    surface = _SURFACE.search(equation[-1000:])
    equation = equation.removesuffix(surface[0]) if surface else equation
    arrows = list(_ARROW.finditer(equation[:100_000]))
    if len(arrows) != 1:
        raise InputError(f"'{text:.80}' needs exactly one arrow. Write it like \"A + B -> C @ 1.5\".")
    arrow = arrows[0]
    left, right = _parse_side(equation[: arrow.start()], species), _parse_side(equation[arrow.end() :], species)
    directions = [(name, right, left) if arrow["backward"] else (name, left, right)]
    if arrow["both"]:
        directions.append((f"{name} (backward)", right, left))
    rates = _split_rates(rate_text) if rate_text.strip() else []
    if len(rates) != len(directions):
        wanted = "two rates, '@ forward, backward'" if arrow["both"] else "one rate, '@ rate'"
        hint = " Write decimals with a point." if len(rates) > len(directions) else ""
        raise InputError(f"'{text:.80}' needs {wanted}, but has {len(rates)}.{hint}")
    on = surface[1] if surface else ""
    return [Reaction(*direction, rate, on) for direction, rate in zip(directions, rates, strict=True)]


def _parse_side(text: str, species: Collection[str]) -> dict[str, int]:
    """Return the stoichiometric coefficient of each species on one side of an arrow."""
    if text.strip() in _NOTHING and text.strip() not in species:
        return {}
    counts: Counter[str] = Counter()
    for term in map(str.strip, text.split("+")):
        match = _TERM.fullmatch(term)
        if not match:
            raise InputError(f"cannot read '{term:.40}'. Write a species with an optional whole number, like '2 A'.")
        count, name, side = match.groups("")
        if name not in species:
            require_known([name], species, "species")
        counts[name + side] += int(count or 1)
        if not 0 < counts[name + side] <= limits.STOICHIOMETRY:
            raise InputError(f"the number of '{name}' must be between 1 and {limits.STOICHIOMETRY}.")
    return dict(counts)


def _split_rates(text: str) -> list[str]:
    """Split the text at the commas that are outside brackets."""
    rates = []
    depth = start = 0
    for match in re.finditer(r"[(),]", text):
        depth += {"(": 1, ")": -1, ",": 0}[match[0]]
        if match[0] == "," and depth == 0:
            rates.append(text[start : match.start()].strip())
            start = match.end()
    return [*rates, text[start:].strip()]
