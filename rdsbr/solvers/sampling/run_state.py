"""This module defines what the functions of the event loop share while they advance one run.

The numbers that change are the fields of one NumPy record, the *cursor*, which numba passes by reference:

    time, end       The last time that was sampled, and the end of the interval in which the draws fall.
    bin, per_bin    The bin that holds this interval, and the inverse of its length.
    draw, draws     How many draws have been made since `time`, and how many there are between `time` and `end`.
    walker_rate     The rate at which walkers are drawn.
    walks           How many draws go to the walkers before the next one goes to the rejection table.
    walk_scale      The factor that turns the logarithm of a uniform number into `walks`.
    site, target    Where the last draw fell, and where the last event led.
    events          How many hops and reactions this call of the kernel has made.
    lists_fit       Whether the walkers' lists are up to date.
    triggered       Whether the run has set off one of the model's events.
    table_expired   Whether the rejection table must be built anew before the next draw.
"""

from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from .channels import Channels
from .rejection_table import RejectionTable

CURSOR = np.dtype(
    [(name, float) for name in ("time", "end", "per_bin", "walker_rate", "walk_scale")]
    + [(name, int) for name in ("bin", "draw", "draws", "walks", "site", "target", "events")]
    + [(name, bool) for name in ("lists_fit", "triggered", "table_expired")]
)


class RunState(NamedTuple):
    """One run, as the event loop sees it.

    Attributes:
        counts: [site, entry] the run's rows of counts.
        number: The run's place in its batch.
        edges: The edges of the bins, as times since the start of the slab.
        random, stream: A NumPy generator, and the state array for `next_uniform`.
        cursor: A record of the type `CURSOR`.
    """

    channels: Channels
    table: RejectionTable
    counts: Array
    number: int
    edges: Array
    random: Any
    stream: Array
    cursor: Any
