"""This module sums a compartment's mass-action propensities, and picks an event by Gillespie's direct method.

Nothing is stored for each channel. The propensities of the groups are the counts times the groups' rates, which takes
a few vector operations, so they are computed afresh for each event.
"""

from ...base import simd
from ...base.arrays import Array
from ...base.jit import inline_kernel
from ...base.simd import NARROW, load_at, load_like, store_at
from ...kinetics.propensities import table_combinations
from .channels import Channels, group_size_of, idle_event, width_of


@inline_kernel
def apply_change(channels: Channels, counts: Array, site: int, event: int, end: int) -> float:
    """Add an event's change at one of its ends to a site's counts, and return the site's mass-action propensity."""
    zero = simd.zero_vector_for(channels.row_lanes)
    width = width_of(channels)
    row = load_at(channels.rate_row, site)
    change = (2 * event + end) * width
    reactions = len(channels.nonlinear)
    linear = zero
    nonlinear = 0.0
    for v in range(0, width, simd.lane_count(zero)):
        values = load_like(zero, counts, site * width + v) + load_like(zero, channels.change, change + v)
        store_at(counts, site * width + v, values)
        linear += values * load_like(zero, channels.rates, row * width + v)
    for k in range(reactions):
        combinations = table_combinations(channels.nonlinear, k, counts, site * width)
        nonlinear += combinations * load_at(channels.constants, row * reactions + k)
    return simd.sum_lanes(linear) + nonlinear


@inline_kernel
def channel_at(channels: Channels, site: int, entry: int, molecules: float, point: float) -> int:
    """Return the channel at `point` of a group's propensity, or the group's size beyond that propensity."""
    first = (load_at(channels.rate_row, site) * width_of(channels) + entry) * group_size_of(channels)
    channel = 0
    for v in range(0, group_size_of(channels), NARROW):
        thresholds = simd.broadcast_narrow(channels.rates, molecules) * simd.load_narrow(channels.thresholds, first + v)
        channel += simd.count_at_most(thresholds, simd.broadcast_narrow(channels.rates, point))
    return channel


@inline_kernel
def choose_event(channels: Channels, counts: Array, sums: Array, site: int, point: float) -> int:
    """Return the event at `point` of a site's mass-action propensity. Round-off can give the idle event."""
    zero = simd.zero_vector_for(channels.row_lanes)
    width = width_of(channels)
    group_size = group_size_of(channels)
    row = load_at(channels.rate_row, site)
    for v in range(0, width, simd.lane_count(zero)):
        rates = load_like(zero, channels.rates, row * width + v)
        running = simd.prefix_sum(load_like(zero, counts, site * width + v) * rates)
        passed = simd.count_at_most(running, simd.broadcast_like(zero, point))
        store_at(sums, 1, running)
        point -= load_at(sums, passed)
        if passed < simd.lane_count(zero):
            entry = v + passed
            channel = channel_at(channels, site, entry, load_at(counts, site * width + entry), point)
            return entry * group_size + channel if channel < group_size and point >= 0 else idle_event(channels)
    reactions = len(channels.nonlinear)
    for k in range(reactions):
        combinations = table_combinations(channels.nonlinear, k, counts, site * width)
        point -= combinations * load_at(channels.constants, row * reactions + k)
        if point < 0:
            return width * group_size + k
    return idle_event(channels)
