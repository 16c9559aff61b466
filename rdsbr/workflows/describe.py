"""Text for people: a model as it was understood, and the summary of a run."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.durations import round_figures
from ..base.memory import format_size
from ..kinetics.propensities import written_ways
from ..model.model import Model, origin_of
from ..model.operations import unparse
from ..model.reactions import format_side
from ..results.contents import Contents, field_bytes
from ..solvers.job import Job
from ..system.system import System
from .choice import Choice
from .costs import cost_table

_MOST_SHOWN = 8
_NUMERICAL = ("steps", "thinning", "window")


def _span(values: Array) -> str:
    low, high = (f"{value:.6g}" for value in (np.min(values), np.max(values)))
    return low if low == high else f"{low} to {high}"


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def describe_model(model: Model, job: Job, has_end: bool) -> str:
    system = job.system
    sections = {
        "Space": _space(model, system),
        "Species (molecules at time 0; hop rates to one neighbour)": _species(system),
        "Reactions (propensities in one compartment, for counts of molecules)": _reactions(system),
        "Conserved totals (summed over the compartments)": list(_conserved(system)) or ["  none"],
        "Totals": _totals(system),
        "Run": list(_run(job, has_end)),
        "Estimated cost of each method (rough: a factor of 3 either way is common)": table(list(cost_table(job))),
        "Notes": [f"  {note}" for note in origin_of(model).notes],
    }
    return "\n\n".join("\n".join([title, *lines]) for title, lines in sections.items() if lines)


def _space(model: Model, system: System) -> list[str]:
    unit = " um^3" if system.has_units else ""
    what = repr(model.grid).strip("<>") if system.mesh.dims else "well mixed"
    lines = [f"  {what}", f"  {system.size:,} compartment(s) of volume {_span(system.mesh.volumes)}{unit}"]
    return lines + ["  lengths are in um, and rates per second"] * system.has_units


def _species(system: System) -> list[str]:
    rows = [["name", "in a compartment", "in all", "start", "hop rate"]]
    for index, (name, counts) in enumerate(
        zip(system.readout.names, system.readout.mean(system.start.mean), strict=True)
    ):
        start = "output" if system.readout.weights[index].any() else "constant"
        hops = ""
        if name in system.network.species:
            a = system.network.species.index(name)
            kinds = ["Poisson"] * bool(system.start.poisson[:, a].any()) + ["exact"] * (a in system.counted)
            kinds += ["scattered"] * any(group.species == a for group in system.start.scattered)
            start = " + ".join(kinds) or "none"
            rates = system.hops.inflow[..., a]
            hops = _span(rates[rates > 0]) if rates.any() else "0"
        rows.append([name, _span(counts), f"{counts.sum():.6g}", start, hops])
    return table(rows)


def _reactions(system: System) -> list[str]:
    network = system.network
    rows = []
    timed = {rate.reaction: rate for rate in system.rates.timed}
    for index, label in enumerate(network.labels):
        taken = network.consumed[index]
        left, right = (
            format_side(dict(zip(network.species, side, strict=True)))
            for side in (taken, taken + network.change[index])
        )
        rate = _span(timed[index].factor if index in timed else system.rates.steady[:, index])
        factors = [f"({rate})" if " " in rate else rate] + (
            [f"{unparse(timed[index].tree):.100}"] if index in timed else []
        )
        factors += written_ways(network, index)
        rows.append([label, f"{left} -> {right}", " * ".join(factors)])
    convention = (
        "  2 A -> ... at rate j fires at (j / V) * A * (A - 1), with no factor of a half, and takes two A each time."
    )
    return table(rows) + [convention] * bool((network.consumed > 1).any())


def conserved_totals(change: Array) -> list[list[int]]:
    """A basis of whole weights that no reaction changes, by exact elimination."""
    size = change.shape[1]
    basis = [{a: Fraction(1)} for a in range(size)]
    for row in change.tolist():
        effects = [sum(weight * row[a] for a, weight in vector.items()) for vector in basis]
        moved = [index for index, effect in enumerate(effects) if effect]
        if moved:  # combining with a total that moves the other way keeps the weights positive where that is possible
            pivot = min(moved, key=lambda i: sum((effects[j] > 0) == (effects[i] > 0) for j in moved))
            for index in moved:
                for a, weight in basis[pivot].items() if index != pivot else ():
                    basis[index][a] = basis[index].get(a, Fraction(0)) - weight * effects[index] / effects[pivot]
            del basis[pivot]
    return [
        [int(vector.get(a, 0) * math.lcm(*(w.denominator for w in vector.values()))) for a in range(size)]
        for vector in basis
    ]


def _conserved(system: System) -> Iterator[str]:
    for weights in conserved_totals(system.network.change[system.rates.active]):
        text = (
            format_side(dict(zip(system.network.species, weights, strict=True)))
            .replace("+ -1 ", "- ")
            .replace("+ -", "- ")
        )
        yield f"  {text} = {system.start.mean.sum(axis=0) @ weights:.6g}"


def _first_choice(job: Job) -> str:
    choice = Choice(job, may_solve=False)
    for attempt in choice:
        return f"{attempt.job.options.method}, since {attempt.job.statistics['method_reason']}"
    return f"auto finds none that fits: {'; '.join(choice.reasons)}"


def _run(job: Job, has_end: bool) -> Iterator[str]:
    options = job.options
    yield f"  method {_first_choice(job) if options.method == 'auto' else options.method}"
    end = f"to t = {options.t_end:g}" if has_end else "no t_end is given, so the estimates assume 1"
    yield f"  {end}; {options.samples} samples; tolerance {options.tol:g}"
    yield f"  estimated memory: {format_size(2 * field_bytes(job) * options.samples)} for the result, and the method's"


def _totals(system: System) -> list[str]:
    totals = system.totals
    rows = []
    for index in range(len(system.readout.names), len(totals.names)):
        terms = " + ".join(
            f"{w:g} {name}" for name, w in zip(system.network.species, totals.weights[index], strict=True) if w
        )
        inside = np.count_nonzero(totals.members[totals.zone[index]])
        rows.append([totals.names[index], terms or "constant", f"over {inside:,} compartment(s)"])
    return table(rows)


def _amounts(amounts: dict[str, tuple[float, ...]]) -> str:
    shown = []
    for name, (mean, variance, *errors) in list(amounts.items())[:_MOST_SHOWN]:
        deviation = math.sqrt(max(variance, 0)) if variance > -1e-3 * abs(mean) else math.nan
        error = f" +- {errors[0]:.2g}" if errors else ""
        shown.append(f"{name} {mean:.4g}{error} (sd {deviation:.3g})")
    return ", ".join(shown + ["..."] * (len(amounts) > _MOST_SHOWN))


def _bound(attributes: dict[str, Any]) -> str:
    if math.isinf(attributes["error_bound"]):
        return "The error of the means is unknown."
    tested = f", by {attributes['checked_runs']:,} guided runs" if "checked_runs" in attributes else ""
    return f"The error of the means is at most {attributes['error_bound']:.2%}, with 99% confidence{tested}."


def summarise(contents: Contents) -> str:
    attributes, ending = contents.attributes, contents.ending
    counts = [
        f"{key} {attributes[key]}"
        for key in ("steps", "nodes", "radius", "runs", "seed", "states")
        if attributes.get(key)
    ]
    lines = [f"{attributes['method']} took {attributes['solve_seconds']:.3g} s ({', '.join(counts)})."]
    if "method_reason" in attributes:
        lines.append(f"It was chosen because {attributes['method_reason']}.")
    if "resumed_runs" in attributes:
        lines.append(f"{attributes['resumed_runs']:,} of the runs came from the checkpoint.")
    if attributes.get("gain", 0) > 1.5:
        lines.append(
            f"Plain sampling would need {round_figures(attributes['gain']):,g} times the runs for these means."
        )
    errors = [f"{kind} {attributes[f'error_{kind}']:.0e}" for kind in _NUMERICAL if attributes.get(f"error_{kind}")]
    if "error_bound" in attributes:
        lines.append(_bound(attributes))
    elif errors:
        lines.append(f"Estimated numerical error: {', '.join(errors)}. For the closure's own error, use 'rdsbr check'.")
    if "lost_probability" in attributes:
        lines.append(f"Lost probability: {attributes['lost_probability']:.1e}.")
    lines.append(f"Molecules per compartment at the end: {_amounts(ending.species)}")
    if ending.totals:
        lines.append(f"Totals at the end: {_amounts(ending.totals)}")
    return "\n".join(lines)
