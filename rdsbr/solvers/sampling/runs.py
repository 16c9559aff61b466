"""The runs of one batch, as they go on together. Their random numbers depend on a seed and a key alone."""

import numpy as np

from ...base.arrays import Array
from ...base.errors import TooCostly
from ...base.simd import aligned_zeros
from ...parallel.stop_flag import StopFlag
from ...system.system import System
from .channels import Channels, row_width
from .kernel import MOST_EVENTS, STOPPED, advance_runs
from .record import Record
from .tickets import Ledger
from .walkers import MOST_WALKERS, empty_walkers, share_out


class Runs:
    """`counts` is [run, site, species], a view of `rows`."""

    def __init__(self, system: System, number: int, seed: np.random.SeedSequence, walks: Array, stop: StopFlag) -> None:
        self.walks, self.stop = walks, stop
        self.random = np.random.Generator(np.random.SFC64(seed))
        self.rows = aligned_zeros((number, system.size, row_width(system)), float)
        self.rows[..., system.species] = 1
        self.counts = self.rows[..., : system.species]
        self._start(system)
        self.stream = self.random.bit_generator.spawn(1)[0].state["state"]["state"]
        self.ledger = Ledger.empty(system.size)
        self.walkers = empty_walkers(system) if walks.any() else None
        self.events = 0

    def _start(self, system: System) -> None:
        start = system.start
        counts = self.counts
        counts[:] = start.whole + self.random.poisson(start.poisson, counts.shape)
        if start.fraction.any():
            counts += self.random.random(counts.shape) < start.fraction
        for group in start.scattered:
            counts[..., group.species] += self.random.multinomial(int(group.number), group.chance, len(counts))

    def advance(self, channels: Channels, edges: Array, record: Record | None) -> None:
        """Through the bins with these edges."""
        clocks = np.zeros(len(self.rows))
        since = edges - edges[0]
        while True:
            walkers, rest = share_out(self.walkers, channels, self.walks) if self.walkers else (None, channels)
            made = advance_runs(
                rest, self.ledger, walkers, record, self.rows, clocks, since, self.random, self.stream, self.stop.array
            )
            if made == STOPPED:
                raise TooCostly(
                    f"one run would need over {MOST_EVENTS:.0e} events between t = {edges[0]:.4g} and {edges[-1]:.4g}",
                    "The network blows up, or has too many molecules to sample. Use --method pair or mak.",
                )
            self.events += made
            if clocks[-1] >= since[-1]:
                return
            self._make_room()

    def _make_room(self) -> None:
        """Lengthen the walkers' lists, or go on without them."""
        assert self.walkers
        places = 2 * int(self.rows.sum(axis=1)[:, self.walks].sum(axis=1).max()) + 64 * int(self.walks.sum())
        self.walkers = self.walkers._replace(sites=np.zeros(places, np.int32)) if places <= MOST_WALKERS else None
