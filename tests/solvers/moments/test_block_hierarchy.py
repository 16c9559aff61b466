"""The block hierarchy against solves with no window, and against what must hold exactly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same, binding, error

from rdsbr import Graph, Grid, Model, simulate

WHOLE = 1000  # a radius that covers these grids


def annihilation(grid, t_end, diffusion=1):
    species = {name: {"initial": 1, "diffusion": diffusion} for name in "AB"}
    return Model(species, ["A + B -> 0 @ 3"], grid=grid, run={"t_end": t_end, "samples": 5})


def tree(size):
    couplings = np.zeros((size, size))
    couplings[np.arange(1, size), (np.arange(1, size) - 1) // 2] = np.linspace(0.5, 2, size - 1)
    return Graph(couplings + couplings.T, np.linspace(1.5, 0.7, size), positions=np.arange(size)[:, None])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kirkwood", "pair", "emre"])
def test_the_error_falls_with_the_radius_and_is_estimated(method):
    model = annihilation(Grid([60]), 1 if method == "emre" else 30)
    whole = simulate(model, method=method, radius=WHOLE, tol=1e-5)
    results = [simulate(model, method=method, radius=radius, tol=1e-5) for radius in (1, 3, 9)]
    errors = [error(result.mean_count, whole.mean_count) for result in results]
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert errors[2] < 1e-3
    for result, actual in zip(results[:2], errors, strict=False):
        assert actual / 3 < result.error_window < 30 * actual
        assert "Window limit" in result.warnings


@pytest.mark.slow
@pytest.mark.parametrize("grid", [Grid([14, 12]), Grid([6, 5, 5], boundary="periodic"), tree(127)], ids=repr)
@pytest.mark.parametrize("tol", [5e-3, 1e-3])
def test_the_tolerance_holds(grid, tol):
    model = annihilation(grid, 6)
    result, whole = (
        simulate(model, method="kirkwood", tol=tol),
        simulate(model, method="kirkwood", radius=WHOLE, tol=1e-4),
    )
    assert error(result.mean_count, whole.mean_count) < tol
    assert error(result.variance, whole.variance) < 2 * tol


def test_linear_noise_keeps_its_variances():
    model = binding(Grid([12, 10]), diffusion=5)
    result, whole = (simulate(model, method="lna", radius=radius) for radius in (2, WHOLE))
    assert error(result.variance, whole.variance) < 1e-3
    assert error(result.total_variance, whole.total_variance) < 2e-3


@settings(max_examples=15)
@given(
    st.lists(st.integers(2, 7), min_size=1, max_size=3),
    st.integers(0, 99),
    st.integers(0, 2),
    st.sampled_from(["kirkwood", "pair", "lna"]),
    st.sampled_from(["periodic", "reflecting"]),
)
def test_conserved_totals_keep_their_variance_in_any_mask(shape, seed, radius, method, boundary):
    random = np.random.default_rng(seed)
    mask = random.random(shape) < 0.8
    mask.flat[0] = True
    species = {
        "A": {"count": 1, "diffusion": 4 * random.random(shape)},
        "B": {"initial": 1 + random.random(shape), "diffusion": 3, "permeability": {"left": 0.05}},
        "C": {"diffusion": seed % 2},
    }
    model = Model(
        species,
        ["A + B <-> C @ 1, 1"],
        grid=Grid(mask=mask, boundary=boundary),
        zones={"left": "x < 1"},
        totals={"exact": "A + C", "poisson": "B + C"},
    )
    result = simulate(model, method=method, radius=radius, t_end=0.5, samples=3)
    np.testing.assert_allclose(result.total_variance.sel(total="exact"), 0, atol=1e-9)
    np.testing.assert_allclose(result.total_variance.sel(total="poisson"), result.total_mean[0, 1], rtol=1e-10)


@pytest.mark.slow
def test_widening_on_the_way_loses_nothing():
    species = {"A": {"count": 1, "diffusion": 1}, "B": {"initial": 1, "diffusion": 1}, "C": {}}
    model = Model(species, ["A + B -> C @ 3"], grid=Grid([200]), totals={"exact": "A + C"})
    result = simulate(model, method="kirkwood", t_end=300, samples=4, tol=2e-3)
    assert result.radius > simulate(model, method="kirkwood", t_end=0.01, samples=2, tol=2e-3).radius
    np.testing.assert_allclose(result.total_variance.sel(total="exact"), 0, atol=1e-8)
    whole = simulate(model, method="kirkwood", t_end=300, samples=4, tol=1e-4, radius=WHOLE)
    assert error(result.mean_count, whole.mean_count) < 2e-3


def test_fast_diffusion_tends_to_the_well_mixed_network_in_the_same_windows():
    species = {"A": {"initial": 0.05, "diffusion": 3000}}
    model = Model(species, ["2 A -> 0 @ 30"], grid=Grid([8, 8]), run={"t_end": 1, "samples": 5, "method": "kirkwood"})
    spatial, mixed = simulate(model, radius=1), simulate(model, well_mixed=True)
    assert (spatial.window_slots, spatial.levels) == (5, 3)
    assert error(spatial.total_mean, mixed.total_mean) < 0.01
    assert error(spatial.total_variance, mixed.total_variance) < 0.01
    assert error(simulate(model, method="mak").total_mean, mixed.total_mean) > 0.05


def test_a_tight_membrane_keeps_its_two_sides_apart():
    species = {"A": {"count": "3 * inner", "diffusion": 5, "permeability": {"inner": 1e-3}}}
    totals = {"inside": {"of": "A", "zone": "inner"}}
    model = Model(species, grid=Grid([12, 12]), zones={"inner": "(3 < x < 8) and (1 < y < 10)"}, totals=totals)
    result = simulate(model, method="pair", t_end=20, samples=2, radius=1)
    stayed = float(result.total_mean[-1, 1]) / 135
    assert float(result.total_variance[-1, 1]) == pytest.approx(135 * stayed * (1 - stayed), rel=0.02)


def test_threads_do_not_change_the_result():
    model = binding(Grid([48, 40]), t_end=0.05)
    assert_same(*(simulate(model, method="kirkwood", threads=threads) for threads in (1, 3)), 0)


@pytest.mark.slow
def test_two_time_covariances_start_from_all_the_levels():
    species = {"A": {"scatter": 60, "count": "2 * (x < 3)", "diffusion": 1}}
    model = Model(species, ["2 A -> A @ 0.2"], grid=Grid([220]), run={"t_end": 8, "samples": 3, "response_from": 4})
    result, whole = (simulate(model, method="kirkwood", **options) for options in ({"tol": 5e-3}, {"radius": WHOLE}))
    assert result.levels > 1
    for name in ("response", "two_time_covariance"):
        np.testing.assert_allclose(result[name].data.todense(), whole[name].data.todense(), atol=3e-3)


def test_a_stiff_grid_gets_a_looser_default_and_says_so(monkeypatch):
    monkeypatch.setattr("rdsbr.solvers.moments.cost_model._QUICK_SECONDS", 0)
    model = binding(Grid([12, 12]), diffusion=100, method="kirkwood")
    loose, asked = simulate(model), simulate(model, tol=1e-3)
    assert (loose.tolerance, asked.tolerance, asked.notes) == (5e-3, 1e-3, "")
    assert "tolerance is 0.005" in loose.notes
    assert error(loose.mean_count, asked.mean_count) < 5e-3
