"""The order, the stability and the error estimate of the Runge-Kutta-Chebyshev stepper."""

import numpy as np
import pytest
from scipy.linalg import expm
from support import binding, error

from rdsbr import Grid, Model, simulate
from rdsbr.parallel.thread_pool import ThreadPool
from rdsbr.solvers.moments.chebyshev import RKC, OdeSystem
from rdsbr.solvers.moments.stepper import Interval, StepSizeState


def stepper(rhs, spectral_radius, state, span, size):
    """Return an RKC stepper that takes steps of a fixed size."""

    def fill(time, values, result):
        result[:] = rhs(time, values)

    ode = OdeSystem(fill, lambda *_: spectral_radius, lambda *_: 0.0, lambda *_: None, ThreadPool(1))
    return RKC(ode, np.array(state, float), None, Interval(0, span, size), StepSizeState(size))


@pytest.mark.parametrize("spectral_radius", [1, 1e4], ids=["two stages", "many"])
def test_steps_are_second_order(spectral_radius):
    errors = []
    for size in (0.02, 0.01):
        run = stepper(lambda time, y: -2 * time * y**2, spectral_radius, [1], 1, size)
        while run.time < 1:
            assert run.step()
        errors.append(abs(run.state[0] - 0.5))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
    assert errors[1] < 3e-5


@pytest.mark.parametrize("spectral_radius", [3, 50, 1e3, 1e6])
def test_every_rate_up_to_the_estimate_is_damped(spectral_radius):
    rates = np.linspace(0, spectral_radius, 5000)
    run = stepper(lambda time, y: -rates * y, spectral_radius, np.ones(len(rates)), 1, 1)
    assert run.step()
    assert abs(run.state).max() <= 1 + 1e-9


@pytest.mark.slow
def test_the_error_of_the_steps_is_within_the_tolerance_and_is_estimated():
    model = binding(Grid([20, 10]), diffusion=30, method="pair", radius=1, samples=8)
    result, truth = simulate(model, tol=3e-3), simulate(model, tol=2e-5)
    actual = error(result.mean_count, truth.mean_count)
    assert actual / 2 < result.error_steps < 3e-3


def test_stiff_diffusion_follows_the_exact_solution():
    start = 1.0 * (np.arange(600) < 100)
    result = simulate(Model({"A": {"initial": start, "diffusion": 1e4}}, grid=Grid([600])), method="mak", t_end=2)
    generator = np.eye(600, k=1) + np.eye(600, k=-1) - np.diag(np.r_[1, [2] * 598, 1])
    assert abs(result.mean_count[-1, 0] - expm(2e4 * generator) @ start).mean() < 1e-3 * start.mean()
    assert result.evaluations < 10_000  # explicit steps would take 40,000
