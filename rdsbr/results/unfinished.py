"""This module tells the user when a result comes from a run that stopped early."""

import warnings
from numbers import Real
from typing import TYPE_CHECKING

from ..base.errors import RdsbrWarning

if TYPE_CHECKING:
    import xarray


def describe_if_unfinished(result: "xarray.Dataset") -> str | None:
    """Return a few words on how far a stopped run got, or None for a run that finished."""
    if "complete" in result.variables:  # A sweep has this flag for each of its runs.
        stopped = int((result["complete"] == 0).sum())
        return f"{stopped} of {result['complete'].size} runs stopped early" if stopped else None
    if result.attrs.get("complete", 1):
        return None
    if "runs" in result.attrs:
        runs = result.attrs["runs"]
        count = f"{runs:,}" if isinstance(runs, Real) else runs
        return f"sampling stopped after {count} runs"
    if "time" in result.coords:
        return f"the run stopped after t = {float(result['time'].max()):g}"
    return "the run stopped"


def warn_if_unfinished(result: "xarray.Dataset", what: str) -> None:
    """Warn if the result is unfinished. `what` names the file or the picture that it went into."""
    if part := describe_if_unfinished(result):
        warnings.warn(f"The result in {what} is unfinished: {part}.", RdsbrWarning, stacklevel=3)
