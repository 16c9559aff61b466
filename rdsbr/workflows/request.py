"""Checks what a user asks for, and lays the model out as a problem for the solvers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from ..base import memory
from ..base.errors import InputError, require_known
from ..base.machine import conserve_address_space
from ..model.grid import Grid
from ..model.model import ModelDescription, origin_of, reactions_of, scope_of
from ..model.options import Options, resolve_options, with_seconds
from ..parallel.manifest import SavedSolve, readable_solves
from ..parallel.resources import Resources
from ..solvers.catalogue import METHODS, least_bytes
from ..solvers.cost import USE_AUTO, ModelSize
from ..solvers.new_problem import COARSE_SECONDS, new_problem
from ..solvers.problem import Problem
from ..system.build import build_system
from ..system.public_model import Model
from ..system.scatter_rounding import with_rounded_events, with_rounded_start
from ..system.system import System

_SLOW_TO_LAY_OUT = 10**6  # compartments
# Fewer runs than these may take less time than the usual coarse solve, so theirs gets only these seconds.
_FEW_RUNS = 200
_BRIEF_COARSE_SECONDS = 0.1
_RESOURCE_OPTIONS = ("threads", "workers", "scheduler", "regions", "max_memory", "checkpoint", "checkpoint_every")


@dataclass(frozen=True)
class Request:
    """A model with the user's options. Only the workflows see it; a solver gets a problem and settings.

    Attributes:
        stated: The names of the options that the user or the model file set.
        notes: How those options were read.
        problem: The model as it is laid out for the method of the options.
    """

    model: Model
    options: Options
    stated: frozenset[str]
    notes: tuple[str, ...]
    problem: Problem
    resources: Resources

    @cached_property
    def saved_solves(self) -> list[SavedSolve]:
        """The solves in the checkpoint folder, with the one that was saved last at the end."""
        solves = readable_solves(Path(self.options.checkpoint)) if self.options.checkpoint else []
        return [solve for solve in solves if solve.method in METHODS]  # A later release may know more methods.

    def problem_for(self, method: str) -> Problem:
        """Return the problem that this method would have if the user had named it."""
        options = structs.replace(self.options, method=method)
        if _variant(self.model, options) == _variant(self.model, self.options):
            return self.problem
        return _lay_out(self.model, options)


def with_values(model: Model, values: Mapping[str, Any] | None) -> Model:
    """Return the model with these values for its parameters, and refuse anything that is not a model."""
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, found {model!r:.60}. Read a file with rdsbr.load first.")
    if not isinstance(values, Mapping | None):
        raise InputError(f"'set' is {values!r:.60}. Give a dict of parameter values, like {{'k': 2}}.")
    return model.with_parameters(values) if values else model


@memory.reporting_out_of_memory()
def read_request(model: Model, given: Mapping[str, Any], client: Any = None) -> Request:
    """Check the options, and lay the model out."""
    conserve_address_space()
    scope = scope_of(model)
    given, notes = with_seconds(given, scope)
    options = resolve_options(model.run, given, scope, model.grid is not None)
    require_known([options.method], ["auto", *METHODS], "method")
    if client is not None and (options.workers or options.scheduler):
        raise InputError("a client is given, so 'workers' and 'scheduler' have no use. Drop them.")
    if options.accuracy and options.method == "cme":
        raise InputError("the method 'cme' is exact, and has no use for --accuracy. Drop it, or use --method auto.")
    resources = Resources(
        **{name: getattr(options, name) for name in _RESOURCE_OPTIONS},
        shares_checkpoint=options.method == "auto" or bool(options.accuracy),
        client=client,
    )
    _refuse_hopeless_grid(model, options, resources)
    stated = frozenset(key for table in (model.run, given) for key, value in table.items() if value is not None)
    return Request(model, options, stated, notes, _lay_out(model, options), resources)


def _variant(model: Model, options: Options) -> tuple[ModelDescription, float]:
    """Return the form of the model that the method solves, and the estimated seconds for its coarse solve."""
    if options.method == "mak":
        return origin_of(model).as_written or model, COARSE_SECONDS
    is_brief = options.method in METHODS and METHODS[options.method].samples and options.runs < _FEW_RUNS
    return model, _BRIEF_COARSE_SECONDS if is_brief else COARSE_SECONDS


def _lay_out(model: Model, options: Options) -> Problem:
    variant, coarse_seconds = _variant(model, options)
    system = _system_of(variant, options, options.t_end)
    if options.well_mixed and options.response_from and len(set(system.model_species)) < system.n_species:
        raise InputError("with --well-mixed, a response cannot tell the sides of a surface apart. Drop one of the two.")
    problem = new_problem(system, options.times, options.response_from, coarse_seconds)
    if model.events:
        problem = replace(problem, system_until=partial(_system_of, variant, options))
    _ = problem.schedule  # This finds a bad time-dependent rate before anything is solved.
    return problem


def _system_of(model: ModelDescription, options: Options, end: float) -> System:
    """Return the system up to this end. A named SBR gets the nearest one that it can take, with a warning."""
    system = build_system(model, end)
    if options.well_mixed:
        system = system.well_mixed()
    if options.method in METHODS and METHODS[options.method].has_memory:
        system = with_rounded_events(with_rounded_start(system, options.method), options.method)
    return system


def _refuse_hopeless_grid(model: Model, options: Options, resources: Resources) -> None:
    """Ask the solver for the least memory that it needs, since laying out millions of compartments takes a while."""
    grid = model.grid
    if not isinstance(grid, Grid) or grid.mask is not None or math.prod(grid.shape) <= _SLOW_TO_LAY_OUT:
        return
    if options.method == "auto" or options.well_mixed or options.scheduler or resources.client:
        return
    varying = {name: one for name, one in model.species.items() if not one.constant}
    binds = any(sum(reaction.reactants.get(name, 0) for name in varying) > 1 for reaction in reactions_of(model))
    spreads = options.radius != 0 and all(np.any(one.diffusion) for one in varying.values())
    size = ModelSize(math.prod(grid.shape), 2 * len(grid.shape) if spreads else 0, len(varying), binds)
    what = f"even with the smallest windows, the method '{options.method}'"
    memory.require(least_bytes(options.method, size), resources.memory_limit, what, f"Use a coarser grid. {USE_AUTO}")
