"""This module draws a model before any run: its mask, zones and surfaces, and where its molecules start."""

import warnings
from collections.abc import Sequence
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..base.arrays import Array
from ..base.errors import RdsbrWarning
from ..results.contents import initial_contents
from ..space.faces import NO_INDEX
from ..system.build import build_system
from ..system.geometry import Geometry
from ..system.public_model import Model
from . import fields, lines
from .view import COLOURS, PlotView, axis_label, escape_label

_MASK_COLOUR = (0.85, 0.85, 0.85)
_SURFACE_COLOURS = ("#000000", "#B2182B", "#542788", "#01665E")


def initial_result(model: Model) -> xarray.Dataset:
    """Return a result that has only the time 0. It gives the same warnings about images as a run would."""
    system = build_system(model, 1.0)
    for message in system.warnings:
        warnings.warn(message, RdsbrWarning, stacklevel=3)
    return initial_contents(system, model).to_dataset()


def panels(model: Model, view: PlotView) -> lines.Panels:
    """Return the panels of a model's picture: first its geometry, and then the initial means of each species."""
    if model.grid is None:
        return [[partial(_draw_bars, view)]]
    geometry = _GeometryPlot(Geometry(model), view.first)
    if len(geometry.mesh.dims) == 3:
        return [[partial(geometry.draw_section, axis, axis == 0) for axis in (2, 1, 0)], *fields.slices(view)]
    by_dims: dict[tuple[str, ...], Any] = {
        ("site",): (geometry.draw_graph, fields.graph),
        ("x",): (geometry.draw_line, lines.profile),
        ("x", "y"): (partial(geometry.draw_section, 2, True), fields.plane),
    }
    draw_geometry, builder = by_dims[geometry.mesh.dims]
    return [[draw_geometry, *builder(view)[0]]] if view.species else [[draw_geometry]]


def _draw_bars(view: PlotView, axes: Axes) -> None:
    """Draw the initial counts of a well-mixed model as a bar chart."""
    counts = view.first["mean_count"].sel(species=view.species)[0]
    axes.bar([escape_label(view.display_name(name)) for name in view.species], counts, color=COLOURS[0])
    axes.set(ylabel="molecules", title="well mixed, t = 0")


def _zone_colour(index: int) -> Array:
    """Return a pale colour for the zone with this index. Black is left for the surfaces."""
    return 0.35 + 0.65 * np.array(to_rgb(COLOURS[index % (len(COLOURS) - 1)]))


class _GeometryPlot:
    """A picture of the mask, zones and surfaces of a model, on a grid or on a graph.

    Attributes:
        zone_colours: The colour of the mask, and then that of each zone.
        smallest_zone: For each compartment, the smallest zone that holds it, counted from 1. It is 0 outside all zones.
    """

    def __init__(self, geometry: Geometry, result: xarray.Dataset) -> None:
        self.geometry, self.mesh, self.result = geometry, geometry.mesh, result
        self.zone_colours: list[Any] = [_MASK_COLOUR, *map(_zone_colour, range(len(geometry.zones)))]
        self.surface_colours = dict(zip(geometry.model.surfaces, cycle(_SURFACE_COLOURS)))
        self.smallest_zone = np.zeros(self.mesh.size, int)
        for index, inside in sorted(enumerate(geometry.zones.values(), 1), key=lambda pair: -pair[1].sum()):
            self.smallest_zone[inside] = index

    def _add_legend(self, axes: Axes) -> None:
        zones = zip(["grid", *self.geometry.zones], self.zone_colours, strict=True)
        handles: list[Any] = [Patch(color=colour, label=escape_label(name)) for name, colour in zones]
        for name, colour in self.surface_colours.items():
            handles.append(Line2D([], [], color=colour, label=escape_label(name)))
        axes.legend(handles=handles, frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))

    def draw_section(self, across: int, with_legend: bool, axes: Axes) -> None:
        """Draw a grid of two axes, or the section through the middle of a grid of three, across the axis `across`."""
        mesh = self.mesh
        shown = [axis for axis in range(len(mesh.dims)) if axis != across]
        zones, title = mesh.on_full_grid(self.smallest_zone), "geometry"
        middle = mesh.shape[across] // 2 if zones.ndim == 3 else None
        if middle is not None:
            zones = zones.take(middle, across)
            title += f", {mesh.dims[across]} = {(middle + 0.5) * mesh.spacing[across]:.3g}"
        edges = [np.arange(mesh.shape[axis] + 1) * mesh.spacing[axis] for axis in shown]
        colour_map = ListedColormap(self.zone_colours)
        axes.pcolormesh(*edges, zones.T, cmap=colour_map, vmin=-0.5, vmax=colour_map.N - 0.5)
        for name, colour in self.surface_colours.items():
            segments = list(self._outline(name, shown, across, middle))
            axes.add_collection(LineCollection(segments, colors=colour, linewidths=1.5, clip_on=False), autolim=False)
        xlabel, ylabel = (axis_label(self.result, mesh.dims[axis]) for axis in shown)
        axes.set(xlabel=xlabel, ylabel=ylabel, title=title, aspect="equal")
        if with_legend:
            self._add_legend(axes)

    def _outline(self, surface: str, shown: Sequence[int], across: int, middle: int | None) -> Array:
        """Return the line segments [segment, end, 2] in which a section meets the faces of a surface."""
        faces = self.geometry.faces(surface)
        indices, steps = self.mesh.grid_indices()[faces.inner], faces.step
        if middle is not None:
            in_section = (indices[:, across] == middle) & (steps[:, across] == 0)
            indices, steps = indices[in_section], steps[in_section]
        centres = indices[:, shown] + 0.5 + steps[:, shown] / 2
        half_length = steps[:, shown[::-1]] / 2
        return np.stack([centres - half_length, centres + half_length], axis=1) * np.array(self.mesh.spacing)[shown]

    def draw_line(self, axes: Axes) -> None:
        """Draw a grid of one axis, with a row of bars for each zone and a vertical line for each face of a surface."""
        mesh, step = self.mesh, self.mesh.spacing[0]
        rows = {"grid": np.ones(mesh.size, bool)} | self.geometry.zones
        for row, (inside, colour) in enumerate(zip(rows.values(), self.zone_colours, strict=True)):
            bars = [(index * step, step) for index in mesh.flat_indices[inside]]
            axes.broken_barh(bars, (-row - 0.4, 0.8), color=colour)
        for name, colour in self.surface_colours.items():
            faces = self.geometry.faces(name)
            axes.vlines(mesh.centres["x"][faces.inner] + faces.step[:, 0] * step / 2, 0.5 - len(rows), 0.5, colour)
        axes.set(xlabel=axis_label(self.result, "x"), yticks=[], title="geometry")
        self._add_legend(axes)

    def draw_graph(self, axes: Axes) -> None:
        """Draw a graph. The colour of a surface marks the links that cross it, and the rims of sites that face out."""
        positions = fields.site_positions(self.result)
        axes.add_collection(LineCollection(list(positions[self.mesh.links]), colors="0.7", zorder=1))
        rims = np.full(self.mesh.size, "0.6", object)
        for name, colour in self.surface_colours.items():
            faces = self.geometry.faces(name)
            links = np.stack([faces.inner, faces.outer], axis=1)[faces.outer != NO_INDEX]
            axes.add_collection(LineCollection(list(positions[links]), colors=colour, linewidths=2, zorder=1))
            rims[faces.inner[faces.outer == NO_INDEX]] = colour
        size = min(90, 2500 / self.mesh.size)
        colours = np.array(self.zone_colours)[self.smallest_zone]
        axes.scatter(positions[:, 0], positions[:, 1], s=size, c=colours, edgecolors=list(rims), zorder=2)
        axes.set(title="geometry")
        axes.margins(0.05, 0.15)
        self._add_legend(axes)
