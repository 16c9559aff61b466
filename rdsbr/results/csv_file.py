"""This module writes a result as a tidy table, with one row for each time, species and compartment.

Totals and single runs have other dimensions, so they go into files of their own beside that table.
"""

import csv
import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..base.atomic import atomic_write
from ..base.errors import InputError
from .contents import ResultArrays

# These variables go to NAME.totals.csv and NAME.trajectories.csv.
_COMPANION_FILES = {"total_mean": "totals", "trajectory": "trajectories"}
_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?"
)
# A spreadsheet would run these texts as formulas, or turn one into a number, a truth value or a date (SEPT2, OCT4).
_SUSPECT = rf"[-=+@'#$(.\s0-9]|(true|false|({_MONTH})[- /]?[0-9]+)$"
# A plain integer of up to 15 digits is read as it is meant.
_MISREAD_BY_SPREADSHEETS = re.compile(rf"(?!(0|[1-9][0-9]{{0,14}})$)({_SUSPECT})", re.IGNORECASE)


def _escape_for_spreadsheets(value: Any) -> Any:
    """Put an apostrophe before a text that a spreadsheet would misread, so that it stays text."""
    return f"'{value}" if isinstance(value, str) and _MISREAD_BY_SPREADSHEETS.match(value) else value


def write(contents: ResultArrays, path: Path) -> None:
    """Write the fields to `path`, and any totals and single runs to files beside it."""
    if "response" in contents.variables:
        raise InputError("a CSV table cannot hold responses. Write to .nc or .zarr.")
    with atomic_write(path) as temporary:
        _write_table(contents, "mean_count", temporary)
        for leading, name in _COMPANION_FILES.items():
            if leading in contents.variables:
                with atomic_write(path.with_suffix(f".{name}{path.suffix}")) as companion:
                    _write_table(contents, leading, companion)


def _write_table(contents: ResultArrays, leading: str, path: Path) -> None:
    """Write the variable `leading`, and all others that have its dimensions, with no rows outside the mask."""
    dims = contents.variables[leading].dims
    columns = {name: np.asarray(one.values) for name, one in contents.variables.items() if one.dims == dims}
    axes = {name: coordinate for name, coordinate in contents.coordinates.items() if name in dims}
    labels = [list(map(_escape_for_spreadsheets, np.asarray(axes[dim].values).tolist())) for dim in dims]
    units = {f"{name}_unit": axis.attrs["units"] for name, axis in axes.items() if "units" in axis.attrs}
    if "concentration" in columns:
        units["concentration_unit"] = contents.variables["concentration"].attrs["units"]
    rows = zip(itertools.product(*labels), *(values.flat for values in columns.values()), strict=True)
    rows_inside = itertools.compress(rows, np.isfinite(columns[leading]).ravel())
    # Spreadsheets take a file without a byte-order mark to be in the local code page.
    encoding = "utf-8" if str(labels).isascii() else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        writer.writerow([*map(_escape_for_spreadsheets, dims), *columns, *units])
        writer.writerows((*keys, *map(float, values), *units.values()) for keys, *values in rows_inside)
