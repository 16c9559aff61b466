"""This module estimates the time and memory of the closures without memory, and how wide their windows may be.

`radius` is that of the block hierarchy, and `function_radius` that of the two-time functions.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from ...base import memory
from ...base.arrays import Array
from ...space.block_hierarchy import coarse_radius
from ...space.windows import largest_window_size
from .. import responses
from ..cost import USE_AUTO, Cost, ModelSize
from ..problem import Problem
from ..settings import Settings
from . import chebyshev
from .two_time import reaches_beyond_compartments
from .variants import VARIANTS

STIFF_TOL = 5e-3  # This is the default tolerance on a stiff grid.
_MIN_STIFFNESS = 300  # A run is stiff if its duration times its fastest rate exceeds this.
_QUICK_SECONDS = 3.0  # A run that takes fewer seconds keeps the usual tolerance.
_FIRST_RADII = (8, 2, 1)  # These are the first radii in one to three dimensions, at STIFF_TOL.
_FUNCTION_RADIUS = 3  # The estimate of time assumes this radius for the two-time functions.
_FEW_ENTRIES = 20_000  # All of C is kept if it has no more entries than this.
_MODEST_ENTRIES = 500_000  # Up to this many entries, all of C is kept once the windows prove too narrow.
_LSODA_MIXED, _LSODA_SPATIAL = 2600, 500  # LSODA takes states up to these lengths, in one and in many compartments.

# These costs are in CPU seconds, and come from examples/benchmarks/cells.py.
_CALL = 1.2e-4
_SITE, _SITE_TERM = 2e-8, 8e-9
_PAIR, _PAIR_ENTRY = 4e-8, 1.6e-8
_FUNCTION_ENTRY = 1.5e-8
_BREAK_EVEN, _BREAK_EVEN_ENTRY = 0.4, 3e-2  # This is 1.5 times the compilation of the specialised kernels.
_MAX_SPECIALISED_SPECIES = 24
_STEPS_AT_UNIT_TOL = 5.0  # A run takes about this many steps, divided by the root of the tolerance.


class MomentCostModel:
    """This class estimates the time and memory of one solve, and chooses the radii that it can afford."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.system = system = problem.system
        self.variant = VARIANTS[settings.method]
        self.correlated = self.variant.correlated and len(system.reaction_tables.sources) > 0
        self.spreads = bool(system.mobile.any())
        self.functions_spread = reaches_beyond_compartments(system)
        self._window = cache(partial(largest_window_size, system.hops.neighbours))
        self._covering_radius = system.size - 1
        self._full_entries = (system.size * system.n_species) ** 2 / 2  # This is the size of C with no windows.
        self.usual_radius = _FIRST_RADII[system.mesh.effective_dimension - 1]

    def window_slots(self, radius: int) -> int:
        """Return the number of compartments in the widest window of C, which is one if nothing moves."""
        return self._window(radius if self.spreads else 0)

    def n_pairs(self, radius: int) -> float:
        """Estimate the number of block pairs on all levels."""
        if not self.correlated:
            return 0.0
        size = float(self.system.size)
        n_pairs = 0.0
        slots = self.window_slots(radius)
        while slots < size and self.spreads:
            n_pairs += size * (slots + 1) / 2
            size /= 2**self.system.mesh.effective_dimension
            slots = self.window_slots(coarse_radius(radius))
        return n_pairs + size * (min(slots, size) + 1) / 2

    def _function_entries(self, radius: int) -> float:
        """Return the number of entries in all the two-time functions."""
        slots = self._window(radius) + 1 if self.functions_spread else 1  # One slot is the deficit's.
        return 2.0 * len(self.problem.source_times) * self.system.size * slots * self.system.n_species**2

    def state_length(self, radius: int, function_radius: int) -> float:
        """Estimate the number of entries in the state vector."""
        vectors = 4 + self.system.n_scatterings if self.variant.correlated else 1
        correlations = self.n_pairs(radius) * self.system.n_species**2
        return (
            vectors * self.system.size * self.system.n_species + correlations + self._function_entries(function_radius)
        )

    def suits_lsoda(self, radius: int, function_radius: int) -> bool:
        """Return whether the state is so short that LSODA, with its dense Jacobian, is faster than RKC."""
        return self.state_length(radius, function_radius) <= (_LSODA_MIXED if self.system.size == 1 else _LSODA_SPATIAL)

    def bytes(self, radius: int, function_radius: int) -> float:
        """Estimate the memory of the solver."""
        system = self.system
        length = self.state_length(radius, function_radius)
        links = system.hops.neighbours.shape[1]
        tables = self.n_pairs(radius) * (60 + 24 * links) + system.size * 8 * (12 * system.n_species + 4 * self._terms)
        dense_jacobian = 16 * length**2 if self.suits_lsoda(radius, function_radius) else 0
        return 8 * (chebyshev.ARRAYS + 2) * length + tables + dense_jacobian

    def require_memory(self, radius: int, function_radius: int, error: type[Exception]) -> None:
        """Refuse to go on unless there is memory for these radii, and for the responses as they will be at the end."""
        if self.problem.source_times:
            function_radius = max(function_radius, self.expected_function_radius)
            needed = self.all_bytes(radius, function_radius)
            responses.require_memory(self.problem, self.settings, needed, function_radius, error)
        else:
            what = f"the method '{self.settings.method}'"
            memory.require(self.bytes(radius, 0), self.settings.resources.memory_limit, what, USE_AUTO, error)

    def all_bytes(self, radius: int, function_radius: int) -> float:
        """Return the memory of the solver, and of the two-time functions in the result."""
        in_result = responses.result_bytes(self.problem, function_radius, function_radius)
        return self.bytes(radius, function_radius) + in_result

    @cached_property
    def expected_function_radius(self) -> int:
        """Return the radius that the two-time functions are expected to reach by the end."""
        return responses.expected_radius(self.problem, self.settings)

    @cached_property
    def _terms(self) -> int:
        """Return the number of terms that the reactions of one compartment add up."""
        network = self.system.network
        changes = (network.change != 0).sum(axis=1)
        return int(changes @ (1 + network.order) if self.variant.correlated else changes.sum())

    @cached_property
    def _law_seconds(self) -> float:
        """Return the time that the rate laws beyond mass action take in one evaluation."""
        if not self.system.laws:
            return 0.0
        if self.variant.treatment.c_in_mean:
            return _CALL / 2 + self.problem.coarse.law_seconds
        return _CALL / 2 + self.system.size * _SITE_TERM * len(self.system.laws.table.tape.code)

    def _kernel_seconds(self, radius: int) -> float:
        """Estimate the time that the general kernels take in one evaluation."""
        sites = self.system.size * (_SITE * self.system.n_species + _SITE_TERM * self._terms)
        return sites + self.n_pairs(radius) * (_PAIR + _PAIR_ENTRY * self.system.n_species**2)

    def evaluation_seconds(self, radius: int, function_radius: int) -> float:
        """Estimate the time of one evaluation of the right-hand side."""
        functions = _FUNCTION_ENTRY * self._function_entries(function_radius)
        calls = 2 if self.correlated else 1
        return _CALL * calls + self._kernel_seconds(radius) + self._law_seconds + functions

    @cached_property
    def evaluations(self) -> float:
        """Return the expected number of evaluations of the right-hand side in the whole run."""
        return self._evaluations(lambda: self.problem.coarse.fastest_rates)

    def _evaluations(self, fastest_rates: Callable[[], Array]) -> float:
        """Estimate the number of evaluations. `fastest_rates` may be costly, and is called only for RKC steps."""
        if self.settings.dt:
            return self.problem.t_end / self.settings.dt
        intervals = len(self.problem.schedule.switches) + 1
        steps = _STEPS_AT_UNIT_TOL * (1.5 if self.correlated else 1.0) * math.sqrt(intervals) / self.settings.tol**0.5
        if self.suits_lsoda(1, 1):
            return 10 * _STEPS_AT_UNIT_TOL / self.settings.tol**0.25 + 5 * self.state_length(1, 1)
        # The first steps are short, so about half of them cover the run.
        stiffness = (2 if self.correlated else 1) * fastest_rates() * self.problem.t_end / (steps / 2)
        return steps / 2 * (3 + float(np.mean([chebyshev.stages_for(value) for value in stiffness])))

    def seconds(self, radius: int) -> float:
        """Estimate the time of the whole run."""
        return self.evaluations * self.evaluation_seconds(radius, _FUNCTION_RADIUS)

    def should_specialise(self, radius: int) -> bool:
        """Return whether specialised kernels would repay their compilation.

        The answer depends neither on the cache nor on the regions, so that the result does not.
        """
        if self.system.n_species > _MAX_SPECIALISED_SPECIES or self.suits_lsoda(radius, 0):
            return False
        # The coarse solve is itself a run of the rate equations, so their estimate cannot ask for it.
        hops = 2 * self.system.hops.loss.max(keepdims=True).ravel()
        evaluations = self.evaluations if self.correlated else self._evaluations(lambda: hops)
        general = evaluations * self._kernel_seconds(radius)
        return bool(general > _BREAK_EVEN + _BREAK_EVEN_ENTRY * self.system.n_species**2)

    def _can_widen_to(self, radius: int, function_radius: int) -> bool:
        """Return whether there is memory for these radii. Widening holds two states at once."""
        return 2 * self.bytes(radius, function_radius) <= self.settings.resources.memory_limit

    def first_radius(self, affordable_seconds: float) -> int:
        """Return the radius for the block hierarchy to start with."""
        tol = self.settings.tol
        if not (self.correlated and self.spreads):
            return 0
        if self._full_entries <= _FEW_ENTRIES * max(1, 1e-3 / tol):
            return self._covering_radius
        radius = round(self.usual_radius * min(STIFF_TOL / tol, 100) ** (1 / 3))
        radius = max(radius, responses.correlation_radius(self.problem, tol))
        while radius > 1 and self.seconds(radius) > _QUICK_SECONDS:
            if self.seconds(radius) <= affordable_seconds and self._can_widen_to(radius, 0):
                break
            radius = radius * 2 // 3
        return max(radius, 1)

    def max_radius(self, radius: int, affordable_seconds: float) -> int | None:
        """Return the widest radius that widening may reach from this one within these seconds, or None for any."""
        if math.isinf(affordable_seconds) or not (self.correlated and self.spreads):
            return None
        while affordable := [one for one in self._next_radii(radius) if self.seconds(one) <= affordable_seconds]:
            radius = affordable[0]
        return radius

    def wider(self, radius: int, function_radius: int) -> int:
        """Return the next radius to try, or the same one if no wider one is allowed."""
        limit = self.settings.max_radius
        allowed = [one for one in self._next_radii(radius) if limit is None or one <= limit]
        return next((one for one in allowed if self._can_widen_to(one, function_radius)), radius)

    def _next_radii(self, radius: int) -> list[int]:
        """List the wider radii that may come after this one, with the preferred one first.

        The tolerance alone sets the widest, so that memory is bounded whatever the diffusion and the duration. The
        exception is a two-time covariance, which starts from all of C, and whose own windows take more memory than the
        hierarchy does.
        """
        widest = round(2 * self.usual_radius * (STIFF_TOL / self.settings.tol) ** 0.5)
        if max(self.problem.source_times, default=0) > 0:
            widest = self._covering_radius
        wider = min(radius + 1 + radius // 2, max(widest, radius))
        # All of C may cost little more than the wider windows, or be the only way left to widen.
        is_near = wider == radius or 2 * self.n_pairs(wider) >= self.system.size**2 / 2
        radii = [self._covering_radius, wider] if is_near and self._full_entries <= _MODEST_ENTRIES else [wider]
        return [one for one in radii if one > radius]


def choose_settings(problem: Problem, settings: Settings, affordable_seconds: float) -> Settings:
    """Return the settings with the first and the widest radius, and with the choice of kernels."""
    costs = MomentCostModel(problem, settings)
    if settings.fixed_windows:
        settings = replace(settings, max_radius=settings.radius)
    else:
        radius = costs.first_radius(affordable_seconds)
        settings = replace(settings, radius=radius, max_radius=costs.max_radius(radius, affordable_seconds))
    return replace(settings, specialised=costs.should_specialise(min(settings.radius, problem.system.size)))


def estimate(problem: Problem, settings: Settings) -> Cost:
    """Estimate the time and the memory of a solve."""
    costs = MomentCostModel(problem, settings)
    radius = min(settings.radius, problem.system.size)
    detail = f"radius {radius}" if costs.correlated and costs.window_slots(radius) < problem.system.size else ""
    return Cost(costs.seconds(radius), costs.all_bytes(radius, costs.expected_function_radius), detail)


def is_stiff_and_slow(problem: Problem, settings: Settings) -> bool:
    """Return whether the grid is stiff, and the solve long enough for a looser tolerance to matter."""
    costs = MomentCostModel(problem, settings)
    if problem.system.size == 1 or settings.dt or not costs.correlated:
        return False
    is_stiff = problem.coarse.fastest_rates.mean() * problem.t_end > _MIN_STIFFNESS
    return is_stiff and costs.seconds(costs.usual_radius + 1) > _QUICK_SECONDS


def least_bytes(size: ModelSize) -> float:
    """Return a lower bound on the memory, which counts only the means."""
    return 8.0 * chebyshev.ARRAYS * size.compartments * size.species
