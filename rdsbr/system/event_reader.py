"""This module reads the events of a model, and makes the `Events` of a system from them.

A parameter that changes only at known times, and by known amounts, becomes a function of time, which every method can
follow. Any other parameter that an event changes becomes a *variable*: a species that no reaction touches.
"""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, error_context, require_known
from ..kinetics.laws import scalar_if_uniform, with_counts
from ..model.coarsening import SpeciesSupport
from ..model.events import Event, assignments
from ..model.linear import is_zero
from ..model.model import ModelDescription, formula_of, parameters_in
from ..model.operations import fold_constants, leaf_values, mentions
from ..model.scope import Scope
from ..model.species import density_dimension
from ..model.syntax import Node, normalise, number, operation_node
from ..model.units import NUMBER, TIME, Dimension
from .event_changes import checked_amount
from .event_queue import Assignment, EventRule, keys_in, substituted
from .events import Change, Events, Trigger
from .geometry import Geometry
from .initial_distribution import Spaces
from .timed_events import TimedEvents
from .zones import as_list, zone_mask

Result = TypeVar("Result")

_NEEDS_ONE_COMPARTMENT = "on a grid, the counts cannot set off an event or change a parameter. Use 'at'."


def changing_parameters(model: ModelDescription) -> list[str]:
    """List the parameters that events change."""
    names = (name for event in model.events.values() for name, _, _ in assignments(event))
    return list(dict.fromkeys(name for name in names if name in model.parameters and name not in model.species))


def require_fixed(model: ModelDescription, what: str, values: Any, remedy: str) -> None:
    """Refuse values that cannot change during a run, if they use a parameter that an event changes."""
    changing = parameters_in(model, values) & set(changing_parameters(model)) if model.events else set()
    if changing:
        raise InputError(f"{what} cannot follow '{min(changing)}', which an event changes. {remedy}")


class EventReader:
    """An event reader resolves the events of a model, and simulates those whose times are known.

    Attributes:
        initial_values: The value at time 0 of each parameter that events change.
        variables: Those of these parameters that depend on the counts. Their species come after the dynamic ones.
        reported: The parameters that a result reports.
        timed: The outcome of the events whose times are known.
    """

    def __init__(self, geometry: Geometry, initial_scope: Scope, scope: Scope, spaces: Spaces, end: float) -> None:
        """Read the events of a run up to the time `end`.

        Args:
            initial_scope: The scope in which every parameter has its initial value.
            scope: The scope in which the parameters that events change are switches, and a species is its count.
            spaces: The allowed space of each species that is not constant, in the order of the species.
        """
        self.model = model = geometry.model
        self.zones = geometry.zones
        self.initial_scope, self.scope, self.spaces = initial_scope, scope, spaces
        self.sizes = np.stack([space.sizes for space in spaces.values()], axis=1) if model.events else np.ones((1, 1))
        self.species_index = {name: index for index, name in enumerate(spaces)}
        changing = changing_parameters(model)
        self.initial_values = {name: initial_scope.field(name, self._dimension(name), signed=True) for name in changing}
        rules = []
        for position, (label, event) in enumerate(model.events.items()):
            with error_context(f"event '{label}'"):
                rules.append(self._rule(label, position, event))

        self.reported = self.variables = _parameters_set_by(rules, _reads_counts)
        if len(self.sizes) == 1:
            self.reported = _parameters_set_by(rules, _has_feedback)
        leaves = {name: Node("count", value=index) for index, name in enumerate(self.variables, len(spaces))}
        self._variable_indices = tuple(leaf.value for leaf in leaves.values())
        self._rules = [_with_condition_if_needed(_with_variables(rule, leaves)) for rule in rules]
        for rule in self._rules:
            changes_variable = any(one.target in self._variable_indices for one in rule.assignments)
            if len(self.sizes) > 1 and (rule.is_triggered or changes_variable):
                raise InputError(f"event '{rule.label}': {_NEEDS_ONE_COMPARTMENT}")

        known = {name: number(value) for name, value in self.initial_values.items() if name not in self.variables}
        self.timed = TimedEvents(self._rules, known, [*spaces, *self.variables], self._variable_indices, end)
        self._for_rates = leaves | {name: self.timed.function_of_time(name) for name in known}
        self._for_outputs = leaves | {name: self.timed.function_of_output_time(name) for name in known}

    def resolve_for_rates(self, tree: Node) -> Node:
        """Replace the switches in a rate by variables and by functions of time."""
        return _with_switches(tree, self._for_rates)

    def resolve_for_outputs(self, tree: Node) -> Node:
        """Replace the switches in a reported formula by variables and by functions of the output time."""
        return _with_switches(tree, self._for_outputs)

    def events(self) -> Events:
        """Return the events in the form in which solvers apply them."""
        jumps = tuple(self.timed.jumps)
        triggers = tuple(self._trigger(rule) for rule in self._rules if rule.is_triggered)
        exact = {change.species for jump in jumps for change in jump.changes if not is_zero(change.value)}
        # A condition may turn true only after the end, and a checkpoint must fit a longer run too.
        conditional = (one for rule in self._rules if rule.condition for one in rule.assignments)
        exact |= {one.target for one in conditional if isinstance(one.target, int) and not is_zero(one.value)}
        functions = {name: self._for_rates[name] for name in self.timed.steps if name in self.timed.read_by_triggers}
        steps = {name: own[1:] for name, own in self.timed.steps.items()}
        return Events(jumps, triggers, self._variable_indices, functions, tuple(sorted(exact)), steps)

    def _dimension(self, parameter: str) -> Dimension:
        return self.initial_scope.lookup(normalise(parameter)).dimension

    def _read(self, value: Any, read: Callable[[Any], Result]) -> Result:
        """Return read(formula). A species named like a unit is its count, unless only its density fits the units."""
        has_units = bool(self.scope.used_units)
        try:
            return read(formula_of(self.model, value, has_units, species_leaf="species"))
        except InputError:
            with suppress(InputError):
                return read(formula_of(self.model, value, has_units))
            raise

    def _tree(self, formula: Any, dimension: Dimension = NUMBER, support: SpeciesSupport | None = None) -> Node:
        """Return the tree of a formula, with each density written as a count over a size."""
        return with_counts(self.scope.expression(formula, dimension, support), self.sizes)

    def _uniform_tree(self, value: Any) -> Node:
        """Return the tree of a condition or a priority, which must be the same in all compartments."""
        tree = self._read(value, self._tree)
        if len(self.sizes) > 1 and mentions(tree, "count"):
            raise InputError(_NEEDS_ONE_COMPARTMENT)
        if any(map(np.ndim, leaf_values(tree, "value"))):
            raise InputError("it varies in space. Remove x, y, z, zones and arrays from it.")
        return tree

    def _rule(self, label: str, position: int, event: Event) -> EventRule:
        inside = zone_mask(self.zones, event.zone, len(self.sizes))
        found = []
        for name, adds, value in assignments(event):
            require_known([name], [*self.model.species, *self.model.parameters], "species or parameter")
            if name in self.model.species and self.model.species[name].constant:
                raise InputError(f"'{name}' is constant. Give its amount as a parameter, and let the event set that.")
            with error_context(f"'{name}'"):
                found.append(self._read(value, partial(self._assignment, name, adds, inside)))
        if event.zone is not None and all(isinstance(one.target, str) for one in found):
            raise InputError("a zone applies to species only. Give the parameter a value with the zone in it.")
        condition, times = None, []
        if event.at is None:
            with error_context("when"):
                condition = self._uniform_tree(event.when)
        else:
            with error_context("at"):
                require_fixed(self.model, "a list of times", event.at, 'Write a condition, like when = "t >= due".')
                times = [self.initial_scope.number(time, TIME) for time in as_list(event.at)]
        with error_context("priority"):
            priority = self._uniform_tree(event.priority)
        return EventRule(
            label=label,
            position=position,
            condition=condition,
            times=tuple(times),
            initially=event.initially,
            persistent=event.persistent,
            values_from_trigger_time=event.values_from_trigger_time,
            priority=priority,
            assignments=tuple(found),
            scatter=event.scatter and len(self.sizes) > 1,
        )

    def _assignment(self, name: str, adds: bool, inside: Array, formula: Any) -> Assignment:
        """Return the assignment of a formula to a parameter or a species. A density is converted to a count."""
        if name in self.initial_values:
            return Assignment(name, adds, self._tree(formula, self._dimension(name)), np.ones_like(inside), True)
        species, space = self.model.species[name], self.spaces[name]
        is_density = self.scope.dimension_of(formula) == density_dimension(species)
        support = SpeciesSupport(species, space.allowed)
        tree = self._tree(formula, density_dimension(species) if is_density else NUMBER, support)
        if is_density:
            tree = fold_constants("*", tree, number(scalar_if_uniform(space.sizes)))
        fractional = species.fractional or is_density
        assignment = Assignment(self.species_index[name], adds, tree, inside & space.allowed, fractional)
        return assignment._replace(value=checked_amount(tree, assignment))

    def _trigger(self, rule: EventRule) -> Trigger:
        assert rule.condition
        changes = []
        for target, adds, value, inside, _ in rule.assignments:
            changes.append(Change(rule.label, int(target), adds, self.resolve_for_rates(value), inside))
        return Trigger(rule, self.resolve_for_rates(rule.condition), tuple(changes))


def _parameters_set_by(rules: list[EventRule], test: Callable[[EventRule, Node, Collection[str]], bool]) -> list[str]:
    """List the parameters with an assignment that passes test(rule, value, the parameters found so far).

    The search is repeated until it finds no more.
    """
    found: dict[str, None] = {}
    known = -1
    while known < len(found):
        known = len(found)
        for rule in rules:
            for target, _, value, *_ in rule.assignments:
                if isinstance(target, str) and test(rule, value, found):
                    found[target] = None
    return list(found)


def _has_feedback(rule: EventRule, value: Node, found: Collection[str]) -> bool:
    """Tell whether a parameter is worth reporting, because the model file does not show what values it takes."""
    reads_parameters = rule.condition is not None and mentions(rule.condition, "switch")
    return reads_parameters or _reads_counts(rule, value, found)


def _reads_counts(rule: EventRule, value: Node, variables: Collection[str]) -> bool:
    """Return whether the counts decide when an assignment is made, or its value."""
    return any(not isinstance(key, str) or key in variables for key in keys_in([*rule.deciding_trees, value]))


def _with_variables(rule: EventRule, leaves: Mapping[Any, Node]) -> EventRule:
    """Return the rule with each parameter that is a variable replaced by its leaf, the count of its species."""
    converted = []
    for one in rule.assignments:
        target = leaves[one.target].value if one.target in leaves else one.target
        converted.append(one._replace(target=target, value=_with_switches(one.value, leaves)))
    condition = _with_switches(rule.condition, leaves) if rule.condition else None
    priority = _with_switches(rule.priority, leaves)
    return rule._replace(condition=condition, priority=priority, assignments=tuple(converted))


def _with_condition_if_needed(rule: EventRule) -> EventRule:
    """Turn the times of an event into a condition, if the counts decide its priority."""
    if rule.condition or not rule.is_triggered:
        return rule
    at_times = (operation_node("==", Node("t"), number(time)) for time in rule.times)
    condition = reduce(partial(operation_node, "or"), at_times, number(0.0))
    return rule._replace(condition=condition, times=(), initially=False)


def _with_switches(tree: Node, replacements: Mapping[str, Node]) -> Node:
    """Return the tree with these parameters replaced. A tree without switches is returned as it is."""
    return substituted(tree, replacements) if mentions(tree, "switch") else tree
