"""This module wraps scipy's LSODA as a stepper, for states so small that a dense Jacobian pays.

LSODA switches between Adams and BDF formulas by itself. But it always starts with the Adams method, and in a very stiff
state it may fail or crawl before it switches. scipy's BDF, which is slower but suits a stiff system from the start,
then takes over.
"""

import weakref
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError, RunError
from .equations import MomentEquations
from .pair_kernels import PADDING
from .rate_equations import RateEquations
from .scipy_internals import release_work_arrays
from .stepper import CountEvaluation, Interval, Stepper

_MIN_SPARSE_LENGTH = 400  # In longer states of the rate equations, BDF with a sparse Jacobian is the faster.
_STEPS_PER_BATCH = 12  # The rate equations take this many steps without a look at the state.
_RETRY_FACTOR = 8  # Each retry near a pole divides the step size and the tolerance by this.
# After so many retries in a row, or in all, a pole counts as one that may be crossed.
_MAX_RETRIES, _MAX_REJECTED = 8, 200
_MIN_STIFFNESS = 1e3  # BDF pays from the start if the spectral radius times the interval exceeds this.
_TOL_DIVISOR = 300  # The tolerance of each step is that of the result, divided by this.
# Rate equations often describe sharp oscillators, whose phase drifts, and whose troughs decide the next peak.
_RATE_EQUATION_DIVISORS = (30, 10)  # So their relative and absolute tolerances are divided again, by these.
_CRAWL_CHECK_STEPS = 200  # After every so many steps without a Jacobian, LSODA's progress is checked.
_CRAWL_STEPS_LEFT = 1e5  # It crawls if so many steps are still to go, at the limit of stability.
_RESCALE_FACTOR = 30  # A change in a species' size by this factor calls for new absolute tolerances.


class LsodaWorkspace:
    """This class holds what the `Lsoda` steppers of one run share: the equations, and each species' peak so far."""

    def __init__(self, equations: MomentEquations) -> None:
        self.equations = equations
        self.peak = np.zeros(equations.system.n_species)

    @cached_property
    def rate_equations(self) -> RateEquations:
        return RateEquations(self.equations)

    def scales(self, state: Array) -> Array:
        """Return the size of each species in the integrator's own norm, with a floor that follows its peak."""
        size = np.sqrt((self.equations.means(state) ** 2).mean(axis=0))
        self.peak = np.maximum(self.peak, size)
        return np.maximum(size, 1e-3 * self.peak) + 1e-4 * (min(self.peak.max(), 1.0) or 1e-4)


class _PoleRetry(NamedTuple):
    """These are the limits near a pole: after so many `attempts`, steps are held to `max_step` up to `until`."""

    attempts: int = 0
    until: float = 0.0
    max_step: float = np.inf


class Lsoda(Stepper):
    """This stepper integrates over one interval with scipy's LSODA or BDF. A checkpoint starts it afresh."""

    def __init__(self, workspace: LsodaWorkspace, state: Array, interval: Interval, count: CountEvaluation) -> None:
        self.workspace, self.state, self.interval, self.count = workspace, state, interval, count
        self.equations = equations = workspace.equations
        # For a state that holds only the means, the rate equations are quicker, and have an exact Jacobian.
        self.rate_equations = None if equations.variant.correlated or equations.sources else workspace.rate_equations
        self.scale = workspace.scales(state)
        self.retry = _PoleRetry()
        self.batch_size = _STEPS_PER_BATCH if self.rate_equations and not equations.system.events.triggers else 1
        self.pole_sides = self._pole_sides()
        is_sparse = self.rate_equations is not None and len(state) > _MIN_SPARSE_LENGTH
        self._start("BDF" if is_sparse and self._spectral_radius() * interval.span > _MIN_STIFFNESS else "LSODA")

    def _spectral_radius(self) -> float:
        return self.equations.spectral_radius(self.interval.rate_time(self.time), self.state)

    def _pole_sides(self) -> Array:
        """Return the sign of each denominator in the laws of the rate equations, or nothing for other equations."""
        if self.rate_equations and self.equations.laws:
            return self.rate_equations.pole_sides(self.interval.rate_time(self.time), self.state)
        return np.zeros(0)

    def _start(self, method: str) -> None:
        """Start scipy's solver of this name from the present state, with a clock of its own that starts at 0."""
        from scipy import integrate

        # The solver's callbacks must not refer to this stepper, or the finaliser below would keep it alive.
        rate_equations, rate_time, count = self.rate_equations, self.interval.rate_time, self.count
        evaluate = (rate_equations or self.equations).rhs
        self.steps = 0
        self.origin = origin = self.time
        padded = np.zeros(len(self.state))

        def rhs(time: float, values: Array) -> Array:
            result = np.empty(len(padded))
            padded[:-PADDING] = values
            count(origin + time)
            evaluate(rate_time(origin + time), padded, result)
            return result[:-PADDING]

        def jacobian(time: float, values: Array) -> Any:
            assert rate_equations
            return rate_equations.jacobian(rate_time(origin + time), _padded(values), dense=method == "LSODA")

        rtol_divisor, atol_divisor = _RATE_EQUATION_DIVISORS if rate_equations else (1, 1)
        rtol_divisor *= _TOL_DIVISOR * _RETRY_FACTOR**self.retry.attempts
        rtol = max(self.equations.settings.tol / rtol_divisor, 1e-13)
        atol = rtol * self._negligible_sizes()[:-PADDING] / atol_divisor
        max_step = min(self.interval.max_step, self.retry.max_step)
        options = {"rtol": rtol, "atol": atol, "max_step": max_step, "jac": jacobian if rate_equations else None}
        self.solver = getattr(integrate, method)(rhs, 0, self.state[:-PADDING], self.interval.span - origin, **options)
        self.method = method
        if method == "LSODA":
            weakref.finalize(self, release_work_arrays, self.solver)

    def _negligible_sizes(self) -> Array:
        """Return, for each entry of the state, a size below which it does not matter."""
        equations, scale = self.equations, self.scale
        negligible = np.empty(len(self.state))
        parts = equations.parts(negligible)
        product = np.outer(scale, scale)
        parts.mean[:] = parts.shift[:] = scale
        parts.scattered[:] = np.minimum(scale, np.sqrt(scale))
        parts.window_error[:] = parts.step_error[:] = 1e4 * scale
        parts.functions[::2] = 0.1
        parts.functions[1::2] = np.sqrt(product)
        if equations.correlations:
            matrix = np.sqrt(product)
            a, b = equations.flux_pairs.T
            matrix[a, b] = np.minimum(product, matrix)[a, b]  # These must also be accurate against mu_a mu_b.
            equations.correlations.matrices(negligible)[:] = matrix
        return negligible

    @property
    def needs_restart(self) -> bool:
        """Return whether the absolute tolerances are out of date."""
        change = self.workspace.scales(self.state) / self.scale
        return bool(abs(np.log(change)).max() > np.log(_RESCALE_FACTOR))

    def step(self, until: float) -> bool:
        """Take one step, or a few of which only the last passes `until`. Return False if no step is short enough.

        A law such as x / (K + x) turns the solution back just before its pole, where a long step may not look. So steps
        that have crossed a pole are taken again, shorter and more accurate.
        """
        if self.retry.attempts and self.time >= self.retry.until:
            self.retry = _PoleRetry()
            self._start(self.method)
        time, state = self.time, self.state
        while self._take_batch(until):
            pole_sides = self._pole_sides()
            may_retry = self.retry.attempts < _MAX_RETRIES and self.rejected < _MAX_REJECTED
            if not (may_retry and (pole_sides * self.pole_sides < 0).any()):
                self.pole_sides = pole_sides
                return True
            max_step = (self.time - time) / self.batch_size / _RETRY_FACTOR
            self.retry = _PoleRetry(self.retry.attempts + 1, self.time, max_step)
            self.rejected += 1
            self.time, self.state = time, state
            self._start(self.method)
        return False

    def _take_batch(self, until: float) -> bool:
        for taken in range(self.batch_size):
            if not self._advance_with_fallback():
                return False
            if taken:
                self.inner_steps += 1
            if self.time >= min(until, self.interval.span):
                break
        return True

    def _advance_with_fallback(self) -> bool:
        """Take one of scipy's steps, with BDF from now on if LSODA crawls or fails."""
        if self.method == "LSODA":
            if not self._crawls() and self._advance():
                return True
            self._start("BDF")
        return self._advance()

    def _crawls(self) -> bool:
        """Return whether LSODA is stuck in its Adams method, with steps at the limit of stability."""
        if not self.steps or self.steps % _CRAWL_CHECK_STEPS or self.solver.njev:
            return False
        dt = self.solver.step_size
        return bool(self.interval.span - self.time > _CRAWL_STEPS_LEFT * dt and dt * self._spectral_radius() > 0.1)

    def _advance(self) -> bool:
        """Take one of scipy's steps, and return whether it succeeded."""
        solver = self.solver
        try:
            solver.step()
        except (ValueError, RuntimeError) as error:  # BDF raises these for a Jacobian that is not finite.
            if isinstance(error, InputError | RunError):
                raise
            return False
        if solver.status == "failed" or solver.t - solver.t_old <= 1e-15 * solver.t:
            return False
        self.steps += 1
        self.time = self.interval.span if solver.status == "finished" else self.origin + solver.t
        self.state = _padded(solver.y)
        return True

    def interpolate(self, time: float) -> Array:
        return _padded(self.solver.dense_output()(time - self.origin))


def _padded(values: Array) -> Array:
    return np.concatenate([values, np.zeros(PADDING)])
