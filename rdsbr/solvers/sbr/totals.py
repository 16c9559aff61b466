"""This module sums the correlations C over zones, from the history.

The sum is that of W u u^T over sources and nodes, where u is R summed over the zone. It holds only while no response
leaves its window. The windows are sized for the correlations within a compartment, to which what has left matters
little, while a total counts all of it.
"""

from ...base.arrays import Array
from ...base.jit import kernel


@kernel
def add_zone_correlation(
    sites: Array, response: Array, sources: Array, weights: Array, zone_masks: Array, summed: Array, result: Array
) -> None:
    """Add a block's part to result[zone, species, species].

    It takes weights[source, pair source, lane] and zone_masks[zone, site]. summed[species, column] is scratch.
    """
    species, nodes = response.shape[2], weights.shape[2]
    for zone in range(len(zone_masks)):
        for y in range(len(sites)):
            for a in range(species):
                for column in range(response.shape[3]):
                    summed[a, column] = 0.0
                for slot in range(sites.shape[1]):
                    for column in range(response.shape[3]):
                        summed[a, column] += zone_masks[zone, sites[y, slot]] * response[y, slot, a, column]
            for q in range(len(sources)):
                i, j = sources[q, 0] * nodes, sources[q, 1] * nodes
                for a in range(species):
                    for b in range(species):
                        part = 0.0
                        for lane in range(nodes):
                            part += summed[a, i + lane] * weights[y, q, lane] * summed[b, j + lane]
                        result[zone, a, b] += part
                        if i != j:
                            result[zone, b, a] += part
