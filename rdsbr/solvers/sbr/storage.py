"""This module defines the arrays that the response kernels work on, and their flat offsets.

The columns are the innermost axis, so that every hot loop is a run of vector multiply-adds, whatever the geometry.
"""

from typing import NamedTuple

from ...base.arrays import Array
from ...base.jit import inline_kernel
from ...base.simd import load_at
from .layout import HistoryLayout


class History(NamedTuple):
    """The stored responses of a block, with one row for each of its sources y.

    Attributes:
        response: [y, slot, species, column] The response R.
        rhs, old_rhs: [y, slot, species + memory source, column] dR/dt and then dG, at the last two times.
        memory: [y, slot, memory source, lane, column] The weighted variations dW of the pair sources.
    """

    response: Array
    rhs: Array
    old_rhs: Array
    memory: Array


class SiteFields(NamedTuple):
    """The arrays over a region and its halo that the pass over the sources reads from and adds to.

    Attributes:
        degree, inflow: [site] The number of links in use, and [site, link, species] the rates of hopping in.
        coefficients: [site, variant, rhs row, stage row] The linearised equations, with the end point of the memory
            integral solved for. There is one variant, or for SBR-S one for each column species.
        initial_rhs: [site, column species, rhs row] The derivative of a new column, without hops in.
        bubble: [site, slot, flux pair, memory source, lane] chi at the end of the step. It is summed into one slot
            unless the self-energy is full.
        next_bubble: The same as predicted for the end of the next step.
        window_sites: [site, slot] The window of every site, for the full self-energy.
        summed_chi: [own site, pair, pair source, lane] chi summed over the window.
        weight, next_weight: [own site, pair source, lane] W after this step, and after the next.
        gross_weight: The same as `next_weight` from gross fluxes, for the error estimates.
        leak, mass: [own site, lane] The fraction of a node's columns that has left the window, and their 1-norm.
        corrected_c, predicted_c: [site, pair] The history's part of c after this step, and after the next.
    """

    degree: Array
    inflow: Array
    coefficients: Array
    initial_rhs: Array
    bubble: Array
    next_bubble: Array
    window_sites: Array
    summed_chi: Array
    weight: Array
    next_weight: Array
    gross_weight: Array
    leak: Array
    mass: Array
    corrected_c: Array
    predicted_c: Array


class Stages(NamedTuple):
    """The intermediate values of the predictor-corrector step of one source.

    Attributes:
        predicted, corrected: [slot, species + flux pair, column] R, and then the history's part of dc. An extra last
            slot stays zero, and stands for everything outside the window.
        explicit_part: [slot, species, column] The part of the corrector that does not depend on the new derivative.
        slot_of: [site] The site's slot in the current window, or -1.
    """

    predicted: Array
    corrected: Array
    explicit_part: Array
    slot_of: Array


# These functions return the flat offset of the first column of a row. A `place` is y * width + slot.


@inline_kernel
def response_at(layout: HistoryLayout, place: int, a: int) -> int:
    """Return the offset of a row of `History.response`, or of `Stages.explicit_part` if the place is a slot."""
    return (place * layout.species + a) * layout.stride


@inline_kernel
def rhs_at(layout: HistoryLayout, place: int, row: int) -> int:
    return (place * (layout.species + layout.n_memory_sources) + row) * layout.stride


@inline_kernel
def memory_at(layout: HistoryLayout, place: int, source: int, lane: int) -> int:
    return ((place * layout.n_memory_sources + source) * layout.nodes + lane) * layout.stride


@inline_kernel
def stage_at(layout: HistoryLayout, slot: int, row: int) -> int:
    """Return the offset of a row of `Stages.predicted` or `Stages.corrected`."""
    return (slot * (layout.species + layout.n_flux_pairs) + row) * layout.stride


@inline_kernel
def inflow_of(layout: HistoryLayout, fields: SiteFields, site: int, link: int, a: int) -> float:
    """Return the rate at which species `a` hops into `site` over this link."""
    return load_at(fields.inflow, (site * fields.inflow.shape[1] + link) * layout.species + a)
