"""This module chooses the weight w of the control variate z in the estimate n - w z of a mean count.

The variance is least at w = Cov(n, z) / Var(z), which is near 1 where the control follows the counts, and near 0 where
it diverges. The weights are cross-fitted: each half of the batches takes them from the other half, so that they bring
no bias. Species that share a conservation law, an output or a total form a *family* with one weight, which keeps those
sums intact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import fdtri, stdtrit

from ...base.arrays import Array
from ...system.staged_weights import StagedWeights
from ...system.system import System
from .tally import SCOPES, Tally

_MIN_WEIGHT = 0.01
_CONFIDENCE = 0.95  # A family gives up a gain only if a total is worse off with this confidence.
_MIN_DOF = 15  # With fewer degrees of freedom in a half, neighbouring times are pooled.
_MAX_GAIN = 1e4  # A higher gain gives a species no more influence on its family's weight.


class ControlCovariance(NamedTuple):
    """The variances of a count n and of its control z, and their covariance.

    Each is [time, name], for one run, and summed over places.
    """

    nn: Array
    nz: Array
    zz: Array

    @property
    def optimal_weight(self) -> Array:
        """Return the weight w that minimises the variance of n - w z."""
        return self.nz / self.zz

    @property
    def residual_variance(self) -> Array:
        """Return the variance of n - w z at the optimal weight."""
        return np.maximum(self.nn - self.nz * self.optimal_weight, self.nn / _MAX_GAIN)

    def variance(self, weight: Array) -> Array:
        """Return the variance of n - weight * z."""
        return self.nn - 2 * weight * self.nz + weight**2 * self.zz

    def shrunk_weight(self, dof: float) -> Array:
        """Return the optimal weight, less what `dof` degrees of freedom could show by chance."""
        by_chance = self.residual_variance / (dof * self.nz * self.optimal_weight)
        return np.nan_to_num(self.optimal_weight * np.maximum(1 - by_chance, 0))


def reported_weights(system: System, scope: str) -> StagedWeights:
    """Return the weights of the species in the quantities that are reported in one of the `SCOPES`."""
    return system.readout if scope == "local" else system.totals


def _families(system: System) -> Array:
    """Return the number of each species' family."""
    change = system.network.change.astype(float)
    conserved = np.eye(system.n_species) - np.linalg.pinv(change) @ change
    involved = 1.0 * system.totals.has_weight
    together = involved.T @ involved + (abs(conserved) > 1e-9)
    return connected_components(together, directed=False)[1]


def _covariance(tally: Tally, origin: Array, scope: str, half: int) -> ControlCovariance:
    """Estimate the covariance of the counts and their control from one half of the batches."""
    system, sums = tally.system, tally.sums
    runs = sums["runs"][half]
    n = tally.reported(scope, sums["first"][half])
    z = tally.reported(scope, sums["control"][half])
    dof = sums["batches"][half] - 1
    products = {"nn": n * n, "nz": n * z, "zz": z * z}
    nn, nz, zz = ((sums[f"{scope}_{key}"][half] - products[key] / runs).sum(axis=1) / dof for key in products)
    # A whole number with a fractional mean must vary. If the runs show less, they have missed rare jumps,
    # which would have been in the control too.
    fraction = (tally.reported(scope, np.broadcast_to(origin, sums["first"][half].shape)) + (n - z) / runs) % 1
    is_integer = (reported_weights(system, scope).stage_weights % 1 == 0).all(axis=(0, 2))
    unseen = np.maximum((fraction * (1 - fraction)).sum(axis=1) - nn, 0) * is_integer
    reach = min(int(_MIN_DOF / sums["batches"][half]), len(nn) // 8)
    return ControlCovariance(*(_moving_sum(part + unseen, reach) for part in (nn, nz, zz)))


def _moving_sum(values: Array, reach: int) -> Array:
    """Sum values[time, name] over `reach` times before and after each time."""
    padded = np.pad(values, ((reach, reach), (0, 0)))
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=0).sum(axis=-1)


def _family_weight(own: ControlCovariance, rows: ControlCovariance, dof: float) -> Array:
    """Return a family's weight at each time, from one half of the batches.

    `own` has the family's species, and `rows` all the names and totals that they enter. The species with the highest
    gains have the most influence. But beyond twice its optimal weight a row is worse off than in plain sampling, and if
    that is statistically clear, the row's own weight is the upper limit.
    """
    influence = np.nan_to_num(own.zz / own.residual_variance, posinf=0)
    weight = (own.shrunk_weight(dof) * influence).sum(axis=1) / influence.sum(axis=1)
    margin = stdtrit(max(dof - 1, 1), _CONFIDENCE) * np.sqrt(rows.residual_variance / rows.zz / max(dof - 1, 1))
    harmed = _varies(rows) & (2 * (rows.optimal_weight + margin) < weight[:, None])
    weight = np.minimum(weight, np.where(harmed, rows.shrunk_weight(dof), 1).min(axis=1))
    return np.where(weight > _MIN_WEIGHT, weight, 0)


def _varies(rows: ControlCovariance) -> Array:
    """Return where the control varies. That of a conserved total is only round-off."""
    return rows.zz > 1e-12 * rows.zz.max(axis=1, keepdims=True)


def _select_columns(covariances: Sequence[ControlCovariance], chosen: Sequence[Array]) -> ControlCovariance:
    """Join the chosen columns of the covariances of all scopes."""
    parts = [[part[:, columns] for part in scope] for scope, columns in zip(covariances, chosen, strict=True)]
    return ControlCovariance(*(np.hstack(scopes) for scopes in zip(*parts, strict=True)))


def _family_weights(system: System, halves: list[list[ControlCovariance]], dofs: Array, members: Array) -> Array:
    """Return the weights [half, time] of the family with these members, from the covariances halves[half][scope].

    Rare runs with a diverging control can all be in one half, and mislead the other. Then the family has plain means at
    that time.
    """
    species = np.array([system.readout.names.index(name) for name in system.network.species])[members]
    concerned = [reported_weights(system, scope).has_weight @ members for scope in SCOPES]
    rows = [_select_columns(half, concerned) for half in halves]
    weights = np.array([_family_weight(_select_columns(halves[h][:1], [species]), rows[h], dofs[h]) for h in (1, 0)])
    guided = sum(row.variance(weight[:, None]) for row, weight in zip(rows, weights, strict=True))
    f_quantile = fdtri(dofs.sum(), dofs.sum(), _CONFIDENCE) if system.size > 1 else 1
    slack = np.repeat([1, f_quantile], [chosen.sum() for chosen in concerned])
    no_worse = guided <= slack * (rows[0].nn + rows[1].nn)
    varies = _varies(rows[0]) | _varies(rows[1])
    return weights * ((no_worse | ~varies) & np.isfinite(guided)).all(axis=1)


def control_weights(tally: Tally, origin: Array) -> Array:
    """Return the weights [half, time, species] for the control of each half of the batches."""
    system, sums = tally.system, tally.sums
    weights = np.zeros((2, len(sums["first"][0]), system.n_species))
    if "control" not in sums or sums["batches"].min() < 2:
        return weights
    families = _families(system)
    with np.errstate(all="ignore"):
        halves = [[_covariance(tally, origin, scope, half) for scope in SCOPES] for half in (0, 1)]
        for family in np.unique(families):
            members = families == family
            weights[..., members] = _family_weights(system, halves, sums["batches"] - 1, members)[..., None]
    weights[:, 0] = 1  # At time 0 the control is the whole noise.
    return weights


def weighted(weights: Array, control: Array) -> Array:
    """Multiply control[..., time, place, name] by weights[..., time, name].

    The control may be infinite where its weight is 0.
    """
    weights = weights[..., None, :]
    return np.where(weights != 0, control, 0) * weights
