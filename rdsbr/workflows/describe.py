"""Writes the text of `rdsbr info`: a model as it was understood, and what each method would cost."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ..base.arrays import Array
from ..base.memory import format_size
from ..kinetics.conservation import conserved_totals
from ..kinetics.propensities import combination_factors
from ..model.model import origin_of
from ..model.operations import unparse
from ..model.reactions import format_side
from ..model.syntax import PRECEDENCE, Node
from ..results.amounts import initial_means
from ..results.contents import result_bytes
from ..system.events import Change
from ..system.geometry import Geometry
from ..system.public_model import Model
from ..system.system import System
from .auto import Auto
from .costs import cost_table
from .law_diagnostics import LawDiagnostics
from .planning import stated_settings
from .request import Request

_LONGEST_FORMULA = 2000
_MOST_JUMPS = 20
_CONVENTION = (
    "  2 A -> ... at rate j fires at (j / V) * A * (A - 1), with no factor of a half, and takes two A each time."
)


def _span(values: Array) -> str:
    """Return the range of the values as text, which is one number if they are all alike."""
    low, high = (f"{value:.6g}" for value in (np.min(values), np.max(values)))
    return low if low == high else f"{low} to {high}"


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of an indented table with aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def describe_model(request: Request, has_end: bool) -> str:
    """Return the whole text. Without `has_end`, it says that the end time of the estimates is only assumed."""
    model, system = request.model, request.problem.system
    sections = {
        "Space": _space(model, system),
        "Zones and surfaces": _zones_and_surfaces(model, system),
        "Species (molecules at time 0; hop rates to one neighbour)": _species(system, origin_of(model).labels),
        "Reactions (propensities in one compartment, for counts of molecules)": _reactions(system),
        "Events (those that take effect; species are in counts for each compartment)": _events(system),
        "Conserved totals (summed over the compartments)": list(_conserved(system)) or ["  none"],
        "Totals": _totals(system),
        "Run": list(_run(request, has_end)),
        "Estimated cost of each method (rough: a factor of 3 either way is common)": table(list(cost_table(request))),
        "Warnings": _warnings(request),
        "Notes": [f"  {note}" for note in (*origin_of(model).notes, *request.notes)],
    }
    return "\n\n".join("\n".join([title, *lines]) for title, lines in sections.items() if lines)


def _space(model: Model, system: System) -> list[str]:
    length_unit, unit = (" um", " um^3") if system.has_units else ("", "")
    mesh = system.result_layout.mesh
    what = repr(model.grid).strip("<>") if mesh.dims else "well mixed"
    if mesh.spacing and isinstance(mask := getattr(model.grid, "mask", None), np.ndarray):
        steps = mesh.spacing if len(set(mesh.spacing)) > 1 else mesh.spacing[:1]
        sizes = " x ".join(f"{step:.4g}" for step in steps)
        what = f"Grid {' x '.join(map(str, mesh.shape))}, spacing {sizes}{length_unit}, masked"
        what += f" by {' x '.join(map(str, mask.shape))} pixels"
    lines = [f"  {what}", f"  {mesh.size:,} compartment(s) of volume {_span(mesh.volumes)}{unit}"]
    if mesh.dims:
        pieces = mesh.count_components(np.ones(mesh.size, bool))
        lines.append(f"  {mesh.volumes.sum():.6g}{unit} in all, in {pieces} piece(s)")
    if system.has_units:
        lines.append("  lengths are in um, and rates per second")
    return lines


def _zones_and_surfaces(model: Model, system: System) -> list[str]:
    if not (system.mesh.dims and (model.zones or model.surfaces)):
        return []
    geometry = Geometry(model)
    volume_unit, area_unit = (" um^3", " um^2") if system.has_units else ("", "")
    rows = [["name", "compartments", "size", "pieces"]]
    for name, inside in geometry.zones.items():
        size = f"volume {geometry.mesh.volumes @ inside:.6g}{volume_unit}"
        rows.append([name, f"{inside.sum():,}", size, str(geometry.mesh.count_components(inside))])
    for name, areas in system.result_layout.areas.items():
        size = f"area {areas.sum():.6g}{area_unit}"
        rows.append([name, f"{np.count_nonzero(areas):,}", size, str(geometry.surface_pieces(name))])
    return table(rows)


def _species(system: System, labels: Mapping[str, str]) -> list[str]:
    """Return a table of the initial counts, their distribution and the hop rates of each species and output."""
    rows = [["name", "in a compartment", "in all", "start", "hop rate", "shown as" if labels else ""]]
    readout = system.readout
    amounts = [*initial_means(system), *readout.mean(system.initial.mean, 0.0)[len(system.result_layout.names) :]]
    for index, (name, counts) in enumerate(zip(readout.names, amounts, strict=True)):
        if index >= len(system.result_layout.names) and not readout.has_weight[index].any():
            continue
        hops = ""
        if name in system.network.species:
            a = system.network.species.index(name)
            is_poisson = system.initial.poisson[:, a].any()
            is_scattered = any(group.species == a for group in system.initial.scattered)
            kinds = {"Poisson": is_poisson, "exact": a in system.exact_count_species, "scattered": is_scattered}
            kind = " + ".join(word for word, is_used in kinds.items() if is_used) or "none"
            rates = system.hops.inflow[..., a]
            hops = _span(rates[rates > 0]) if rates.any() else "0"
        elif name in system.model_species:
            kind = "sum"
        else:
            kind = "output" if readout.has_weight[index].any() else "constant"
        rows.append([name, _span(counts), f"{counts.sum():.6g}", kind, hops, labels.get(name, "")])
    return table(rows)


def _formula(tree: Node, species: Sequence[str], floor: int = 0) -> str:
    """Return a tree as text, in which a field is shown by its range."""

    def show(leaf: Node) -> str:
        if leaf.op == "count":
            return species[leaf.value]
        return "t" if leaf.op == "t" else _span(leaf.value)

    text = unparse(tree, show, floor)
    return text if len(text) <= _LONGEST_FORMULA else f"{text[:_LONGEST_FORMULA]} ..."


def _effect(change: Change, species: Sequence[str]) -> str:
    text = f"{species[change.species]} {'+=' if change.adds else '='} {_formula(change.value, species)}"
    if not change.inside.all():
        text += f" in {np.count_nonzero(change.inside):,} compartment(s)"
    return f"{text}, with the fractions scattered" if change.scatter else text


def _events(system: System) -> list[str]:
    """List what the timed events do, in order of time, and then the events that the counts set off."""
    species, events = system.network.species, system.events
    changes = [(jump, change) for jump in events.jumps for change in jump.changes]
    effects = [(jump.time, jump.late, change.label, _effect(change, species)) for jump, change in changes]
    for name, steps in events.parameter_steps.items():
        effects += [(step.time, step.late, step.label, f"{name} = {_formula(step.value, ())}") for step in steps]
    effects.sort(key=lambda effect: effect[:2])
    rows = [[label, f"{'after' if late else 'at'} t = {time:g}", effect] for time, late, label, effect in effects]
    if len(rows) > _MOST_JUMPS:
        rows = [*rows[:_MOST_JUMPS], ["...", f"{len(rows):,} changes in all", ""]]
    for trigger in events.triggers:
        effect = ", ".join(_effect(change, species) for change in trigger.changes)
        rows.append([trigger.rule.label, f"when {_formula(trigger.condition, species)}", effect])
    return table(rows)


def _warnings(request: Request) -> list[str]:
    problem, coarse = request.problem, request.problem.coarse
    laws = LawDiagnostics(problem, stated_settings(request, "mak"))
    for time, snapshot in zip(coarse.times.tolist(), coarse.snapshots, strict=True):
        laws.add_spacing_effects(time, coarse.sites, snapshot.mean)
    return [f"  {text}" for text in (*problem.system.warnings, *laws.warnings())]


def _sum_of(system: System, coefficients: Iterable[int]) -> str:
    """Return a sum of species as text, such as "2 A + B"."""
    return format_side(dict(zip(system.network.species, coefficients, strict=True)))


def _reactions(system: System) -> list[str]:
    network = system.network
    rows = []
    timed = {rate.reaction: rate for rate in system.rates.timed}
    laws = {law.reaction: law for law in network.laws}
    for index, label in enumerate(network.labels):
        taken = network.consumed[index]
        rate = _span(timed[index].factor if index in timed else system.rates.constant[:, index])
        factors = [f"({rate})" if " " in rate else rate]
        if index in timed:
            factors.append(_formula(timed[index].tree, (), PRECEDENCE["+"]))
        factors += combination_factors(network, index)
        if index in laws:
            factors = [_formula(laws[index].propensity, network.species)]
        equation = f"{_sum_of(system, taken)} -> {_sum_of(system, taken + network.change[index])}"
        rows.append([label, equation, " * ".join(factors)])
    return [*table(rows), _CONVENTION] if (network.consumed > 1).any() else table(rows)


def _conserved(system: System) -> Iterator[str]:
    set_by_events = np.eye(system.n_species, dtype=int)[sorted({change.species for change in system.events.changes})]
    for weights in conserved_totals(np.vstack([system.network.change[system.can_fire], set_by_events])):
        text = _sum_of(system, weights).replace("+ -1 ", "- ").replace("+ -", "- ")
        yield f"  {text} = {system.initial.mean.sum(axis=0) @ weights:.6g}"


def _first_choice(request: Request) -> str:
    """Return the method that `auto` would try first, as far as that is known without a quick solve."""
    auto = Auto(request, quick_solves=None)
    if choice := next(auto.choices(), None):
        return f"{choice.settings.method}, since {choice.reason}"
    return f"auto finds none that fits: {'; '.join(auto.reasons)}"


def _run(request: Request, has_end: bool) -> Iterator[str]:
    options = request.options
    is_automatic = options.method == "auto"
    yield f"  method {_first_choice(request) if is_automatic else options.method}"
    end = f"to t = {options.t_end:g}" if has_end else "no t_end is given, so the estimates assume 1"
    yield f"  {end}; {options.samples} samples; tolerance {options.tol:g}"
    size = result_bytes(request.problem, stated_settings(request, "kirkwood" if is_automatic else options.method))
    yield f"  estimated memory: {format_size(size)} for the result, and the method's"


def _totals(system: System) -> list[str]:
    totals, species = system.totals, system.network.species
    rows = []
    for index in range(len(system.readout.names), len(totals.names)):
        terms = " + ".join(f"{w:g} {name}" for name, w in zip(species, totals.weights[index], strict=True) if w)
        zone = totals.zone[index]
        inside = np.count_nonzero(totals.zone_masks[zone]) if zone else system.result_layout.mesh.size
        rows.append([totals.names[index], terms or "constant", f"over {inside:,} compartment(s)"])
    return table(rows)
