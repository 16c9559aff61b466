"""LSODA, for states so small that a dense Jacobian pays.

It always starts with its explicit method, and in a very stiff state it may fail or crawl before it switches.
scipy's BDF, which is slower but implicit from the start, then takes over.
"""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError, RunError
from .chebyshev import OdeCallbacks, StepSizeState
from .equations import MomentEquations
from .pair_kernels import PADDING
from .scipy_internals import release_work_arrays

_MAX_MIXED_LENGTH, _MAX_SPATIAL_LENGTH = 2600, 500  # the longest such states
_MIN_SPARSE_LENGTH = 400  # in longer states of the rate equations, BDF with a sparse Jacobian is the faster
_STEPS_PER_BATCH = 12  # steps of the rate equations that are taken without a look at the state
_RETRY_FACTOR = 8  # the steps of each retry
_MAX_RETRIES, _MAX_REJECTED = 8, 200  # with ever shorter steps, before a pole counts as one that may be crossed
_MIN_STIFFNESS = 1e3
_TOL_DIVISOR = 300  # each step's tolerance, against the result's
# Rate equations often describe sharp oscillators, whose phase drifts, and whose troughs decide the next peak.
_MEANS_RTOL_DIVISOR, _MEANS_ATOL_DIVISOR = 30, 10
_CRAWL_CHECK_STEPS = 200  # steps without a Jacobian, after which the pace is judged
_CRAWL_STEPS_LEFT = 1e5  # so many steps still to go, at the limit of stability, are a crawl
_RESCALE_FACTOR = 30  # a change in a species' size that calls for new absolute tolerances


def suits(compartments: int, length: float) -> bool:
    return length <= (_MAX_MIXED_LENGTH if compartments == 1 else _MAX_SPATIAL_LENGTH)


class SpeciesScales:
    """The size of each species, in the integrator's own norm."""

    def __init__(self, species: int) -> None:
        self.peak = np.zeros(species)

    def __call__(self, means: Array) -> Array:
        size = np.sqrt((means**2).mean(axis=0))
        self.peak = np.maximum(self.peak, size)
        return np.maximum(size, 1e-3 * self.peak) + 1e-4 * (min(self.peak.max(), 1.0) or 1e-4)


class Means(NamedTuple):
    """What the rate equations offer, if the state holds nothing else. See `RateEquations`."""

    jacobian: Callable[[float, Array, bool], Any]
    pole_sides: Callable[[float, Array], Array]


class _PoleRetry(NamedTuple):
    """Near a pole, steps are held to `longest` up to the time `until`."""

    retries: int = 0
    until: float = 0.0
    max_step: float = np.inf


class Lsoda:
    """Steps from time 0 to `span`, like `Chebyshev`."""

    controller = StepSizeState()  # a checkpoint starts it afresh

    def __init__(
        self,
        problem: OdeCallbacks,
        means: Means | None,
        equations: MomentEquations,
        scales: SpeciesScales,
        state: Array,
        span: float,
        max_step: float,
    ) -> None:
        self.problem, self.equations, self.scales, self.state = problem, equations, scales, state
        self.means, self.span, self.max_step = means, span, max_step
        self.scale = scales(equations.means(state))
        self.time = 0.0
        self.rejected = 0
        self.inner_steps = 0  # steps that were not the last of their stride
        self.retry = _PoleRetry()
        sparse = means is not None and len(state) > _MIN_SPARSE_LENGTH
        self.batch_size = _STEPS_PER_BATCH if means and not equations.system.events.triggers else 1
        self.pole_sides = means.pole_sides(0.0, state) if means else np.zeros(0)
        self._start("BDF" if sparse and problem.spectral_radius(0.0, state) * span > _MIN_STIFFNESS else "LSODA")

    def _start(self, method: str) -> None:
        from scipy import integrate

        problem, means = self.problem, self.means
        self.steps = 0
        self.origin = origin = self.time
        padded = np.zeros(len(self.state))

        def rhs(time: float, values: Array) -> Array:
            result = np.empty(len(padded))
            padded[:-PADDING] = values
            problem.rhs(origin + time, padded, result)
            return result[:-PADDING]

        def jacobian(time: float, values: Array) -> Any:
            assert means
            return means.jacobian(origin + time, _padded(values), method == "LSODA")

        tighter = _TOL_DIVISOR * (_MEANS_RTOL_DIVISOR if means else 1) * _RETRY_FACTOR**self.retry.retries
        rtol = max(self.equations.options.tol / tighter, 1e-13)
        self.solver = getattr(integrate, method)(
            rhs,
            0,
            self.state[:-PADDING],
            self.span - origin,
            rtol=rtol,
            atol=rtol * self._negligible_sizes()[:-PADDING] / (_MEANS_ATOL_DIVISOR if means else 1),
            max_step=min(self.max_step, self.retry.max_step),
            jac=jacobian if means else None,
        )
        self.may_switch = method == "LSODA"
        if self.may_switch:
            weakref.finalize(self, release_work_arrays, self.solver)

    def _negligible_sizes(self) -> Array:
        """For each entry of the state, a size below which it does not matter."""
        equations = self.equations
        scale = self.scale
        negligible = np.empty(len(self.state))
        parts, product = equations.parts(negligible), np.outer(scale, scale)
        parts.mean[:] = parts.shift[:] = scale
        parts.scattered[:] = np.minimum(scale, np.sqrt(scale))
        parts.window_error[:] = parts.step_error[:] = 1e4 * scale
        parts.functions[::2] = 0.1
        parts.functions[1::2] = np.sqrt(product)
        if equations.correlations:
            matrix = np.sqrt(product)
            (a, b) = equations.flux_pairs.T
            matrix[a, b] = np.minimum(product, matrix)[a, b]  # these must also be accurate against mu_a mu_b
            equations.correlations.matrices(negligible)[:] = matrix
        return negligible

    @property
    def needs_restart(self) -> bool:
        """Whether the absolute tolerances are out of date."""
        return bool(
            abs(np.log(self.scales(self.equations.means(self.state)) / self.scale)).max() > np.log(_RESCALE_FACTOR)
        )

    def step(self, until: float) -> bool:
        """One step, or a few of which only the last passes `until`. False if no step is short enough.

        A law such as x / (K + x) turns the solution back just before its pole, where a long step may not look.
        So steps that have crossed a pole are taken again, shorter and more accurate.
        """
        if self.retry.retries and self.time >= self.retry.until:
            self._restart(_PoleRetry())
        time, state = self.time, self.state
        while self._take_batch(until):
            pole_sides = (
                self.means.pole_sides(self.time, self.state) if self.means and self.pole_sides.size else self.pole_sides
            )
            if (
                self.retry.retries == _MAX_RETRIES
                or self.rejected == _MAX_REJECTED
                or not (pole_sides * self.pole_sides < 0).any()
            ):
                self.pole_sides = pole_sides
                return True
            retry = _PoleRetry(self.retry.retries + 1, self.time, (self.time - time) / self.batch_size / _RETRY_FACTOR)
            self.rejected += 1
            self.time, self.state = time, state
            self._restart(retry)
        return False

    def _restart(self, retry: _PoleRetry) -> None:
        self.retry = retry
        self._start("LSODA" if self.may_switch else "BDF")

    def _take_batch(self, until: float) -> bool:
        for taken in range(self.batch_size):
            if not self._advance_with_fallback():
                return False
            self.inner_steps += taken > 0
            if self.time >= min(until, self.span):
                break
        return True

    def _advance_with_fallback(self) -> bool:
        if self.may_switch and self._crawls():
            self._start("BDF")
        if self._advance():
            return True
        if not self.may_switch:
            return False
        self._start("BDF")
        return self._advance()

    def _crawls(self) -> bool:
        solver = self.solver
        if not self.steps or self.steps % _CRAWL_CHECK_STEPS or solver.njev:
            return False
        size = solver.t - solver.t_old
        return bool(
            self.span - self.time > _CRAWL_STEPS_LEFT * size
            and size * self.problem.spectral_radius(self.time, self.state) > 0.1
        )

    def _advance(self) -> bool:
        solver = self.solver
        try:
            solver.step()
        except (ValueError, RuntimeError) as error:  # BDF's answers to a Jacobian that is not finite
            if isinstance(error, InputError | RunError):
                raise
            return False
        if solver.status == "failed" or solver.t - solver.t_old <= 1e-15 * solver.t:
            return False
        self.steps += 1
        self.time = self.span if solver.status == "finished" else self.origin + solver.t
        self.state = _padded(solver.y)
        return True

    def interpolate(self, time: float) -> Array:
        return _padded(self.solver.dense_output()(time - self.origin))


def _padded(values: Array) -> Array:
    return np.concatenate([values, np.zeros(PADDING)])
