"""Kirkwood's closure against a dense, literal solve of its equations, and against the master equation."""

from itertools import combinations

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import assert_samples_agree, error

from rdsbr import Grid, Model, simulate

# Reactants, products and rate, for the species 0 and 1.
REACTIONS = [((), (0,), 2.0), ((0,), (1,), 0.7), ((0, 1), (), 0.9), ((1, 1), (0,), 0.4), ((0, 0, 1), (0, 0, 0), 0.15)]
START = np.array([[1.0, 2.0], [2.0, 0.5], [0.6, 1.0], [1.5, 1.5]])
HOPS = (1.0, 0.3)


def dense_rhs(time, state):
    size = START.size
    mean, correlation = state[:size], state[size:].reshape(size, size)
    chain = np.eye(4, k=1) + np.eye(4, k=-1) - np.diag([1, 2, 2, 1])
    jacobian = np.kron(chain, np.diag(HOPS))
    derivative, triplets, source = jacobian @ mean, np.zeros((size, size)), np.zeros((size, size))
    for site in range(4):
        for reactants, products, rate in REACTIONS:
            taken = [2 * site + a for a in reactants]
            r, s = (np.bincount(np.array(side, int) + 2 * site, minlength=size) for side in (reactants, products))
            plain = rate * np.prod(mean[taken])
            flux = plain * (1 + sum(correlation[i, j] / (mean[i] * mean[j]) for i, j in combinations(taken, 2)))
            derivative += (s - r) * flux
            source += (np.outer(s, s) - np.outer(r, r) - np.diag(s - r)) * flux
            jacobian += np.outer(s - r, flux * r / mean)
            for i, j in combinations(taken, 2):
                weight = (1 if i == j else 0.5) * flux / (mean[i] * mean[j])
                triplets += np.outer(s - r, weight * correlation[i] * correlation[j] / mean)
    product = jacobian @ correlation + triplets
    return np.concatenate([derivative, (product + product.T + source).ravel()])


def test_the_equations_up_to_third_order_with_a_scattered_start():
    def side(species):
        return " + ".join("AB"[a] for a in species) or "0"

    species = {"A": {"initial": START[:, 0], "scatter": 2}, "B": {"initial": START[:, 1]}}
    model = Model(
        {name: table | {"diffusion": hop} for (name, table), hop in zip(species.items(), HOPS, strict=True)},
        [f"{side(left)} -> {side(right)} @ {rate}" for left, right, rate in REACTIONS],
        grid=Grid([4]),
    )
    result = simulate(model, method="kirkwood", t_end=1, samples=2, tol=1e-7)
    scattered = np.tile([0.5, 0], 4)
    start = np.concatenate([START.ravel() + scattered, -np.outer(scattered, scattered).ravel() / 2])
    end = solve_ivp(dense_rhs, (0, 1), start, rtol=1e-10, atol=1e-12).y[:, -1]
    covariance = np.diag(end[:8]) + end[8:].reshape(8, 8)
    np.testing.assert_allclose(result.mean_count[-1].T, end[:8].reshape(4, 2), rtol=1e-5)
    np.testing.assert_allclose(result.variance[-1].T, covariance.diagonal().reshape(4, 2), rtol=1e-5)
    np.testing.assert_allclose(result.total_variance[-1], [covariance[a::2, a::2].sum() for a in (0, 1)], rtol=1e-5)


@pytest.mark.parametrize(
    ("species", "reactions", "bound"),
    [
        ({"A": {"initial": 4 / 3}}, ["0 <-> A @ 1, 1", "2 A -> A @ 10"], 0.02),
        ({"E": {"count": 1}, "S": {"count": 3}, "ES": {}}, ["E + S <-> ES @ 1, 1", "ES -> E @ 1"], 0.01),
    ],
    ids=["strong coagulation", "one enzyme"],
)
def test_it_beats_the_other_closures_where_correlations_are_strong(species, reactions, bound):
    model = Model(species, reactions, run={"t_end": 2.5, "samples": 11})
    exact = simulate(model, method="cme").mean_count
    errors = {name: error(simulate(model, method=name).mean_count, exact) for name in ("kirkwood", "pair", "sbr-m")}
    assert errors["kirkwood"] < min(bound, errors["pair"] / 2, errors["sbr-m"] / 2)


@pytest.mark.slow
@pytest.mark.parametrize("radius", [None, 1])
def test_means_that_are_zero_or_tiny_in_a_mask_with_a_confined_species(radius):
    species = {
        "S": {"diffusion": 1},
        "E": {"initial": 1, "diffusion": 0.5, "confined_to": "far"},
        "ES": {"diffusion": 0.5, "confined_to": "far"},
        "never": {"diffusion": 1},
        "trace": {"initial": 1e-30, "diffusion": 1},
    }
    reactions = ["0 -> S @ 3 * (x < 1)", "E + S <-> ES @ 2, 1", "never + S -> 0 @ 5", "2 trace -> 0 @ 5"]
    grid = Grid([8, 5], mask="(y < 2) or (x < 2) or (x > 4)")
    model = Model(species, reactions, grid=grid, zones={"far": "x > 3"}, run={"t_end": 4, "samples": 3})
    result = simulate(model, method="kirkwood", radius=radius)
    for name in ("mean_count", "variance"):
        assert abs(result[name].sel(species=["E", "ES"], x=slice(3))).max() == 0
        assert abs(result[name].sel(species="never")).max() == 0
    np.testing.assert_allclose(result.total_mean.sel(total="trace"), 34e-30, rtol=1e-6)
    assert_samples_agree(model, result, slack=0.02)


@pytest.mark.slow
def test_a_steep_front_with_fast_annihilation_stays_stable():
    """Coarse levels carry correlations far into a region where one of the two means vanishes."""
    reactions = ["0 -> A @ 2 * (x < 1)", "0 -> B @ 2 * (x > 23)", "A + B -> 0 @ 64"]
    model = Model({name: {"diffusion": 1.6} for name in "AB"}, reactions, grid=Grid([24, 4]))
    result = simulate(model, method="kirkwood", t_end=150, samples=4, radius=1, tol=5e-3)
    assert result.steps < 150
    sampled = simulate(model, method="ssa", t_end=150, samples=4, runs=200, seed=1)
    assert error(result.total_mean, sampled.total_mean) < 0.01


def test_its_response_is_closer_than_that_of_pair_in_a_steady_state():
    model = Model({"A": {"initial": 1}}, ["0 <-> A @ 1, 1", "2 A -> A @ 3"], run={"t_end": 4, "response_from": 3})
    exact, *closed = (simulate(model, method=name).two_time_covariance for name in ("cme", "kirkwood", "pair"))
    kirkwood, pair = (float(abs(one - exact).max()) for one in closed)
    assert kirkwood < min(0.03, pair / 2)
