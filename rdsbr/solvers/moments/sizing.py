"""What the closures without memory cost, and how wide their windows may be."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...base import memory
from ...base.arrays import Array
from ...space.block_hierarchy import coarse_radius
from ...space.windows import widest_window
from .. import responses
from ..job import REMEDY, Cost, Job, Outline
from . import chebyshev, lsoda
from .two_time import reaches_beyond_compartments
from .variants import VARIANTS

STIFF_TOL = 5e-3  # the default on a stiff grid
_MIN_STIFFNESS = 300  # the duration times the fastest rate
_QUICK = 3.0  # seconds; a run that takes less keeps the usual tolerance
_FIRST_RADII = (8, 2, 1)  # in one to three dimensions, at STIFF_TOL
_FUNCTION_RADIUS = 3  # a guess at that of the responses, for the estimate of time
_FEW_ENTRIES = 20_000  # all of C is kept if it has no more
_MODEST_ENTRIES = 500_000  # or if it has no more than these, and windows prove too narrow

# CPU seconds, from examples/benchmarks/cells.py.
_CALL = 1.2e-4
_SITE, _SITE_TERM = 2e-8, 8e-9
_PAIR, _PAIR_ENTRY = 4e-8, 1.6e-8
_FUNCTION_ENTRY = 1.5e-8
_BREAK_EVEN, _BREAK_EVEN_ENTRY = 0.4, 3e-2  # 1.5 times the compilation of tailored kernels
_MAX_SPECIALISED_SPECIES = 24  # species
_STEPS_AT_UNIT_TOL = 5.0  # over the root of the tolerance


class Sizing:
    def __init__(self, job: Job) -> None:
        self.job, self.system, self.options = job, job.system, job.options
        self.variant = VARIANTS[job.options.method]
        self.correlated = self.variant.correlated and len(job.system.closure.sources) > 0
        self.spreads = bool(job.system.mobile.any())
        self.functions_spread = reaches_beyond_compartments(job.system)
        self.widths: dict[int, int] = {}

    def window_slots(self, radius: int) -> int:
        return self._window(radius if self.spreads else 0)

    def _window(self, radius: int) -> int:
        if radius not in self.widths:
            self.widths[radius] = widest_window(self.system.hops.neighbours, radius)
        return self.widths[radius]

    def n_pairs(self, radius: int) -> float:
        if not self.correlated:
            return 0.0
        size = float(self.system.size)
        n_pairs = 0.0
        slots = self.window_slots(radius)
        while slots < size and self.spreads:
            n_pairs += size * (slots + 1) / 2
            size /= 2**self.system.mesh.dimensions
            slots = self.window_slots(coarse_radius(radius))
        return n_pairs + size * (min(slots, size) + 1) / 2

    def _function_entries(self, radius: int) -> float:
        slots = self._window(radius) + 1 if self.functions_spread else 1  # with that of the deficit
        return 2.0 * len(self.options.response_from) * self.system.size * slots * self.system.species**2

    def state_length(self, radius: int, function_radius: int) -> float:
        """Of the state."""
        system = self.system
        vectors = 1 + self.variant.correlated * (3 + system.scatterings)
        correlations = self.n_pairs(radius) * system.species**2
        return vectors * system.size * system.species + correlations + self._function_entries(function_radius)

    def bytes(self, radius: int, function_radius: int) -> float:
        system = self.system
        state_length = self.state_length(radius, function_radius)
        links = system.hops.neighbours.shape[1]
        tables = self.n_pairs(radius) * (60 + 24 * links) + system.size * 8 * (12 * system.species + 4 * self._terms)
        return (
            8 * (chebyshev.ARRAYS + 2) * state_length
            + tables
            + 16 * state_length**2 * lsoda.suits(system.size, state_length)
        )

    def require(self, radius: int, function_radius: int, error: type[Exception]) -> None:
        """Refuse to go on unless there is memory for these radii, and for the responses as they will be at the end."""
        if self.options.response_from:
            function_radius = max(function_radius, self.expected_function_radius)
            responses.require_memory(self.job, self.all_bytes(radius, function_radius), function_radius, error)
        else:
            what = f"the method '{self.options.method}'"
            memory.require(self.bytes(radius, 0), self.options.memory_limit, what, REMEDY, error)

    def all_bytes(self, radius: int, function_radius: int) -> float:
        """Return the memory of the solver, and of the two-time functions in the result."""
        return self.bytes(radius, function_radius) + responses.result_bytes(self.job, function_radius, function_radius)

    @cached_property
    def expected_function_radius(self) -> int:
        return responses.expected_radius(self.job)

    @cached_property
    def _terms(self) -> int:
        network = self.system.network
        return int((network.change != 0).sum(axis=1) @ (1 + self.variant.correlated * network.order))

    @cached_property
    def _law_seconds(self) -> float:
        if not self.system.laws:
            return 0.0
        if self.variant.treatment.c_in_mean:
            return _CALL / 2 + self.job.outlook.law_seconds
        return _CALL / 2 + self.system.size * _SITE_TERM * len(self.system.laws.table.tape.code)

    def _kernel_seconds(self, radius: int) -> float:
        system = self.system
        sites = system.size * (_SITE * system.species + _SITE_TERM * self._terms)
        return sites + self.n_pairs(radius) * (_PAIR + _PAIR_ENTRY * system.species**2)

    def evaluation_seconds(self, radius: int, function_radius: int) -> float:
        functions = _FUNCTION_ENTRY * self._function_entries(function_radius)
        return _CALL * (1 + self.correlated) + self._kernel_seconds(radius) + self._law_seconds + functions

    @cached_property
    def evaluations(self) -> float:
        return self._evaluations(lambda: self.job.outlook.fastest)

    def _evaluations(self, fastest_rates: Callable[[], Array]) -> float:
        options = self.options
        if options.dt:
            return options.t_end / options.dt
        steps = (
            _STEPS_AT_UNIT_TOL
            * (1 + self.correlated / 2)
            * math.sqrt(len(self.job.schedule.switches) + 1)
            / options.tol**0.5
        )
        if lsoda.suits(self.system.size, self.state_length(1, 1)):
            return 10 * _STEPS_AT_UNIT_TOL / options.tol**0.25 + 5 * self.state_length(1, 1)
        # The first steps are short, so about half of them cover the run.
        stiffness = (1 + self.correlated) * fastest_rates() * options.t_end / (steps / 2)
        return steps / 2 * (3 + float(np.mean([chebyshev.stages_for(value) for value in stiffness])))

    def seconds(self, radius: int) -> float:
        return self.evaluations * self.evaluation_seconds(radius, _FUNCTION_RADIUS)

    def tailors(self) -> bool:
        """Whether kernels for this network repay their compilation. The cache has no say, nor have the regions."""
        radius, system = self.first_radius(), self.system
        if system.species > _MAX_SPECIALISED_SPECIES or lsoda.suits(system.size, self.state_length(radius, 0)):
            return False
        # The outlook is itself a solve of the rate equations.
        hops = 2 * system.hops.loss.max(keepdims=True).ravel()
        evaluations = self.evaluations if self.correlated else self._evaluations(lambda: hops)
        general = evaluations * self._kernel_seconds(radius)
        return general > _BREAK_EVEN + _BREAK_EVEN_ENTRY * system.species**2

    def _affordable(self, radius: int, function_radius: int) -> bool:
        """A tolerance that was asked for is held back by memory alone; the default, by time too."""
        if 2 * self.bytes(radius, function_radius) > self.options.memory_limit:  # both states are held while widening
            return False
        return "tol" in self.job.given or self.job.spent + self.seconds(radius) <= self.job.allowance

    def first_radius(self) -> int:
        system, options = self.system, self.options
        if options.radius is not None:
            return min(options.radius, system.size)
        if not (self.correlated and self.spreads):
            return 0
        if self._full_entries <= _FEW_ENTRIES * max(1, 1e-3 / options.tol):
            return self._covering_radius()
        radius = round(self._usual_radius * min(STIFF_TOL / options.tol, 100) ** (1 / 3))
        radius = max(radius, responses.correlation_radius(self.job))
        while radius > 1 and self.seconds(radius) > _QUICK and not self._affordable(radius, 0):
            radius = radius * 2 // 3
        return max(radius, 1)

    def _covering_radius(self) -> int:
        return self.system.size - 1

    def wider(self, radius: int, function_radius: int) -> int:
        """The next radius to try, or the same if no wider one can be had.

        The tolerance alone sets the widest, so that memory is bounded whatever the diffusion and the duration.
        But a two-time covariance starts from all of C, and its own windows take more than the cascade does.
        """
        if self.options.radius is not None:
            return radius
        widest = round(2 * self._usual_radius * (STIFF_TOL / self.options.tol) ** 0.5)
        if max(self.options.response_from, default=0) > 0:
            widest = self._covering_radius()
        wider = min(radius + 1 + radius // 2, max(widest, radius))
        near = wider == radius or 2 * self.n_pairs(wider) >= self.system.size**2 / 2
        options = [self._covering_radius()] * (near and self._full_entries <= _MODEST_ENTRIES) + [wider]
        return next((option for option in options if self._affordable(option, function_radius)), radius)

    @property
    def _usual_radius(self) -> int:
        return _FIRST_RADII[self.system.mesh.dimensions - 1]

    @property
    def _full_entries(self) -> float:
        return (self.system.size * self.system.species) ** 2 / 2


def estimate(job: Job) -> Cost:
    costs = Sizing(job)
    radius = costs.first_radius()
    detail = f"radius {radius}" if costs.correlated and costs.window_slots(radius) < job.system.size else ""
    return Cost(costs.seconds(radius), costs.all_bytes(radius, costs.expected_function_radius), detail)


def on_stiff_grid(job: Job) -> bool:
    """Whether the run is stiff, and long enough for a looser tolerance to matter."""
    costs = Sizing(job)
    if job.system.size == 1 or job.options.dt or not costs.correlated:
        return False
    stiff = job.outlook.fastest.mean() * job.options.t_end > _MIN_STIFFNESS
    return stiff and costs.seconds(_FIRST_RADII[job.system.mesh.dimensions - 1] + 1) > _QUICK


def least_bytes(outline: Outline) -> float:
    """The means alone; `Sizing` knows the rest."""
    return 8.0 * chebyshev.ARRAYS * outline.compartments * outline.species
