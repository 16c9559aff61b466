"""Turns a request into the settings of one method. Every default that depends on the model is decided here."""

import math
import secrets
from dataclasses import replace

from ..model.options import GRID_TOL
from ..solvers.catalogue import METHODS, choose_settings, estimate, obstacle, require_applicable
from ..solvers.moments.cost_model import STIFF_TOL, is_stiff_and_slow
from ..solvers.settings import Settings
from .request import Request

# The time allowance is these seconds, plus this many times the estimate for the rate equations on a grid.
_BASE_ALLOWANCE = 15.0
_TIMES_RATE_EQUATIONS = 25.0


def stated_settings(request: Request, method: str) -> Settings:
    """Return the settings as the options give them, before any choice that depends on the model."""
    options = request.options
    settings = Settings(
        method,
        options.tol,
        options.dt,
        options.self_energy,
        options.max_steps,
        radius=options.radius or 0,
        fixed_windows=options.radius is not None,
        trajectories=options.trajectories,
        resources=request.resources,
    )
    if METHODS[method].samples:
        budget = options.budget if options.method == "auto" else None
        return replace(settings, runs=options.runs, seed=choose_seed(request), budget=budget)
    return settings


def require_method_applies(request: Request) -> None:
    """Refuse a named method that cannot take the model."""
    if request.options.method != "auto":
        require_applicable(request.problem, stated_settings(request, request.options.method))


def plan(request: Request, method: str) -> Settings:
    """Return the complete settings with which this method solves the request.

    Memory always limits the width of the windows. Time does too, unless the tolerance is tighter than the default.
    """
    settings = stated_settings(request, method)
    if METHODS[method].exact or obstacle(request.problem, settings):
        return settings
    default_tol = GRID_TOL
    if METHODS[method].loose_when_stiff and _needs_loose_tolerance(request, replace(settings, tol=default_tol)):
        default_tol = STIFF_TOL
        if "tol" not in request.stated:
            settings = replace(settings, tol=STIFF_TOL)
    affordable_seconds = time_allowance(request) if settings.tol >= default_tol else math.inf
    return choose_settings(request.problem, settings, affordable_seconds)


def time_allowance(request: Request) -> float:
    """Return the estimated seconds that a closure may spend on wide windows by default."""
    if request.problem.system.size == 1:
        return _BASE_ALLOWANCE
    rate_equations = estimate(request.problem.without_responses(), Settings("mak", GRID_TOL, request.options.dt))
    return _BASE_ALLOWANCE + _TIMES_RATE_EQUATIONS * rate_equations.seconds


def tolerance_notes(request: Request, settings: Settings) -> list[str]:
    """Return a note that explains the tolerance, if it is not that of the options."""
    usual = request.options.tol
    if settings.tol == usual:
        return []
    if _saved_tolerance(request, settings.method):
        return [f"The tolerance is {settings.tol:g}, which is that of the checkpoint."]
    return [f"The grid is stiff, so the tolerance is {settings.tol:g}. For the usual one, pass --tol {usual:g}."]


def _needs_loose_tolerance(request: Request, settings: Settings) -> bool:
    """Return whether the default tolerance is the looser one of a stiff grid.

    Stiffness depends on the end time, so a checkpoint keeps the tolerance that it began with.
    """
    if saved := _saved_tolerance(request, settings.method):
        return saved == STIFF_TOL
    return is_stiff_and_slow(request.problem, settings)


def _saved_tolerance(request: Request, method: str) -> float | None:
    return next((float(saved.run["tol"]) for saved in request.saved_solves if saved.method == method), None)


def choose_seed(request: Request) -> int:
    """Return the user's seed, or else that of the checkpoint's runs, or else a new one."""
    options = request.options
    if options.seed is not None:
        return options.seed
    by_end = {saved.t_end: int(saved.run["seed"]) for saved in request.saved_solves if "seed" in saved.run}
    return by_end.get(options.t_end, next(iter(by_end.values()), secrets.randbits(32)))
