"""The methods, and where each applies."""

from collections.abc import Generator
from importlib import import_module
from typing import Literal, NamedTuple

from ..base.errors import InputError
from ..kinetics.averages import MAX_INPUTS
from ..model.operations import mentions
from ..model.pulses import is_smooth_in_time
from ..system.system import System
from .job import Cost, Job, ModelSize, Sample


class Entry(NamedTuple):
    """The modules are imported on use. `solver` has `solve`, and `estimator` has `estimate` and `least_bytes`."""

    solver: str
    estimator: str
    instead_on_grids: str | None = None  # for a method that needs one compartment
    exact: bool = False
    samples: bool = False
    has_memory: bool = False
    in_regions: bool = False  # it runs on a cluster, and writes checkpoints
    loose_when_stiff: bool = False  # its default tolerance on a stiff grid
    laws: Literal["none", "averaged", "any"] = "none"  # beyond mass action
    events: Literal["fixed", "timed", "any"] = "fixed"  # "timed": their values may depend on the counts

    @property
    def uses_cluster(self) -> bool:
        return self.in_regions or self.samples


_MEMORY = Entry(".sbr.solve", ".sbr.run_setup", has_memory=True, in_regions=True)
_MOMENTS = Entry(".moments.integrate", ".moments.cost_model")
_SAMPLING = Entry(".sampling.ensemble", ".sampling.cost_model", exact=True, samples=True, laws="any")
METHODS = {
    "sbr-m": _MEMORY._replace(laws="averaged"),
    **dict.fromkeys(("kirkwood", "pair"), _MOMENTS._replace(loose_when_stiff=True, in_regions=True, laws="averaged")),
    "emre": _MOMENTS._replace(loose_when_stiff=True),
    "lna": _MOMENTS._replace(loose_when_stiff=True, laws="any"),
    "mak": _MOMENTS._replace(laws="any", events="any"),
    **dict.fromkeys(("br", "one-loop"), _MOMENTS),
    "sbr-s": _MEMORY._replace(instead_on_grids="sbr-m"),
    "normal": _MOMENTS._replace(instead_on_grids="pair"),
    "guided": _SAMPLING._replace(events="timed"),
    "ssa": _SAMPLING._replace(events="any"),
    "cme": Entry(".cme.projection", ".cme.cost_model", exact=True, laws="any", events="any"),
}


def solve(job: Job) -> Generator[Sample, None, None]:
    return import_module(METHODS[job.options.method].solver, __package__).solve(job)


def estimate(job: Job) -> Cost:
    return import_module(METHODS[job.options.method].estimator, __package__).estimate(job)


def least_bytes(method: str, outline: ModelSize) -> float:
    return import_module(METHODS[method].estimator, __package__).least_bytes(outline)


def obstacle(job: Job) -> tuple[str, str] | None:
    """Why the job's method does not apply, and the remedy."""
    system, options = job.system, job.options
    entry = METHODS[options.method]
    if entry.instead_on_grids and system.size > 1:
        return "is for one compartment", f"Use --method {entry.instead_on_grids}, or add --well-mixed."
    if entry.exact and options.dt:
        return "is exact and takes no --scheme euler", "Drop it, or use --method sbr-m."
    if options.accuracy and entry.exact and not entry.samples:
        return "is exact, and has no use for --accuracy", "Drop it, or use --method auto."
    if options.trajectories and not entry.samples:
        return "makes no single runs for --trajectories", "Use --method ssa or guided."
    if entry.samples and options.response_from:
        return "gives no responses", "Use --method cme (exact), or --method auto."
    if entry.has_memory and system.initial.scattered:
        name = system.network.species[system.initial.scattered[0].species]
        return f"cannot start from the scattered molecules of '{name}'", "Use --method auto, or give it 'initial'."
    return _law_obstacle(system, entry) or _event_obstacle(job, entry)


def _law_obstacle(system: System, entry: Entry) -> tuple[str, str] | None:
    for law in system.network.laws:
        label = system.network.labels[law.reaction]
        if entry.laws == "none":
            return f"is for mass action up to third order, which '{label}' is not", "Use --method auto."
        if entry.laws == "averaged" and len(law.degrees) > MAX_INPUTS:
            return f"takes laws of up to {MAX_INPUTS} species, and '{label}' has more", "Use --method auto."
    return None


def _event_obstacle(job: Job, entry: Entry) -> tuple[str, str] | None:
    events, options = job.system.events, job.options
    remedy = "Use --method auto, which picks cme, ssa or mak."
    if events.triggers and entry.events != "any":
        return f"cannot follow the event '{events.triggers[0].rule.label}', which the counts set off", remedy
    if events.count_dependent_event and entry.events == "fixed":
        return f"cannot follow the event '{events.count_dependent_event}', whose values depend on the counts", remedy
    if events.n_scatterings and entry.has_memory:
        return "cannot scatter the molecules that an event adds", "Use --method auto."
    if events and options.dt and (entry.has_memory or events.triggers):
        return "takes no such events with --scheme euler", "Drop it."
    if events.count_dependent_event and options.response_from and options.method == "mak":
        return f"gives no responses across the event '{events.count_dependent_event}'", "Use --method cme."
    program = job.system.program
    for trigger, slots in zip(
        events.triggers, program.coefficients_used[2 * len(job.system.network.laws) :], strict=True
    ):
        if entry.exact and any(is_smooth_in_time(program.coefficients[slot]) for slot in slots):
            return (
                f"cannot follow the event '{trigger.rule.label}', which compares the counts with the time",
                "Use --method mak.",
            )
        effects = [trigger.rule.priority, *(one.value for one in trigger.rule.assignments)]
        if options.method == "cme" and any(mentions(tree, "t") for tree in effects):
            return f"cannot follow the event '{trigger.rule.label}', whose values use the time", "Use --method ssa."
    return None


def require_applicable(job: Job) -> None:
    if found := obstacle(job):
        raise InputError(f"the method '{job.options.method}' {found[0]}. {found[1]}")
