"""These tests check geometry and species features against exact steady states and against sampling."""

import numpy as np
import pytest
from support import assert_same, assert_samples_agree, error

from rdsbr import Graph, Grid, InputError, Model, simulate

METHODS = ["sbr-m", "pair"]
COUPLINGS = np.array([[0, 1, 0, 0.5], [1, 0, 2, 0], [0, 2, 0, 0.3], [0.5, 0, 0.3, 0]])
VOLUMES = np.array([1, 0.3, 2, 0.7])


def last(model, method, t_end):
    return simulate(model, method=method, t_end=t_end, samples=2).isel(time=-1, species=0)


@pytest.mark.parametrize("method", METHODS)
def test_unequal_volumes_end_at_one_density(method):
    species = {"A": {"place": {"count": 8, "site": 1}, "diffusion": 1}}
    end, share = last(Model(species, grid=Graph(COUPLINGS, VOLUMES)), method, 15), VOLUMES / VOLUMES.sum()
    np.testing.assert_allclose(end.mean_count, 8 * share, rtol=1e-3)
    np.testing.assert_allclose(end.variance, 8 * share * (1 - share), rtol=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_reservoir_zones_and_a_membrane_resist_in_series(method):
    species = {"A": {"diffusion": {"right": 0.5, "default": 2}, "reservoir": 6, "permeability": {"right": 0.8}}}
    grid = Grid([4], 0.5, boundary=[["reservoir", "absorbing"]])
    end = last(Model(species, grid=grid, zones={"right": "x > 1"}), method, 12)
    resistance = np.array([0.25 / 2, 0.75 / 2, 1 / 2 + 1 / 0.8 + 0.25 / 0.5, 1 / 2 + 1 / 0.8 + 0.75 / 0.5])
    np.testing.assert_allclose(end.mean_count, 0.5 * 6 * (1 - resistance / (1 / 2 + 1 / 0.8 + 1 / 0.5)), rtol=1e-3)
    np.testing.assert_allclose(end.variance, end.mean_count, rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_diffusion_by_axis_from_a_point(method):
    species = {"A": {"place": {"count": 100, "at": [10.5, 5.25]}, "diffusion": [2, 0.25]}}
    end = last(Model(species, grid=Grid([21, 21], [1, 0.5])), method, 0.5).mean_count
    assert (end * (end.x - 10.5) ** 2).sum() / 100 == pytest.approx(2 * 2 * 0.5, rel=1e-3)
    assert (end * (end.y - 5.25) ** 2).sum() / 100 == pytest.approx(2 * 0.25 * 0.5, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_graph_with_everything_agrees_with_sampling(method):
    species = {
        "A": {"diffusion": 1, "reservoir": 2, "permeability": {"inner": 0.7}},
        "B": {"initial": 2, "diffusion": 0.5, "confined_to": "inner"},
        "C": {"place": {"count": 3, "site": 0}, "diffusion": 0.2},
        "F": {"initial": 1.5, "constant": True},
    }
    graph = Graph(COUPLINGS, VOLUMES, areas=COUPLINGS, outside=[1, 0, 0, 0])
    reactions = ["A + B -> C @ 0.8", "F -> F + B @ 0.5"]
    model = Model(
        species, reactions, grid=graph, zones={"inner": np.array([0, 1, 1, 0])}, run={"t_end": 2, "samples": 3}
    )
    result = simulate(model, method=method)
    sampled = assert_samples_agree(model, result, runs=100_000, slack=0.005)
    assert error(result.variance, sampled.variance) < 0.015
    assert (result.mean_count.sel(species="B", site=[0, 3]) == 0).all()
    np.testing.assert_allclose(result.mean_count.sel(species="F")[-1], 1.5 * VOLUMES)
    assert (result.variance.sel(species="F") == 0).all()


@pytest.mark.parametrize(("amount", "factor"), [({"initial": 3}, 9), ({"count": 3}, 6)])
def test_a_constant_species_is_part_of_the_rate(amount, factor):
    held = Model({"A": {"initial": 2}, "F": amount | {"constant": True}}, ["A + 2 F -> 0 @ 0.1"])
    plain = Model({"A": {"initial": 2}}, [f"A -> 0 @ {0.1 * factor}"])
    assert_same(simulate(held, t_end=1).sel(species=["A"]), simulate(plain, t_end=1))


@pytest.mark.parametrize("method", ["sbr-m", "pair", "cme", "ssa"])
def test_outputs_include_covariances(method):
    model = Model({"A": {"count": 5}, "B": {}}, ["A <-> B @ 1, 2"], outputs={"total": "2 * (A + B) + 1"})
    total = simulate(model, method=method, t_end=1, samples=3).sel(species="total")
    np.testing.assert_allclose(total.mean_count, 11)
    np.testing.assert_allclose(total.variance, 0, atol=1e-3)


@pytest.mark.parametrize(
    ("species", "message"),
    [
        ({"confined_to": "lefft"}, "Did you mean 'left'"),
        ({"diffusion": {"left": 1}}, "Add default"),
        ({"diffusion": [1, 2]}, "one for each of 1 axes"),
        ({"reservoir": 1, "diffusion": 1}, "cannot reach any reservoir"),
        ({"place": {"count": 1, "at": [9]}}, "outside the grid"),
        ({"place": {"count": 1, "at": [3.5]}, "confined_to": "left"}, "outside the zones"),
        ({"count": 0.5}, "whole number"),
        ({"initial": np.ones(5)}, r"shape \(5,\). Give an array of shape \(4,\)"),
    ],
)
def test_refusals(species, message):
    with pytest.raises(InputError, match=f"species 'A'.*{message}"):
        simulate(Model({"A": species}, grid=Grid([4]), zones={"left": "x < 2"}), t_end=1)


def test_couplings_must_be_symmetric():
    with pytest.raises(InputError, match=r"entry \[0, 1\] differs"):
        Graph(np.triu(COUPLINGS))


def test_a_membrane_on_a_ring_of_two_compartments_has_two_faces():
    species = {"A": {"initial": "left", "diffusion": 1, "permeability": {"left": 3}}}
    model = Model(species, zones={"left": "x < 1"}, grid=Grid([2], boundary="periodic"))
    hop = 2 / (1 + 1 / 3)
    result = simulate(model, method="mak", t_end=0.3, samples=2, tol=1e-6)
    assert result.mean_count[-1, 0, 0] == pytest.approx((1 + np.exp(-2 * hop * 0.3)) / 2, rel=1e-5)
