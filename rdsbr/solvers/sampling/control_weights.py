"""How much of the control to subtract: all where it follows the counts, and none where it runs wild.

Each half of the batches takes its weights from the other half, so that they bring no bias. Species
that share a conservation law, an output or a total share a weight, which keeps those sums intact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import fdtri, stdtrit

from ...base.arrays import Array
from ...system.staged import StagedWeights
from ...system.system import System
from .tally import SCOPES, Tally

_MIN_WEIGHT = 0.01
_CONFIDENCE = 0.95  # the confidence that a total is worse off, before its family gives up a gain
_MIN_DOF = 15  # with fewer degrees of freedom in a half, neighbouring times are pooled
_MAX_GAIN = 1e4  # that counts in a species' say


class ControlCovariance(NamedTuple):
    """[time, name], for one run and summed over places: the variances of n and z, and their covariance."""

    nn: Array
    nz: Array
    zz: Array

    @property
    def optimal_weight(self) -> Array:
        """The weight with the least variance."""
        return self.nz / self.zz

    @property
    def residual_variance(self) -> Array:
        """That variance."""
        return np.maximum(self.nn - self.nz * self.optimal_weight, self.nn / _MAX_GAIN)

    def variance(self, weight: Array) -> Array:
        return self.nn - 2 * weight * self.nz + weight**2 * self.zz

    def shrunk_weight(self, dof: float) -> Array:
        """The best weight, less what so few batches could show by chance."""
        by_chance = self.residual_variance / (dof * self.nz * self.optimal_weight)
        return np.nan_to_num(self.optimal_weight * np.maximum(1 - by_chance, 0))


def reported_weights(system: System, scope: str) -> StagedWeights:
    """Return the weights of what is reported at this level."""
    return system.readout if scope == "local" else system.totals


def _families(system: System) -> Array:
    """[species] a number for each set that shares a weight."""
    change = system.network.change.astype(float)
    conserved = np.eye(system.species) - np.linalg.pinv(change) @ change
    involved = 1.0 * system.totals.involved
    together = involved.T @ involved + (abs(conserved) > 1e-9)
    return connected_components(together, directed=False)[1]


def _covariance(tally: Tally, origin: Array, scope: str, half: int) -> ControlCovariance:
    system, sums = tally.system, tally.sums
    runs = sums["runs"][half]
    n = tally.reported(scope, sums["first"][half])
    z = tally.reported(scope, sums["control"][half])
    nn, nz, zz = (
        (sums[f"{scope}_{name}"][half] - product / runs).sum(axis=1) / (sums["batches"][half] - 1)
        for name, product in (("nn", n * n), ("nz", n * z), ("zz", z * z))
    )
    # A whole number with a fractional mean must vary. If the runs show less, they have missed rare jumps,
    # which would have been in the control too.
    fraction = (tally.reported(scope, np.broadcast_to(origin, sums["first"][half].shape)) + (n - z) / runs) % 1
    is_integer = (reported_weights(system, scope).stages % 1 == 0).all(axis=(0, 2))
    unseen = np.maximum((fraction * (1 - fraction)).sum(axis=1) - nn, 0) * is_integer
    reach = min(int(_MIN_DOF / sums["batches"][half]), len(nn) // 8)
    return ControlCovariance(*(_moving_sum(part + unseen, reach) for part in (nn, nz, zz)))


def _moving_sum(values: Array, reach: int) -> Array:
    """The sum over that many times either way."""
    padded = np.pad(values, ((reach, reach), (0, 0)))
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=0).sum(axis=-1)


def _family_weight(own: ControlCovariance, rows: ControlCovariance, dof: float) -> Array:
    """[time] from one half. `own` has the family's species, and `rows` all the names and totals that they enter.

    The species with the highest gains have the most say. But beyond twice its best weight a row is worse
    off than in plain sampling, and if that is clear, its own wish stands.
    """
    influence = np.nan_to_num(own.zz / own.residual_variance, posinf=0)
    weight = (own.shrunk_weight(dof) * influence).sum(axis=1) / influence.sum(axis=1)
    margin = stdtrit(max(dof - 1, 1), _CONFIDENCE) * np.sqrt(rows.residual_variance / rows.zz / max(dof - 1, 1))
    harmed = _varies(rows) & (2 * (rows.optimal_weight + margin) < weight[:, None])
    weight = np.minimum(weight, np.where(harmed, rows.shrunk_weight(dof), 1).min(axis=1))
    return np.where(weight > _MIN_WEIGHT, weight, 0)


def _varies(rows: ControlCovariance) -> Array:
    """Unlike a conserved total, whose control is round-off."""
    return rows.zz > 1e-12 * rows.zz.max(axis=1, keepdims=True)


def _select_columns(covariances: Sequence[ControlCovariance], chosen: Sequence[Array]) -> ControlCovariance:
    parts = [[part[:, columns] for part in spread] for spread, columns in zip(covariances, chosen, strict=True)]
    return ControlCovariance(*(np.hstack(levels) for levels in zip(*parts, strict=True)))


def _family_weights(system: System, halves: list[list[ControlCovariance]], dofs: Array, members: Array) -> Array:
    """[half, time] from spreads by half and level.

    Rare, wild runs can be all in one half, and mislead the other. Then the family has plain means at that time.
    """
    species = np.array([system.readout.names.index(name) for name in system.network.species])[members]
    concerned = [reported_weights(system, level).involved @ members for level in SCOPES]
    rows = [_select_columns(half, concerned) for half in halves]
    weights = np.array([_family_weight(_select_columns(halves[h][:1], [species]), rows[h], dofs[h]) for h in (1, 0)])
    guided = sum(row.variance(weight[:, None]) for row, weight in zip(rows, weights, strict=True))
    f_quantile = fdtri(dofs.sum(), dofs.sum(), _CONFIDENCE) if system.size > 1 else 1
    slack = np.repeat([1, f_quantile], [chosen.sum() for chosen in concerned])
    no_worse = guided <= slack * (rows[0].nn + rows[1].nn)
    varies = _varies(rows[0]) | _varies(rows[1])
    return weights * ((no_worse | ~varies) & np.isfinite(guided)).all(axis=1)


def control_weights(tally: Tally, origin: Array) -> Array:
    """[half, time, species] for the control of each half."""
    system, sums = tally.system, tally.sums
    weights = np.zeros((2, len(sums["first"][0]), system.species))
    if "control" not in sums or sums["batches"].min() < 2:
        return weights
    families = _families(system)
    with np.errstate(all="ignore"):
        halves = [[_covariance(tally, origin, level, half) for level in SCOPES] for half in (0, 1)]
        for family in np.unique(families):
            members = families == family
            weights[..., members] = _family_weights(system, halves, sums["batches"] - 1, members)[..., None]
    weights[:, 0] = 1  # at the start, the control is the whole noise
    return weights


def weighted(weights: Array, control: Array) -> Array:
    """For weights[..., time, name] and control[..., time, place, name], which may be infinite where they are 0."""
    weights = weights[..., None, :]
    return np.where(weights != 0, control, 0) * weights
