"""This module defines a region, which owns the means and the history of its compartments, and exchanges halos.

A step takes two rounds. `try_step` is cheap: it finishes the last step's means, tries the next step and measures its
errors. If the driver accepts, `advance` moves the history and predicts the step after. If not, `predict_step` predicts
a shorter one. Nothing needs to be undone.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from ...base.arrays import Array
from ...base.jit import bind_signature
from ...base.simd import aligned_zeros
from ...base.specialisation.kernels import specialise
from ...kinetics.law_fluxes import LawScratch
from ...parallel.region import Message
from ...space.partition import RegionWithHalo, add_halos
from ...space.windows import NO_LINK, build_windows
from ...system.events import ResetMap
from ...system.transport import Hops
from ..sample import TwoTime
from . import mean_kernels, two_time
from .block import SOURCES_PER_BLOCK, SourceBlock
from .cost_model import SbrSetup
from .error_kernels import measure
from .fused_pass import advance_block
from .layout import copy_overlap
from .mean_kernels import GeneralLaws, MeanState, Reactions
from .measurements import MeasurementBuffer, StepMeasurements
from .single_species import sbr_s_coefficients
from .specialised_pass import SpecialisedPass, coefficient_pattern
from .storage import SiteFields
from .time_step import HistoryUpdate, Stencils, TimeStep
from .totals import add_zone_correlation

_SUMMED = ("corrected_c", "predicted_c")  # These go from a halo to its owner, and all others the other way.


class RegionInput:
    """All that a region is built from. Its arrays cover the region's own compartments, and then its halo.

    It is sent to the region's worker, so it keeps no reference to the whole system.

    Attributes:
        domain: The region's compartments and its halo, with the lists of what it sends and receives.
        size: The number of compartments in all regions together.
        mean, variance_minus_mean: [site, species] The initial state.
        zone_masks: [zone, site] Which compartments each zone of the totals holds.
        pattern: The sparsity pattern of the coefficients if the kernels are to be specialised, or else None.
    """

    def __init__(self, setup: SbrSetup, domain: RegionWithHalo, radius: int, pattern: Array | None) -> None:
        self.domain, self.radius, self.pattern = domain, radius, pattern
        self.tables, self.layout, self.dtype, self.is_sbr_s = setup.tables, setup.layout, setup.dtype, setup.is_sbr_s
        system, sites = setup.system, domain.sites
        self.size = system.size
        self.rates = system.rates.restricted_to(sites)
        self.laws = system.laws.restricted_to(sites) if system.laws else None
        inflow, loss = setup.padded(system.hops.inflow[sites]), setup.padded(system.hops.loss[sites])
        self.hops = Hops(domain.neighbours, inflow, loss)
        self.mean = setup.padded(system.initial.mean[sites])
        self.variance_minus_mean = setup.padded(system.initial.variance_minus_mean[sites])
        self.zone_masks = system.totals.zone_masks[:, sites]


def region_inputs(setup: SbrSetup, regions: list[Array], radius: int) -> list[RegionInput]:
    """Return what each region is built from, given the compartments that it owns."""
    system = setup.system
    depth = max(1, 2 * radius if setup.layout.full else radius)  # The full self-energy also needs the halo's windows.
    pattern = coefficient_pattern(system.network, setup.tables) if setup.settings.specialised else None
    return [RegionInput(setup, domain, radius, pattern) for domain in add_halos(system.hops.neighbours, regions, depth)]


class _Kernels:
    """The kernels of one region, bound to the types of their arguments.

    In a single compartment, looking up those types at each call would take longer than the work.
    """

    def __init__(self, inputs: RegionInput) -> None:
        bind = specialise if inputs.pattern is not None and not inputs.laws else bind_signature
        self.final_corrector = bind(mean_kernels.final_corrector)
        self.correct = bind(mean_kernels.correct)
        self.response_coefficients = bind(mean_kernels.response_coefficients)
        self.update_weights = bind_signature(mean_kernels.update_weights)
        self.accept = bind_signature(mean_kernels.accept)
        self.predict = bind_signature(mean_kernels.predict)
        self.measure = bind_signature(measure)
        self.advance_block = bind_signature(advance_block)


class SbrRegion:
    """One part of the grid, with the state of its compartments and the kernels that step it.

    Attributes:
        layout: The layout of the history, with the present number of nodes.
        species: The number of species, without the inert one of SBR-S.
        weights: [own site, 2 * pair source, lane] The weighted pair sources W of each node: net, and then gross.
        awaiting_corrector: The last step and the lane of its new node, until its final corrector has been applied.
        pending_source: The variance minus the mean of what an event has added, until a node takes it as a source.
    """

    def __init__(self, inputs: RegionInput, nodes: int) -> None:
        self.inputs, self.domain = inputs, inputs.domain
        self.kernels = _Kernels(inputs)
        self.species = inputs.layout.species - 1 if inputs.is_sbr_s else inputs.layout.species
        self.outbox: dict[int, Message] = {}
        self.awaiting_corrector: tuple[TimeStep, int] | None = None
        self.pending_source: Array | None = None
        self.law_work = LawScratch.empty(inputs.laws.table, inputs.tables) if inputs.laws else None
        self._allocate(nodes)
        own = self.domain.n_owned
        self.blocks = [self._block(start) for start in range(0, own, SOURCES_PER_BLOCK)]
        self.means.predicted[:] = inputs.mean
        self.means.mean[:] = inputs.mean[:own]
        self._add_to_predicted_c(inputs.variance_minus_mean[:own])
        self._add_source(inputs.variance_minus_mean[:own], 0)

    def _variance_pairs(self, variance_minus_mean: Array) -> Iterator[tuple[int, Array]]:
        """Yield the index of the pair (a, a), and the values, for each species a whose counts are not Poisson."""
        for a in np.flatnonzero(variance_minus_mean.any(axis=0)).tolist():
            yield int(self.inputs.tables.pair_indices([(a, a)])[0]), variance_minus_mean[:, a]

    def _add_to_predicted_c(self, variance_minus_mean: Array) -> None:
        """Add the instant effect of counts that are not Poisson to c. Exact counts lower it."""
        for pair, values in self._variance_pairs(variance_minus_mean):
            self.fields.predicted_c[: len(values), pair] += values

    def _add_source(self, variance_minus_mean: Array, lane: int) -> None:
        """Add counts that are not Poisson to the history, as a point source at the node `lane`."""
        tables = self.inputs.tables
        for pair, values in self._variance_pairs(variance_minus_mean):
            source = tables.source_index[pair]
            self.weights[:, source, lane] += values
            self.fields.weight[:, source, lane] += values
            self.weights[:, len(tables.sources) + source, lane] -= values

    def _reactions(self, time: float) -> Reactions:
        """Return the first arguments of the kernels that evaluate the reactions, with the rates at `time`."""
        inputs = self.inputs
        laws = GeneralLaws(inputs.laws.at(time), self.law_work) if inputs.laws and self.law_work else None
        return inputs.tables, inputs.rates.at(time), laws, self.work

    def reset(self, reset: ResetMap, step: TimeStep) -> None:
        """Apply an event after `try_step`, and predict `step`, which has zero length."""
        sites, own = self.domain.sites, self.domain.n_owned
        padding = ((0, 0), (0, self.layout.species - self.species))
        kept = np.pad(reset.kept[sites], padding, constant_values=True)
        here = ResetMap(kept[:own], np.pad(reset.amount[sites[:own]], padding))
        self.means.mean[:] = self.means.mean * here.kept + here.amount
        for block in self.blocks:
            block.history.response[:] *= kept[block.windows.sites][..., None]
        self.pending_source = here.variance_minus_mean
        self.predict_step(step)
        self._add_to_predicted_c(here.variance_minus_mean)

    def _allocate(self, nodes: int) -> None:
        """Allocate every array but those of the blocks for this many nodes, filled with zeros."""
        inputs, dtype = self.inputs, self.inputs.dtype
        self.layout = layout = inputs.layout.with_nodes(nodes)
        own = self.domain.n_owned
        sites = len(self.domain.sites)
        species = layout.species
        pairs = len(layout.pairs)
        sources = len(layout.sources)
        self.means = MeanState(
            mean=np.zeros((own, species)),
            correlation=np.zeros((own, pairs)),
            rhs_history=np.zeros((own, 3, species)),
            provisional_rhs=np.zeros((own, 3, species)),
            sources=np.zeros((own, 2, 2 * sources)),
            predicted=np.zeros((sites, species)),
            trial=np.zeros((sites, species + pairs)),
            reaction_rhs=np.zeros((own, species + 2 * sources)),
        )
        window_sites = np.zeros((0, 1), np.int32)
        if layout.full:
            window_sites = build_windows(inputs.hops.neighbours, np.arange(sites), inputs.radius).sites
        bubble = (sites, window_sites.shape[1], layout.n_flux_pairs, layout.n_memory_sources, nodes)
        variants = species if inputs.is_sbr_s else 1
        rows = species + layout.n_memory_sources
        self.fields = SiteFields(
            degree=(inputs.hops.neighbours != NO_LINK).sum(axis=1),
            inflow=inputs.hops.inflow.astype(dtype),
            coefficients=np.zeros((sites, variants, rows, species + layout.n_flux_pairs), dtype),
            initial_rhs=np.zeros((sites, len(layout.columns), rows)),
            bubble=aligned_zeros(bubble, dtype),
            next_bubble=aligned_zeros(bubble, dtype),
            window_sites=window_sites,
            summed_chi=aligned_zeros((own, pairs, sources, nodes), dtype),
            weight=aligned_zeros((own, sources, nodes), dtype),
            next_weight=aligned_zeros((own, sources, nodes), dtype),
            gross_weight=aligned_zeros((own, sources, nodes), dtype),
            leak=aligned_zeros((own, nodes), dtype),
            mass=aligned_zeros((own, nodes), dtype),
            corrected_c=np.zeros((sites, pairs)),
            predicted_c=np.zeros((sites, pairs)),
        )
        self.swapped_fields = self.fields._replace(bubble=self.fields.next_bubble, next_bubble=self.fields.bubble)
        self.measurements = MeasurementBuffer(layout)
        self.weights = np.zeros((own, 2 * sources, nodes))
        self.sensitivity = np.zeros((own, species, layout.n_flux_pairs))
        self.slot_of = np.full(sites, -1, np.int32)
        self.work = mean_kernels.reaction_scratch(inputs.tables)
        pattern, links = inputs.pattern, inputs.hops.neighbours.shape[1]
        self.specialised_pass = None if pattern is None else SpecialisedPass(layout, pattern, links, dtype)

    def _block(self, start: int) -> SourceBlock:
        """Return an empty block of the sources from `start` on."""
        inputs = self.inputs
        rows = slice(start, min(start + SOURCES_PER_BLOCK, self.domain.n_owned))
        return SourceBlock(rows, inputs.hops.neighbours, inputs.radius, self.layout, inputs.dtype, self.slot_of)

    def state_arrays(self) -> dict[str, Array]:
        """Return the arrays that, with the blocks, are the whole state between `try_step` and `advance`.

        Each has one row for each of the region's own compartments.
        """
        arrays = dict(self.means._asdict(), weights=self.weights, leak=self.fields.leak, bubble=self.fields.bubble)
        return {name: array[: self.domain.n_owned] for name, array in arrays.items()}

    def grow(self, nodes: int) -> None:
        """Move to a larger pool of nodes, between `try_step` and `advance`."""
        old = self.state_arrays()
        self._allocate(nodes)
        for name, array in self.state_arrays().items():
            copy_overlap(array, slice(None), old[name])
        self.send_halos()
        for index, old_block in enumerate(self.blocks):
            self.blocks[index] = self._block(old_block.rows.start)
            self.blocks[index].copy_from(slice(None), old_block.arrays())

    def try_step(self, step: TimeStep, stencils: Stencils) -> StepMeasurements:
        """Finish the last step's means, correct the means predicted for `step`, and measure the errors."""
        kernels, fields, means = self.kernels, self.fields, self.means
        norms, errors, extremes = self.measurements.blank()
        if self.awaiting_corrector:
            last, lane = self.awaiting_corrector
            self.awaiting_corrector = None
            reactions = self._reactions(last.rate_time)
            kernels.final_corrector(*reactions, means, fields.corrected_c, self.weights, lane, last.w_new, errors.shift)
        reactions = self._reactions(step.rate_time)
        fastest_rate = kernels.correct(
            *reactions, self.inputs.hops, means, fields.predicted_c, step, norms, extremes, self.sensitivity
        )
        source_of = self.inputs.tables.source_index
        kernels.measure(fields, source_of, means.sources, means.reaction_rhs, self.sensitivity, step, stencils, errors)
        self.send_halos()
        return StepMeasurements(norms, errors, extremes, fastest_rate)

    def advance(self, step: TimeStep, update: HistoryUpdate, next_step: TimeStep) -> None:
        """Accept `step`, take the responses through it, update the nodes, and predict `next_step`."""
        inputs, fields, means = self.inputs, self.fields, self.means
        if inputs.is_sbr_s:
            sbr_s_coefficients(inputs.tables, inputs.rates.at(step.rate_time), means.trial, step.w_new, fields)
        else:
            arguments = (inputs.hops.loss, means.trial, self.layout.columns, step.w_new)
            reactions = self._reactions(step.rate_time)
            self.kernels.response_coefficients(*reactions, *arguments, fields.coefficients, fields.initial_rhs)
        self.kernels.update_weights(self.weights, means, step, update, fields.weight)
        if self.pending_source is not None:
            self._add_source(self.pending_source, update.new_lane if update.new_lane >= 0 else step.last_lane)
            self.pending_source = None
        self.kernels.accept(inputs.hops, means)
        self.awaiting_corrector = (step, max(update.new_lane, 0))
        self._pass_over_history(step, update, next_step, take_step=True)

    def predict_step(self, step: TimeStep) -> None:
        """Predict the end of `step`, in place of the step that was predicted before."""
        self._pass_over_history(step, HistoryUpdate(), step, take_step=False)

    def _pass_over_history(self, step: TimeStep, update: HistoryUpdate, next_step: TimeStep, take_step: bool) -> None:
        """Take the responses through `step` if `take_step`, and predict the means, chi and c after `next_step`."""
        fields, layout = self.fields, self.layout
        self.kernels.predict(self.weights, self.means, next_step, fields.next_weight, fields.gross_weight)
        fields.corrected_c.fill(0)
        fields.predicted_c.fill(0)
        arguments = (fields, step, update, next_step)
        if take_step and self.specialised_pass:
            self.specialised_pass.advance(self.blocks, *arguments)
        elif layout.stride:  # Otherwise there are no columns.
            for block in self.blocks:
                self.kernels.advance_block(layout, block.windows, block.history, block.stages, *arguments, take_step)
        if take_step:
            for block in self.blocks:
                block.swap_rhs()
        self.fields, self.swapped_fields = self.swapped_fields, fields
        self._send("predicted", *_SUMMED)

    def send_halos(self) -> None:
        """Send the neighbours what their next `advance` needs."""
        self._send("trial", "bubble")

    def _shared(self, name: str) -> Array:
        """Return the named array of the means or of the fields."""
        return getattr(self.means if name in MeanState._fields else self.fields, name)

    def _send(self, *names: str) -> None:
        """Put the rows of the named arrays that each neighbour needs into the outbox."""
        self.outbox = {}
        for other, own in self.domain.send_lists.items():
            halo = self.domain.receive_lists[other]
            self.outbox[other] = {name: self._shared(name)[halo if name in _SUMMED else own] for name in names}

    def receive(self, messages: Mapping[int, Message]) -> None:
        """Take in the neighbours' messages. Their parts of c are added up in a fixed order."""
        for other in sorted(messages):
            for name, values in messages[other].items():
                if name in _SUMMED:
                    self._shared(name)[self.domain.send_lists[other]] += values
                else:
                    copy_overlap(self._shared(name), self.domain.receive_lists[other], values)

    def add_source_time(self, key: int, lane: int) -> None:
        """Make the last accepted time, whose node is `lane`, the source time number `key`."""
        for block in self.blocks:
            two_time.add_source_time(block, key, lane, self.weights[block.rows], self.means.mean[block.rows])

    def sample(self, lanes: list[int]) -> tuple[Array, Array, list[TwoTime]]:
        """Return the means and c at the last accepted time, and the two-time functions from each of the `lanes`."""
        sites, size = self.domain.sites, self.inputs.size
        functions = []
        for key, lane in enumerate(lanes):
            parts = (two_time.evaluate(block, key, lane, sites, size, self.species) for block in self.blocks)
            functions.append(two_time.combine(parts))
        return self.means.mean[:, : self.species].copy(), self.means.correlation.copy(), functions

    def two_time_losses(self, lanes: list[int]) -> Array:
        """Return the `two_time.losses` of all the region's sources."""
        return np.concatenate([two_time.losses(block, self.fields, lanes) for block in self.blocks], axis=3)

    def zone_correlation(self) -> Array:
        """Return this region's part of C summed over each zone, at the last accepted time."""
        layout, zone_masks = self.layout, self.inputs.zone_masks
        result = np.zeros((len(zone_masks), layout.species, layout.species))
        summed = np.empty((layout.species, layout.stride))
        for block in self.blocks:
            history = (block.windows.sites, block.history.response, layout.sources, self.weights[block.rows])
            add_zone_correlation(*history, zone_masks, summed, result)
        return result[:, : self.species, : self.species]
