"""Text for people: a model as it was understood, and the summary of a run."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from math import lcm
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, TooStiff
from ..base.memory import format_size
from ..kinetics.propensities import written_ways
from ..model.model import Model, origin_of
from ..model.operations import unparse
from ..model.reactions import format_side
from ..results.contents import field_bytes
from ..solvers.job import Job
from ..system.system import System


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
        "Run": list(_run(job, has_end)),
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
    for index, name in enumerate(system.readout.names):
        counts = system.readout.mean(system.start.mean)[index]
        start, hops = "output" if system.readout.weights[index].any() else "constant", ""
        if name in system.network.species:
            a = system.network.species.index(name)
            kinds = ["Poisson"] * bool(system.start.poisson[:, a].any()) + ["exact"] * (a in system.counted)
            start, rates = " + ".join(kinds) or "none", system.hops.inflow[..., a]
            hops = _span(rates[rates > 0]) if rates.any() else "0"
        rows.append([name, _span(counts), f"{counts.sum():.6g}", start, hops])
    return table(rows)


def _reactions(system: System) -> list[str]:
    network, rows = system.network, []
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
        [int(vector.get(a, 0) * lcm(*(w.denominator for w in vector.values()))) for a in range(size)]
        for vector in basis
    ]


def _conserved(system: System) -> Iterator[str]:
    active = system.rates.steady.max(axis=0) > 0
    active[[rate.reaction for rate in system.rates.timed]] = True
    for weights in conserved_totals(system.network.change[active]):
        text = (
            format_side(dict(zip(system.network.species, weights, strict=True)))
            .replace("+ -1 ", "- ")
            .replace("+ -", "- ")
        )
        yield f"  {text} = {system.start.mean.sum(axis=0) @ weights:.6g}"


def _run(job: Job, has_end: bool) -> Iterator[str]:
    options, reason = job.options, job.statistics.get("method_reason")
    yield f"  method {options.method}" + (f", since {reason}" if reason else "")
    end = f"to t = {options.t_end:g}" if has_end else "no t_end is given, so the estimates assume 1"
    yield f"  {end}; {options.samples} samples; tolerance {options.tol:g}"
    memory = f"  estimated memory: {format_size(2 * field_bytes(job) * options.samples)} for the result"
    if options.method not in ("sbr-m", "sbr-s"):
        yield memory + _other_memory(job)
        return
    from ..solvers.sbr.problem import Problem

    problem = Problem(job)
    radius, nodes = problem.first_radius(), problem.fewest_nodes()
    size = format_size(problem.bytes_per_compartment(radius, nodes) * job.system.size)
    yield f"{memory}, and {size} of history at first (radius {radius}, {nodes} nodes; both grow if need be)"
    try:
        problem.require_few_steps()
    except TooStiff as error:
        yield f"  {error}" + (" 'auto' will switch to it." if reason else "")


def _other_memory(job: Job) -> str:
    if job.options.method in ("ssa", "cme"):
        return ""
    from ..solvers.moments.moments import Moments

    try:
        return f", and {format_size(Moments(job).bytes)} for the solver at first"
    except InputError as error:
        return f"; {error}"


def summarise(attributes: dict[str, Any], final: dict[str, tuple[float, float]]) -> str:
    """`final` has each species' mean count in a compartment at the end, and its standard deviation."""
    counts = [
        (key, attributes[key]) for key in ("steps", "nodes", "radius", "runs", "seed", "states") if attributes.get(key)
    ]
    lines = [
        f"{attributes['method']} took {attributes['solve_seconds']:.3g} s ({', '.join(f'{k} {v}' for k, v in counts)})."
    ]
    if attributes["method"] == "pair" and "method_reason" in attributes:
        lines.append(f"It was chosen because {attributes['method_reason']}.")
    errors = [f"{key[6:]} {value:.0e}" for key, value in attributes.items() if key.startswith("error_") and value]
    if errors:
        lines.append(f"Estimated numerical error: {', '.join(errors)}. For the closure's own error, use 'rdsbr check'.")
    if "lost_probability" in attributes:
        lines.append(f"Lost probability: {attributes['lost_probability']:.1e}.")
    shown = [f"{name} {mean:.4g} (sd {deviation:.3g})" for name, (mean, deviation) in list(final.items())[:8]]
    lines.append(f"Molecules per compartment at the end: {', '.join(shown)}{', ...' if len(final) > 8 else ''}")
    return "\n".join(lines)
