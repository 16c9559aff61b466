"""One region: it owns the means and the history of its compartments, and exchanges halos by messages.

A step takes two rounds. `judge` is light: it finishes the last step's means, tries the next
step and measures its errors. If the driver accepts, `advance` moves the history and predicts the
step after; if not, `propose` predicts a shorter one. Nothing needs to be undone.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.jit import steady
from ...base.simd import aligned_zeros
from ...base.tailoring.kernels import tailored
from ...kinetics.closure import Closure
from ...kinetics.law_fluxes import LawWork
from ...parallel.region import Message
from ...space.partition import Patch
from ...space.windows import NO_LINK, build_windows
from ...system.events import Reset
from ...system.law_rates import LawRates
from ...system.rates import Rates
from ...system.transport import Hops
from ..job import TwoTime
from . import mean_kernels, two_time
from .block import SOURCES_PER_BLOCK, Block
from .error_kernels import measure
from .fused_pass import advance_block
from .layout import Layout, copy_overlap
from .mean_kernels import Laws, Means
from .plan import Step, Turnover
from .report import Report, Reports
from .single import single_species_equations
from .storage import Field
from .tailored import TailoredPass
from .totals import add_zone_correlation

_SUMMED = ("settled", "predicted")  # these travel from halo to owner; all else from owner to halo


@dataclass(frozen=True)
class Piece:
    """A region's share of the problem. Arrays cover its patch; `size` counts all compartments."""

    patch: Patch
    size: int
    closure: Closure
    layout: Layout
    radius: int
    dtype: Any
    single: bool
    rates: Rates
    laws: LawRates | None
    hops: Hops
    mean: Array
    excess: Array
    members: Array  # [zone, site] of the totals
    pattern: Array | None  # of the coefficients, if a kernel is to be compiled for the network


class _Kernels:
    """Of one region. In a single compartment, looking up the arguments' types would take longer than the work."""

    def __init__(self, piece: Piece) -> None:
        of_means = tailored if piece.pattern is not None and not piece.laws else steady
        self.settle = of_means(mean_kernels.settle)
        self.correct = of_means(mean_kernels.correct)
        self.linear_equations = of_means(mean_kernels.linear_equations)
        self.update_weights = steady(mean_kernels.update_weights)
        self.accept = steady(mean_kernels.accept)
        self.predict = steady(mean_kernels.predict)
        self.measure = steady(measure)
        self.advance_block = steady(advance_block)


class Region:
    def __init__(self, piece: Piece) -> None:
        self.kernels = _Kernels(piece)
        self.outbox: dict[int, Message] = {}
        self.unsettled: tuple[Step, int] | None = None
        self.landed: Array | None = None  # the excess of an event, until it has a node
        self.law_work = LawWork.empty(piece.laws.table, piece.closure) if piece.laws else None
        self._allocate(piece)
        self.blocks = [self._block(start) for start in range(0, piece.patch.own, SOURCES_PER_BLOCK)]
        own = piece.patch.own
        self.means.guess[:] = piece.mean
        self.means.mean[:] = piece.mean[:own]
        self._expect(piece.excess[:own])
        self._add_source(piece.excess[:own], 0)

    def _own_pairs(self, excess: Array) -> Iterator[tuple[int, Array]]:
        for a in np.flatnonzero(excess.any(axis=0)).tolist():
            yield int(self.piece.closure.pair_places([(a, a)])[0]), excess[:, a]

    def _expect(self, excess: Array) -> None:
        """Exact counts lower c at once."""
        for pair, values in self._own_pairs(excess):
            self.field.predicted[: len(values), pair] += values

    def _add_source(self, excess: Array, lane: int) -> None:
        closure = self.piece.closure
        for pair, values in self._own_pairs(excess):
            source = closure.source_of[pair]
            self.weights[:, source, lane] += values
            self.field.weight[:, source, lane] += values
            self.weights[:, len(closure.sources) + source, lane] -= values

    def _laws(self, time: float) -> Laws | None:
        return Laws(self.piece.laws.at(time), self.law_work) if self.piece.laws and self.law_work else None

    def reset(self, reset: Reset, step: Step) -> None:
        """Apply an event after `judge`, and predict `step`, which has no length."""
        patch = self.piece.patch
        padding = ((0, 0), (0, int(self.piece.single)))
        kept = np.pad(reset.kept[patch.sites], padding, constant_values=True)
        here = Reset(kept[: patch.own], np.pad(reset.amount[patch.sites[: patch.own]], padding))
        self.means.mean[:] = self.means.mean * here.kept + here.amount
        for block in self.blocks:
            block.history.response[:] *= kept[block.windows.sites][..., None]
        self.landed = here.excess
        self.propose(step)
        self._expect(here.excess)

    def _allocate(self, piece: Piece) -> None:
        self.piece, layout, dtype = piece, piece.layout, piece.dtype
        own = piece.patch.own
        sites = len(piece.patch.sites)
        nodes = layout.nodes
        species = layout.species
        pairs = len(layout.pairs)
        sources = len(layout.sources)
        self.means = Means(
            mean=np.zeros((own, species)),
            correlation=np.zeros((own, pairs)),
            slopes=np.zeros((own, 3, species)),
            rough=np.zeros((own, 3, species)),
            sources=np.zeros((own, 2, 2 * sources)),
            guess=np.zeros((sites, species)),
            trial=np.zeros((sites, species + pairs)),
            drift=np.zeros((own, species + 2 * sources)),
        )
        reach = build_windows(piece.hops.neighbours, np.arange(sites), piece.radius).sites if layout.full else None
        bubble = (sites, 1 if reach is None else reach.shape[1], layout.feeding, layout.responsive, nodes)
        rows = species + layout.responsive
        self.field = Field(
            degree=(piece.hops.neighbours != NO_LINK).sum(axis=1),
            inflow=piece.hops.inflow.astype(dtype),
            coefficients=np.zeros((sites, species if piece.single else 1, rows, species + layout.feeding), dtype),
            newborn=np.zeros((sites, len(layout.columns), rows)),
            bubble=aligned_zeros(bubble, dtype),
            reach=np.zeros((0, 1), np.int32) if reach is None else reach,
            overlap=aligned_zeros((own, pairs, sources, nodes), dtype),
            weight=aligned_zeros((own, sources, nodes), dtype),
            next_weight=aligned_zeros((own, sources, nodes), dtype),
            leak=aligned_zeros((own, nodes), dtype),
            mass=aligned_zeros((own, nodes), dtype),
            settled=np.zeros((sites, pairs)),
            predicted=np.zeros((sites, pairs)),
        )
        self.next_field = self.field._replace(bubble=aligned_zeros(bubble, dtype))
        self.reports = Reports(layout)
        self.weights = np.zeros((own, 2 * sources, nodes))
        self.gross = np.zeros((own, sources, nodes), dtype)
        self.sensitivity = np.zeros((own, species, layout.feeding))
        self.slot_of = np.full(sites, -1, np.int32)
        self.work = mean_kernels.workspace(piece.closure)
        links = piece.hops.neighbours.shape[1]
        self.tailored = None if piece.pattern is None else TailoredPass(layout, piece.pattern, links, dtype)

    def _block(self, start: int) -> Block:
        piece = self.piece
        rows = slice(start, min(start + SOURCES_PER_BLOCK, piece.patch.own))
        return Block(rows, piece.hops.neighbours, piece.radius, piece.layout, piece.dtype, self.slot_of)

    def fields(self) -> dict[str, Array]:
        """With the blocks, the whole state between `judge` and `advance`; one row for each own compartment."""
        arrays = self.means._asdict() | {"weights": self.weights, "leak": self.field.leak, "bubble": self.field.bubble}
        return {name: array[: self.piece.patch.own] for name, array in arrays.items()}

    def grow(self, nodes: int) -> None:
        """Move to a larger pool of nodes, between `judge` and `advance`."""
        old = self.fields()
        self._allocate(replace(self.piece, layout=self.piece.layout.with_nodes(nodes)))
        for name, array in self.fields().items():
            copy_overlap(array, slice(None), old[name])
        self.publish()
        for index in range(len(self.blocks)):
            block = self._block(self.blocks[index].rows.start)
            block.adopt(slice(None), self.blocks[index].arrays())
            self.blocks[index] = block

    def judge(self, step: Step, heirs: Array, shares: Array) -> Report:
        piece, field, means = self.piece, self.field, self.means
        sums, extremes, _, shift, errors, escaped = self.reports.blank()
        if self.unsettled:
            (last, lane) = self.unsettled
            self.unsettled = None
            rates = piece.rates.at(last.rate_time)
            self.kernels.settle(
                piece.closure,
                rates,
                self._laws(last.rate_time),
                means,
                field.settled,
                self.weights,
                lane,
                last.end,
                self.work,
                shift,
            )
        fastest = self.kernels.correct(
            piece.closure,
            piece.rates.at(step.rate_time),
            self._laws(step.rate_time),
            piece.hops,
            means,
            field.predicted,
            step,
            self.work,
            sums,
            extremes,
            self.sensitivity,
        )
        self.kernels.measure(
            field,
            piece.closure.source_of,
            self.gross,
            means.sources,
            means.drift,
            self.sensitivity,
            step,
            heirs,
            shares,
            errors,
            escaped,
        )
        self.publish()
        return Report(sums, extremes, fastest, shift, errors, escaped)

    def advance(self, step: Step, turnover: Turnover, following: Step) -> None:
        piece, field, means = self.piece, self.field, self.means
        rates = piece.rates.at(step.rate_time)
        if piece.single:
            single_species_equations(
                piece.closure, rates[0], means.trial[0], step.end, field.coefficients[0], field.newborn[0]
            )
        else:
            self.kernels.linear_equations(
                piece.closure,
                rates,
                self._laws(step.rate_time),
                piece.hops.loss,
                means.trial,
                piece.layout.columns,
                step.end,
                self.work,
                field.coefficients,
                field.newborn,
            )
        self.kernels.update_weights(self.weights, means, step, turnover, field.weight)
        if self.landed is not None:
            self._add_source(self.landed, turnover.born if turnover.born >= 0 else step.last_lane)
            self.landed = None
        self.kernels.accept(piece.hops, means)
        self.unsettled = (step, max(turnover.born, 0))
        self._sweep(step, turnover, following, True)

    def propose(self, step: Step) -> None:
        self._sweep(step, Turnover(), step, False)

    def _sweep(self, step: Step, turnover: Turnover, following: Step, move: bool) -> None:
        field, next_bubble = self.field, self.next_field.bubble
        self.kernels.predict(self.weights, self.means, following, field.next_weight, self.gross)
        field.settled.fill(0)
        field.predicted.fill(0)
        special = self.tailored if move else None
        if special:
            special.advance(self.blocks, field, next_bubble, step, turnover, following)
        for block in self.blocks if self.piece.layout.stride and not special else ():
            self.kernels.advance_block(
                block.layout,
                block.windows,
                block.history,
                field,
                block.scratch,
                step,
                turnover,
                following,
                next_bubble,
                move,
            )
        for block in self.blocks if move else ():
            block.swap_slopes()
        self.field, self.next_field = self.next_field, field
        self._send("guess", *_SUMMED)

    def publish(self) -> None:
        """Send the neighbours what their next `advance` needs."""
        self._send("trial", "bubble")

    def _shared(self, name: str) -> Array:
        return getattr(self.means if name in Means._fields else self.field, name)

    def _send(self, *names: str) -> None:
        patch = self.piece.patch
        if not patch.lent:
            return
        self.outbox = {
            other: {name: self._shared(name)[patch.borrowed[other] if name in _SUMMED else lent] for name in names}
            for other, lent in patch.lent.items()
        }

    def receive(self, messages: Mapping[int, Message]) -> None:
        patch = self.piece.patch
        for other in sorted(messages):
            for name, values in messages[other].items():
                if name in _SUMMED:
                    self._shared(name)[patch.lent[other]] += values
                else:
                    copy_overlap(self._shared(name), patch.borrowed[other], values)

    def freeze(self, key: int, lane: int) -> None:
        """Make the last accepted time, whose node is `lane`, a source time."""
        for block in self.blocks:
            two_time.freeze(block, key, lane, self.weights[block.rows], self.means.mean[block.rows])

    def sample(self, lanes: list[int]) -> tuple[Array, Array, list[TwoTime]]:
        """The means and correlations at the last accepted time, and the functions from each source time."""
        piece = self.piece
        functions = []
        species = piece.layout.species - piece.single
        for key, lane in enumerate(lanes):
            parts = (
                two_time.evaluate(block, key, lane, piece.patch.sites, piece.size, species) for block in self.blocks
            )
            functions.append(two_time.combine(parts))
        return self.means.mean[:, :species].copy(), self.means.correlation.copy(), functions

    def zone_correlation(self) -> Array:
        """This region's part of C summed over each zone, at the last accepted time."""
        layout, members = self.piece.layout, self.piece.members
        result = np.zeros((len(members), layout.species, layout.species))
        summed = np.empty((layout.species, layout.stride))
        for block in self.blocks:
            history = (block.windows.sites, block.history.response, layout.sources, self.weights[block.rows])
            add_zone_correlation(*history, members, summed, result)
        species = layout.species - self.piece.single
        return result[:, :species, :species]
