"""This module turns the trajectories of a result into results of their own, which every kind of picture can draw."""

from collections.abc import Sequence

import numpy as np
import xarray

from ..base.errors import InputError
from ..model.units import NANOMOLAR
from .view import SINGLE_RUN, Results, spatial_dims


def single_runs(results: Results, runs: int | Sequence[int], quantity: str) -> Results:
    """Return a result for each of these runs of each result, under a label that names the run."""
    if quantity in ("variance", "fano"):
        raise InputError(f"a single run has no {quantity}. Drop --run, or plot the mean.")
    numbers = np.ravel(runs).tolist()
    if not numbers:
        raise InputError("the list of runs is empty. Give their numbers, counted from 0.")
    prefixes = {label: f"{label}, " if len(results) > 1 else "" for label in results}
    return {f"{prefixes[label]}run {n}": _as_result(results[label], n) for label in results for n in numbers}


def _as_result(result: xarray.Dataset, number: int) -> xarray.Dataset:
    """Return a result whose means are the counts of one run, and whose variances are 0."""
    if "trajectory" not in result:
        raise InputError("the result holds no single runs. Run again with --trajectories 1.")
    saved = result["run"].values.tolist()
    if number not in saved:
        raise InputError(f"the result has no run {number}. Give one from {saved[0]} to {saved[-1]}.")
    counts = result["trajectory"].sel(run=number, drop=True)
    totals = counts.sum(spatial_dims(result)).reset_coords(drop=True).rename(species="total")
    fields = {"mean_count": counts, "variance": 0 * counts, "total_mean": totals, "total_variance": 0 * totals}
    if "concentration" in result:
        fields["concentration"] = counts / (result["volume"] * NANOMOLAR)
    geometry = {name: result[name] for name in ("links", "area") if name in result.coords}
    return xarray.Dataset(fields, geometry, {SINGLE_RUN: 1})
