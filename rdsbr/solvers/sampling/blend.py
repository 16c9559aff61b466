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
from .tally import LEVELS, Tally

_LEAST_WEIGHT = 0.01
_CLEAR = 0.95  # the confidence that a total is worse off, before its family gives up a gain
_FREEDOM = 15  # with fewer degrees of freedom in a half, neighbouring times are pooled
_MOST_GAIN = 1e4  # that counts in a species' say


class Spread(NamedTuple):
    """[time, name], for one run and summed over places: the variances of n and z, and their covariance."""

    nn: Array
    nz: Array
    zz: Array

    @property
    def best(self) -> Array:
        """The weight with the least variance."""
        return self.nz / self.zz

    @property
    def rest(self) -> Array:
        """That variance."""
        return np.maximum(self.nn - self.nz * self.best, self.nn / _MOST_GAIN)

    def variance(self, weight: Array) -> Array:
        return self.nn - 2 * weight * self.nz + weight**2 * self.zz

    def wish(self, freedom: float) -> Array:
        """The best weight, less what so few batches could show by chance."""
        by_chance = self.rest / (freedom * self.nz * self.best)
        return np.nan_to_num(self.best * np.maximum(1 - by_chance, 0))


def rows_of(system: System, level: str) -> StagedWeights:
    """Return the weights of what is reported at this level."""
    return system.readout if level == "local" else system.totals


def _families(system: System) -> Array:
    """[species] a number for each set that shares a weight."""
    change = system.network.change.astype(float)
    conserved = np.eye(system.species) - np.linalg.pinv(change) @ change
    involved = 1.0 * system.totals.involved
    together = involved.T @ involved + (abs(conserved) > 1e-9)
    return connected_components(together, directed=False)[1]


def _spread(tally: Tally, origin: Array, level: str, half: int) -> Spread:
    system, sums = tally.system, tally.sums
    runs = sums["runs"][half]
    n = tally.reported(level, sums["first"][half])
    z = tally.reported(level, sums["control"][half])
    nn, nz, zz = (
        (sums[f"{level}_{name}"][half] - product / runs).sum(axis=1) / (sums["batches"][half] - 1)
        for name, product in (("nn", n * n), ("nz", n * z), ("zz", z * z))
    )
    # A whole number with a fractional mean must vary. If the runs show less, they have missed rare jumps,
    # which would have been in the control too.
    fraction = (tally.reported(level, np.broadcast_to(origin, sums["first"][half].shape)) + (n - z) / runs) % 1
    whole = (rows_of(system, level).stages % 1 == 0).all(axis=(0, 2))
    unseen = np.maximum((fraction * (1 - fraction)).sum(axis=1) - nn, 0) * whole
    reach = min(int(_FREEDOM / sums["batches"][half]), len(nn) // 8)
    return Spread(*(_with_neighbours(part + unseen, reach) for part in (nn, nz, zz)))


def _with_neighbours(values: Array, reach: int) -> Array:
    """The sum over that many times either way."""
    padded = np.pad(values, ((reach, reach), (0, 0)))
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=0).sum(axis=-1)


def _family_weight(own: Spread, rows: Spread, freedom: float) -> Array:
    """[time] from one half. `own` has the family's species, and `rows` all the names and totals that they enter.

    The species with the highest gains have the most say. But beyond twice its best weight a row is worse
    off than in plain sampling, and if that is clear, its own wish stands.
    """
    say = np.nan_to_num(own.zz / own.rest, posinf=0)
    weight = (own.wish(freedom) * say).sum(axis=1) / say.sum(axis=1)
    doubt = stdtrit(max(freedom - 1, 1), _CLEAR) * np.sqrt(rows.rest / rows.zz / max(freedom - 1, 1))
    harmed = _varies(rows) & (2 * (rows.best + doubt) < weight[:, None])
    weight = np.minimum(weight, np.where(harmed, rows.wish(freedom), 1).min(axis=1))
    return np.where(weight > _LEAST_WEIGHT, weight, 0)


def _varies(rows: Spread) -> Array:
    """Unlike a conserved total, whose control is round-off."""
    return rows.zz > 1e-12 * rows.zz.max(axis=1, keepdims=True)


def _columns(spreads: Sequence[Spread], chosen: Sequence[Array]) -> Spread:
    parts = [[part[:, columns] for part in spread] for spread, columns in zip(spreads, chosen, strict=True)]
    return Spread(*(np.hstack(levels) for levels in zip(*parts, strict=True)))


def _family_weights(system: System, halves: list[list[Spread]], freedoms: Array, members: Array) -> Array:
    """[half, time] from spreads by half and level.

    Rare, wild runs can be all in one half, and mislead the other. Then the family has plain means at that time.
    """
    species = np.array([system.readout.names.index(name) for name in system.network.species])[members]
    concerned = [rows_of(system, level).involved @ members for level in LEVELS]
    rows = [_columns(half, concerned) for half in halves]
    weights = np.array([_family_weight(_columns(halves[h][:1], [species]), rows[h], freedoms[h]) for h in (1, 0)])
    guided = sum(row.variance(weight[:, None]) for row, weight in zip(rows, weights, strict=True))
    chance = fdtri(freedoms.sum(), freedoms.sum(), _CLEAR) if system.size > 1 else 1
    slack = np.repeat([1, chance], [chosen.sum() for chosen in concerned])
    no_worse = guided <= slack * (rows[0].nn + rows[1].nn)
    varies = _varies(rows[0]) | _varies(rows[1])
    return weights * ((no_worse | ~varies) & np.isfinite(guided)).all(axis=1)


def blend_weights(tally: Tally, origin: Array) -> Array:
    """[half, time, species] for the control of each half."""
    system, sums = tally.system, tally.sums
    weights = np.zeros((2, len(sums["first"][0]), system.species))
    if "control" not in sums or sums["batches"].min() < 2:
        return weights
    families = _families(system)
    with np.errstate(all="ignore"):
        halves = [[_spread(tally, origin, level, half) for level in LEVELS] for half in (0, 1)]
        for family in np.unique(families):
            members = families == family
            weights[..., members] = _family_weights(system, halves, sums["batches"] - 1, members)[..., None]
    weights[:, 0] = 1  # at the start, the control is the whole noise
    return weights


def weighted(weights: Array, control: Array) -> Array:
    """For weights[..., time, name] and control[..., time, place, name], which may be infinite where they are 0."""
    weights = weights[..., None, :]
    return np.where(weights != 0, control, 0) * weights
