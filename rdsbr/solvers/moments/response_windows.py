"""This module measures what the windows of the responses and two-time covariances lose, and widens them in good time.

The loss is the deficit that `two_time.py` integrates with each function.
"""

import math
from itertools import count

import numpy as np
from scipy.special import pdtrc

from ...base.arrays import Array
from ...base.errors import InputError, TooCostly
from ...space.mesh import count_components
from ...space.windows import neighbour_pairs
from ..monitor import Attempt
from ..responses import relative_loss
from .cost_model import MomentCostModel
from .equations import MomentEquations
from .pair_kernels import PADDING
from .two_time import DEFICIT

_LEAK_SHARE = 0.1  # Windows of one radius may lose this share of the tolerance. A run goes through several radii.
_COARSE_SHARE = 0.2  # The hierarchy's coarse levels may bring this share of the tolerance into a covariance.
_UNLINKED = (
    "Unlinked compartments: molecules are scattered over compartments that no links join, and two_time_covariance "
    "leaves out the covariance between those. Use --method cme for it, or start from Poisson counts."
)


def _losses(equations: MomentEquations, state: Array, index: int, *lost: Array) -> list[float]:
    """Return each of `lost` relative to the two-time function of this index."""
    parts = equations.parts(state)
    function = parts.functions[index]
    sizes = equations.two_time.row_sizes(function) + abs(function[:, DEFICIT])
    is_covariance = index % 2 == 1
    unit = abs(parts.mean).mean(axis=0) if is_covariance else 1.0
    return [relative_loss(abs(amount), sizes, unit) for amount in lost]


def _hierarchy_error(equations: MomentEquations, state: Array) -> float:
    """Return the relative error of the covariance that a source time still to come would start from.

    The coarse levels know only which blocks their part of C lies in, so all of that part counts as error.
    """
    correlations = equations.correlations
    if not correlations or len(equations.sources) == len(equations.source_times):
        return 0.0
    levels = np.split(abs(correlations.matrices(state)), [correlations.hierarchy.pair_bounds[1]])
    fine, coarse = (pairs.sum(axis=0) + pairs.sum(axis=0).T for pairs in levels)
    totals = abs(equations.parts(state).mean).sum(axis=0)
    return relative_loss(coarse[None], (np.diag(totals) + fine + coarse)[None], totals)


def response_error(equations: MomentEquations, state: Array) -> float:
    """Return the largest relative error that the windows cause in any two-time function."""
    errors = [_hierarchy_error(equations, state)]
    if equations.two_time.has_deficit:
        for index, function in enumerate(equations.parts(state).functions):
            errors += _losses(equations, state, index, function[:, DEFICIT])
    return max(errors)


class ResponseWindowControl:
    """This class starts the two-time functions at each source time, and widens their windows as they spread."""

    def __init__(self, attempt: Attempt, costs: MomentCostModel, equations: MomentEquations) -> None:
        self.problem, self.settings, self.monitor = attempt
        self.costs, self.equations = costs, equations
        self.allowed = _LEAK_SHARE * self.settings.tol

    def add_source(self, time: float, state: Array, hierarchy_radius: int) -> Array:
        """Return the state with a source at this time. The windows must hold the present covariance."""
        equations = self.equations
        self._warn_of_unlinked_molecules(state)
        if not equations.two_time.has_deficit:
            return equations.with_source(time, state)
        first_radius = self._first_radius(time)
        if equations.two_time.radius < first_radius:
            state = self._with_radius(first_radius, time, state, hierarchy_radius)
        state = equations.with_source(time, state)
        while self._start_covariance(state) > self.allowed and self._may_widen():
            state = self._widen(time, state, hierarchy_radius)
        return state

    def keep_wide(self, time: float, state: Array, hierarchy_radius: int) -> Array:
        """Return the state after a step, in wider windows if it needs them."""
        if self.equations.sources and self._may_widen() and self._leaks(time, state):
            return self._widen(time, state, hierarchy_radius)
        return state

    def needs_wider_hierarchy(self, state: Array, radius: int, first_radius: int) -> bool:
        """Return whether the block hierarchy is too narrow for a two-time covariance that is still to start.

        What the coarse levels hold stays there when the hierarchy widens. So each doubling of the radius has its own
        allowance.
        """
        doublings = math.log2(max(radius, 1) / max(first_radius, 1))
        return _hierarchy_error(self.equations, state) > _COARSE_SHARE * self.settings.tol * (1 + doublings)

    def with_deficits(self, stored: Array) -> Array:
        """Return a state or a time derivative from a checkpoint, with deficits of zero if it holds none."""
        equations = self.equations
        n_functions = 2 * len(equations.sources)
        start = len(equations.initial_state()) - PADDING
        if len(stored) == start + n_functions * math.prod(equations.two_time.shape) + PADDING:
            return stored
        size, _, *species = equations.two_time.shape
        functions = np.insert(stored[start:-PADDING].reshape(n_functions, size, -1, *species), DEFICIT, 0, axis=2)
        return np.concatenate([stored[:start], functions.ravel(), stored[-PADDING:]])

    def _warn_of_unlinked_molecules(self, state: Array) -> None:
        """Warn if molecules are scattered over separate pieces of a grid.

        Windows grow along links, so they never hold the covariance between such pieces.
        """
        scattered = self.equations.parts(state).scattered
        if not len(scattered) or _UNLINKED in self.monitor.warnings:
            return
        links = neighbour_pairs(self.problem.system.hops.neighbours)
        if any(count_components(links, vector.any(axis=1)) > 1 for vector in scattered):
            self.monitor.warn(_UNLINKED)

    def _first_radius(self, time: float) -> int:
        """Return the radius at a source time, which is wide enough for the first steps, of half a hop.

        It cannot start smaller, since a leak is seen only after a step.
        """
        if self.settings.fixed_windows:
            return min(self.settings.radius, self.problem.system.size)
        hops = min(0.5, self.problem.system.hops.loss.max() * (self.problem.t_end - time))
        return next(radius for radius in count(1) if pdtrc(radius, hops) <= self.allowed)

    def _start_covariance(self, state: Array) -> float:
        """Fill the newest covariance with the present one, and return the share that lies outside the windows."""
        equations = self.equations
        functions = equations.parts(state).functions
        covariance = functions[-1]
        covariance[:] = equations.equal_time_covariance(state)
        outside = self._total_covariance(state) - covariance.sum(axis=(0, 1))
        sizes = equations.two_time.row_sizes(covariance) + 1e-100
        covariance[:, DEFICIT] = outside * (sizes / sizes.sum(axis=0))
        return _losses(equations, state, len(functions) - 1, covariance[:, DEFICIT])[0]

    def _total_covariance(self, state: Array) -> Array:
        """Return the covariance [a, b] of the species' totals."""
        parts, correlations = self.equations.parts(state), self.equations.correlations
        scattered = parts.scattered.sum(axis=1)
        total = np.diag(parts.mean.sum(axis=0)) - scattered.T @ scattered
        if correlations:
            total += correlations.over_zone(state, self.equations.block_weights(state), np.ones(len(parts.mean)))
        return total

    def _leaks(self, time: float, state: Array) -> bool:
        """Return whether a function has lost a noticeable part, and would lose too much if it leaked as long again."""
        equations = self.equations
        for index, function in enumerate(equations.parts(state).functions):
            age = time - equations.sources[index // 2]
            leak = equations.two_time.leak(function)
            lost, to_be_lost = _losses(equations, state, index, function[:, DEFICIT], age * leak)
            if lost > self.allowed / 4 and to_be_lost > self.allowed:
                return True
        return False

    def _may_widen(self) -> bool:
        two_time = self.equations.two_time
        return not self.settings.fixed_windows and two_time.has_deficit and bool(two_time.edge.any())

    def _widen(self, time: float, state: Array, hierarchy_radius: int) -> Array:
        return self._with_radius(self.equations.two_time.radius * 5 // 4 + 1, time, state, hierarchy_radius)

    def _with_radius(self, radius: int, time: float, state: Array, hierarchy_radius: int) -> Array:
        self.costs.require_memory(hierarchy_radius, radius, TooCostly if time else InputError)
        return self.equations.with_function_radius(state, radius)
