"""This module implements `rdsbr.plot`. It picks the kind of picture, lays out its panels, and saves it.

Each kind has a builder in `fields.py` or `lines.py`. A builder turns a `PlotView` into rows of panels, and a panel
is a function that draws on one matplotlib Axes.
"""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ..base.atomic import atomic_write, require_writable
from ..base.errors import InputError, require_known
from ..readers.models import MODEL_READERS, load
from ..results.files import open_result, reporting_write_errors
from ..results.positions import compartment_edges
from ..results.unfinished import describe_if_unfinished, warn_if_unfinished
from ..system.public_model import Model
from . import fields, lines, preview
from .notebook_figure import NotebookFigure
from .single_runs import single_runs
from .view import COLOURS, QUANTITIES, PlotView, Results, escape_label, spatial_dims

_Builder = Callable[[PlotView], lines.Panels]
_Names = str | Sequence[str] | None

_GRIDS = [("x",), ("x", "y"), ("x", "y", "z")]
# Each kind has a builder, and a list of the spatial dimensions that it can show. "auto" takes the first that fits.
_KINDS: dict[str, tuple[_Builder, Sequence[tuple[str, ...]]]] = {
    "slices": (fields.slices, _GRIDS[2:]),
    "map": (fields.plane, _GRIDS[1:]),
    "kymograph": (fields.kymograph, _GRIDS),
    "profile": (lines.profile, _GRIDS),
    "graph": (fields.graph, [("site",)]),
    "course": (lines.time_course, [(), ("site",), *_GRIDS]),
    "totals": (lines.totals, [(), ("site",), *_GRIDS]),
    "response": (lines.response, [(), ("site",), *_GRIDS]),
}
_KINDS_WITH_TIME_AXIS = ("kymograph", "course", "totals", "response")
_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".gif")
_MAX_SPECIES = 6
_MAX_FRAMES = 120
_MAX_COLUMNS = 3


def plot(
    result: Any,
    *,
    kind: str = "auto",
    quantity: str = "mean",
    species: str | Sequence[str] | None = None,
    time: float | None = None,
    run: int | Sequence[int] | None = None,
    ax: Any = None,
    output: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draw a result, compare several, or show a model's geometry and initial means. Return the figure.

    Args:
        result: A Dataset or a path; or a list of them, or a dict by label. Or a `Model`, or its path.
        kind: "course", "totals", "profile", "kymograph", "map", "slices", "graph" or "response"; "auto" picks one.
        quantity: "mean", "variance", "fano" or "concentration".
        species: By default the first six. For "totals", their names; by default those of [totals], if any.
        time: The nearest saved time is shown; by default the last.
        run: Draw these single runs of a result with trajectories, side by side, in place of the means.
        ax: Matplotlib axes to draw on, one for each panel.
        output: Save as .png, .pdf, .svg or .jpg; or as .gif, to animate over time.
    """
    if kind == "fano":
        kind, quantity = "auto", "fano"
    path = None if output is None else Path(output)
    if path:
        require_writable(path, _SUFFIXES)
    animated = path is not None and path.suffix.lower() == ".gif"
    if isinstance(result, list | tuple) and len(result) == 1:
        result = result[0]
    if isinstance(result, str | os.PathLike) and Path(result).suffix.lower() in MODEL_READERS:
        result = load(result)
    if isinstance(result, Model):
        if animated or (kind, time, run) != ("auto", None, None) or quantity not in ("mean", "concentration"):
            raise InputError("a model has one picture, of its means at the start. For any other, run it first.")
        return _plot_model(result, species, quantity, ax, path)
    results = _labelled_results(result)
    caption = _unfinished_caption(results)
    if run is not None:
        results = single_runs(results, run, quantity)
    if kind == "totals" and not animated:
        results, species = _totals_as_species(results, species, quantity)
    view = _make_view(results, species, quantity, time, animated)
    builder, _ = _KINDS[_choose_kind(kind, view)]
    if view.is_single_run and builder is fields.plane:  # A single section would show too few molecules.
        view.averaged_dims = ("z",)
    figure = _draw(builder(view), ax, _panel_size(view, builder), caption, interactive=path is None)
    if path and animated:
        _animate(view, builder, caption, path)
    elif path:
        _save(figure, path)
    return figure


def _save(figure: Figure, path: Path) -> None:
    with reporting_write_errors(path), atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=130, bbox_inches="tight")


def _plot_model(model: Model, species: _Names, quantity: str, axes: Any, path: Path | None) -> Figure:
    """Draw the geometry of a model and its initial means. By default, show the species that start with molecules."""
    initial = preview.initial_result(model)
    present = [means["species"].item() for means in initial["mean_count"][0] if means.sum() > 0]
    view = _make_view({"start": initial}, species or present[: _MAX_SPECIES - 1], quantity, None, animated=False)
    if model.grid is not None and not species and not present:
        view.species = []
    width, height = _panel_size(view, fields.plane if "y" in spatial_dims(initial) else fields.graph)
    figure = _draw(preview.panels(model, view), axes, (width + 0.4, height), "", interactive=path is None)
    if path:
        _save(figure, path)
    return figure


def _labelled_results(result: Any) -> Results:
    """Open and check the results that the user gave, and return them by label.

    The labels are the first of these that tell the results apart: the keys of a dict or else the methods, the names
    of the files, or the former with numbers.
    """
    is_dict = isinstance(result, Mapping) and not isinstance(result, xarray.Dataset)
    given = result if isinstance(result, list | tuple) else [result]
    if is_dict:
        given = list(result.values())
    results = [open_result(one) if isinstance(one, str | os.PathLike) else one for one in given]
    if not results or not all(isinstance(one, xarray.Dataset) and "mean_count" in one for one in results):
        raise InputError("there is no result to plot. Give what simulate returns, or the path of a saved result.")
    for one in results:
        if one["mean_count"].dims != ("time", "species", *spatial_dims(one)):
            remedy = "Keep time and species, and for a sweep pick one value of each parameter with .sel()."
            raise InputError(f"the result has the dimensions {one['mean_count'].dims}. {remedy}")
    labels = list(map(str, result)) if is_dict else [str(one.attrs.get("method", "result")) for one in results]
    if len(set(labels)) < len(labels):
        stems = [Path(one).stem for one in given if isinstance(one, str | os.PathLike)]
        labels = stems if len(set(stems)) == len(given) else [f"{label} {n}" for n, label in enumerate(labels, 1)]
    return dict(zip(labels, results, strict=True))


def _unfinished_caption(results: Results) -> str:
    """Warn of each unfinished result, and return a caption that says the same."""
    captions = []
    for label, result in results.items():
        warn_if_unfinished(result, "the picture" if len(results) == 1 else f"the picture, '{label}',")
        if progress := describe_if_unfinished(result):
            captions.append(f"Unfinished: {progress}" if len(results) == 1 else f"Unfinished: {progress} ({label})")
    return "\n".join(captions)


def _totals_as_species(results: Results, chosen: _Names, quantity: str) -> tuple[Results, _Names]:
    """Rename the totals so that they are drawn like the species of a well-mixed result.

    Return those results, and the names of the totals to draw.
    """
    if not all("total_mean" in result for result in results.values()):
        raise InputError("the result has no totals, as an earlier release wrote it. Run again, or use --kind course.")
    if quantity == "concentration":
        raise InputError("totals have no concentration. Plot the mean, or use --kind course.")
    first = next(iter(results.values()))
    named = [name for name in first["total"].values.tolist() if name not in first["species"]]
    names = {"total": "species", "total_mean": "mean_count", "total_variance": "variance"}
    renamed = {label: result[["total_mean", "total_variance"]].rename(names) for label, result in results.items()}
    return renamed, chosen or named[:_MAX_SPECIES]


def _make_view(results: Results, species: _Names, quantity: str, time: float | None, animated: bool) -> PlotView:
    """Check the user's choices against the results, and fill in the defaults. Display names are accepted too."""
    require_known([quantity], QUANTITIES, "quantity")
    first = next(iter(results.values()))
    names = first["species"].values.tolist()
    shared = [name for name in names if all(name in result["species"] for result in results.values())]
    chosen = [species] if isinstance(species, str) else list(species or shared[:_MAX_SPECIES])
    if "display_name" in first.coords:
        by_display_name = dict(zip(first["display_name"].values.tolist(), names, strict=True))
        chosen = [name if name in shared else by_display_name.get(name, name) for name in chosen]
    require_known(chosen, shared, "species")
    if not chosen:
        raise InputError("the results have no species in common. Plot them one by one.")
    end = float(first["time"].max())
    if time is not None and not 0 <= time <= end * (1 + 1e-9):
        raise InputError(f"the time {time:g} is outside the result. Give one from 0 to {end:g}.")
    return PlotView(results, chosen, quantity, end if time is None else time, animated)


def _choose_kind(kind: str, view: PlotView) -> str:
    """Return the kind of picture to draw: the one asked for if it suits the results, or the best one for "auto"."""
    require_known([kind], ["auto", *_KINDS], "kind")
    spaces = {spatial_dims(result) for result in view.results.values()}
    fitting = [name for name, (_, supported) in _KINDS.items() if spaces.issubset(supported)]
    if view.animated:
        fitting = [name for name in fitting if name not in _KINDS_WITH_TIME_AXIS]
    if not fitting:
        raise InputError("a well-mixed result has nothing to animate. Save it as .png.")
    if kind == "auto":
        if view.is_single_run:
            return "map" if fitting[0] == "slices" else fitting[0]
        for_comparison = {"slices": "map", "kymograph": "profile"} if len(view.results) > 1 else {}
        return for_comparison.get(fitting[0], fitting[0])
    if kind not in fitting:
        subject = "GIF" if view.animated else "result"
        raise InputError(f"the kind '{kind}' does not suit this {subject}. Use one of: {', '.join(fitting)}.")
    return kind


def _panel_size(view: PlotView, builder: _Builder) -> tuple[float, float]:
    """Return the width and the height of one panel, in inches."""
    if builder in (fields.plane, fields.slices):
        width, height = (np.ptp(compartment_edges(view.first[dim].values, view.first[dim].attrs)) for dim in "xy")
        if width > fields.WIDE_RATIO * height:
            return 4.2, 1.7 + 3.5 * height / width
    return (6.4, 4.0) if builder in (lines.time_course, lines.totals, lines.profile) else (4.4, 3.4)


def _draw(panels: lines.Panels, axes: Any, size: tuple[float, float], caption: str, interactive: bool) -> Figure:
    """Draw the panels on the user's axes, or else in a new figure. Only an interactive figure is known to pyplot."""
    flat = [panel for row in panels for panel in row]
    if axes is None:
        # A single row of panels is wrapped into rows of about equal length.
        rows = len(panels) if len(panels) > 1 else math.ceil(len(flat) / _MAX_COLUMNS)
        columns = math.ceil(len(flat) / rows)
        new_figure: Callable[..., Figure] = NotebookFigure
        if interactive:
            from matplotlib import pyplot

            new_figure = partial(pyplot.figure, FigureClass=NotebookFigure)
        figure = new_figure(figsize=(size[0] * columns, size[1] * rows), layout=ConstrainedLayoutEngine(wspace=0.06))
        if caption:
            figure.suptitle(escape_label(caption), color=COLOURS[1], fontsize="medium")
        axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(flat))]
    axes = np.ravel(axes)
    if len(axes) != len(flat):
        remedy = "Pass as many, or choose species."
        raise InputError(f"this picture has {len(flat)} panel(s), but {len(axes)} axes are given. {remedy}")
    for panel, panel_axes in zip(flat, axes, strict=True):
        panel(panel_axes)
    return axes[0].figure


def _animate(view: PlotView, builder: _Builder, caption: str, path: Path) -> None:
    """Save a GIF with a frame for each output time, or for evenly chosen ones if there are too many."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    times = view.first["time"].values
    frames = []
    for index in np.unique(np.linspace(0, len(times) - 1, _MAX_FRAMES).round().astype(int)):
        view.time = float(times[index])
        canvas = FigureCanvasAgg(_draw(builder(view), None, _panel_size(view, builder), caption, interactive=False))
        canvas.draw()
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    milliseconds = int(np.clip(4000 / len(frames), 50, 500))
    with reporting_write_errors(path), atomic_write(path) as temporary:
        frames[0].save(temporary, save_all=True, append_images=frames[1:], duration=milliseconds, loop=0)
