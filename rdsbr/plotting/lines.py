"""This module draws curves: time courses, totals, profiles along x, and responses."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..base.errors import InputError
from .view import COLOURS, LINE_STYLES, PlotView, axis_label, escape_label, spatial_dims, values_of

Panels = list[list[Callable[[Axes], None]]]


def _draw_curves(view: PlotView, reduce: Callable[[xarray.Dataset], xarray.Dataset], along: str, axes: Axes) -> None:
    """Draw a curve for each species and result, once `reduce` has left only the dimension `along`.

    Colours tell species apart, and dashes tell results apart. The band of the noise belongs to the first result.
    """
    handles: list[Any] = []
    banded = view.quantity in ("mean", "concentration") and not view.is_single_run
    for index, name in enumerate(view.species):
        for number, (label, result) in enumerate(view.results.items()):
            data = reduce(result.sel(species=name))
            values = values_of(data, view.quantity)
            colour = COLOURS[(index if len(view.species) > 1 else number) % len(COLOURS)]
            axes.plot(data[along], values, LINE_STYLES[number % len(LINE_STYLES)], color=colour)
            if number == 0 and banded:
                mean = data["mean_count"]
                spread = np.sqrt(data["variance"].where(data["variance"] >= 0)) * (
                    values / mean.where(mean > 0)
                ).fillna(0)
                axes.fill_between(
                    data[along], np.maximum(values - spread, 0), values + spread, color=colour, alpha=0.13, lw=0
                )
            if len(view.species) == 1:
                handles.append(
                    Line2D(
                        [],
                        [],
                        color=colour,
                        ls=LINE_STYLES[number % len(LINE_STYLES)],
                        label=view.legend_entry(label, name),
                    )
                )
        if len(view.species) > 1:
            handles.append(Line2D([], [], color=colour, label=escape_label(view.display_name(name))))
    if len(view.results) > 1 and len(view.species) > 1:
        handles += [
            Line2D([], [], color="0.3", ls=LINE_STYLES[n % len(LINE_STYLES)], label=view.legend_name(label))
            for n, label in enumerate(view.results)
        ]
    if view.quantity == "fano":
        axes.axhline(1, color="0.7", lw=0.8, zorder=0)
    axes.set(xlabel=axis_label(view.first, along), ylabel=view.quantity_label + ", ± 1 sd" * banded)
    axes.margins(x=0)
    axes.legend(handles=handles, frameon=False, fontsize="small", ncols=1 + len(handles) // 6)


def time_course(view: PlotView) -> Panels:
    """Return one panel with the average over the compartments against time."""

    def averaged(data: xarray.Dataset) -> xarray.Dataset:
        return data[[name for name in ("mean_count", "variance", "concentration") if name in data]].mean(
            spatial_dims(data)
        )

    def draw(axes: Axes) -> None:
        _draw_curves(view, averaged, "time", axes)
        axes.set_title("average over the compartments" if spatial_dims(view.first) else "")

    return [[draw]]


def totals(view: PlotView) -> Panels:
    """Return one panel with the totals against time. The view holds them in place of species."""

    def draw(axes: Axes) -> None:
        _draw_curves(view, lambda data: data, "time", axes)
        axes.set_ylabel(axes.get_ylabel().replace("per compartment", "in all"))

    return [[draw]]


def profile(view: PlotView) -> Panels:
    """Return one panel with the values along x at the view's time, averaged over any other axes."""

    def along_x(data: xarray.Dataset) -> xarray.Dataset:
        fields = data[[name for name in ("mean_count", "variance", "concentration") if name in data]]
        return fields.sel(time=view.time, method="nearest").mean(spatial_dims(data)[1:])

    def draw(axes: Axes) -> None:
        _draw_curves(view, along_x, "x", axes)
        axes.set_title(view.title(next(iter(view.results)), view.species[0]).split(", ")[-1])
        if view.animated:
            fields = (values_of(one.sel(species=view.species), view.quantity) for one in view.results.values())
            top = float(np.nanmax([0, *(field.max() for field in fields)])) or 1.0
            axes.set_ylim(0, 1.05 * top + (view.quantity == "mean") * top**0.5)

    return [[draw]]


def _total_response(result: xarray.Dataset) -> xarray.DataArray:
    """Return the response [time, species, source_time, source_species] of the total counts.

    It is summed over the compartments, and averaged over the compartment of the source.
    """
    if "response" not in result:
        raise InputError("the result holds no responses. Run again with --response-from 0.")
    response = result["response"]
    dims = spatial_dims(result)
    if not dims:
        return response
    sources = int(result["mean_count"][0, 0].notnull().sum())
    total = response.sum([*dims, *(f"source_{dim}" for dim in dims)], skipna=False)
    return total.copy(data=total.data.todense() / sources)


def response(view: PlotView) -> Panels:
    """Return a panel for each source species, with the response of the total counts to one more molecule of it."""
    totals = [_total_response(result) for result in view.results.values()]

    def draw(added: str, axes: Axes) -> None:
        for number, (label, total) in enumerate(zip(view.results, totals, strict=True)):
            for index, name in enumerate(view.species):
                for order, start in enumerate(total["source_time"].values):
                    line = total.sel(species=name, source_species=added, source_time=start, time=slice(start, None))
                    legend = None if order else view.legend_entry(label, name)
                    axes.plot(
                        line["time"],
                        line,
                        LINE_STYLES[number % len(LINE_STYLES)],
                        color=COLOURS[index % len(COLOURS)],
                        label=legend,
                    )
        axes.axhline(0, color="0.7", lw=0.8, zorder=0)
        axes.set(
            xlabel=axis_label(view.first, "time"),
            ylabel="change in molecules",
            title=escape_label(f"response to one more {view.display_name(added)}"),
        )
        axes.legend(frameon=False, fontsize="small")

    added = [name for name in view.species if name in view.first["source_species"]] or view.first[
        "source_species"
    ].values[:1]
    return [[partial(draw, str(name)) for name in added]]
