"""LSODA, for states so small that a dense Jacobian pays.

It always starts with its explicit method, and in a very stiff state it may fail or crawl before it switches.
scipy's BDF, which is slower but implicit from the start, then takes over.
"""

import warnings
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError, RunError
from .cascade_kernels import PADDING
from .chebyshev import Pace, Problem
from .equations import Equations

_WELL_MIXED, _SPATIAL = 2600, 500  # the longest such states
_SPARSE = 400  # in longer states of the rate equations, BDF with a sparse Jacobian is the faster
_STRIDE = 12  # steps of the rate equations that are taken without a look at the state
_SHORTER = 8  # the steps of each retry
_RETRIES, _RETRIES_IN_ALL = 8, 200  # with ever shorter steps, before a pole counts as one that may be crossed
_STIFF = 1e3
_TIGHTER = 300  # each step's tolerance, against the result's
# Rate equations often describe sharp oscillators, whose phase drifts, and whose troughs decide the next peak.
_TIGHTER_MEANS, _DEEPER_MEANS = 30, 10
_CRAWL = 200  # steps without a Jacobian, after which the pace is judged
_FAR = 1e5  # so many steps still to go, at the limit of stability, are a crawl
_RESCALE = 30  # a change in a species' size that calls for new absolute tolerances

warnings.filterwarnings("ignore", "lsoda: ", UserWarning)  # its failures are dealt with here


def suits(compartments: int, length: float) -> bool:
    return length <= (_WELL_MIXED if compartments == 1 else _SPATIAL)


class Sizes:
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
    sides: Callable[[float, Array], Array]


class _Wariness(NamedTuple):
    """Near a pole, steps are held to `longest` up to the time `until`."""

    retries: int = 0
    until: float = 0.0
    longest: float = np.inf


class Lsoda:
    """Steps from time 0 to `span`, like `Chebyshev`."""

    pace = Pace()  # a checkpoint starts it afresh

    def __init__(
        self,
        problem: Problem,
        means: Means | None,
        equations: Equations,
        sizes: Sizes,
        state: Array,
        span: float,
        longest: float,
    ) -> None:
        self.problem, self.equations, self.sizes, self.state = problem, equations, sizes, state
        self.means, self.span, self.longest = means, span, longest
        self.scale = sizes(equations.means(state))
        self.time = 0.0
        self.rejected = 0
        self.unseen = 0  # steps that were not the last of their stride
        self.wariness = _Wariness()
        sparse = means is not None and len(state) > _SPARSE
        self.stride = _STRIDE if means and not equations.system.events.triggers else 1
        self.sides = means.sides(0.0, state) if means else np.zeros(0)
        self._start("BDF" if sparse and problem.fastest(0.0, state) * span > _STIFF else "LSODA")

    def _start(self, method: str) -> None:
        from scipy import integrate

        problem, means = self.problem, self.means
        self.steps = 0
        self.origin = origin = self.time
        padded = np.zeros(len(self.state))

        def slope(time: float, values: Array) -> Array:
            result = np.empty(len(padded))
            padded[:-PADDING] = values
            problem.slope(origin + time, padded, result)
            return result[:-PADDING]

        def jacobian(time: float, values: Array) -> Any:
            assert means
            return means.jacobian(origin + time, _padded(values), method == "LSODA")

        tighter = _TIGHTER * (_TIGHTER_MEANS if means else 1) * _SHORTER**self.wariness.retries
        rtol = max(self.equations.options.tol / tighter, 1e-13)
        self.solver = getattr(integrate, method)(
            slope,
            0,
            self.state[:-PADDING],
            self.span - origin,
            rtol=rtol,
            atol=rtol * self._floors()[:-PADDING] / (_DEEPER_MEANS if means else 1),
            max_step=min(self.longest, self.wariness.longest),
            jac=jacobian if means else None,
        )
        self.may_switch = method == "LSODA"
        if self.may_switch:
            weakref.finalize(self, _release, self.solver)

    def _floors(self) -> Array:
        """For each entry of the state, a size below which it does not matter."""
        equations = self.equations
        scale = self.scale
        floors = np.empty(len(self.state))
        parts, product = equations.parts(floors), np.outer(scale, scale)
        parts.mean[:] = parts.shift[:] = scale
        parts.scattered[:] = np.minimum(scale, np.sqrt(scale))
        parts.window_flaw[:] = parts.step_flaw[:] = 1e4 * scale
        parts.functions[::2] = 0.1
        parts.functions[1::2] = np.sqrt(product)
        if equations.correlations:
            matrix = np.sqrt(product)
            (a, b) = equations.feeding.T
            matrix[a, b] = np.minimum(product, matrix)[a, b]  # these must also be accurate against mu_a mu_b
            equations.correlations.matrices(floors)[:] = matrix
        return floors

    @property
    def stale(self) -> bool:
        """Whether the absolute tolerances are out of date."""
        return bool(abs(np.log(self.sizes(self.equations.means(self.state)) / self.scale)).max() > np.log(_RESCALE))

    def step(self, until: float) -> bool:
        """One step, or a few of which only the last passes `until`. False if no step is short enough.

        A law such as x / (K + x) turns the solution back just before its pole, where a long step may not look.
        So steps that have crossed a pole are taken again, shorter and more accurate.
        """
        if self.wariness.retries and self.time >= self.wariness.until:
            self._go_on(_Wariness())
        time, state = self.time, self.state
        while self._stride(until):
            sides = self.means.sides(self.time, self.state) if self.means and self.sides.size else self.sides
            if (
                self.wariness.retries == _RETRIES
                or self.rejected == _RETRIES_IN_ALL
                or not (sides * self.sides < 0).any()
            ):
                self.sides = sides
                return True
            wariness = _Wariness(self.wariness.retries + 1, self.time, (self.time - time) / self.stride / _SHORTER)
            self.rejected += 1
            self.time, self.state = time, state
            self._go_on(wariness)
        return False

    def _go_on(self, wariness: _Wariness) -> None:
        self.wariness = wariness
        self._start("LSODA" if self.may_switch else "BDF")

    def _stride(self, until: float) -> bool:
        for taken in range(self.stride):
            if not self._advance_somehow():
                return False
            self.unseen += taken > 0
            if self.time >= min(until, self.span):
                break
        return True

    def _advance_somehow(self) -> bool:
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
        if not self.steps or self.steps % _CRAWL or solver.njev:
            return False
        size = solver.t - solver.t_old
        return bool(self.span - self.time > _FAR * size and size * self.problem.fastest(self.time, self.state) > 0.1)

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

    def at(self, time: float) -> Array:
        return _padded(self.solver.dense_output()(time - self.origin))


def _release(solver: Any) -> None:
    """scipy 1.17 keeps a reference to LSODA's work arrays for good. Emptying them gives their memory back."""
    integrator = getattr(getattr(solver, "_lsoda_solver", None), "_integrator", None)
    for name in ("rwork", "iwork"):
        work = getattr(integrator, name, None)
        if isinstance(work, np.ndarray) and work.flags.owndata:
            work.resize(0, refcheck=False)


def _padded(values: Array) -> Array:
    return np.concatenate([values, np.zeros(PADDING)])
