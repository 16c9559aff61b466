"""The arrays that the response kernels work on. For the source y of a block:

    response[y, slot, species, column]
    slope[y, slot, species + responsive source, column]    dR/dt, then dG; `old_slope` is one step older
    memory[y, slot, responsive source, lane, column]       dW

and its stages, whose extra last slot stays zero and stands for everything outside the window:

    guess[slot, species + feeding pair, column]            R, then the history's part of dc
"""

from typing import NamedTuple

from ...base.arrays import Array
from ...base.jit import inner
from ...base.simd import at
from .layout import HistoryLayout


class History(NamedTuple):
    response: Array
    rhs: Array
    old_rhs: Array
    memory: Array


class SiteFields(NamedTuple):
    """What the sources read from, and add to, the compartments of their patch.

    Attributes:
        degree, inflow: [site] links in use, and the hop rates [site, link, species].
        coefficients: [site, variant, slope row, guess row] the linearised equations, with the end
            point of the memory integral solved for. There is one variant, or one for each column species.
        newborn: [site, column species, slope row] the slope of a column at its birth, without hops in.
        bubble: [site, slot, feeding pair, responsive source, lane] chi at the end of the step;
            summed into one slot unless the self-energy is full.
        reach: [site, slot] the window of every site, for the full self-energy.
        overlap: [own site, pair, source, lane] chi summed over the window.
        weight, next_weight: [own site, source, lane] W after this step, and after the next.
        leak, mass: [own site, lane] the share of a column lost through the window's edge, and its size.
        settled, predicted: [site, pair] the history's part of c after this step, and after the next.
    """

    degree: Array
    inflow: Array
    coefficients: Array
    initial_rhs: Array
    bubble: Array
    window_sites: Array
    summed_chi: Array
    weight: Array
    next_weight: Array
    leak: Array
    mass: Array
    corrected_c: Array
    predicted_c: Array


class Stages(NamedTuple):
    predicted: Array
    corrected: Array
    explicit_part: Array  # [slot, species, column] the corrector's explicit part
    slot_of: Array  # [site] its slot in the current window, or -1


# Flat offsets of the first column of a row. A `place` is y * width + slot.


@inner
def response_at(layout: HistoryLayout, place: int, a: int) -> int:
    """Also for `Scratch.base`, with a slot as the place."""
    return (place * layout.species + a) * layout.stride


@inner
def rhs_at(layout: HistoryLayout, place: int, row: int) -> int:
    return (place * (layout.species + layout.responsive) + row) * layout.stride


@inner
def memory_at(layout: HistoryLayout, place: int, source: int, lane: int) -> int:
    return ((place * layout.responsive + source) * layout.nodes + lane) * layout.stride


@inner
def stage_at(layout: HistoryLayout, slot: int, row: int) -> int:
    """Also for `Scratch.better`."""
    return (slot * (layout.species + layout.feeding) + row) * layout.stride


@inner
def inflow_of(layout: HistoryLayout, fields: SiteFields, site: int, link: int, a: int) -> float:
    return at(fields.inflow, (site * fields.inflow.shape[1] + link) * layout.species + a)
