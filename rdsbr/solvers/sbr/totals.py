"""C summed over zones, from the history: the sum over sources and nodes of W u u^T, with u = R summed over the zone.

This holds only while no response leaves its window. The windows are sized for the correlations
within a compartment, to which what has left matters little, while a total counts all of it.
"""

import numpy as np

from ...base.arrays import Array
from .block import Block


def zone_correlation(block: Block, weights: Array, members: Array) -> Array:
    """[zone, species, species], for weights[source, pair source, lane] and members[zone, site of the patch]."""
    response = block.arrays()["response"]
    summed = np.einsum("kys,ysajl->kyajl", members[:, block.windows.sites], response)
    result = np.zeros((len(members), block.layout.species, block.layout.species))
    for q, (i, j) in enumerate(block.layout.sources):
        part = np.einsum("kyal,kybl->kab", summed[..., i, :] * weights[:, None, q], summed[..., j, :])
        result += part if i == j else part + part.swapaxes(1, 2)
    return result
