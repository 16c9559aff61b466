"""This module finds where the compartments of a result lie, also after a user has cropped it or selected from it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.arrays import Array


def compartment_edges(centres: Array, attributes: Mapping[str, Any]) -> Array:
    """Return the edges of the compartments along one axis of a grid, given its coordinate and that one's attributes.

    Where compartments were left out, their neighbours share the gap.
    """
    centres = np.atleast_1d(np.asarray(centres, float))
    if len(centres) == 1:
        half = attributes.get("spacing", 2 * centres[0]) / 2  # Older results have no spacing.
        return centres[0] + np.array([-half, half])
    steps = np.diff(centres)
    return np.r_[centres[0] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1] + steps[-1] / 2]


def remaining_links(coordinates: Mapping[Any, Any]) -> Array:
    """Return the links [link, 2] between the sites that a result still has, by their indices among those sites.

    The coordinate `links` numbers the sites of the whole graph, so it has to be renumbered after a selection.
    """
    links = np.asarray(coordinates["links"]).reshape(-1, 2)
    sites = np.atleast_1d(np.asarray(coordinates["site"]))
    if "site_number" in coordinates:
        numbers = np.atleast_1d(np.asarray(coordinates["site_number"]))
    elif sites.dtype.kind in "iu":
        numbers = sites
    else:  # In an older result, the sites can be identified only if all of them are there.
        numbers = np.arange(len(sites))
        links = links if links.max(initial=0) < len(sites) else links[:0]
    new_index = np.full(max(links.max(initial=0), numbers.max()) + 1, -1)
    new_index[numbers] = np.arange(len(numbers))
    links = new_index[links]
    return links[(links >= 0).all(axis=1)]
