"""The methods, and where each applies."""

from collections.abc import Generator
from importlib import import_module
from typing import NamedTuple

from ..base.errors import InputError
from .job import Cost, Job, Outline, Sample


class Entry(NamedTuple):
    """The modules are imported on use. `solver` has `solve`, and `estimator` has `estimate` and `least_bytes`."""

    solver: str
    estimator: str
    instead_on_grids: str | None = None  # for a method that needs one compartment
    exact: bool = False
    samples: bool = False
    has_memory: bool = False
    loose_when_stiff: bool = False  # its default tolerance on a stiff grid

    @property
    def uses_cluster(self) -> bool:
        return self.has_memory or self.samples


_MEMORY = Entry(".sbr.solve", ".sbr.problem", has_memory=True)
_MOMENTS = Entry(".moments.integrate", ".moments.sizing")
METHODS = {
    "sbr-m": _MEMORY,
    **dict.fromkeys(("kirkwood", "pair", "emre", "lna"), _MOMENTS._replace(loose_when_stiff=True)),
    **dict.fromkeys(("mak", "br", "one-loop"), _MOMENTS),
    "sbr-s": _MEMORY._replace(instead_on_grids="sbr-m"),
    "normal": _MOMENTS._replace(instead_on_grids="pair"),
    **dict.fromkeys(("guided", "ssa"), Entry(".sampling.ensemble", ".sampling.sizing", exact=True, samples=True)),
    "cme": Entry(".cme.projection", ".cme.sizing", exact=True),
}


def solve(job: Job) -> Generator[Sample, None, None]:
    return import_module(METHODS[job.options.method].solver, __package__).solve(job)


def estimate(job: Job) -> Cost:
    return import_module(METHODS[job.options.method].estimator, __package__).estimate(job)


def least_bytes(method: str, outline: Outline) -> float:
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
    if entry.has_memory and system.start.scattered:
        name = system.network.species[system.start.scattered[0].species]
        return f"cannot start from the scattered molecules of '{name}'", "Use --method auto, or give it 'initial'."
    return None


def require_applicable(job: Job) -> None:
    if found := obstacle(job):
        raise InputError(f"the method '{job.options.method}' {found[0]}. {found[1]}")
