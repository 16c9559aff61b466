"""Tells whether a checkpoint is of the same model."""

import hashlib
import json
from dataclasses import replace

import numpy as np

from ..model.linear import is_zero
from ..model.operations import unparse, walk
from ..system.event_queue import EventRule
from ..system.system import System


def model_digest(system: System) -> str:
    digest = hashlib.sha256()
    arrays = [system.network.reactants, system.network.change, system.rates.constant, *system.hops]
    arrays += [system.initial.poisson, system.initial.whole, system.initial.fraction]
    arrays += [system.mesh.flat_indices, *system.readout.stage_weights]
    arrays += [np.asarray(part) for group in system.initial.scattered for part in group]
    if len(system.totals.names) > len(system.readout.names):
        arrays += [*system.totals.stage_weights, system.totals.zone, system.totals.zone_masks]
    for rate in system.rates.timed:
        digest.update(" ".join([str(rate.reaction), *(node.op for node in walk(rate.tree))]).encode())
        arrays += [rate.factor, *(node.value for node in walk(rate.tree) if node.op == "value")]
    trees = [law.propensity for law in system.network.laws] + [change.value for change in system.events.changes]
    trees += [trigger.condition for trigger in system.events.triggers]
    for tree in trees:
        digest.update(" ".join(node.op for node in walk(tree)).encode())
        arrays += [node.value for node in walk(tree) if node.op in ("value", "count")]
    arrays += [np.array([*jump[:2], len(jump.changes)]) for jump in system.events.jumps if jump.changes]
    arrays += [np.r_[change.species, change.adds, change.inside] for change in system.events.changes]
    arrays += [np.array([trigger.rule.initially, len(trigger.changes)]) for trigger in system.events.triggers]
    arrays += [np.array(group) for jump in system.events.jumps for group in jump.scatter_groups]
    for rule in _rules_with_an_order(system):
        digest.update(f"{rule.persistent} {rule.values_from_trigger_time} {unparse(rule.priority)}".encode())
    for array in arrays:
        # Without the last bits, in which sin and exp differ between machines.
        mantissa, exponent = np.frexp(np.asarray(array, float))
        rounded = np.ldexp(np.rint(mantissa * 2**36), exponent - 36) + 0.0
        digest.update(np.ascontiguousarray(rounded, "<f8").tobytes() + str(np.shape(array)).encode())
    return digest.hexdigest()


def _rules_with_an_order(system: System) -> list[EventRule]:
    """List the events that are queued during the run, if any of them has a priority or another rule of order."""
    rules = [trigger.rule for trigger in system.events.triggers]
    rules += [rule for jump in system.events.jumps if jump.replay for rule in jump.replay.rules]
    are_plain = all(rule.persistent and rule.values_from_trigger_time and is_zero(rule.priority) for rule in rules)
    return [] if are_plain else rules


def state_layout(system: System) -> str:
    """Return a digest of the shape of a closure's state and samples, which events beyond a run's end can change."""
    shape = [system.readout.pairs, system.reaction_tables.sources.tolist(), system.events.n_scatterings]
    return hashlib.sha256(json.dumps(shape, default=int).encode()).hexdigest()[:16]


def unrecorded_layout(system: System) -> str:
    """Return the layout of a checkpoint that does not record it, which had room only for the events of its own run."""
    given = sorted({change.species for change in system.events.changes if not is_zero(change.value)})
    return state_layout(replace(system, events=replace(system.events, exact_count_species=tuple(given))))
