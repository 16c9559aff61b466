import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rdsbr.kinetics.laws import SMOOTH
from rdsbr.kinetics.poisson import DERIVATIVES, MAX_NODES, quadrature_rule


def averages(function, mean, degree):
    """Return the Poisson average of function(n), and its derivatives by the mean."""
    nodes, weights = np.zeros(MAX_NODES), np.zeros((DERIVATIVES, MAX_NODES))
    size = quadrature_rule(mean, degree, 64, nodes, weights, np.zeros(5))
    return weights[:, :size] @ function(nodes[:size])


@given(st.floats(-3, 20))
def test_the_generating_function_at_any_mean(exponent):
    mean = 10.0**exponent
    rate = 1 / (1 + mean)
    slope = np.expm1(-rate)
    exact = np.exp(mean * slope) * slope ** np.arange(3)
    assert averages(lambda n: np.exp(-rate * n), mean, SMOOTH)[:3] == pytest.approx(exact, rel=1e-3, abs=0)


@given(st.floats(-3, 20))
def test_a_falling_factorial_averages_to_a_power(exponent):
    mean = 10.0**exponent
    found = averages(lambda n: n * (n - 1) * (n - 2), mean, 3)
    assert found[:4] == pytest.approx([mean**3, 3 * mean**2, 6 * mean, 6], rel=1e-6)
