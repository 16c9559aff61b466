"""Events, as solvers apply them. Those that fire together all see the counts from before any of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, RunError
from ..model.operations import evaluate, mentions
from ..model.syntax import Node, number

_MOST_ROUNDS = 100  # of events that set each other off at one time

Rounding = Callable[[Array], Array]


class Change(NamedTuple):
    """Of one species, in the compartments `inside`. `value` is over counts, fields and the time."""

    label: str
    species: int
    adds: bool
    value: Node
    inside: Array


class Jump(NamedTuple):
    """An event at a known time. If it is `late`, a sample at that very time is taken before it."""

    time: float
    late: bool
    changes: tuple[Change, ...]


class Trigger(NamedTuple):
    """An event that fires when its condition turns true. `initially` is that condition before the start."""

    label: str
    condition: Node
    initially: bool
    changes: tuple[Change, ...]


class Reset(NamedTuple):
    """Changes that do not depend on the counts, each [compartment, species]: n becomes kept * n + amount."""

    kept: Array
    amount: Array

    @property
    def excess(self) -> Array:
        """The variance of the amounts less their mean, as for exact counts at the start."""
        return -np.floor(self.amount) - (self.amount % 1) ** 2


@dataclass(frozen=True)
class Events:
    """`variables` are the species that stand for parameters. They may have any value, and are never rounded."""

    jumps: tuple[Jump, ...] = ()
    triggers: tuple[Trigger, ...] = ()
    variables: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.jumps or self.triggers)

    @cached_property
    def changes(self) -> list[Change]:
        events: list[Jump | Trigger] = [*self.jumps, *self.triggers]
        return [change for event in events for change in event.changes]

    @cached_property
    def given(self) -> list[int]:
        """The species that may get molecules."""
        return sorted({one.species for one in self.changes if one.value.op != "value" or np.any(one.value.value)})

    @cached_property
    def reading(self) -> str | None:
        """An event whose condition or values depend on the counts, or that changes a variable."""
        labels = [trigger.label for trigger in self.triggers]
        labels += [one.label for one in self.changes if mentions(one.value, "count") or one.species in self.variables]
        return labels[0] if labels else None

    def after(self, changes: Sequence[Change], counts: Array, time: Any, firing: Any = True) -> Array:
        """New counts[..., compartment, species], which need not be whole. firing[change] may pick among the first."""
        result = counts.astype(float)
        for change, fires in zip(changes, np.broadcast_to(firing, (len(changes), *np.shape(firing)[1:])), strict=True):
            old = result[..., change.species]
            new = evaluate(change.value, time, counts) + old * change.adds
            result[..., change.species] = np.where(change.inside & fires, new, old)
            self._require_valid(change, result[..., change.species], counts[..., change.species], time)
        return result

    def _require_valid(self, change: Change, new: Array, old: Array, time: Any) -> None:
        lowest = -np.inf if change.species in self.variables else np.minimum(old, 0) - 1e-6 * (1 + abs(old))
        if not (np.isfinite(new) & (new >= lowest)).all():
            raise RunError(
                f"the event '{change.label}' makes a count negative or not finite near t = {np.mean(time):g}. "
                "Bound its value with max(0, ...)."
            )

    def reset(self, changes: Sequence[Change], shape: tuple[int, ...], time: float) -> Reset:
        kept = np.ones(shape, bool)
        for change in changes:
            kept[:, change.species] &= change.adds | ~change.inside
        return Reset(kept, self.after(changes, np.zeros(shape), time))

    def truths(self, counts: Array, time: Any) -> Array:
        """[..., trigger] for counts[..., 1, species]."""
        values = [evaluate(trigger.condition, time, counts) + 0 * counts[..., 0] for trigger in self.triggers]
        return np.concatenate(values, axis=-1) != 0

    def initial_truths(self, shape: tuple[int, ...]) -> Array:
        return np.tile([trigger.initially for trigger in self.triggers], (*shape, 1))

    def settled(self, counts: Array, before: Array, time: Any, rounding: Rounding = np.asarray) -> tuple[Array, Array]:
        """Fire what has turned true since `before`, and what that sets off. Return the counts and the truths."""
        owners = [index for index, trigger in enumerate(self.triggers) for _ in trigger.changes]
        changes = [change for trigger in self.triggers for change in trigger.changes]
        for _ in range(_MOST_ROUNDS):
            now = self.truths(counts, time)
            rising = now & ~before
            if not rising.any():
                return counts, now
            counts = rounding(self.after(changes, counts, time, np.moveaxis(rising, -1, 0)[owners, ..., None]))
            before = now
        label = self.triggers[int(np.nonzero(rising)[-1][0])].label
        raise RunError(f"the event '{label}' and others set each other off without end. Change their conditions.")

    def pooled(self, allowed: Array) -> "Events":
        """For one compartment in place of those with allowed[compartment, species]."""
        if len(allowed) == 1:
            return self

        def summed(change: Change, time: float) -> Change:
            if mentions(change.value, "count") or not (change.adds or change.inside[allowed[:, change.species]].all()):
                raise InputError(
                    f"the event '{change.label}' depends on where the molecules are, so the grid cannot be collapsed. "
                    "Drop --well-mixed."
                )
            total = np.where(change.inside, evaluate(change.value, time), 0).sum()
            return change._replace(value=number(total), inside=np.ones(1, bool))

        jumps = (jump._replace(changes=tuple(summed(one, jump.time) for one in jump.changes)) for jump in self.jumps)
        return replace(self, jumps=tuple(jumps))
