"""This module sums a compartment's mass-action propensities, and picks an event by Gillespie's direct method.

Nothing is stored for each channel. The propensities of the groups are the counts times the groups' rates, which takes
a few vector operations, so they are computed afresh for each event.
"""

from ...base.arrays import Array
from ...base.jit import inline_kernel
from ...base.simd import (
    broadcast_like,
    count_at_most,
    lane_count,
    load_at,
    load_like,
    prefix_sum,
    store_at,
    sum_lanes,
    zero_vector_for,
)
from ...kinetics.propensities import table_combinations
from .channels import Channels, channel_at, group_size_of, idle_event, width_of


@inline_kernel
def apply_change(channels: Channels, counts: Array, site: int, event: int, end: int) -> float:
    """Add an event's change at one of its ends to a site's counts, and return the site's mass-action propensity."""
    zero = zero_vector_for(channels.row_lanes)
    width = width_of(channels)
    row = load_at(channels.rate_row, site)
    change = (2 * event + end) * width
    reactions = len(channels.nonlinear)
    linear = zero
    nonlinear = 0.0
    for v in range(0, width, lane_count(zero)):
        values = load_like(zero, counts, site * width + v) + load_like(zero, channels.change, change + v)
        store_at(counts, site * width + v, values)
        linear += values * load_like(zero, channels.rates, row * width + v)
    for k in range(reactions):
        nonlinear += table_combinations(channels.nonlinear, k, counts, site * width) * load_at(
            channels.constants, row * reactions + k
        )
    return sum_lanes(linear) + nonlinear


@inline_kernel
def choose_event(channels: Channels, counts: Array, sums: Array, site: int, point: float) -> int:
    """Return the event at `point` of a site's mass-action propensity. Round-off can give the idle event."""
    zero = zero_vector_for(channels.row_lanes)
    width = width_of(channels)
    group_size = group_size_of(channels)
    row = load_at(channels.rate_row, site)
    for v in range(0, width, lane_count(zero)):
        rates = load_like(zero, channels.rates, row * width + v)
        running = prefix_sum(load_like(zero, counts, site * width + v) * rates)
        passed = count_at_most(running, broadcast_like(zero, point))
        store_at(sums, 1, running)
        point -= load_at(sums, passed)
        if passed < lane_count(zero):
            entry = v + passed
            channel = channel_at(channels, site, entry, load_at(counts, site * width + entry), point)
            return entry * group_size + channel if channel < group_size and point >= 0 else idle_event(channels)
    reactions = len(channels.nonlinear)
    for k in range(reactions):
        point -= table_combinations(channels.nonlinear, k, counts, site * width) * load_at(
            channels.constants, row * reactions + k
        )
        if point < 0:
            return width * group_size + k
    return idle_event(channels)
