"""This module records when, within a time bin, each count of a guided batch changed.

A change by d at the share u of its bin adds d * (1, u, u^2, u^3). Those sums give the integrals of the count against
polynomials in time. A draw has no time of its own, so the powers are their averages over what is known by then: the
j-th of n sorted uniform numbers is Beta(j, n + 1 - j).
"""

from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import inline_kernel
from ...base.simd import SHORT, aligned_zeros, broadcast_short, load_at, load_short, prefetch, store_at
from ...kinetics.network import Network
from ...kinetics.propensities import combinations, table_combinations
from ...system.system import System
from .channels import Channels, listed_change, width_of
from .formulas import smooth_laws

POWERS = SHORT


class ChangeRecord(NamedTuple):
    """The time moments of the changes during one time slab.

    Attributes:
        moments: [bin, site, quantity, power] summed over the runs. The quantities are the species, the numbers of
            reactant combinations of the reactions of order 2 and 3, and the propensities of the laws. Last, for each
            rate and law that varies in time, come its draws, each weighted by how far its acceptance probability
            exceeds the typical one.
        combinations, laws: [site, k] the values of those quantities in the present run.
        n_species: The number of species, and so the first quantity that holds combinations.
        series: [term, power] the powers of a draw's time, as a polynomial in the draw's number.
    """

    moments: Array
    combinations: Array
    laws: Array
    n_species: int
    series: Array

    @classmethod
    def empty(cls, system: System, bins: int) -> "ChangeRecord":
        moments = aligned_zeros((bins, system.size, n_quantities(system), POWERS), float)
        combinations = np.zeros((system.size, np.count_nonzero(system.network.order > 1)))
        laws = np.zeros((system.size, len(system.network.laws)))
        return cls(moments, combinations, laws, system.n_species, aligned_zeros((POWERS, POWERS), float))


def n_quantities(system: System) -> int:
    """Return the number of quantities that a record holds for each site."""
    nonlinear = int(np.count_nonzero(system.network.order > 1))
    return system.n_species + nonlinear + len(system.network.laws) + len(thinned_reactions(system))


def thinned_reactions(system: System) -> list[int]:
    """Return the reactions whose draws are accepted with a probability that depends on time."""
    return [rate.reaction for rate in system.rates.timed] + system.network.law_reactions[smooth_laws(system)].tolist()


def flux_quantities(network: Network) -> Array:
    """Return the quantity that each reaction's rate constant multiplies, or -1 at order zero."""
    nonlinear = network.order > 1
    places = np.where(nonlinear, len(network.species) + nonlinear.cumsum() - 1, network.reactants[:, 0])
    places[network.law_reactions] = len(network.species) + nonlinear.sum() + np.arange(len(network.laws))
    return places


def quantity_values(network: Network, counts: Array, laws: Array) -> Array:
    """Return the quantities [site, quantity], without those of thinning.

    The species and the combinations are summed over counts[run, site, species], and laws[site, law] follows them.
    """
    reactions = np.flatnonzero(network.order > 1).tolist()
    nonlinear = [combinations(network, reaction, counts).sum(axis=0) for reaction in reactions]
    return np.column_stack([counts.sum(axis=0), *nonlinear, laws])


@inline_kernel
def set_draw_interval(record: ChangeRecord, start: float, length: float, draws: int) -> None:
    """Prepare `time_powers` for draws that fall within `length` from `start`, both as shares of the bin."""
    series = record.series
    first = length / (draws + 1)
    second = first * length / (draws + 2)
    series[0, 0], series[0, 1], series[0, 2], series[0, 3] = 1.0, start, start**2, start**3
    series[1, 1], series[1, 2], series[1, 3] = first, 2 * start * first, 3 * start**2 * first
    series[2, 2], series[2, 3] = second, 3 * start * second
    series[3, 3] = second * length / (draws + 3)


@inline_kernel
def time_powers(record: ChangeRecord, draw: int) -> Any:
    """Return the expected (1, u, u^2, u^3) of the draw with this number since `set_draw_interval`."""
    series = record.series
    value = load_short(series, 2 * POWERS) + broadcast_short(series, draw + 2) * load_short(series, 3 * POWERS)
    value = load_short(series, POWERS) + broadcast_short(series, draw + 1) * value
    return load_short(series, 0) + broadcast_short(series, draw) * value


@inline_kernel
def _offset(record: ChangeRecord, bin: int, site: int, quantity: int) -> int:
    return ((bin * record.moments.shape[1] + site) * record.moments.shape[2] + quantity) * POWERS


@inline_kernel
def prefetch_quantity(record: ChangeRecord, bin: int, site: int, quantity: int) -> None:
    prefetch(record.moments, _offset(record, bin, site, quantity))


@inline_kernel
def prefetch_sites(record: ChangeRecord, bin: int, site: int, target: int) -> None:
    """Prefetch the first quantities of an event's two sites. A cache line holds two quantities."""
    for quantity in range(0, min(record.moments.shape[2], 8), 2):
        prefetch_quantity(record, bin, site, quantity)
        prefetch_quantity(record, bin, target, quantity)


@inline_kernel
def record_change(record: ChangeRecord, bin: int, site: int, quantity: int, amount: float, powers: Any) -> None:
    """Record that a quantity changed by `amount`, at a time with these powers."""
    moments = record.moments
    place = _offset(record, bin, site, quantity)
    store_at(moments, place, load_short(moments, place) + broadcast_short(moments, amount) * powers)


@inline_kernel
def set_combinations(record: ChangeRecord, channels: Channels, counts: Array, site: int) -> None:
    """Store a site's present numbers of reactant combinations, without recording a change."""
    for k in range(len(channels.nonlinear)):
        record.combinations[site, k] = table_combinations(channels.nonlinear, k, counts, site * width_of(channels))


@inline_kernel
def record_event(
    record: ChangeRecord, channels: Channels, counts: Array, bin: int, site: int, target: int, event: int, powers: Any
) -> None:
    """Record the changes of the species and the combinations, after an event has been applied to the counts."""
    for item in range(channels.change_list.shape[1]):
        place, a, amount = listed_change(channels, event, item, site, target)
        record_change(record, bin, place, a, amount, powers)
    reactions = len(channels.nonlinear)
    for k in range(reactions):
        for place in (site, target):
            now = table_combinations(channels.nonlinear, k, counts, place * width_of(channels))
            before = load_at(record.combinations, place * reactions + k)
            record_change(record, bin, place, record.n_species + k, now - before, powers)
            store_at(record.combinations, place * reactions + k, now)


@inline_kernel
def set_laws(record: ChangeRecord, values: Array, site: int) -> None:
    """Store the present propensities of a site's laws, without recording a change."""
    for law in range(values.shape[1]):
        record.laws[site, law] = values[site, law]


@inline_kernel
def record_laws(record: ChangeRecord, values: Array, bin: int, site: int, target: int, powers: Any) -> None:
    """Record the changes of the laws' propensities at an event's two sites."""
    first = record.n_species + record.combinations.shape[1]
    for place in (site, target):
        for law in range(values.shape[1]):
            record_change(record, bin, place, first + law, values[place, law] - record.laws[place, law], powers)
        set_laws(record, values, place)
        if site == target:
            break


@inline_kernel
def record_thinning(record: ChangeRecord, bin: int, site: int, row: int, excess: float) -> None:
    """Record a draw of the reaction in this row of `thinned_reactions`, at the start of the draw interval.

    `excess` is the draw's acceptance probability less the typical one.
    """
    first = record.n_species + record.combinations.shape[1] + record.laws.shape[1]
    record_change(record, bin, site, first + row, excess, time_powers(record, 0))
