"""From the reactions of a model to a network and its rates."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..kinetics.laws import Law, scalar_if_even
from ..kinetics.network import MAX_ORDER, Network
from ..model.operations import at_sites, factors, folded, map_fields, map_leaves, mentions
from ..model.reactions import Reaction, without_side
from ..model.scope import require_valid
from ..model.syntax import Node, number
from .constants import Held
from .drafts import Draft
from .layout import Slot
from .rates import Rates, TimedRate
from .stages import Spot, Stage
from .start import Room


class Reactions:
    """`slots` are the solvers' species, and `sizes` is [site, slot]. `held` are the constant species."""

    def __init__(
        self, slots: Sequence[Slot], sizes: Array, held: Mapping[str, Held], rooms: Mapping[str, Room]
    ) -> None:
        self.index = {slot.name: a for a, slot in enumerate(slots)}
        self.names = {(slot.species, slot.region): slot.name for slot in slots}
        self.sizes, self.held, self.rooms = sizes, held, rooms
        self.reactions: list[Reaction] = []
        self.steady: list[Array] = []
        self.timed: list[TimedRate] = []
        self.laws: list[Law] = []

    def lay(self, draft: Draft, stages: Iterable[Stage], sides: Mapping[str, str | None]) -> None:
        """One reaction for each stage that all its species can reach. `sides` is by term."""
        needed = [*draft.reaction.reactants, *draft.reaction.products]

        def is_open(stage: Stage) -> bool:
            spots = [(without_side(term), stage.spots.get(sides.get(term))) for term in needed]
            return all(spot and (name in self.held or (name, spot.region) in self.names) for name, spot in spots)

        open_stages = list(filter(is_open, stages))
        if not open_stages:
            raise InputError(
                "its species are never in one place. Check the zones that confine them, or add 'on' and a surface."
            )
        for stage in open_stages:
            name = draft.reaction.name + f" ({stage.where})".replace("_", " ") * (len(open_stages) > 1)
            self._lay_on(draft, name, stage, {term: stage.spots.get(sides.get(term)) for term in draft.terms})

    def _lay_on(self, draft: Draft, name: str, stage: Stage, spots: Mapping[str, Spot | None]) -> None:
        """Turn the macroscopic rate into k or a law, with sizes, constant species and confinement folded in."""
        written, in_full = draft.reaction, draft.in_full
        tree = at_sites(draft.rate, stage.spots[None].compartments)
        if mentions(tree, "density"):
            tree = map_leaves(tree, lambda leaf: self._density(leaf.value, spots) if leaf.op == "density" else leaf)
        factor = stage.size
        sides: list[Counter[str]] = [Counter(), Counter()]
        for side, terms in zip(sides, (written.reactants, written.products), strict=True):
            for term, count in terms.items():
                species, spot = without_side(term), spots[term]
                assert spot
                if side is sides[1]:
                    factor = factor * self.rooms[species].allowed[spot.compartments]
                if species not in self.held:
                    side[self.names[species, spot.region]] += count
                elif side is sides[0] and not in_full:
                    ways = self.held[species].at(spot.compartments).ways(count)
                    if ways.op == "value":
                        factor = factor * ways.value
                    else:
                        tree = folded("*", tree, ways)
                    factor = factor / self._sizes(species, spot) ** count
        reaction = Reaction(name, dict(sides[0]), dict(sides[1]), written.rate)
        reaction, tree = (reaction, tree) if in_full else self._with_catalysts(reaction, tree)
        reactants = {self.index[slot]: count for slot, count in reaction.reactants.items()}
        for a, count in () if in_full else reactants.items():
            factor = factor / self.sizes[:, a] ** count
        if in_full or reaction.order > MAX_ORDER or mentions(tree, "density", "count"):
            if tree.op == "value":
                require_valid(np.asarray(tree.value), signed=in_full)
            self.laws.append(Law(len(self.reactions), reactants, require_valid(factor), self.sizes, tree, in_full))
            self.add(reaction, np.zeros(len(factor)))
        elif tree.op == "value":
            self.add(reaction, require_valid(require_valid(np.asarray(tree.value)) * factor))
        else:
            self.timed.append(TimedRate(len(self.reactions), name, tree, factor))
            self.add(reaction, np.zeros(len(factor)))

    def _sizes(self, species: str, spot: Spot) -> Array:
        return self.rooms[species].sizes[spot.compartments]

    def _density(self, term: str, spots: Mapping[str, Spot | None]) -> Node:
        species, spot = without_side(term), spots[term]
        if spot and species in self.held:
            density = folded("/", self.held[species].at(spot.compartments).amount, number(self._sizes(species, spot)))
            return map_fields(density, scalar_if_even)
        slot = self.names.get((species, spot.region)) if spot else None
        return Node("density", value=self.index[slot]) if slot else number(0.0)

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

    def add(self, reaction: Reaction, rates: Array) -> None:
        self.reactions.append(reaction)
        self.steady.append(rates)

    def rates(self) -> Rates:
        return Rates(np.array(self.steady).reshape(-1, len(self.sizes)).T.copy(), tuple(self.timed))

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
