"""This module reads all that a result reports: the species, those held constant, the outputs and the totals.

Each is a formula that is linear in the counts. Its coefficients become the weights of a `Readout` or of `Totals`, and
its constant term becomes an offset. Both follow the parameters that events change.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..base import memory
from ..base.arrays import Array
from ..base.errors import InputError, error_context, require_known
from ..model.linear import CONSTANT, NotLinear, Terms, linear_terms
from ..model.model import origin_of, parameters_in
from ..model.operations import evaluate, map_leaves, mentions, replace_leaves
from ..model.scope import Quantity
from ..model.syntax import Node, bracket_names, normalise
from ..model.units import NUMBER
from .constants import ConstantAmount
from .event_queue import keys_in
from .event_reader import EventReader
from .geometry import Geometry
from .readout import Readout
from .result_layout import Offsets
from .totals import Totals
from .zones import zone_mask

_NOT_A_SUM = "only a sum of species times numbers has a mean that can be reported. Write it like 'E + 2 * ES'."


class Observables:
    """The observables are the reported formulas of a model, on its own compartments.

    Attributes:
        tracked: The names whose formulas use a parameter that depends on the counts. Each gets a species.
        solver_species: The species that solvers follow: the dynamic ones, the variables, and then the tracked names.
    """

    def __init__(self, geometry: Geometry, events: EventReader, constants: Mapping[str, ConstantAmount]) -> None:
        self.model = model = geometry.model
        self.geometry, self.events = geometry, events
        # These are the formulas of the names, over the counts of the dynamic species and over switches.
        amounts = {name: Node("count", value=index) for name, index in events.species_index.items()}
        amounts |= {name: constant.amount for name, constant in constants.items()}
        self._rows = {name: amounts[name] for name in model.species}
        for name in events.reported:
            if name in model.outputs or name in model.totals:
                raise InputError(
                    f"the parameter '{name}' is reported, and an output or total has its name. Rename one."
                )
        self._rows |= {name: Node("switch", value=name) for name in events.reported}
        for name, text in model.outputs.items():
            with error_context(f"output '{name}'"):
                self._rows[name] = self._formula(text, model.species, may_add_constant=True)
        self._totals: dict[str, tuple[Node, Array]] = {}
        for name, entry in model.totals.items():
            with error_context(f"total '{name}'"):
                self._read_total(name, entry)
        formulas = [name for name in self._rows if name not in events.variables]
        self.tracked = [name for name in formulas if self._uses_variable(self._rows[name])]
        self.solver_species = [*events.species_index, *events.variables, *self.tracked]

    def _formula(self, text: Any, names: Iterable[str], may_add_constant: bool) -> Node:
        """Read a sum such as "E + 2 * ES". A name that is also `t`, a unit or a parameter is that name here."""
        symbols = {name: Quantity(Node("count", value=name)) for name in names}
        marked = bracket_names(text, set(map(normalise, symbols))) if isinstance(text, str) else text
        switches = parameters_in(self.model, marked) & self.events.initial_values.keys()
        scope = self.geometry.scope.on_compartments({}, (), ()).with_symbols(symbols, symbols, switches)
        if (dimension := scope.dimension_of(marked)) != NUMBER:
            raise InputError(
                f"'{text}' has the units {dimension}, but it is reported in molecules. Cancel the units of its "
                'factors, as in "k * A * (1 s)" for the molecules that react in a second.'
            )
        tree = scope.expression(marked)
        try:
            terms = linear_terms(tree)
        except NotLinear:
            raise InputError(_NOT_A_SUM) from None
        if mentions(tree, "t") or not all(np.isfinite(one.value) for one in terms.values() if one.op == "value"):
            raise InputError(_NOT_A_SUM)
        reports_parameter = CONSTANT in terms and not keys_in([terms[CONSTANT]]).isdisjoint(self.events.reported)
        if CONSTANT in terms and not (may_add_constant or reports_parameter):
            raise InputError(f"'{text}' adds a constant. Write a sum of species times numbers.")
        for name in switches:
            if any(np.ndim(step.value.value) for step in self.events.timed.steps.get(name, ())):
                raise InputError(f"an event makes '{name}' vary in space, and a weight cannot. Give it one number.")
        return replace_leaves(tree, "count", lambda name: self._rows[name])

    def _read_total(self, name: str, entry: Any) -> None:
        """Check an entry of the model's table of totals, and record its formula and its zone."""
        table = {"of": entry} if isinstance(entry, str) else entry
        if isinstance(table, Mapping):
            require_known(table, ("of", "zone"), "key")
        if not isinstance(table, Mapping) or not isinstance(table.get("of"), str):
            raise InputError('write it like { of = "M + P", zone = "nucleus" }.')
        names = [*self.model.species, *self.model.outputs]
        tree = self._formula(table["of"], names, may_add_constant=False)
        inside = 1.0 * zone_mask(self.geometry.zones, table.get("zone"), self.geometry.mesh.size)
        if self._uses_variable(tree):  # There is only one compartment then, so the total can be an output.
            self._rows[name] = tree
        else:
            self._totals[name] = (tree, inside)

    def _uses_variable(self, tree: Node) -> bool:
        return not keys_in([tree]).isdisjoint(self.events.variables)

    def build(self) -> tuple[Readout, Totals, Offsets]:
        """Return the weights of the names and of the totals, and the offsets of both."""
        resolve = self.events.resolve_for_outputs
        size = self.geometry.mesh.size
        columns = {name: Node("count", value=self.solver_species.index(name)) for name in self.tracked}
        formulas = [columns.get(name, tree) for name, tree in self._rows.items()]
        formulas += [tree for tree, _ in self._totals.values()]
        terms = [self._terms(tree) for tree in formulas]
        times, stages = self._staged_weights(terms)
        names = tuple(self._rows)
        derived = {names.index(name): self._derived(tree) for name, tree in origin_of(self.model).derived.items()}
        tracked = {leaf.value: resolve(self._rows[name]) for name, leaf in columns.items()}
        weights = stages[:, : len(names)]
        readout = Readout(
            names=names, stage_weights=weights, stage_times=times, derived_formulas=derived, tracked_formulas=tracked
        )

        zones = [inside for _, inside in self._totals.values()]
        masks, indices = _distinct_zones(zones, size)
        zone = np.array([0] * len(names) + indices)  # The total of a name is over the whole grid.
        all_names = (*names, *self._totals)
        totals = Totals(names=all_names, stage_weights=stages, stage_times=times, zone=zone, zone_masks=masks)

        by_name = {row: resolve(own[CONSTANT]) for row, own in enumerate(terms[: len(names)]) if CONSTANT in own}
        total_terms = enumerate(terms[len(names) :])
        by_total = {row: (resolve(own[CONSTANT]), zones[row]) for row, own in total_terms if CONSTANT in own}
        return readout, totals, Offsets(len(names), len(zones), size, by_name, by_total)

    def _terms(self, formula: Node) -> Terms:
        """Return the linear terms of a formula. A variable is reported like the species that stands for it."""
        if formula.op == "switch" and formula.value in self.events.variables:
            formula = self.events.resolve_for_outputs(formula)
        return linear_terms(formula)

    def _staged_weights(self, terms: list[Terms]) -> tuple[Array, Array]:
        """Return the output times at which a weight may change, and weights[stage, row, species]."""
        weights = {(row, a): tree for row, own in enumerate(terms) for a, tree in own.items() if a is not CONSTANT}
        switches = keys_in(weights.values())
        times = np.unique(np.concatenate([[], *(self.events.timed.output_step_times(str(name)) for name in switches)]))
        shape = (len(times) + 1, len(terms), len(self.solver_species))
        memory.require_free(8.0 * np.prod(shape), "the weights of the outputs", "Let fewer events change them.")
        stages = np.zeros(shape)
        names = [*self._rows, *self._totals]
        for (row, species), tree in weights.items():
            if tree.op == "value":
                stages[:, row, species] = tree.value
                continue
            function = self.events.resolve_for_outputs(tree)
            stages[:, row, species] = [evaluate(function, time) for time in (-np.inf, *times.tolist())]
            if not np.isfinite(stages[:, row, species]).all():
                raise InputError(f"'{names[row]}' has a weight that is not finite at some time. Check its divisions.")
        return times, stages

    def _derived(self, formula: Node) -> Node:
        """Return a formula of an SBML rule over the counts and the output time."""

        def replacement(leaf: Node) -> Node:
            if leaf.op == "name":
                return Node("switch", value=leaf.value)
            return self._rows[leaf.value] if leaf.op == "bracket" else leaf

        return self.events.resolve_for_outputs(map_leaves(formula, replacement))


def _distinct_zones(zones: list[Array], size: int) -> tuple[Array, list[int]]:
    """Return the distinct masks [zone, compartment], with the whole grid first, and the index of each given zone."""
    distinct = {mask.tobytes(): mask for mask in (np.ones(size), *zones)}
    return np.array(list(distinct.values())), [list(distinct).index(mask.tobytes()) for mask in zones]
