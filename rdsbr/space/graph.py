"""This module builds the mesh of a graph, whose compartments and links the user lists."""

from typing import Any

import numpy as np

from ..base.errors import InputError, error_context
from ..model.graph import Graph, site_names, site_values
from ..model.scope import Scope
from ..model.units import LENGTH
from .mesh import Mesh, Wall


def graph_mesh(graph: Graph, scope: Scope) -> Mesh:
    """Return the mesh of a graph, with its lengths, areas and volumes converted from its `length_unit`."""
    if scope.used_units and graph.length_unit is None:
        raise InputError('the model uses units, so the graph needs one too. Add length_unit = "um".')
    with error_context("length_unit"):
        unit = scope.positive_number(graph.length_unit or 1, LENGTH)
    size = graph.couplings.shape[0]
    matrix = graph.couplings.tocoo()
    upper = matrix.row < matrix.col
    first, second = matrix.row[upper], matrix.col[upper]
    area = np.full(len(first), np.nan)
    if graph.areas is not None and len(first):
        area = graph.areas[first, second] * unit**2
    axes: Any = [] if graph.positions is None else np.atleast_2d(np.transpose(graph.positions))
    outside = site_values(graph, "outside", 0 if graph.outside is None else graph.outside)
    contacts = np.flatnonzero(outside)
    outer = graph.surface_areas
    return Mesh(
        volumes=site_values(graph, "volumes", graph.volumes) * unit**3,
        dims=("site",),
        shape=(size,),
        flat_indices=np.arange(size),
        centres={dim: site_values(graph, "positions", at, True) * unit for dim, at in zip("xyz", axes, strict=False)},
        links=np.stack([first, second], axis=1).astype(int),
        coupling=matrix.data[upper] * unit,
        area=area,
        axis=np.zeros(len(first), int),
        walls=(Wall("reservoir", 0, contacts, outside[contacts] * unit),) if len(contacts) else (),
        labels=site_names(graph),
        outer_areas=None if outer is None else site_values(graph, "surface_areas", outer) * unit**2,
    )
