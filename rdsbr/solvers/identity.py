"""Tells whether a checkpoint is of the same model."""

import hashlib

import numpy as np

from ..model.operations import walk
from ..system.system import System


def model_digest(system: System) -> str:
    digest = hashlib.sha256()
    arrays = [system.network.reactants, system.network.change, system.rates.steady, *system.hops]
    arrays += [system.start.poisson, system.start.whole, system.start.fraction]
    arrays += [system.mesh.selection, *system.readout.stages]
    arrays += [np.asarray(part) for group in system.start.scattered for part in group]
    if len(system.totals.names) > len(system.readout.names):
        arrays += [*system.totals.stages, system.totals.zone, system.totals.members]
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
    for array in arrays:
        # Without the last bits, in which sin and exp differ between machines.
        mantissa, exponent = np.frexp(np.asarray(array, float))
        rounded = np.ldexp(np.rint(mantissa * 2**36), exponent - 36) + 0.0
        digest.update(np.ascontiguousarray(rounded, "<f8").tobytes() + str(np.shape(array)).encode())
    return digest.hexdigest()
