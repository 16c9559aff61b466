"""No solver may step over a pulse, wherever it is and however narrow."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rdsbr import Grid, InputError, Model, simulate
from rdsbr.model.intervals import switch_times
from rdsbr.model.pulses import pulse_times
from rdsbr.model.scope import Scope

# Each has the area 1, for a centre c and a width w.
SHAPES = [
    "exp(-((t - c) / w)**2) / (w * sqrt(pi))",
    "1 / cosh((t - c) / w)**2 / (2 * w)",
    "(tanh((t - c) / w) - tanh((t - c) / w - 3)) / (6 * w)",
    "exp(-(t * t - 2 * c * t + c * c) / (1e4 * w**2)) / (100 * w * sqrt(pi))",
]


def pulsed(shape, site, centre, width):
    rate = f"1e-3 * x * (1 + t / 5) + 2 * (abs(x - {site + 0.5}) < 0.1) * {shape}"
    return Model({"A": {}}, [f"0 -> A @ {rate}"], parameters={"c": centre, "w": width}, grid=Grid([50]))


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.sampled_from(SHAPES),
    st.integers(0, 49),
    st.floats(1, 9),
    st.sampled_from([1e-5, 1e-4, 1e-3]),
    st.sampled_from(["mak", "sbr-m"]),
)
def test_a_pulse_in_one_compartment_delivers_its_area(shape, site, centre, width, method):
    result = simulate(pulsed(shape, site, centre, width), method=method, t_end=10, samples=3, tol=1e-4)
    expected = 0.02 * result.x.values + 2 * (np.arange(50) == site)
    np.testing.assert_allclose(result.mean_count[-1, 0], expected, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ssa", "guided", "cme", "kirkwood"])
def test_every_kind_of_solver_sees_a_very_narrow_pulse(method):
    model = Model({"A": {}}, [f"0 -> A @ 0.1 + 2 * {SHAPES[0]}"], parameters={"c": 5.07, "w": 1e-6})
    result = simulate(model, method=method, t_end=10, samples=3, runs=4000, seed=1)
    assert result.mean_count[-1, 0] == pytest.approx(3, abs=5 * math.sqrt(3 / 4000) if method == "ssa" else 0.01)


def test_each_compartment_may_have_its_own_pulse():
    rate = "exp(-((t - 1 - 8 * sin(7 * x)**2) / 1e-3)**2) / (1e-3 * sqrt(pi))"
    result = simulate(Model({"A": {}}, [f"0 -> A @ {rate}"], grid=Grid([40])), method="mak", t_end=10, samples=2)
    np.testing.assert_allclose(result.mean_count[-1, 0], 1, rtol=1e-3)


def test_a_narrow_dip_is_seen():
    model = Model({"A": {}}, ["0 -> A @ 1e3 / (1 + 1e9 * exp(-((t - 3.3) / 1e-2)**2))"])
    assert simulate(model, method="mak", t_end=10, samples=2).mean_count[-1, 0] == pytest.approx(9909.05, abs=0.2)


def tree(text):
    return Scope({}, set()).expression(text)


@pytest.mark.parametrize(("text", "most"), [("1 + sin(t)", 30), ("sin(t)**2 + cos(t)**2", 150), ("exp(-t) + t", 1)])
def test_smooth_rates_need_few_stops(text, most):
    assert len(pulse_times(tree(text), np.array([0, 50.0]))) <= most


def test_a_switch_is_found_beside_values_that_are_not_numbers():
    found = switch_times(tree("where(t > 1, sqrt(t - 1) > 1, 0)"), 5)
    np.testing.assert_allclose(np.unique(found.round(9)), [1, 2])


@pytest.mark.slow
def test_the_limit_counts_the_switches_of_the_whole_rate():
    assert len(np.unique(switch_times(tree("t * 45000 % 1 < 0.5"), 1).round(9))) == pytest.approx(90_000, abs=2)
    for text in ("t * 100100 % 1 < 0.5", "floor(60000 * t) + floor(60001 * t)"):
        with pytest.raises(InputError, match="switches more than 100,000 times"):
            switch_times(tree(text), 1)
