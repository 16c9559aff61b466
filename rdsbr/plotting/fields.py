"""This module draws fields as kymographs, maps, slices and graphs, with a panel for each species and result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..base.arrays import Array
from ..results.positions import compartment_edges, remaining_links
from ..space.mesh import adjacency_matrix
from .lines import Panels
from .view import PlotView, axis_label

WIDE_RATIO = 1.7  # A map counts as wide if its width is more than this many times its height.


def _panel_grid(view: PlotView, draw: Callable[..., None]) -> Panels:
    """Return a panel for each species and result, which calls `draw(view, label, species, with_bar, axes)`.

    Results lie side by side, so that they are easy to compare. They share a scale, and the last has the colour bar.
    """
    last = list(view.results)[-1]
    rows: Any = [[partial(draw, view, label, name, label == last) for label in view.results] for name in view.species]
    return rows if len(view.results) > 1 else [[row[0] for row in rows]]


def _draw_image(view: PlotView, name: str, values: xarray.DataArray, title: str, with_bar: bool, axes: Axes) -> None:
    """Draw the values of the species `name` as an image. Their first dimension is the horizontal axis."""
    across, up = map(str, values.dims)
    scale = view.colour_scale(name, all_times=up == "time")
    image = axes.pcolormesh(_edges(values[across]), _edges(values[up]), values.values.T, rasterized=True, **scale)
    axes.set(xlabel=axis_label(view.first, across), ylabel=axis_label(view.first, up), title=title)
    if up != "time":
        axes.set_aspect("equal")
    if with_bar:
        _add_colour_bar(view.colour_label(name), image, axes)


def _edges(axis: xarray.DataArray) -> Array:
    """Return the edges of the pixels along an axis. The time axis does not reach beyond the first and last times."""
    centres = axis.values
    if axis.name == "time":
        return np.r_[centres[0], (centres[1:] + centres[:-1]) / 2, centres[-1]]
    return compartment_edges(centres, axis.attrs)


def _add_colour_bar(label: str, picture: Any, axes: Axes) -> None:
    """Add a colour bar beside a tall picture, or under a wide one."""
    width, height = np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())
    if axes.get_aspect() != "auto" and width > WIDE_RATIO * height:
        axes.figure.colorbar(picture, ax=axes, label=label, location="bottom", shrink=0.7, aspect=30)
    else:
        axes.figure.colorbar(picture, cax=axes.inset_axes((1.04, 0, 0.045, 1)), label=label)


def kymograph(view: PlotView) -> Panels:
    """Return images of x against time. The values are averaged over any other axes."""

    def draw(view: PlotView, label: str, name: str, with_bar: bool, axes: Axes) -> None:
        values = view.over_time(label, name).transpose("x", "time")
        _draw_image(view, name, values, view.title(label, name, with_time=False), with_bar, axes)

    return _panel_grid(replace(view, averaged_dims=("y", "z")), draw)


def _draw_plane(view: PlotView, label: str, name: str, with_bar: bool, axes: Axes, cut: str = "z") -> None:
    """Draw a map at the view's time. If the values have the dimension `cut`, take the section through its middle."""
    values, title = view.at_time(label, name), view.title(label, name)
    if cut in values.dims:
        values = values.isel({cut: values.sizes[cut] // 2})
        title += f", {cut} = {float(values[cut]):.3g}"
    elif view.averaged_dims and "z" in view.first.dims:
        title += ", averaged over z"
    _draw_image(view, name, values, title, with_bar, axes)


def plane(view: PlotView) -> Panels:
    """Return maps in the plane of x and y. A grid with three axes is cut through the middle, or averaged over z."""
    return _panel_grid(view, _draw_plane)


def slices(view: PlotView) -> Panels:
    """Return three sections through the middle of the grid, one across each axis.

    The panels of a species share a colour scale, and the last of them has the colour bar.
    """
    last = list(view.results)[-1]
    return [
        [partial(_draw_plane, view, label, name, (label, cut) == (last, "x"), cut=cut) for cut in "zyx"]
        for name in view.species
        for label in view.results
    ]


def site_positions(result: xarray.Dataset) -> Array:
    """Return the positions [site, 2] at which to draw the sites of a graph.

    A graph without positions is laid out by pivot multidimensional scaling: the leading singular vectors of the
    double-centred squared distances, in hops, to at most 50 of its sites.
    """
    if "x" in result.coords:
        return np.column_stack([result["x"], result["y"] if "y" in result.coords else 0 * result["x"]])
    from scipy.sparse.csgraph import shortest_path

    size = result.sizes["site"]
    pivots = np.linspace(0, size - 1, min(size, 50)).astype(int)
    hops = shortest_path(adjacency_matrix(remaining_links(result.coords), size), directed=False, indices=pivots).T
    squares = np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() + 1) ** 2
    squares -= squares.mean(axis=0)
    vectors, singular_values, _ = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    return np.pad(vectors * np.sqrt(singular_values), ((0, 0), (0, 1)))[:, :2]


def _draw_graph(view: PlotView, label: str, name: str, with_bar: bool, axes: Axes) -> None:
    result = view.results[label]
    positions = site_positions(result)
    segments = list(positions[remaining_links(result.coords)])
    axes.add_collection(LineCollection(segments, colors="0.7", linewidths=1, zorder=1))
    volumes = result["volume"].values
    areas = min(90, 2500 / len(volumes)) * (volumes / volumes.mean()) ** (2 / 3)
    style: dict[str, Any] = {"zorder": 2, "edgecolors": "0.4", "linewidths": 0.3, **view.colour_scale(name)}
    dots = axes.scatter(positions[:, 0], positions[:, 1], s=areas, c=view.at_time(label, name), **style)
    axes.set(title=view.title(label, name))
    axes.margins(0.05, 0.15)
    if "x" in result.coords:
        axes.set(xlabel=axis_label(result, "x"), ylabel=axis_label(result, "y"))
    else:
        axes.set_axis_off()
    if with_bar:
        _add_colour_bar(view.colour_label(name), dots, axes)


def graph(view: PlotView) -> Panels:
    """Return pictures of a graph, with a line for each link and a dot for each site, sized by its volume."""
    return _panel_grid(view, _draw_graph)
