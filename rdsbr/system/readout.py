"""What a result reports: the species, those held constant, and linear outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, place
from ..kinetics.network import Pair
from ..model.operations import evaluate, map_leaves
from ..model.scope import Quantity, Scope
from ..model.syntax import Node, bracketed, normalise, number


@dataclass(frozen=True)
class Readout:
    """Reported amount o is weights[o] @ counts + offsets[o], in each compartment.

    For the rate equations, `derived` gives some amounts as formulas of the means instead. They have no variance.
    """

    names: tuple[str, ...]
    weights: Array
    offsets: Array
    watched: tuple[Pair, ...] = ()
    derived: Mapping[int, Node] = field(default_factory=dict)

    @cached_property
    def pairs(self) -> list[Pair]:
        """The covariances that solvers report: each species with itself, the mixed pairs of outputs, and `watched`."""
        used = (self.weights != 0).astype(float)
        mixed = np.argwhere(np.triu(used.T @ used, 1)).tolist()
        own = [(a, a) for a in range(self.weights.shape[1])]
        return list(dict.fromkeys([*own, *((a, b) for a, b in mixed), *self.watched]))

    def mean(self, mean: Array, time: float = 0.0) -> Array:
        """[name, compartment] from [compartment, species]."""
        amounts = self.weights @ mean.T + self.offsets
        for row, tree in self.derived.items():
            amounts[row] = evaluate(tree, time, mean)
        return amounts

    def variance(self, covariance: Array) -> Array:
        """[name, compartment] from [compartment, pair]."""
        variance = self._pair_weights @ covariance.T
        for row in self.derived:
            variance[row] = np.nan
        return variance

    @cached_property
    def _pair_weights(self) -> Array:
        a, b = np.transpose(self.pairs)
        return self.weights[:, a] * self.weights[:, b] * np.where(a == b, 1, 2)

    def deriving(self, formulas: Mapping[str, Node], species: Sequence[str], courses: Mapping[str, Node]) -> "Readout":
        """`species` are the solver's, and `courses` the parameters that events change."""

        def count(leaf: Node) -> Node:
            if leaf.op == "name":
                return courses[normalise(leaf.value)]
            if leaf.op != "bracket":
                return leaf
            if leaf.value in species:
                return Node("count", value=species.index(leaf.value))
            return number(self.offsets[self.names.index(leaf.value)])

        return replace(self, derived={self.names.index(name): map_leaves(formulas[name], count) for name in formulas})


def build_readout(
    species: Sequence[str], held: Mapping[str, Array], outputs: Mapping[str, str], scope: Scope, size: int
) -> Readout:
    """`species` includes those in `held`, which maps each to its count in every compartment."""
    linear = np.eye(len(species), len(species) + 1).tolist()
    for name, text in outputs.items():
        with place(f"output '{name}'"):
            linear.append(linear_form(text, species, scope).tolist())
    table = np.array(linear)
    offsets = table[:, -1:] + np.zeros(size if held else 1)
    for name, counts in held.items():
        offsets += table[:, [species.index(name)]] * counts
    moving = [index for index, name in enumerate(species) if name not in held]
    return Readout((*species, *outputs), table[:, moving], offsets)


def linear_form(text: str, species: Sequence[str], scope: Scope) -> Array:
    """The weight of each species in a sum such as "E + 2 * ES", then the constant term.

    A species named like `t`, a unit or a parameter is that species here.
    """
    symbols = {name: Quantity(Node("count", value=index)) for index, name in enumerate(species)}
    marked = bracketed(text, set(map(normalise, species))) if isinstance(text, str) else text
    tree = scope.located({}, (), ()).with_symbols(symbols, symbols).timed(marked)
    return _coefficients(tree, len(species))


def _coefficients(node: Node, count: int) -> Array:
    if node.op in ("count", "value"):
        result = np.zeros(count + 1)
        result[node.value if node.op == "count" else -1] = 1 if node.op == "count" else node.value
        if np.isfinite(result).all():
            return result
    args = [_coefficients(arg, count) for arg in node.args]
    plain = [not arg[:-1].any() for arg in args]
    if node.op == "neg":
        return -args[0]
    if node.op in ("+", "-"):
        return args[0] + args[1] if node.op == "+" else args[0] - args[1]
    if node.op == "*" and any(plain):
        return args[0][-1] * args[1] if plain[0] else args[0] * args[1][-1]
    if node.op == "/" and plain[1] and args[1][-1]:
        return args[0] / args[1][-1]
    raise InputError("only a sum of species times numbers has a mean that can be reported. Write it like 'E + 2 * ES'.")
