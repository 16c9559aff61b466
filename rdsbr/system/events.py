"""This module holds the events of a system, in the form in which solvers apply them.

An event at a known time is part of a `Jump`, and one that the counts set off is a `Trigger`. The *trigger states* are
the last values of the triggers' conditions, and a trigger fires when its state turns from false to true.
`event_queue.py` defines the order in which simultaneous events act.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, RunError
from ..model.operations import evaluate, mentions
from ..model.syntax import Node, number
from .event_queue import EventQueue, EventRule, EventState, Instant

WHOLE_TOLERANCE = 1e-9  # A count that is this near to a whole number is taken as that number.

Rounding = Callable[[Array], Array]


class Change(NamedTuple):
    """A change adds to the count of one species, or sets it, in the compartments `inside`.

    Attributes:
        label: The name of the event.
        value: A tree over fields and over the counts from before the jump.
        scatter: The species whose fractions of molecules are pooled over the compartments, and placed at random. It is
            this one or none, unless a surface splits a species of the model into several.
    """

    label: str
    species: int
    adds: bool
    value: Node
    inside: Array
    scatter: tuple[int, ...] = ()


class ParameterStep(NamedTuple):
    """In a parameter step, the event `label` gives a parameter a value at `time`, or just after it if `late`."""

    label: str
    time: float
    late: bool
    value: Node


class EventContext(NamedTuple):
    """An event context holds all that a condition depends on, other than the counts."""

    instant: Instant
    parameters: EventState


class JumpReplay(NamedTuple):
    """A jump replay lets a solver take a jump's events through the queue again, together with the triggers.

    Attributes:
        rules: The timed events that fire.
        trigger_states: The values of their conditions before the jump.
        before: The context just before the jump. At the first jump its instant has no meaning.
        after: The context just after the jump.
    """

    rules: tuple[EventRule, ...]
    trigger_states: tuple[bool, ...]
    before: EventContext
    after: EventContext


class Jump(NamedTuple):
    """A jump is a known time at which events fire, or may fire.

    Attributes:
        late: Whether the jump comes just after that time, and so after a sample at that time.
        changes: What the timed events do to the counts, in order.
        replay: It is given in a model whose counts can set events off, and then takes the place of `changes`.
    """

    time: float
    late: bool
    changes: tuple[Change, ...]
    replay: JumpReplay | None = None

    @property
    def scatter_groups(self) -> list[tuple[int, ...]]:
        """List each group of species whose fractions of molecules are pooled."""
        return sorted({change.scatter for change in self.changes if change.scatter})


class Trigger(NamedTuple):
    """A trigger is an event that the counts set off. In `condition` and `changes`, parameters are functions of time."""

    rule: EventRule
    condition: Node
    changes: tuple[Change, ...]


class ResetMap(NamedTuple):
    """A reset map is the effect of changes that do not depend on the counts: n becomes kept * n + amount.

    Attributes:
        kept, amount: Both have the shape [compartment, species].
        scatter_groups: Each group of species whose fractions of molecules are pooled.
    """

    kept: Array
    amount: Array
    scatter_groups: Sequence[tuple[int, ...]] = ()

    @property
    def variance_minus_mean(self) -> Array:
        """Return the variance of the amounts minus their mean, without the molecules that are scattered."""
        whole, fractions = whole_and_fraction(self.amount)
        for group in self.scatter_groups:
            fractions[:, group] = 0
        return -whole - fractions**2

    def scatter_vectors(self) -> Iterator[Array]:
        """Yield the vectors v[compartment, species] for which the scattered molecules add -v v^T to C."""
        fractions = whole_and_fraction(self.amount)[1]
        for group in self.scatter_groups:
            if total := fractions[:, group].sum():
                vector = np.zeros(fractions.shape)
                vector[:, group] = scatter_scale(*whole_and_fraction(total)) * fractions[:, group] / total
                yield vector


def whole_and_fraction(counts: Array) -> tuple[Array, Array]:
    """Split counts into whole molecules and the probability of one more."""
    whole = np.floor(counts + WHOLE_TOLERANCE)
    return whole, np.where(counts - whole > WHOLE_TOLERANCE, counts - whole, 0.0)


def scatter_scale(whole: Any, fraction: Any) -> Any:
    """Return the factor s for which scattering N molecules with the probabilities p adds -(s p) (s p)^T to C.

    C is the covariance of the counts minus the diagonal matrix of their means. N is `whole`, plus one more with the
    probability `fraction`. The molecules add (var N - mean N) p p^T to C, and mean N - var N = whole + fraction^2.
    """
    return np.sqrt(whole + fraction**2)


@dataclass(frozen=True)
class Events:
    """This class holds all the events of a system, and applies them to counts.

    Attributes:
        jumps: The jumps, in order of time.
        variables: The species that stand for parameters. They may have any value, and are never rounded.
        parameter_functions: Each other changing parameter that a trigger reads, as a function of time.
        exact_count_species: The species that may gain or lose an exact number of molecules, in this run or in a longer
            one.
        parameter_steps: By name, the changes of the parameters that are not variables.
    """

    jumps: tuple[Jump, ...] = ()
    triggers: tuple[Trigger, ...] = ()
    variables: tuple[int, ...] = ()
    parameter_functions: Mapping[str, Node] = field(default_factory=dict)
    exact_count_species: tuple[int, ...] = ()
    parameter_steps: Mapping[str, Sequence[ParameterStep]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.jumps or self.triggers)

    @cached_property
    def changes(self) -> list[Change]:
        """List the changes of all jumps, and then those of all triggers."""
        events: list[Jump | Trigger] = [*self.jumps, *self.triggers]
        return [change for event in events for change in event.changes]

    @cached_property
    def count_dependent_event(self) -> str | None:
        """Name an event whose condition or values depend on the counts, or that changes a variable."""
        labels = [trigger.rule.label for trigger in self.triggers]
        labels += [one.label for one in self.changes if mentions(one.value, "count") or one.species in self.variables]
        return labels[0] if labels else None

    @cached_property
    def n_scatterings(self) -> int:
        """Count the times that a jump scatters a species."""
        return sum(len(jump.scatter_groups) for jump in self.jumps)

    def reset_map(self, jumps: Sequence[Jump], shape: tuple[int, ...]) -> ResetMap:
        """Return the joint effect of jumps that do not read the counts."""
        kept = np.ones(shape, bool)
        amount = np.zeros(shape)
        for jump in jumps:
            for change in jump.changes:
                kept[:, change.species] &= change.adds | ~change.inside
                _apply(change, amount, None)
        return ResetMap(kept, amount, sorted({group for jump in jumps for group in jump.scatter_groups}))

    def apply_jump(self, jump: Jump, counts: Array, trigger_states: Array) -> tuple[Array, Array]:
        """Return the counts[..., compartment, species] and the trigger states [..., trigger] after a jump.

        The new counts need not be whole, and `require_valid` has not checked them.
        """
        if jump.replay:
            context = EventContext(jump.replay.after.instant, jump.replay.before.parameters)
            return self._run_queue(counts, trigger_states, context, jump.replay.rules, jump.replay.trigger_states)
        result = counts.astype(float)
        for change in jump.changes:
            _apply(change, result, counts)
        return result, trigger_states

    def fire_triggers(
        self, counts: Array, trigger_states: Array, context: EventContext, rounding: Rounding = np.asarray
    ) -> tuple[Array, Array]:
        """Fire the triggers that have turned true since these trigger states, and all that they set off.

        Return the counts and the trigger states afterwards. The counts are the same array if nothing has fired.
        """
        while True:
            now = self.trigger_states(counts, context)
            rising = now & ~trigger_states
            if not rising.any():
                return counts, now
            changed, trigger_states = self._run_queue(counts, trigger_states, context, (), ())
            self.require_valid(counts, changed, context.instant.time, self._trigger_changes(rising))
            counts = rounding(changed)

    def _trigger_changes(self, rising: Array) -> list[Change]:
        """List the changes of all triggers, beginning with those that are rising[..., trigger] anywhere."""
        has_risen = np.asarray(rising.reshape(-1, len(self.triggers)).any(axis=0))
        order = np.argsort(~has_risen, kind="stable")
        return [change for index in order for change in self.triggers[index].changes]

    def _run_queue(
        self, counts: Array, states: Array, context: EventContext, timed: Sequence[EventRule], before: Sequence[bool]
    ) -> tuple[Array, Array]:
        """Run the queue on the triggers and the `timed` rules, and return the new counts and trigger states.

        `states` are the earlier trigger states, and `before` holds the earlier values of the timed rules' conditions.
        """
        state = _state(counts, context)
        rules = [*(trigger.rule for trigger in self.triggers), *timed]
        queue = EventQueue(rules, [*np.moveaxis(states[..., None], -2, 0), *before])
        for _ in queue.run(state, context.instant, range(len(rules))):
            pass
        result = np.empty(counts.shape)
        for species in range(counts.shape[-1]):
            result[..., species] = state[species].value
        return result, _stack_trigger_states(queue.trigger_states[: len(self.triggers)], counts)

    def invalid_counts(self, old: Array, new: Array) -> Array:
        """Return where events have made counts[..., species] negative or not finite."""
        lowest = np.minimum(old, 0) - 1e-6 * (1 + abs(old))
        lowest[..., list(self.variables)] = -np.inf
        return ~(np.isfinite(new) & (new >= lowest))

    def require_valid(self, old: Array, new: Array, time: Any, changes: Sequence[Change]) -> None:
        """Refuse counts that events have made invalid, and blame the first of `changes` that could have done so."""
        invalid = np.asarray(self.invalid_counts(old, new).reshape(-1, new.shape[-1]).any(axis=0))
        if invalid.any():
            candidates = [change for change in (*changes, *self.changes) if invalid[change.species]]
            cause = next((change for change in candidates if may_make_negative(change)), candidates[0])
            raise negative_count_error(cause.label, float(np.mean(time)))

    def context_at(self, time: Any) -> EventContext:
        """Return the context at a time, or at one time for each run. No jump may be near that time."""
        parameters: EventState = {name: number(evaluate(tree, time)) for name, tree in self.parameter_functions.items()}
        return EventContext(Instant(time, time), parameters)

    def trigger_states(self, counts: Array, context: EventContext) -> Array:
        """Return the values of the conditions, as [..., trigger], for counts[..., 1, species]."""
        state = _state(counts, context)
        conditions = (trigger.rule.condition for trigger in self.triggers)
        return _stack_trigger_states([context.instant.holds(tree, state) for tree in conditions if tree], counts)

    def initial_trigger_states(self, shape: tuple[int, ...]) -> Array:
        """Return the trigger states before time 0, as [*shape, trigger]."""
        return np.tile(np.array([trigger.rule.initially for trigger in self.triggers], bool), (*shape, 1))

    def well_mixed(self, allowed: Array) -> "Events":
        """Return the events for one compartment, given allowed[compartment, species] on the grid."""
        if len(allowed) == 1:
            return self
        return replace(self, jumps=tuple(_well_mixed_jump(jump, allowed) for jump in self.jumps))


def may_make_negative(change: Change) -> bool:
    """Return whether the change could leave fewer than no molecules."""
    return change.value.op != "value" or bool(np.any(change.value.value < 0))


def negative_count_error(label: str, time: float) -> RunError:
    """Return the error for an event that has made a count negative or not finite."""
    return RunError(
        f"the event '{label}' makes a count negative or not finite near t = {time:g}. "
        'Bound its value, as in set = { A = "max(0, A - 2)" }.'
    )


def _apply(change: Change, result: Array, before: Array | None) -> None:
    """Apply a change to `result` in place. Its value reads the counts `before` the jump."""
    old = result[..., change.species]
    new = evaluate(change.value, None, before)
    result[..., change.species] = np.where(change.inside, old + new if change.adds else new, old)


def _state(counts: Array, context: EventContext) -> EventState:
    state: EventState = {species: number(counts[..., species]) for species in range(counts.shape[-1])}
    return state | context.parameters


def _stack_trigger_states(trigger_states: Sequence[Array], counts: Array) -> Array:
    """Join the values of the triggers' conditions into one array [..., trigger]."""
    return np.concatenate([np.broadcast_to(state, counts.shape[:-1]) for state in trigger_states], axis=-1)


def _well_mixed_jump(jump: Jump, allowed: Array) -> Jump:
    """Return a jump summed over the compartments. It must set either all of a species' molecules, or none."""
    labels = {change.species: change.label for change in jump.changes}
    for change in jump.changes:
        if mentions(change.value, "count"):
            raise _depends_on_place(change.label)
    reset = Events().reset_map([jump], allowed.shape)
    changes = []
    for species, label in labels.items():
        kept = reset.kept[allowed[:, species], species]
        if kept.any() and not kept.all():
            raise _depends_on_place(label)
        amount = number(reset.amount[:, species].sum())
        parts = next((group for group in jump.scatter_groups if species in group and len(group) > 1), ())
        changes.append(Change(label, species, bool(kept.any()), amount, np.ones(1, bool), parts))
    return jump._replace(changes=tuple(changes))


def _depends_on_place(label: str) -> InputError:
    return InputError(
        f"the event '{label}' depends on where the molecules are, so the grid cannot be collapsed. Drop --well-mixed."
    )
