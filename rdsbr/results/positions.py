"""Where the compartments of a result lie, also after it has been cropped or thinned."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.arrays import Array


def compartment_edges(centres: Array, attributes: Mapping[str, Any]) -> Array:
    """Along an axis of a grid. Where compartments were left out, their neighbours share the room."""
    centres = np.atleast_1d(np.asarray(centres, float))
    if len(centres) == 1:
        half = attributes.get("spacing", 2 * centres[0]) / 2  # older results have no spacing
        return centres[0] + np.array([-half, half])
    steps = np.diff(centres)
    return np.r_[centres[0] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1] + steps[-1] / 2]


def remaining_links(coordinates: Mapping[Any, Any]) -> Array:
    """[link, 2] the links between the sites that are left, by their places among those.

    `links` counts the sites of the whole graph.
    """
    links = np.asarray(coordinates["links"]).reshape(-1, 2)
    sites = np.atleast_1d(np.asarray(coordinates["site"]))
    if "site_number" in coordinates:
        numbers = np.atleast_1d(np.asarray(coordinates["site_number"]))
    elif sites.dtype.kind in "iu":
        numbers = sites
    else:  # an older result, whose sites can be told only if all are there
        numbers = np.arange(len(sites))
        links = links if links.max(initial=0) < len(sites) else links[:0]
    place = np.full(max(links.max(initial=0), numbers.max()) + 1, -1)
    place[numbers] = np.arange(len(numbers))
    links = place[links]
    return links[(links >= 0).all(axis=1)]
