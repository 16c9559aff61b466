"""This module writes the summary that the command line prints after a run: its method, errors and final counts."""

import math
from collections.abc import Iterator
from typing import Any

from ..base.durations import round_to_two_figures
from ..results.contents import FinalSummary, ResultArrays
from .diagnostics import ROUND_OFF

_MOST_SHOWN = 8
_ERROR_KINDS = ("steps", "thinning", "window")
_BRIEF_COUNTS = ("runs", "seed", "states")
_ALL_COUNTS = ("steps", "rejected_steps", "evaluations", "nodes", "radius", "levels", "regions", *_BRIEF_COUNTS)


def summarise(contents: ResultArrays, verbose: bool) -> str:
    """Return the summary of a run. With `verbose`, it has more of the solver's counts, and each part of the error."""
    attributes = contents.attributes
    return "\n".join([*_solve(attributes, verbose), *_errors(attributes, verbose), *_end(contents.final_summary)])


def _solve(attributes: dict[str, Any], verbose: bool) -> Iterator[str]:
    """Yield the lines on which method ran, why it was chosen, and what work it did."""
    keys = _ALL_COUNTS if verbose else _BRIEF_COUNTS
    counts = ", ".join(f"{key.replace('_', ' ')} {attributes[key]}" for key in keys if attributes.get(key))
    took = f"{attributes['method']} took {attributes['solve_seconds']:.3g} s"
    yield f"{took} ({counts})." if counts else f"{took}."
    if "method_reason" in attributes:
        yield f"It was chosen because {attributes['method_reason']}."
    if "resumed_from" in attributes:
        yield f"It resumed from the checkpoint at t = {attributes['resumed_from']:g}."
    if "resumed_runs" in attributes:
        yield f"It resumed: {attributes['resumed_runs']:,} of the runs came from the checkpoint."
    if attributes.get("gain", 0) > 1.5:
        yield f"Plain sampling would need {round_to_two_figures(attributes['gain']):,g} times the runs for these means."


def _errors(attributes: dict[str, Any], verbose: bool) -> Iterator[str]:
    """Yield the lines on the error: a statistical bound if there is one, or else the solver's own estimate."""
    parts = {kind: attributes[f"error_{kind}"] for kind in _ERROR_KINDS if attributes.get(f"error_{kind}")}
    if math.isinf(attributes.get("error_bound", 0)):
        yield "The error of the means is unknown."
    elif "error_bound" in attributes:
        tested = f", by {attributes['checked_runs']:,} guided runs" if "checked_runs" in attributes else ""
        yield f"The error of the means is at most {attributes['error_bound']:.2%}, with 99% confidence{tested}."
    elif parts:
        split = f" ({', '.join(f'{kind} {error:.0e}' for kind, error in parts.items())})" if verbose else ""
        total = sum(parts.values())
        yield f"Estimated numerical error: {total:.0e}{split}. For the closure's own error, use 'rdsbr check'."
    if "lost_probability" in attributes:
        yield f"Lost probability: {attributes['lost_probability']:.1e}."


def _end(final: FinalSummary) -> Iterator[str]:
    """Yield a line for each kind of amount that the run has at its last time."""
    lines = {
        "Totals": [_amount(name, *moments) for name, moments in final.totals.items()],
        "Molecules per compartment": [_amount(name, *moments) for name, moments in final.species.items()],
        "Concentrations": [f"{name} {value:.4g} nM" for name, value in final.concentrations.items()],
        "Molecules per area": [f"{name} {value:.4g}" for name, value in final.densities.items()],
    }
    for title, entries in lines.items():
        if entries:
            shown = entries if len(entries) <= _MOST_SHOWN else [*entries[:_MOST_SHOWN], "..."]
            yield f"{title} at the end: {', '.join(shown)}"


def _amount(name: str, mean: float, variance: float, error: float | None = None) -> str:
    """Return a mean as text, with its standard error if it was sampled, and its standard deviation."""
    if math.isnan(variance):  # A single run has no variance.
        return f"{name} {mean:.4g}"
    floor = ROUND_OFF * abs(mean)
    if floor > 1 and abs(variance) < floor:
        spread = f"under {math.sqrt(floor):.1g}"
    else:
        spread = f"{math.sqrt(max(variance, 0)):.3g}" if variance >= -1e-3 * abs(mean) else "unknown"
    estimate = f"{mean:.4g}" if error is None else f"{mean:.4g} +- {error:.2g}"
    return f"{name} {estimate} (sd {spread})"
