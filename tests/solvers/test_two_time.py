import numpy as np
import pytest
import sparse
from scipy.linalg import expm
from support import binding, ring

from rdsbr import Grid, Model, open_result, simulate

BURSTS = Model(
    {"M": {"count": 2}, "P": {}}, ["0 <-> M @ 1, 1", "M -> M + P @ 2", "P -> 0 @ 0.5"], run={"t_end": 2, "samples": 5}
)


@pytest.mark.parametrize("method", ["sbr-m", "kirkwood", "pair", "lna", "emre", "normal"])
def test_a_linear_network_has_exact_two_time_functions(method):
    exact, result = (simulate(BURSTS, method=name, response_from=[0, 0.7, 1]) for name in ("cme", method))
    np.testing.assert_allclose(exact.response[-1, :, 2], expm(np.array([[-1, 0], [2, -0.5]])), atol=1e-7)
    for name in ("response", "two_time_covariance"):
        np.testing.assert_allclose(result[name], exact[name], atol=1e-4)
    assert (result.response[0, :, 1] == 0).all()
    assert result.two_time_covariance[0, :, 1].isnull().all()


def test_mixed_responses_and_covariances_are_right_to_first_order_in_binding():
    errors = []
    for k in (0.2, 0.1):
        model = binding(samples=5).with_parameters({"k": k})
        exact, result = (simulate(model, method=method, response_from=0.25) for method in ("cme", "sbr-m"))
        assert exact.response.sel(species="A", source_species="B").min() < -0.2 * k
        errors.append([abs(result[name] - exact[name]).max() for name in ("response", "two_time_covariance")])
    assert (np.divide(*errors) > 3).all()
    assert np.max(errors[1]) < 1e-3


@pytest.mark.parametrize("method", ["sbr-m", "kirkwood", "pair"])
def test_on_a_masked_grid_against_the_master_equation(method):
    species = {"A": {"initial": "0.1 * x", "diffusion": 1}}
    grid = Grid([2, 2], mask="x + y > 1.5")
    model = Model(
        species, ["A -> 2 A @ 0.3", "A -> 0 @ 1"], grid=grid, run={"t_end": 1, "samples": 3, "response_from": 0.5}
    )
    exact, result = simulate(model, method="cme"), simulate(model, method=method, regions=2)
    assert result.response.dims == (
        "time",
        "species",
        "x",
        "y",
        "source_time",
        "source_species",
        "source_x",
        "source_y",
    )
    for name in ("response", "two_time_covariance"):
        np.testing.assert_allclose(result[name].data.todense(), exact[name].data.todense(), atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["nc", "zarr"])
def test_sparse_responses_survive_saving(tmp_path, ending):
    path = tmp_path / f"out.{ending}"
    result = simulate(ring(40), response_from=[0, 0.5])
    simulate(ring(40), response_from=[0, 0.5], output=path)
    for name in ("response", "two_time_covariance"):
        saved = open_result(path)[name]
        assert isinstance(saved.data, sparse.COO)
        assert saved.dims == result[name].dims
        assert 0 < saved.data.density < 0.3
        np.testing.assert_array_equal(saved.data.todense(), result[name].data.todense())
    equal_time = result.two_time_covariance.data.todense()[1, :, :, 1]
    np.testing.assert_allclose(np.einsum("axax->ax", equal_time), result.variance[1], rtol=1e-5)
