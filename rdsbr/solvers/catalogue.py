"""Lists the methods, says which models each can take, and calls the solver that belongs to a method."""

from collections.abc import Generator
from importlib import import_module
from types import ModuleType
from typing import Literal, NamedTuple

from ..base.errors import InputError
from ..kinetics.averages import MAX_INPUTS
from ..kinetics.tape import condition_formula
from ..model.operations import mentions
from ..model.pulses import is_smooth_in_time
from ..system.system import System
from .cost import Cost, ModelSize
from .monitor import Monitor
from .problem import Problem
from .sample import Sample
from .settings import Settings


class Method(NamedTuple):
    """Where a method's code is, and what the method can do. Its modules are imported on first use.

    Attributes:
        solver: The module that has `solve`.
        cost_model: The module that has `estimate`. It may also have `choose_settings` and `least_bytes`.
        instead_on_grids: For a method that needs one compartment, the method to recommend on a grid.
        exact: Whether it has no closure error.
        samples: Whether it makes random runs.
        responses: Whether it gives responses and two-time covariances.
        has_memory: Whether it keeps a history of responses, as SBR does.
        in_regions: Whether it splits the grid into regions, runs on a cluster and saves its state in checkpoints.
        loose_when_stiff: Whether its default tolerance is looser on a stiff grid.
        laws: The rate laws that it takes besides mass action. An "averaged" law may depend on only a few species.
        events: The events that it takes. "fixed" ones have known times and values, the values of "timed" ones may
            depend on the counts, and "any" includes those that the counts set off.
    """

    solver: str
    cost_model: str
    instead_on_grids: str | None = None
    exact: bool = False
    samples: bool = False
    responses: bool = False
    has_memory: bool = False
    in_regions: bool = False
    loose_when_stiff: bool = False
    laws: Literal["none", "averaged", "any"] = "none"
    events: Literal["fixed", "timed", "any"] = "fixed"

    @property
    def uses_cluster(self) -> bool:
        return self.in_regions or self.samples


class Obstacle(NamedTuple):
    """Why a method does not apply. The cause continues a sentence whose subject is the method."""

    cause: str
    remedy: str = "Use --method auto."


_MEMORY = Method(".sbr.solve", ".sbr.cost_model", responses=True, has_memory=True, in_regions=True)
_MOMENTS = Method(".moments.integrate", ".moments.cost_model", responses=True)
_SAMPLING = Method(".sampling.ensemble", ".sampling.cost_model", exact=True, samples=True, laws="any")
METHODS = {
    "sbr-m": _MEMORY._replace(laws="averaged"),
    "kirkwood": _MOMENTS._replace(loose_when_stiff=True, in_regions=True, laws="averaged"),
    "pair": _MOMENTS._replace(loose_when_stiff=True, in_regions=True, laws="averaged"),
    "emre": _MOMENTS._replace(loose_when_stiff=True),
    "lna": _MOMENTS._replace(loose_when_stiff=True, laws="any"),
    "mak": _MOMENTS._replace(laws="any", events="any"),
    "br": _MOMENTS,
    "one-loop": _MOMENTS,
    "sbr-s": _MEMORY._replace(instead_on_grids="sbr-m"),
    "normal": _MOMENTS._replace(instead_on_grids="pair"),
    "guided": _SAMPLING._replace(events="timed"),
    "ssa": _SAMPLING._replace(events="any"),
    "cme": Method(".cme.projection", ".cme.cost_model", exact=True, responses=True, laws="any", events="any"),
}


def _cost_model(method: str) -> ModuleType:
    return import_module(METHODS[method].cost_model, __package__)


def solve(problem: Problem, settings: Settings, monitor: Monitor) -> Generator[Sample, None, None]:
    """Yield the solution at each of the problem's output times."""
    return import_module(METHODS[settings.method].solver, __package__).solve(problem, settings, monitor)


def estimate(problem: Problem, settings: Settings) -> Cost:
    return _cost_model(settings.method).estimate(problem, settings)


def choose_settings(problem: Problem, settings: Settings, affordable_seconds: float) -> Settings:
    """Return the settings with the solver's own choices made: its windows, its precision and its kernels.

    Windows that would make the solve take over `affordable_seconds` are not allowed, where the solver has a choice.
    """
    choose = getattr(_cost_model(settings.method), "choose_settings", None)
    return choose(problem, settings, affordable_seconds) if choose else settings


def least_bytes(method: str, size: ModelSize) -> float:
    """Return a lower bound on the method's memory, for a grid that is too large to lay out just to ask."""
    bound = getattr(_cost_model(method), "least_bytes", None)
    return bound(size) if bound else 8.0 * size.compartments * size.species


def require_applicable(problem: Problem, settings: Settings) -> None:
    if found := obstacle(problem, settings):
        raise InputError(f"the method '{settings.method}' {found.cause}. {found.remedy}")


def obstacle(problem: Problem, settings: Settings) -> Obstacle | None:
    """Return why the method of the settings does not apply, or None if it does."""
    system, method = problem.system, METHODS[settings.method]
    if method.instead_on_grids and system.size > 1:
        return Obstacle("is for one compartment", f"Use --method {method.instead_on_grids}, or add --well-mixed.")
    if method.exact and settings.dt:
        return Obstacle("is exact and takes no --scheme euler", "Drop it, or use --method sbr-m.")
    if settings.trajectories and not method.samples:
        return Obstacle("makes no single runs for --trajectories", "Use --method ssa or guided.")
    if problem.source_times and not method.responses:
        return Obstacle("gives no responses", "Use --method cme (exact), or --method auto.")
    if method.has_memory and system.initial.scattered:
        name = system.network.species[system.initial.scattered[0].species]
        remedy = "Use --method auto, or give it 'initial'."
        return Obstacle(f"cannot start from the scattered molecules of '{name}'", remedy)
    return _law_obstacle(system, method) or _event_obstacle(problem, settings)


def _law_obstacle(system: System, method: Method) -> Obstacle | None:
    for law in system.network.laws:
        label = system.network.labels[law.reaction]
        if method.laws == "none":
            return Obstacle(f"is for mass action up to third order, which '{label}' is not")
        if method.laws == "averaged" and len(law.degrees) > MAX_INPUTS:
            return Obstacle(f"takes laws of up to {MAX_INPUTS} species, and '{label}' has more")
    return None


def _event_obstacle(problem: Problem, settings: Settings) -> Obstacle | None:
    system, method = problem.system, METHODS[settings.method]
    events = system.events
    remedy = "Use --method auto, which picks cme, ssa or mak."
    if events.triggers and method.events != "any":
        return Obstacle(f"cannot follow the event '{events.triggers[0].rule.label}', which the counts set off", remedy)
    if events.count_dependent_event and method.events == "fixed":
        return Obstacle(
            f"cannot follow the event '{events.count_dependent_event}', whose values depend on the counts", remedy
        )
    if events.n_scatterings and method.has_memory:
        return Obstacle("cannot scatter the molecules that an event adds")
    if events and settings.dt and (method.has_memory or events.triggers):
        return Obstacle("takes no such events with --scheme euler", "Drop it.")
    if events.count_dependent_event and problem.source_times and settings.method == "mak":
        return Obstacle(f"gives no responses across the event '{events.count_dependent_event}'", "Use --method cme.")
    program = system.program
    for index, trigger in enumerate(events.triggers):
        slots = program.coefficients_used[condition_formula(len(system.network.laws), index)]
        cause = f"cannot follow the event '{trigger.rule.label}'"
        if method.exact and any(is_smooth_in_time(program.coefficients[slot]) for slot in slots):
            return Obstacle(f"{cause}, which compares the counts with the time", "Use --method mak.")
        effects = [trigger.rule.priority, *(one.value for one in trigger.rule.assignments)]
        if settings.method == "cme" and any(mentions(tree, "t") for tree in effects):
            return Obstacle(f"{cause}, whose values use the time", "Use --method ssa.")
    return None
