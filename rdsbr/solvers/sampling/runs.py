"""This module holds the runs of one batch, and advances them together.

It does the work that the kernel leaves to Python: it draws the initial counts, applies the model's events, and
lengthens the walkers' lists. A batch's random numbers depend on its seed sequence alone.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import SeedSequence

from ...base.arrays import Array
from ...base.errors import TooCostly
from ...base.simd import aligned_zeros
from ...parallel.stop_flag import StopFlag
from ...system.events import EventContext, whole_and_fraction
from .channels import ChannelBuilder, IntervalRates
from .control import ControlVariate
from .formulas import add_up_laws, new_formulas
from .kernel import MAX_EVENTS, STOPPED, advance_runs
from .record import ChangeRecord, quantity_values
from .rejection_table import RejectionTable
from .run_state import CURSOR
from .walkers import MAX_WALKERS, WalkerLists, empty_walkers, split_rates


class RunBatch:
    """The present state of the runs of one batch.

    Attributes:
        rows: [run, site, entry] the padded rows of counts that the kernel changes.
        counts: [run, site, species] a view of `rows`.
        walks: [entry] whether a species is kept as walkers.
        events: The number of hops and reactions so far.
    """

    def __init__(self, builder: ChannelBuilder, runs: int, seed: SeedSequence, walks: Array, stop: StopFlag) -> None:
        self.schedule, self.walks, self.stop = builder.schedule, walks, stop
        self.system = system = builder.system
        self.random = np.random.Generator(np.random.SFC64(seed))
        self.rows = aligned_zeros((runs, system.size, builder.width), float)
        self.rows[..., system.n_species] = 1
        self.counts = self.rows[..., : system.n_species]
        self._draw_initial_counts()
        self.stream = self.random.bit_generator.spawn(1)[0].state["state"]["state"]
        self.table = RejectionTable.empty(system.size)
        self.walkers = empty_walkers(system) if walks.any() else None
        self.formulas = new_formulas(builder, runs) if system.network.laws or system.events.triggers else None
        self.events = 0

    def _draw_initial_counts(self) -> None:
        initial = self.system.initial
        self.counts[:] = initial.whole + self.random.poisson(initial.poisson, self.counts.shape)
        if initial.fraction.any():
            self.counts += self.random.random(self.counts.shape) < initial.fraction
        for batch in initial.batches:
            self.counts[..., batch.species] += batch.sample(self.random, len(self.counts))

    def _rounded(self, counts: Array, scattered: Sequence[tuple[int, ...]] = ()) -> Array:
        """Round up or down at random, so that the mean stays. Each group in `scattered` pools its fractions."""
        whole, fraction = whole_and_fraction(counts)
        rounded = whole + (self.random.random(counts.shape) < fraction)
        for group in scattered:
            shares = fraction[..., group].reshape(len(counts), -1)
            total = shares.sum(axis=1)
            number, last = whole_and_fraction(total)
            number = number.astype(int) + (self.random.random(len(total)) < last)
            placed = self.random.multinomial(number, shares / np.where(total > 0, total, 1)[:, None])
            rounded[..., group] = whole[..., group] + placed.reshape(len(counts), -1, len(group))
        variables = list(self.system.events.variables)
        rounded[..., variables] = counts[..., variables]
        return rounded

    def apply_events(self, time: float, control: ControlVariate | None = None) -> None:
        """Apply the model's events that are due at this time, which is 0 or the end of a time slab."""
        events = self.system.events
        for jump in self.schedule.jumps_at(time):
            changed, self.truths[:] = events.apply_jump(jump, self.counts, self.truths)
            events.require_valid(self.counts, changed, time, jump.changes)
            self.counts[:] = self._rounded(changed, jump.scatter_groups)
            if jump.replay:
                self._fire_triggers(jump.replay.after)
            if control:
                control.reset_counts(jump.changes)

    @property
    def truths(self) -> Array:
        """Return each trigger's condition when it was last checked, as [run, trigger]."""
        return self.formulas.truths if self.formulas else np.zeros((len(self.rows), 0), bool)

    def _fire_triggers(self, context: EventContext) -> None:
        """Fire the events whose conditions have turned true, and those that they set off in turn."""
        events = self.system.events
        self.counts[:], self.truths[:] = events.fire_triggers(self.counts, self.truths, context, self._rounded)

    def quantities(self, rates: IntervalRates) -> Array:
        """Return the present values [site, quantity] of a record's quantities, summed over the runs."""
        laws = np.zeros((self.system.size, len(self.system.network.laws)))
        if self.formulas:
            add_up_laws(self.formulas._replace(**rates.coefficients), self.rows, laws)
        return quantity_values(self.system.network, self.counts, laws)

    def advance(self, rates: IntervalRates, edges: Array, record: ChangeRecord | None) -> None:
        """Advance all the runs through the bins with these edges, and add their changes to the record."""
        formulas = self.formulas._replace(**rates.coefficients) if self.formulas else None
        clocks = np.zeros(len(self.rows))
        elapsed = edges - edges[0]
        state = (self.rows, clocks, elapsed, self.random, self.stream, np.zeros(1, CURSOR)[0], self.stop.array)
        while True:
            walkers, channels = None, rates.channels
            if self.walkers:
                walkers, channels = split_rates(self.walkers, channels, self.walks)
            events = advance_runs(channels, self.table, walkers, formulas, record, *state)
            if formulas:
                formulas.raise_if_faulty(self.system.network, edges[0], edges[-1])
            if events == STOPPED:
                need = f"one run would need over {MAX_EVENTS:.0e} events between t = {edges[0]:.4g} and {edges[-1]:.4g}"
                remedy = "The network blows up, or has too many molecules to sample. Use --method pair or mak."
                raise TooCostly(need, remedy)
            self.events += events
            if clocks.min() >= elapsed[-1]:
                return
            if self.walkers:
                self.walkers = self._with_longer_lists(self.walkers)
            if self.system.events.triggers:
                first, last = (self.schedule.clamp_to_interval(edge, edges[0]) for edge in edges[[0, -1]])
                self._fire_triggers(self.system.events.context_at(np.clip(edges[0] + clocks[:, None], first, last)))

    def _with_longer_lists(self, walkers: WalkerLists) -> WalkerLists | None:
        """Return the walkers with longer lists, or None to go on without them if the lists would be too long."""
        places = 2 * int(self.rows.sum(axis=1)[:, self.walks].sum(axis=1).max()) + 64 * int(self.walks.sum())
        return walkers._replace(sites=np.zeros(places, np.int32)) if places <= MAX_WALKERS else None
