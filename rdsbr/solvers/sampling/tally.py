"""This module accumulates the sums over all the batches so far, which are all that a checkpoint holds.

The keys of `Tally.sums` are part of the checkpoint format.
"""

from dataclasses import dataclass, field

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...system.system import System
from .cost_model import GROUPS
from .sampler import BatchSums

SCOPES = ("local", "totals")  # A quantity is reported either in each compartment or as a total.


@dataclass
class Tally:
    """The running sums of an ensemble.

    Even and odd batches are two *halves*, so that each can be given weights from the other.

    Attributes:
        times: The output times.
        grouped: Whether batches are also dealt out to groups, which `check` compares.
        sums: The sums by name, each with a first axis of parts.
        trajectories: The kept runs of each batch, as [run, time, site, species].

    The sums events, second and squared_totals have one part, and are as in `BatchSums`. The sums runs, batches, first
    and control have a part for each half. So have, for each scope, the sums over batches of n n, n z and z z divided by
    the batch's runs, where n is the batch's `first` and z its `control`. The sums group_runs, group_first,
    group_control and group_second, which pairs each species only with itself, have a part for each group.
    """

    system: System
    times: Array
    grouped: bool
    sums: dict[str, Array] = field(default_factory=dict)
    trajectories: list[Array] = field(default_factory=list)

    @property
    def runs(self) -> int:
        return int(np.sum(self.sums.get("runs", 0)))

    @property
    def batches(self) -> int:
        return int(np.sum(self.sums.get("batches", 0)))

    def reported(self, scope: str, counts: Array) -> Array:
        """Return [time, place, name] from counts[time, site, species], without offsets. The totals have one place."""
        readout, totals = self.system.readout, self.system.totals
        if scope == "totals":
            if len(totals.stage_weights) == 1:
                return totals.evaluate(counts)[:, None]
            by_time = zip(self.times, counts, strict=True)
            return np.array([totals.at(time).evaluate(one) for time, one in by_time])[:, None]
        if np.array_equal(readout.stage_weights, np.eye(self.system.n_species)[None]):
            return counts
        return counts @ readout.stage_weights[readout.stage_times.searchsorted(self.times, "right")].swapaxes(1, 2)

    def add(self, batch: BatchSums) -> None:
        number = self.batches
        self._add(1, number, events=batch.events, second=batch.second, squared_totals=batch.squared_totals)
        self._add(2, number, runs=batch.runs, batches=1, first=batch.first)
        if len(batch.trajectories):
            self.trajectories.append(batch.trajectories)
        if self.grouped:
            own = batch.second[..., : self.system.n_species]
            self._add(GROUPS, number, np.float32, group_runs=batch.runs, group_first=batch.first, group_second=own)
        if batch.control is not None:
            with np.errstate(all="ignore"):  # A control that overflows gets no weight.
                self._add_control(number, batch, batch.control)

    def _add_control(self, number: int, batch: BatchSums, control: Array) -> None:
        self._add(2, number, control=control)
        if self.grouped:
            self._add(GROUPS, number, np.float32, group_control=control)
        for scope in SCOPES:
            n = self.reported(scope, batch.first)
            z = self.reported(scope, control)
            products = [self._part(f"{scope}_{name}", 2, number, n.shape).ravel() for name in ("nn", "nz", "zz")]
            _add_products(n.ravel(), z.ravel(), 1 / batch.runs, *products)

    def _part(self, name: str, parts: int, number: int, shape: tuple[int, ...], dtype: type = float) -> Array:
        """Return the part of a sum to which the batch with this number belongs. A new sum starts at zero."""
        if name not in self.sums:
            self.sums[name] = np.zeros((parts, *shape), dtype)
        return self.sums[name][number % parts, ...]

    def _add(self, parts: int, number: int, dtype: type = float, **values: Array | int) -> None:
        for name, value in values.items():
            self._part(name, parts, number, np.shape(value), dtype)[...] += value


@kernel
def _add_products(n: Array, z: Array, scale: float, nn: Array, nz: Array, zz: Array) -> None:
    for k in range(len(n)):
        nn[k] += scale * n[k] * n[k]
        nz[k] += scale * n[k] * z[k]
        zz[k] += scale * z[k] * z[k]
