"""This module makes a notebook show the method, warnings and totals of a result, above xarray's own view of it.

It registers a formatter with IPython, so that a result stays a plain Dataset.
"""

import sys
from collections.abc import Iterator
from functools import cache
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from .unfinished import describe_if_unfinished

if TYPE_CHECKING:
    import xarray

_MAX_ROWS = 12


def show_results_in_notebook() -> None:
    """Register the formatter for results, if this process runs IPython."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if shell:
        _register(shell.display_formatter.formatters["text/html"])


@cache
def _register(formatter: Any) -> None:
    """Put the overview before whatever the formatter already shows for a Dataset. The cache makes it happen once."""
    import xarray

    from .xarray_internals import default_html

    usual = formatter.for_type(xarray.Dataset) or default_html
    formatter.for_type(xarray.Dataset, lambda dataset: "".join(overview_html(dataset)) + usual(dataset))


def overview_html(result: "xarray.Dataset") -> Iterator[str]:
    """Yield the pieces of HTML that summarise a result, or nothing for a Dataset that is not the result of a run."""
    attributes = result.attrs
    if "rdsbr_version" not in attributes or "method" not in attributes:
        return
    method = escape(str(attributes["method"]))
    yield f"<p><b>rdsbr result</b>, by <code>{method}</code>. Draw it with <code>rdsbr.plot</code>.</p>"
    if part := describe_if_unfinished(result):
        yield f"<p><b>Unfinished:</b> {escape(part)}.</p>"
    for warning in str(attributes.get("warnings", "")).splitlines():
        yield f"<p><b>Warning.</b> {escape(warning)}</p>"
    names = ("total_mean", "total_variance")
    if all(name in result and result[name].dims == ("time", "total") for name in names) and result.sizes["time"]:
        yield from _totals_table(result.isel(time=-1, total=slice(_MAX_ROWS)), result["time"][-1])


def _totals_table(last: "xarray.Dataset", time: "xarray.DataArray") -> Iterator[str]:
    """Yield a table of the totals and their standard deviations. `last` holds one `time` of a result."""
    heading = f"molecules in all at t = {time.item():g} {time.attrs.get('units', '')}"
    yield f"<table><tr><th></th><th>{escape(heading)}</th><th>standard deviation</th></tr>"
    with np.errstate(invalid="ignore"):
        deviations = np.sqrt(last["total_variance"].values.round(9))
    for name, mean, deviation in zip(last["total"].values, last["total_mean"].values, deviations, strict=True):
        yield f"<tr><th>{escape(str(name))}</th><td>{mean:.4g}</td><td>{deviation:.3g}</td></tr>"
    yield "</table>"
