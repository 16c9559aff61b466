"""This module writes the pass of `fused_pass.py` as LLVM code, for one network, pool size and number of links.

All sizes are constants, loops over species unroll, and coefficients that are always zero are left out. The arrays are
those of `storage.py`. Each source takes five sweeps over its window, during which the next one is prefetched.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.simd import NARROW, WIDE
from ...base.specialisation.emit import FunctionWriter, Pointer, Value, Variable, sum_lanes_of_each
from .layout import HistoryLayout
from .storage import History, SiteFields, Stages
from .time_step import STENCIL_SIZE

_WINDOWS = ["count", "sites", "links"]  # These are the arrays of `Windows`, in order.
# The kernel takes these integers and reals in this order, with each array as its address.
BLOCK_ARGUMENTS = ["sources", "width", *_WINDOWS, *History._fields, *Stages._fields]
_LANES = ["last_lane", "before_lane", "dropped_lane", "new_lane", "previous_lane"]
_LANES += [f"stencil{k}" for k in range(STENCIL_SIZE)]
_INTEGERS = [*BLOCK_ARGUMENTS, *SiteFields._fields, *_LANES, "deferred", "stale", "stale_count"]
_REALS = ["predictor0", "predictor1", "w_new", "w_last", "w_before", "next_predictor0", "next_predictor1", "leak_span"]
_REALS += [f"stencil_weight{k}" for k in range(STENCIL_SIZE)]
# The other arrays that it reads have the precision of the history.
_DTYPES = {"count": "int32", "sites": "int32", "links": "int32", "degree": "int64", "stale": "int64"}
_DTYPES |= {"initial_rhs": "float64", "corrected_c": "float64", "predicted_c": "float64"}
_C_ARRAYS = ("corrected_c", "predicted_c")
_RESPONSE_AND_RHS = ("response", "rhs", "old_rhs")
_UNROLLED_LINKS = 6
_CACHE_LINE = 64  # bytes
_MAX_UNROLLED_PREFETCHES = 24  # More prefetches in a row than this become a loop.
_SOURCES_AHEAD = 2
_PREFETCHED_FRACTIONS = (0.0, 0.25, 0.5, 0.78, 0.9, 1.0)  # Each sweep prefetches the next source up to here.


def write_pass(layout: HistoryLayout, pattern: Array, links: int, dtype: str) -> str:
    """Return the code of the pass. pattern[rhs row, stage row] is false where the coefficient is always zero."""
    return _PassWriter(layout, pattern, links, dtype).code()


class _PassWriter:
    """The code generator of the pass. Each method writes the code that does what its docstring says."""

    def __init__(self, layout: HistoryLayout, pattern: Array, links: int, dtype: str) -> None:
        self.layout, self.pattern, self.links = layout, pattern, links
        self.writer = writer = FunctionWriter(_INTEGERS, _REALS)
        self.given = writer.arguments
        arrays = [*_WINDOWS, *History._fields, "predicted", "corrected", *SiteFields._fields, "stale"]
        self.arrays = {name: writer.array(name, _DTYPES.get(name, dtype)) for name in arrays}
        self.zero = self.arrays["response"].zero(WIDE)
        self.weights = {name: self.zero.convert(self.given[name]) for name in _REALS}
        self.line = _CACHE_LINE // np.dtype(dtype).itemsize
        self.rows, self.inputs = pattern.shape
        self.sizes = {name: int(np.prod(shape)) for name, shape in layout.history_shapes(1).items()}
        self.chunk = next(size for size in (3 * WIDE, 2 * WIDE, WIDE) if layout.stride % size == 0)
        self.part = WIDE if layout.nodes % WIDE == 0 else NARROW  # This is the vector length over one species' lanes.

    def code(self) -> str:
        """Write the loop over a block's sources, and return the whole code."""
        given, writer = self.given, self.writer
        with writer.loop(given["sources"]) as y:
            self.first = y * given["width"]
            self.count = self.arrays["count"][y]
            self.source = self.arrays["sites"][self.first]
            self._prefetch_for_source()
            for sweep, work in enumerate((self._predict, self._correct, self._evaluate_rhs)):
                with self._slots(sweep):
                    work()
            with writer.if_then(given["leak_span"].compare("!=", 0)):
                self._measure_leak()
            with writer.if_then(given["new_lane"].compare(">=", 0)):
                self.arrays["leak"][self.source * self.layout.nodes + given["new_lane"]] = 0
                with self._slots(3):
                    self._start_columns()
            if len(self.layout.sources):  # Without a source of pairs, c stays zero.
                self._correlate()
        return writer.code()

    @contextmanager
    def _slots(self, sweep: int | None) -> Iterator[None]:
        """Loop over the window's slots. Inside, `slot`, `place`, `site` and the history `here` refer to one."""
        with self.writer.loop(self.count) as self.slot:
            self.place = self.first + self.slot
            self.site = self.arrays["sites"][self.place]
            self.here = {name: self.arrays[name] + self.place * size for name, size in self.sizes.items()}
            if sweep is not None:
                self._prefetch_history(*_PREFETCHED_FRACTIONS[sweep : sweep + 2])
            yield

    def _prefetch_history(self, start: float, end: float) -> None:
        """Prefetch each history array of the next source between these fractions, in the order of its addresses."""
        for name, size in self.sizes.items():
            low, high = (round(share * size / self.line) for share in (start, end))
            ahead = self.arrays[name] + (self.first * size + self.given["width"] * (size + low * self.line))
            ahead += self.slot * ((high - low) * self.line)
            batch = max(min(high - low, _MAX_UNROLLED_PREFETCHES), 1)
            with self.writer.loop((high - low) * self.line, batch * self.line) as offset:
                for line in range(batch):
                    ahead.prefetch(offset + line * self.line)

    def _prefetch_rows(self, row: Any, **sizes: int) -> None:
        """Prefetch one row of each named small array, which the processor would not see coming and wait for."""
        for name, size in sizes.items():
            start = self.arrays[name] + row * size
            for offset in range(size - 1, -1, -self.line)[:_MAX_UNROLLED_PREFETCHES]:
                start.prefetch(offset)

    def _prefetch_for_source(self) -> None:
        """Prefetch the rows of the fields that a later source writes, and the tables of its window."""
        layout = self.layout
        weights = len(layout.sources) * layout.nodes
        self._prefetch_rows(
            self.source + _SOURCES_AHEAD,
            summed_chi=len(layout.pairs) * weights,
            weight=weights,
            next_weight=weights,
            leak=layout.nodes,
            mass=layout.nodes,
            next_bubble=layout.n_flux_pairs * layout.n_memory_sources * layout.nodes,
            initial_rhs=len(layout.columns) * self.rows,
        )
        first = self.first + self.given["width"] * _SOURCES_AHEAD
        with self.writer.loop(self.given["width"] * self.links, self.line) as offset:
            self.arrays["links"].prefetch(first * self.links + offset)
        with self.writer.loop(self.given["width"], self.line) as offset:
            self.arrays["sites"].prefetch(first + offset)

    def _prefetch_for_slot(self) -> None:
        """Prefetch what the next source reads from the fields in this slot."""
        layout, place = self.layout, self.place + self.given["width"]
        has_next = place.compare("<", self.given["sources"] * self.given["width"])
        self._prefetch_rows(
            self.arrays["sites"][place.where(has_next, self.place)],
            bubble=layout.n_flux_pairs * layout.n_memory_sources * layout.nodes,
            coefficients=self.rows * self.inputs,
            inflow=self.links * layout.species,
            corrected_c=len(layout.pairs),
            predicted_c=len(layout.pairs),
        )

    @contextmanager
    def _columns(self) -> Iterator[list[Any]]:
        """Loop over the columns, and yield the offsets of a few vectors at a time."""
        with self.writer.loop(self.layout.stride, self.chunk) as start:
            yield [start + v for v in range(0, self.chunk, WIDE)]

    def _row(self, array: Pointer, row: Any, v: Any) -> Value:
        return array.vector(row * self.layout.stride + v, WIDE)

    def _put(self, array: Pointer, row: Any, v: Any, value: Value) -> None:
        array[row * self.layout.stride + v] = value

    def _stage(self, name: str, slot: Value) -> Pointer:
        """Return one slot of the named array of `Stages`."""
        return self.arrays[name] + slot * (self.inputs * self.layout.stride)

    def _predict(self) -> None:
        """Compute the history's part of dc, the predictor, and the known part of the corrector, which replaces R."""
        layout, here, weights, row = self.layout, self.here, self.weights, self._row
        predicted = self._stage("predicted", self.slot)
        with self._columns() as offsets:
            for q, v in product(range(layout.n_memory_sources), offsets):
                for which, rhs in (("last", here["rhs"]), ("before", here["old_rhs"])):
                    lane = q * layout.nodes + self.given[f"{which}_lane"]
                    added = weights[f"w_{which}"] * row(rhs, layout.species + q, v)
                    self._put(here["memory"], lane, v, row(here["memory"], lane, v) + added)
            for a, v in product(range(layout.species), offsets):
                value, rhs, old = (row(here[name], a, v) for name in _RESPONSE_AND_RHS)
                self._put(predicted, a, v, value + (weights["predictor0"] * rhs + weights["predictor1"] * old))
                self._put(here["response"], a, v, value + (weights["w_last"] * rhs + weights["w_before"] * old))
            if layout.n_memory_sources:
                self._memory_integral(offsets)
                with self.writer.if_then(self.given["dropped_lane"].compare(">=", 0)):
                    self._drop_node(offsets)
        self._clear_new_column()

    def _clear_new_column(self) -> None:
        """Zero dW in the new column. Rows that are zero there already are not touched, and need no writing back."""
        layout = self.layout
        with self.writer.loop(self.given["stale_count"]) as index:
            memory = self.here["memory"] + self.arrays["stale"][index] * layout.stride + self.given["new_lane"]
            for q, j in product(range(layout.n_memory_sources), range(len(layout.columns))):
                memory[(q * layout.stride + j) * layout.nodes] = 0

    def _memory_integral(self, offsets: Sequence[Any]) -> None:
        """Write the sum of chi dW to both stages, for these vectors of columns."""
        layout = self.layout
        terms = layout.n_memory_sources * layout.nodes
        chains = 2 if layout.n_flux_pairs == 1 else 1  # With two, a sum need not wait for its last term.
        for low in range(0, layout.n_flux_pairs, 6):
            pairs = range(low, min(low + 6, layout.n_flux_pairs))
            sums = {key: Variable(self.zero) for key in product(pairs, range(len(offsets)), range(chains))}
            chi = self.arrays["bubble"] + self.site * (layout.n_flux_pairs * terms)
            with self.writer.loop(terms, NARROW) as start:
                for term, (index, v) in product(range(NARROW), enumerate(offsets)):
                    weight = self._row(self.here["memory"], start + term, v)
                    for p in pairs:
                        sums[p, index, term % chains].add(chi[p * terms + start + term] * weight)
            for p, (index, v) in product(pairs, enumerate(offsets)):
                value: Any = sum(sums[p, index, chain].get() for chain in range(chains))
                for name in ("predicted", "corrected"):
                    self._put(self._stage(name, self.slot), layout.species + p, v, value)

    def _drop_node(self, offsets: Sequence[Any]) -> None:
        """Interpolate the dropped node's dW onto its stencil."""
        memory = self.here["memory"]
        for q, v in product(range(self.layout.n_memory_sources), offsets):
            value = self._row(memory, q * self.layout.nodes + self.given["dropped_lane"], v)
            for k in range(STENCIL_SIZE):
                lane = q * self.layout.nodes + self.given[f"stencil{k}"]
                self._put(memory, lane, v, self._row(memory, lane, v) + self.weights[f"stencil_weight{k}"] * value)

    @contextmanager
    def _links(self) -> Iterator[list[tuple[Value, Pointer]]]:
        """Loop over the links, and yield the slot of each neighbour with the rates of hopping from there."""

        def link(index: Any) -> tuple[Value, Pointer]:
            rates = self.arrays["inflow"] + (self.site * self.links + index) * self.layout.species
            return self.arrays["links"][self.place * self.links + index], rates

        if self.links <= _UNROLLED_LINKS:
            yield [link(index) for index in range(self.links)]
            return
        with self.writer.loop(self.arrays["degree"][self.site]) as index:
            yield [link(index)]

    def _rhs_rows(self, name: str, rows: int, offsets: Sequence[Any]) -> Iterator[tuple[int, Any, Value]]:
        """Yield the row, the offset and the derivative, given R and the history's part of dc in the named stage."""
        layout, state = self.layout, self._stage(name, self.slot)
        coefficients = self.arrays["coefficients"] + self.site * (self.rows * self.inputs)
        for row in range(rows):
            sums = [Variable(self.zero) for _ in offsets]
            if row < layout.species and layout.mobile[row]:
                with self._links() as links:
                    for origin, rates in links:
                        rate, there = self.zero.convert(rates[row]), self._stage(name, origin)
                        for total, v in zip(sums, offsets, strict=True):
                            total.add(rate * self._row(there, row, v))
            for term in np.flatnonzero(self.pattern[row]).tolist():
                coefficient = self.zero.convert(coefficients[row * self.inputs + term])
                for total, v in zip(sums, offsets, strict=True):
                    total.add(coefficient * self._row(state, term, v))
            yield from ((row, v, total.get()) for total, v in zip(sums, offsets, strict=True))

    def _correct(self) -> None:
        """Apply the corrector to the predicted responses."""
        self._prefetch_for_slot()
        with self._columns() as offsets:
            for a, v, rhs in self._rhs_rows("predicted", self.layout.species, offsets):
                value = self._row(self.here["response"], a, v) + self.weights["w_new"] * rhs
                self._put(self._stage("corrected", self.slot), a, v, value)

    def _evaluate_rhs(self) -> None:
        """Evaluate the new derivatives, apply the corrector once more, and start the new node's dW."""
        layout, here, new_lane, w_new = self.layout, self.here, self.given["new_lane"], self.weights["w_new"]
        with self._columns() as offsets:
            for row, v, rhs in self._rhs_rows("corrected", self.rows, offsets):
                self._put(here["old_rhs"], row, v, rhs)
                if row < layout.species:
                    self._put(here["response"], row, v, self._row(here["response"], row, v) + w_new * rhs)
                else:
                    with self.writer.if_then(new_lane.compare(">=", 0)):
                        self._put(here["memory"], (row - layout.species) * layout.nodes + new_lane, v, w_new * rhs)

    def _hops_from(self, slot: Any, species: Sequence[int]) -> list[Value]:
        """Return the rates at which these species arrive in the current slot from `slot`."""
        sums = [Variable(self.arrays["inflow"].zero()) for _ in species]
        with self._links() as links:
            for (origin, rates), (total, a) in product(links, zip(sums, species, strict=True)):
                total.add(rates[a].where(origin.compare("==", slot)))
        return [total.get() for total in sums]

    def _measure_leak(self) -> None:
        """Do what `response_kernels.measure_leak` does."""
        layout, nodes = self.layout, self.layout.nodes
        zero = self.arrays["response"].zero(self.part)
        with self.writer.loop(nodes, self.part) as lane:
            lost, mass = Variable(zero), Variable(zero.convert(1e-30))
            with self._slots(None):
                for a, leaving in enumerate(self._hops_from(self.given["width"], range(layout.species))):
                    starts = (a * layout.stride + j * nodes + lane for j in range(len(layout.columns)))
                    amount: Any = sum(abs(self.here["response"].vector(start, self.part)) for start in starts)
                    mass.add(amount)
                    lost.add(leaving * self.given["leak_span"] * amount)
            offset = self.source * nodes + lane
            self.arrays["leak"][offset] = self.arrays["leak"].vector(offset, self.part) + lost.get() / mass.get()
            self.arrays["mass"][offset] = mass.get()

    def _start_columns(self) -> None:
        """Do what `response_kernels.start_columns` does, and zero the new node's dW in the new column."""
        layout, here, given = self.layout, self.here, self.given
        is_source, starts_now = self.slot.compare("==", 0), given["deferred"].compare("==", 0)
        has_previous = given["previous_lane"].where(starts_now, -1).compare(">=", 0)
        previous = given["previous_lane"].where(has_previous, given["new_lane"])
        one = here["response"].zero().convert(1)
        columns = layout.columns.tolist()
        for j, (added, hop) in enumerate(zip(columns, self._hops_from(0, columns), strict=True)):
            response, older, newest = (here[name] + j * layout.nodes for name in _RESPONSE_AND_RHS)
            initial_rhs = self.arrays["initial_rhs"] + (self.source * len(columns) + j) * self.rows
            for row in range(self.rows):
                start = row * layout.stride
                value = one.convert(initial_rhs[row]).where(is_source, hop if row == added else 0).where(starts_now)
                rhs_change = (newest[start + previous] - older[start + previous]).where(has_previous)
                newest[start + given["new_lane"]] = value
                older[start + given["new_lane"]] = value - rhs_change
                if row < layout.species:
                    response[start + given["new_lane"]] = one.where(is_source) if row == added else 0
        memory = here["memory"] + given["new_lane"] * (layout.stride + 1)
        for q, j in product(range(layout.n_memory_sources), range(len(columns))):
            memory[(q * layout.stride + j) * layout.nodes] = 0

    def _correlate(self) -> None:
        """Do what `pair_kernels.correlate` does, with the responses extrapolated on the way."""
        layout, nodes, part = self.layout, self.layout.nodes, self.part
        pairs, sources = layout.pairs.tolist(), layout.sources.tolist()
        zero = self.arrays["response"].zero(part)
        with self.writer.loop(nodes, part) as lane:
            summed_chi = {key: Variable(zero) for key in product(range(len(pairs)), range(len(sources)))}
            with self._slots(4):
                self._correlate_slot(lane, summed_chi)
            for (p, q), total in summed_chi.items():
                row = (self.source * len(pairs) + p) * len(sources) + q
                self.arrays["summed_chi"][row * nodes + lane] = total.get()
                if p < layout.n_flux_pairs and q < layout.n_memory_sources:
                    row = (self.source * layout.n_flux_pairs + p) * layout.n_memory_sources + q
                    self.arrays["next_bubble"][row * nodes + lane] = total.get()

    def _correlate_slot(self, lane: Any, summed_chi: dict[tuple[int, int], Variable]) -> None:
        """Add one vector of lanes to c in the current slot, and to the sums of chi."""
        layout, nodes, part = self.layout, self.layout.nodes, self.part
        now, soon = {}, {}
        for a, j in product(np.unique(layout.pairs).tolist(), np.unique(layout.sources).tolist()):
            offset = a * layout.stride + j * nodes + lane
            value, older, newest = (self.here[name].vector(offset, part) for name in _RESPONSE_AND_RHS)
            now[a, j] = value
            soon[a, j] = value + (newest * self.given["next_predictor0"] + older * self.given["next_predictor1"])
        sums: dict[tuple[str, int], Any] = {(name, p): 0 for name in _C_ARRAYS for p in range(len(layout.pairs))}
        for q, (i, j) in enumerate(layout.sources.tolist()):
            offset = (self.source * len(layout.sources) + q) * nodes + lane
            weight, next_weight = (self.arrays[name].vector(offset, part) for name in ("weight", "next_weight"))
            for p, (a, b) in enumerate(layout.pairs.tolist()):
                corrected_chi, chi = (r[a, i] * r[b, j] + (r[a, j] * r[b, i] if i != j else 0) for r in (now, soon))
                sums["corrected_c", p] += corrected_chi * weight
                sums["predicted_c", p] += chi * next_weight
                summed_chi[p, q].add(chi)
        for (name, p), total in zip(sums, sum_lanes_of_each(list(sums.values())), strict=True):
            target = self.arrays[name] + self.site * len(layout.pairs)
            target[p] = target[p] + total
