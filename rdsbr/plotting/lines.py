"""This module draws curves: time courses, totals, profiles along x, and responses."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..base.errors import InputError
from .view import PlotView, axis_label, escape_label, line_style, spatial_dims, values_of

# A panel is a function that draws on one Axes. A picture is a list of rows of panels.
Panels = list[list[Callable[[Axes], None]]]
_Reduction = Callable[[xarray.Dataset], xarray.Dataset]


def _draw_band(data: xarray.Dataset, values: xarray.DataArray, along: str, colour: str, axes: Axes) -> None:
    """Shade one standard deviation on each side of `values`, which are the means as counts or as concentrations."""
    mean, variance = data["mean_count"], data["variance"]
    deviation = np.sqrt(variance.where(variance >= 0)) * (values / mean.where(mean > 0)).fillna(0)
    lower = np.maximum(values - deviation, 0)
    axes.fill_between(data[along], lower, values + deviation, color=colour, alpha=0.13, lw=0)


def _legend_handles(view: PlotView) -> list[Line2D]:
    """Return a legend entry for each curve of a single species, or else one for each species and for each result."""
    if len(view.species) == 1:
        entries = [view.legend_entry(label, view.species[0]) for label in view.results]
        return [Line2D([], [], label=entry, **line_style(n, n)) for n, entry in enumerate(entries)]
    names = [escape_label(view.display_name(name)) for name in view.species]
    handles = [Line2D([], [], label=name, **line_style(n, 0)) for n, name in enumerate(names)]
    if len(view.results) > 1:
        for n, label in enumerate(view.results):
            handles.append(Line2D([], [], label=view.legend_name(label), color="0.3", ls=line_style(0, n)["linestyle"]))
    return handles


def _draw_curves(view: PlotView, reduce: _Reduction, along: str, axes: Axes, **labels: str) -> None:
    """Draw a curve for each species and result, once `reduce` has left only the dimension `along`.

    Colours tell species apart, and dashes tell results apart. The band of the noise belongs to the first result.
    `labels` are further keywords for `Axes.set`, such as the title.
    """
    with_band = view.quantity in ("mean", "concentration") and not view.is_single_run
    for species_index, name in enumerate(view.species):
        for result_index, result in enumerate(view.results.values()):
            data = reduce(result.sel(species=name))
            values = values_of(data, view.quantity)
            style = line_style(species_index if len(view.species) > 1 else result_index, result_index)
            axes.plot(data[along], values, **style)
            if result_index == 0 and with_band:
                _draw_band(data, values, along, style["color"], axes)
    if view.quantity == "fano":
        axes.axhline(1, color="0.7", lw=0.8, zorder=0)
    ylabel = f"{view.quantity_label}, ± 1 sd" if with_band else view.quantity_label
    axes.set(xlabel=axis_label(view.first, along), ylabel=ylabel, **labels)
    axes.margins(x=0)
    handles = _legend_handles(view)
    axes.legend(handles=handles, frameon=False, fontsize="small", ncols=1 + len(handles) // 6)


def _average(data: xarray.Dataset, dims: tuple[str, ...]) -> xarray.Dataset:
    """Average the variables that curves can show over these dimensions, and drop all others."""
    return data[[name for name in ("mean_count", "variance", "concentration") if name in data]].mean(dims)


def time_course(view: PlotView) -> Panels:
    """Return one panel with the average over the compartments against time."""
    title = "average over the compartments" if spatial_dims(view.first) else ""
    return [[partial(_draw_curves, view, lambda data: _average(data, spatial_dims(data)), "time", title=title)]]


def totals(view: PlotView) -> Panels:
    """Return one panel with the totals against time. The view holds them in place of species."""

    def draw(axes: Axes) -> None:
        _draw_curves(view, lambda data: data, "time", axes)
        axes.set_ylabel(axes.get_ylabel().replace("per compartment", "in all"))

    return [[draw]]


def profile(view: PlotView) -> Panels:
    """Return one panel with the values along x at the view's time, averaged over any other axes."""

    def along_x(data: xarray.Dataset) -> xarray.Dataset:
        return _average(data.sel(time=view.time, method="nearest"), spatial_dims(data)[1:])

    def draw(axes: Axes) -> None:
        _draw_curves(view, along_x, "x", axes, title=escape_label(view.time_label(view.first)))
        if view.animated:  # All frames share a scale. For means, it leaves room for a band of Poisson noise.
            fields = (values_of(result.sel(species=view.species), view.quantity) for result in view.results.values())
            top = float(np.nanmax([0, *(field.max() for field in fields)])) or 1.0
            axes.set_ylim(0, 1.05 * top + top**0.5 if view.quantity == "mean" else 1.05 * top)

    return [[draw]]


def _total_response(result: xarray.Dataset) -> xarray.DataArray:
    """Return the response [time, species, source_time, source_species] of the total counts.

    It is summed over the compartments, and averaged over the compartment of the source.
    """
    if "response" not in result:
        raise InputError("the result holds no responses. Run again with --response-from 0.")
    dims = spatial_dims(result)
    if not dims:
        return result["response"]
    n_compartments = int(result["mean_count"][0, 0].notnull().sum())
    total = result["response"].sum([*dims, *(f"source_{dim}" for dim in dims)], skipna=False)
    return total.copy(data=total.data.todense() / n_compartments)


def response(view: PlotView) -> Panels:
    """Return a panel for each source species, with the response of the total counts to one more molecule of it."""
    responses = {label: _total_response(result) for label, result in view.results.items()}

    def draw(source: str, axes: Axes) -> None:
        for result_index, (label, total) in enumerate(responses.items()):
            for species_index, name in enumerate(view.species):
                for index, start in enumerate(total["source_time"].values):
                    line = total.sel(species=name, source_species=source, source_time=start, time=slice(start, None))
                    legend = view.legend_entry(label, name) if index == 0 else None
                    axes.plot(line["time"], line, label=legend, **line_style(species_index, result_index))
        axes.axhline(0, color="0.7", lw=0.8, zorder=0)
        title = escape_label(f"response to one more {view.display_name(source)}")
        axes.set(xlabel=axis_label(view.first, "time"), ylabel="change in molecules", title=title)
        axes.legend(frameon=False, fontsize="small")

    available = view.first["source_species"].values.tolist()
    sources = [name for name in view.species if name in available] or available[:1]
    return [[partial(draw, name) for name in sources]]
