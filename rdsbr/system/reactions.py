"""From the reactions of a model to a network and its rates."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError
from ..kinetics.laws import Law, is_count_of
from ..kinetics.network import MAX_ORDER, Network
from ..kinetics.propensities import held_ways
from ..model.model import Model, formula_of
from ..model.operations import factors, folded, mentions, walk
from ..model.reactions import Reaction
from ..model.scope import FLUX, Scope, require_valid
from ..model.syntax import Node, normalise, number
from ..model.units import is_unit, rate_dimension
from .rates import Rates, TimedRate
from .start import Amounts


class Reactions:
    """`species` are those that the solvers follow, `held` the constant ones, and `allowed` has a field for each."""

    def __init__(
        self, species: list[str], held: Mapping[str, Amounts], allowed: Mapping[str, Array], volumes: Array
    ) -> None:
        self.index = {name: a for a, name in enumerate(species)}
        self.held, self.allowed, self.volumes = held, allowed, volumes
        self.reactions: list[Reaction] = []
        self.steady: list[Array] = []
        self.timed: list[TimedRate] = []
        self.laws: list[Law] = []
        self.doubts: list[str] = []

    def read(self, reaction: Reaction, model: Model, scope: Scope, resolved: Callable[[Node], Node]) -> None:
        """Turn the macroscopic rate into k or a law, with volumes, constant species and confinement folded in."""
        parsed = formula_of(model, reaction.rate, bool(scope.used_units))
        in_full = parsed.op == f"{FLUX}()" and len(parsed.args) == 1
        order = 0 if in_full else reaction.order
        if order > limits.ORDER:
            raise InputError(f"'{reaction}' has order {order}, and the limit is {limits.ORDER}. Split it into steps.")
        tree = resolved(scope.timed(parsed.args[0] if in_full else parsed, rate_dimension(order)))
        self._doubt_names(reaction, parsed, model, scope)
        if not in_full:
            self._doubt_repeats(reaction, tree)
            reaction, tree = self._with_catalysts(reaction, tree)
        factor = self.volumes ** (1.0 - (0 if in_full else reaction.order))
        for name in reaction.products:
            factor = factor * self.allowed[name]
        for name, count in reaction.reactants.items():
            if name in self.held and not in_full:
                factor = factor * held_ways(self.held[name].poisson, self.held[name].counted, count)
        reactants = {self.index[name]: count for name, count in reaction.reactants.items() if name in self.index}
        if in_full or sum(reactants.values()) > MAX_ORDER or mentions(tree, "density", "count"):
            if tree.op == "value":
                require_valid(np.asarray(tree.value), signed=in_full)
            self.laws.append(Law(len(self.reactions), reactants, require_valid(factor), self.volumes, tree, in_full))
            self.add(reaction, np.zeros(len(self.volumes)))
        elif tree.op == "value":
            self.add(reaction, require_valid(require_valid(np.asarray(tree.value)) * factor))
        else:
            self.timed.append(TimedRate(len(self.reactions), reaction.name, tree, factor))
            self.add(reaction, np.zeros(len(self.volumes)))

    def _with_catalysts(self, reaction: Reaction, tree: Node) -> tuple[Reaction, Node]:
        """A -> B at the rate k C is mass action, A + C -> B + C, which is faster and suits every method."""
        parts = list(factors(tree))
        names = list(self.index)
        catalysts = Counter(names[part.value] for part, power in parts if part.op == "density" and power > 0)
        rest = [(part, power) for part, power in parts if part.op != "density" or power < 0]
        repeats = max(catalysts.values(), default=0) > 1 or catalysts.keys() & reaction.reactants
        if not catalysts or repeats or any(mentions(part, "density", "count") for part, _ in rest):
            return reaction, tree
        rate = number(1.0)
        for part, power in rest:
            rate = folded("*" if power > 0 else "/", rate, part)
        reactants, products = (dict(Counter(side) + catalysts) for side in (reaction.reactants, reaction.products))
        return replace(reaction, reactants=reactants, products=products), rate

    def _doubt_repeats(self, reaction: Reaction, tree: Node) -> None:
        for name in reaction.reactants:
            if name in self.index and any(
                is_count_of(part, self.index[name]) and power > 0 for part, power in factors(tree)
            ):
                self.doubts.append(
                    f"Repeated reactant: the rate of '{reaction.name}' has the factor '{name}', and a rate already "
                    f"multiplies its reactants, so '{name}' counts twice. Remove it, or put the whole law in flux()."
                )

    def _doubt_names(self, reaction: Reaction, parsed: Node, model: Model, scope: Scope) -> None:
        """A name that could be a species, but is read as something else."""
        species = set(map(normalise, model.species))
        for name in dict.fromkeys(leaf.value for leaf in walk(parsed) if leaf.op == "name" and leaf.value in species):
            is_molar = scope.used_units and is_unit(name) and name.endswith("M")  # so the units cannot tell
            kind = "unit" if is_molar and not _divides(parsed, name) else None
            if name in scope.definitions or name in scope.known:
                kind = "parameter or zone" if name in scope.definitions else "coordinate or constant"
            if kind:
                self.doubts.append(
                    f"Ambiguous name: in the rate of '{reaction.name}', '{name}' was read as the {kind}. "
                    f"For the species, write [{name}]."
                )

    def add(self, reaction: Reaction, rates: Array) -> None:
        self.reactions.append(reaction)
        self.steady.append(rates)

    def rates(self) -> Rates:
        return Rates(np.array(self.steady).reshape(-1, len(self.volumes)).T.copy(), tuple(self.timed))

    def network(self) -> Network:
        index = self.index
        general = {law.reaction for law in self.laws}
        reactants = np.full((len(self.reactions), MAX_ORDER), -1)
        change = np.zeros((len(self.reactions), len(index)), int)
        for row, reaction in enumerate(self.reactions):
            if row not in general:
                taken = sorted(index[name] for name, n in reaction.reactants.items() if name in index for _ in range(n))
                reactants[row, : len(taken)] = taken
            for name in index.keys() & (reaction.reactants | reaction.products):
                change[row, index[name]] = reaction.products.get(name, 0) - reaction.reactants.get(name, 0)
        labels = tuple(reaction.name for reaction in self.reactions)
        return Network(tuple(index), labels, reactants, change, tuple(self.laws))


def _divides(parsed: Node, name: str) -> bool:
    """As in 1e6 / M / s."""
    products = (part for part in walk(parsed) if part.op in ("*", "/"))
    return any(
        power < 0 and any(leaf.value == name for leaf in walk(factor) if leaf.op == "name")
        for part in products
        for factor, power in factors(part)
    )
