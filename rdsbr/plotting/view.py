"""This module selects what a picture shows of one or more results, and gives those values their labels and colours."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray
from matplotlib.colors import CenteredNorm, Normalize

from ..base.errors import InputError

Results = dict[str, xarray.Dataset]

# This is Okabe and Ito's palette. Like the colour maps below, it suits colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINE_STYLES = ("-", "--", ":", "-.")
SINGLE_RUN = "single_run"  # This attribute marks a result that was made from one trajectory.
QUANTITIES = {
    "mean": "molecules per compartment",
    "variance": "variance (molecules²)",
    "fano": "Fano factor (variance / mean)",
    "concentration": "concentration (nM)",
}
_PER_AREA = ("mean", "concentration")  # On a surface, these quantities are shown as densities.
# Legends have room for these full names. The titles of panels keep the short names.
_WITH_MEMORY = {"sbr-m": "SBR-M", "sbr-s": "SBR-S", "br": "bare resummation", "one-loop": "one loop"}
_CLOSURES = {"kirkwood": "Kirkwood closure", "pair": "pair closure", "normal": "normal closure"}
_EXPANSIONS = {"mak": "mass action", "lna": "linear noise", "emre": "mesoscopic rate equations"}
_EXACT = {"ssa": "Gillespie sampling", "guided": "guided sampling", "cme": "master equation"}
_METHOD_NAMES = _WITH_MEMORY | _CLOSURES | _EXPANSIONS | _EXACT


def escape_label(text: str) -> str:
    """Return a text in the form in which matplotlib shows it unchanged.

    Matplotlib would read dollars as mathematics, and leave a label that starts with _ out of a legend.
    """
    text = text.encode(errors="replace").decode().replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def line_style(colour: int, dashes: int) -> dict[str, Any]:
    """Return matplotlib's keywords for the colour and the pattern of dashes with these numbers. Both repeat."""
    return {"color": COLOURS[colour % len(COLOURS)], "linestyle": LINE_STYLES[dashes % len(LINE_STYLES)]}


def values_of(result: xarray.Dataset, quantity: str) -> xarray.DataArray:
    """Return the values of one of the `QUANTITIES`. The Fano factor is NaN where the mean is all but 0."""
    if quantity == "fano":
        return result["variance"] / result["mean_count"].where(result["mean_count"] > 1e-9)
    if quantity == "concentration" and "concentration" not in result:
        raise InputError("the result has no concentrations, as its model has no units. Plot the mean.")
    return result["mean_count" if quantity == "mean" else quantity]


def spatial_dims(result: xarray.Dataset) -> tuple[str, ...]:
    """Return the dimensions of a result's grid or graph. A well-mixed result has none."""
    return tuple(dim for dim in ("x", "y", "z", "site") if dim in result["mean_count"].dims)


def axis_label(result: xarray.Dataset, name: str) -> str:
    """Return the name of a coordinate, with its unit if it has one."""
    unit = result[name].attrs.get("units") if name in result.coords else None
    return f"{name} ({unit.replace('um', 'µm')})" if unit else name


@dataclass
class PlotView:
    """A selection of what to draw from one or more results.

    Attributes:
        results: The results, by the labels that titles and legends show.
        quantity: One of the keys of `QUANTITIES`.
        time: The time to show. Each result gives its output time that is nearest to this one.
        animated: Whether the picture is a frame of an animation, so that its scales must cover every time.
        averaged_dims: The axes along which the values are averaged.
    """

    results: Results
    species: list[str]
    quantity: str
    time: float
    animated: bool = False
    averaged_dims: tuple[str, ...] = ()
    _ranges: dict[tuple[str, bool], tuple[float, float]] = field(default_factory=dict, init=False)

    @property
    def first(self) -> xarray.Dataset:
        return next(iter(self.results.values()))

    @property
    def is_single_run(self) -> bool:
        return SINGLE_RUN in self.first.attrs

    @property
    def quantity_label(self) -> str:
        return QUANTITIES[self.quantity]

    def _area(self, label: str, species: str) -> xarray.DataArray | None:
        """Return the area in each compartment of the surface that a species lives on, or None for a volume species.

        The area is NaN in the compartments that the surface does not touch.
        """
        result = self.results[label]
        surface = result["on"].sel(species=species).item() if "area" in result.coords else ""
        if not surface:
            return None
        area = result["area"].sel(surface=surface).reset_coords(drop=True)
        return area.where(area > 0)

    def colour_label(self, species: str) -> str:
        """Return the label of the colour bar of a species."""
        area = self._area(next(iter(self.results)), species)
        if area is None or self.quantity not in _PER_AREA:
            return self.quantity_label
        return "molecules per µm²" if "concentration" in self.first else "molecules per area"

    def over_time(self, label: str, species: str) -> xarray.DataArray:
        """Return the values of a species in one result, at all times.

        Compartments hold different areas of a surface, so a species on a surface is shown by its density.
        """
        result, area = self.results[label].sel(species=species), self._area(label, species)
        values = values_of(result, self.quantity)
        dims = [dim for dim in self.averaged_dims if dim in values.dims]
        if area is not None and self.quantity in _PER_AREA:
            return result["mean_count"].sum(dims) / area.sum(dims, min_count=1)
        values = values if area is None else values.where(area > 0)
        return values.mean(dims) if dims else values

    def at_time(self, label: str, species: str) -> xarray.DataArray:
        """Return the values of a species in one result, at the output time that is nearest to the view's."""
        return self.over_time(label, species).sel(time=self.time, method="nearest")

    def display_name(self, species: str) -> str:
        """Return the display name that an SBML file gave a species, or else its name."""
        first = self.first
        return str(first["display_name"].sel(species=species).item()) if "display_name" in first.coords else species

    def time_label(self, result: xarray.Dataset) -> str:
        """Return a text such as "t = 2 s", for the output time of a result that is nearest to the view's."""
        time = result["time"].sel(time=self.time, method="nearest")
        return f"t = {float(time):.4g} {time.attrs.get('units', '')}".strip()

    def title(self, label: str, species: str, with_time: bool = True) -> str:
        """Return the title of a panel: its species, its result if that needs saying, and its time."""
        parts = [self.display_name(species)]
        if len(self.results) > 1 or self.is_single_run:
            parts.append(label)
        if with_time:
            parts.append(self.time_label(self.results[label]))
        return escape_label(", ".join(parts))

    def legend_name(self, label: str) -> str:
        """Return the name of a result in a legend. A label that is the result's method is spelled out."""
        is_method = self.results[label].attrs.get("method") == label
        return escape_label(_METHOD_NAMES.get(label, label) if is_method else label)

    def legend_entry(self, label: str, species: str) -> str:
        """Return the name of one curve in a legend: its species, and its result if that needs saying."""
        name = escape_label(self.display_name(species))
        return f"{name}, {self.legend_name(label)}" if len(self.results) > 1 or self.is_single_run else name

    def limits(self, species: str, all_times: bool) -> tuple[float, float]:
        """Return the range of a species over all the results, so that their panels share a scale."""
        key = species, all_times
        if key not in self._ranges:
            select = self.over_time if all_times else self.at_time
            arrays = [select(label, species) for label in self.results]
            ends = np.array([[float(array.min()), float(array.max())] for array in arrays])
            self._ranges[key] = (np.nanmin(ends), np.nanmax(ends)) if np.isfinite(ends).any() else (0.0, 1.0)
        return self._ranges[key]

    def colour_scale(self, species: str, all_times: bool = False) -> dict[str, Any]:
        """Return matplotlib's keywords for the colour map of a species and for the range that it covers."""
        low, high = self.limits(species, all_times or self.animated)
        if self.quantity == "fano":  # The scale is centred on 1, the Fano factor of a Poisson distribution.
            return {"cmap": "PuOr_r", "norm": CenteredNorm(1, max(1 - low, high - 1, 1e-3))}
        is_uniform = high - low < 1e-6 * abs(high)  # Its scale starts at 0, or it would magnify the round-off.
        bottom = min(low, 0) if is_uniform else low
        top = high if high > low or high > 0 else 1
        return {"cmap": "viridis", "norm": Normalize(bottom, top)}
