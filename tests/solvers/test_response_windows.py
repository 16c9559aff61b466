"""Responses and two-time covariances of linear networks in windows, against dense matrix exponentials."""

import shutil
import tracemalloc
from typing import NamedTuple

import numpy as np
import pytest
from scipy.linalg import expm
from support import ROOT

from rdsbr import Graph, Grid, InputError, Model, RdsbrWarning, simulate

TOL = 1e-3


class Case(NamedTuple):
    """A model and its dense form, over the states species * compartments + compartment.

    Each channel is (the state whose count it is proportional to, its rate constant, its change).
    """

    model: Model
    channels: list
    mean: np.ndarray
    covariance: np.ndarray

    def exact(self, time, source):
        """Return the response and the two-time covariance."""
        origins, rates, changes = map(np.array, zip(*self.channels, strict=True))
        drift = (changes.T * rates) @ np.eye(len(self.mean))[origins]
        covariance = expm(source * drift) @ self.covariance @ expm(source * drift).T
        nodes, weights = np.polynomial.legendre.leggauss(24)
        for when, weight in zip(source * (nodes + 1) / 2, source * weights / 2, strict=True) if source else ():
            carried = expm((source - when) * drift) @ changes.T
            covariance += weight * (carried * rates * (expm(when * drift) @ self.mean)[origins]) @ carried.T
        response = expm((time - source) * drift)
        return response, response @ covariance


def path(size):
    return np.eye(size, k=1) + np.eye(size, k=-1)


def linear_case(grid, weights, diffusions, reactions=(), start=None, **run):
    """Each reaction is (reactant, products, rate), with one letter for each molecule."""
    names, size = list(diffusions), len(weights)
    unit = np.eye(len(names) * size).reshape(len(names), size, -1)
    channels = []
    for a, diffusion in enumerate(diffusions.values()):
        for i, j in zip(*np.nonzero(weights * diffusion), strict=True):
            channels.append((a * size + i, diffusion * weights[i, j], unit[a, j] - unit[a, i]))
    for reactant, products, rate in reactions:
        a = names.index(reactant)
        for i in range(size):
            channels.append((a * size + i, rate, sum(unit[names.index(name), i] for name in products) - unit[a, i]))
    start = start or {"initial": 1}
    species = {name: start | {"diffusion": diffusion} for name, diffusion in diffusions.items()}
    texts = [f"{reactant} -> {' + '.join(products) or 0} @ {rate}" for reactant, products, rate in reactions]
    of_one_species = np.eye(size) - ("scatter" in start) / size if "count" not in start else np.zeros((size, size))
    model = Model(species, texts, grid=grid, run={"samples": 3, "tol": TOL} | run)
    return Case(model, channels, np.ones(len(names) * size), np.kron(np.eye(len(names)), of_one_species))


def true_error(case, result):
    """Return the largest relative error of any function, time and pair of species, unless that is next to nothing."""
    species, states = result.sizes["species"], len(case.mean)
    errors = []
    for i, time in enumerate(result.time.values):
        for j, source in enumerate(result.source_time.values):
            if time < source:
                continue
            for name, exact in zip(("response", "two_time_covariance"), case.exact(time, source), strict=True):
                found = result[name].isel(time=i, source_time=j).data.todense().reshape(states, states)
                flaw, size = (
                    abs(matrix).reshape(species, -1, species, states // species).sum(axis=(1, 3))
                    for matrix in (found - exact, exact)
                )
                errors.append((flaw / np.maximum(size, 0.01 * states / species)).max())
    return max(errors)


def ring(size=40, start=None, **run):
    weights = path(size) + np.eye(size, k=size - 1) + np.eye(size, k=1 - size)
    return linear_case(Grid([size], boundary="periodic"), weights, {"A": 1}, start=start, **run)


def plane():
    weights = np.kron(path(14), np.eye(9)) + np.kron(np.eye(14), path(9))
    return linear_case(Grid([14, 9]), weights, {"A": 1}, t_end=1.5, response_from=[0, 0.75])


def uneven_chain():
    weights = np.diag(np.where(np.arange(49) < 15, 5.0, 0.5), 1)
    weights += weights.T
    return linear_case(Graph(weights), weights, {"A": 1}, t_end=2, response_from=0)


def expression(size=40):
    """A slow species makes a fast one, which leaves a still one behind."""
    reactions = [("A", "AB", 0.5), ("B", "C", 1), ("C", "", 0.5)]
    return linear_case(
        Grid([size]), path(size), {"A": 0.1, "B": 2, "C": 0}, reactions, t_end=2, response_from=[0, 0.4, 1]
    )


def branching(size):
    """Each molecule is short-lived, but its family spreads far."""
    return linear_case(Grid([size]), path(size), {"A": 1}, [("A", "AA", 1), ("A", "", 1)], t_end=9, response_from=8)


CASES = {
    "ring": ring(t_end=50, response_from=0),
    "long ring": ring(120, t_end=20, response_from=0),
    "plane": plane(),
    "graph": uneven_chain(),
    "three species": expression(),
    "counted": ring(60, {"count": 1}, t_end=4, response_from=3),
    "scattered": ring(60, {"scatter": 60}, t_end=1, response_from=0.5),
    "on a cascade": ring(210, {"count": 1}, t_end=11, response_from=10),
    "branching": branching(210),
}
pytestmark = pytest.mark.filterwarnings("ignore:Few counted molecules")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "kirkwood") for name in CASES]
    + [(name, "sbr-m") for name in ("plane", "graph", "three species", "counted")]
    + [("ring", method) for method in ("mak", "lna", "pair", "emre", "br", "one-loop")],
)
def test_they_are_within_the_tolerance(name, method):
    result = simulate(CASES[name].model, method=method)
    assert true_error(CASES[name], result) < TOL
    assert result.error_window < TOL
    assert "Window limit" not in result.warnings


@pytest.mark.parametrize("method", ["kirkwood", "sbr-m"])
def test_each_added_molecule_is_kept_where_diffusion_is_uneven(method):
    result = simulate(CASES["graph"].model, method=method)
    np.testing.assert_allclose(result.response.sum("site").data.todense(), 1, atol=TOL)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kirkwood", "sbr-m"])
@pytest.mark.parametrize(("name", "radius"), [("plane", 4), ("three species", 5), ("counted", 6)])
def test_a_fixed_radius_reports_what_it_costs(name, radius, method):
    with pytest.warns(RdsbrWarning, match=f"Window limit: --radius {radius}"):
        result = simulate(CASES[name].model, method=method, radius=radius)
    assert 0.7 < result.error_window / true_error(CASES[name], result) < 5


def test_the_estimate_is_exact_for_diffusion_on_a_ring():
    with pytest.warns(RdsbrWarning, match="Window limit"):
        result = simulate(CASES["ring"].model, method="lna", radius=15)
    kept = result.response.isel(time=-1, source_x=0).sum().data.todense()
    assert result.error_window == pytest.approx(1 - kept, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lna", "sbr-m"])
def test_responses_keep_to_the_memory_limit_or_are_refused_before_the_start(method):
    model = ring(80, t_end=100, samples=101, response_from=0).model
    with pytest.raises(InputError, match="with responses in windows of 80 compartments.*fewer --samples"):
        simulate(model, method=method, max_memory="100MB")
    simulate(model, method=method, t_end=1, samples=2)  # the kernels are loaded before memory is traced
    tracemalloc.start()
    try:
        result = simulate(model, method=method, samples=21, max_memory="65MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.response.data.nbytes < peak < 30e6  # the rest is left for the libraries


@pytest.mark.parametrize("method", ["kirkwood", "sbr-m"])
def test_the_error_of_the_windows_outlasts_a_checkpoint(tmp_path, method):
    model, options = CASES["three species"].model, {"method": method, "radius": 3, "response_from": 0}
    with pytest.warns(RdsbrWarning, match="Window limit"):
        whole = simulate(model, **options)
        simulate(model, t_end=1, samples=2, checkpoint=tmp_path, **options)
        resumed = simulate(model, checkpoint=tmp_path, **options)
    assert resumed.resumed_from > 0
    assert resumed.error_window == pytest.approx(whole.error_window, rel=0.02)


def test_a_checkpoint_without_deficits_resumes(tmp_path):
    """An earlier release saved it at the end of a run to t = 0.5."""
    case = ring(24, t_end=1, response_from=0)
    folder = shutil.copytree(ROOT / "tests" / "stored" / "8de8bf5" / "responses-kirkwood", tmp_path / "saved")
    resumed = simulate(case.model, method="kirkwood", radius=8, checkpoint=folder)
    assert resumed.resumed_from > 0
    assert true_error(case, resumed) < TOL


def scattered_covariance(mask):
    model = Model({"A": {"scatter": 5}}, grid=Grid([12], mask=mask))
    return simulate(model, t_end=1, samples=3, method="kirkwood", response_from=0.5)


def test_scattered_molecules_are_correlated_even_if_nothing_moves():
    result = scattered_covariance(None)
    covariance = result.two_time_covariance[-1].data.todense().reshape(12, 12)
    np.testing.assert_allclose(covariance, 5 * (np.eye(12) / 12 - 1 / 144), atol=1e-12)
    assert not result.warnings


def test_a_covariance_that_no_window_can_hold_gets_a_warning():
    assert "Unlinked compartments" in scattered_covariance("x != 2.5").warnings
