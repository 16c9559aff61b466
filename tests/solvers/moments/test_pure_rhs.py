"""The right-hand side, and every other question about a state, gives the same bits whatever was called before it."""

from contextlib import closing
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from support import binding, digestion, planned

from rdsbr import Grid, Model
from rdsbr.parallel.thread_pool import ThreadPool
from rdsbr.solvers.moments.accuracy import MomentErrorEstimator
from rdsbr.solvers.moments.equations import MomentEquations
from rdsbr.solvers.moments.normal import NormalClosure
from rdsbr.solvers.moments.pair_kernels import PADDING
from rdsbr.system.initial_distribution import Scatter

SCATTERED = Model(
    {"A": {"scatter": 30, "diffusion": 1}, "B": {"initial": 1, "diffusion": 0.3}},
    ["A + B -> 0 @ 1 + t", "2 A -> B @ 0.2"],
    grid=Grid([9, 8]),
    run={"t_end": 1},
)
CASES = {
    "kirkwood": (SCATTERED, "kirkwood"),
    "pair with a law": (digestion(), "pair"),
    "emre": (binding(Grid([30])), "emre"),
    "mak": (binding(Grid([30])), "mak"),
    "normal": (binding(), "normal"),
}


@pytest.fixture(params=CASES)
def build(request):
    """Yield a function that returns new equations, and two unrelated states for them."""
    model, method = CASES[request.param]
    problem, settings = planned(model, method)
    kind = NormalClosure if method == "normal" else MomentEquations

    def new_equations():
        equations = kind(problem, settings, pool, radius=1, tracks_step_error=True)
        start = equations.initial_state()
        if method != "mak":  # The rate equations take a shorter path if their state holds only the means.
            start = equations.with_source(0.0, start)
        states = start + 0.1 * np.random.default_rng(0).random((2, len(start)))
        return equations, *states

    with closing(ThreadPool(1)) as pool:
        yield new_equations


def rhs(equations, time, state):
    return equations.rhs(time, state)


def spectral_radius(equations, time, state):
    return equations.spectral_radius(time, state)


def sample(equations, time, state):
    result = equations.sample(time, state)
    return np.concatenate([result.mean.ravel(), result.covariance.ravel(), result.total_variance])


def equal_time_covariance(equations, time, state):
    return equations.equal_time_covariance(state)


def euler_derivative(equations, time, state):
    result = np.zeros(len(state))
    equations.euler_derivative(time, state, result, 0.01)
    return result


CALLS = [rhs, spectral_radius, sample, equal_time_covariance, euler_derivative]


def test_calls_in_any_order_give_the_same_bits(build):
    equations, state, other = build()
    untouched = state.copy()
    expected = {call: call(build()[0], 0.3, state) for call in CALLS}
    for order in permutations(CALLS, 3):
        order[0](equations, 0.3, state)
        order[1](equations, 0.9, other)
        np.testing.assert_array_equal(order[2](equations, 0.3, state), expected[order[2]])
    np.testing.assert_array_equal(state, untouched)


def test_the_rhs_does_not_depend_on_what_its_output_arrays_held(build):
    equations, state, other = build()
    terms = equations.new_terms()
    equations.rhs(0.9, other, terms=terms)
    result = equations.rhs(0.3, state, np.full(len(state), np.nan), terms)
    np.testing.assert_array_equal(result[:-PADDING], equations.rhs(0.3, state)[:-PADDING])


def test_the_error_of_a_step_depends_only_on_its_arguments(build):
    results = []
    for intervening in ([], CALLS):
        equations, state, other = build()
        terms, error = equations.new_terms(), 1e-3 * other
        derivative = equations.rhs(0.3, state, terms=terms)
        for call in intervening:
            call(equations, 0.9, other)
        norm = MomentErrorEstimator(equations, controls_steps=True).error_norm(error, state, terms)
        equations.add_step_error(error, state, derivative, terms)
        results.append(np.concatenate([[norm], state, derivative]))
    np.testing.assert_array_equal(*results)


def test_the_normal_closure_counts_scattered_molecules_as_part_of_the_covariance():
    """Molecules that may become several species keep a vector v in one compartment. -v v^T might as well be in C."""
    problem, settings = planned(binding(), "normal")
    start = replace(problem.system.initial, scattered=(Scatter(0, 1, np.array([0.5])),), batch_labels=(0,))
    with closing(ThreadPool(1)) as pool:
        equations = NormalClosure(
            replace(problem, system=replace(problem.system, initial=start)), settings, pool, 0, False
        )
        state = equations.initial_state()
        v = equations.parts(state).scattered[0, 0]
        merged = state.copy()
        equations.parts(merged).scattered[:] = 0
        equations.correlations.matrices(merged)[0] -= np.outer(v, v)
        apart, together = (equations.rhs(0.0, one) for one in (state, merged))
    assert v.any()
    change = np.outer(equations.parts(apart).scattered[0, 0], v)
    expected = equations.correlations.matrices(apart)[0] - change - change.T
    np.testing.assert_allclose(equations.correlations.matrices(together)[0], expected, atol=1e-12)
    np.testing.assert_allclose(equations.means(together), equations.means(apart), atol=1e-12)
