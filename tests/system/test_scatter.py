"""These tests check the initial condition in which exactly N molecules are placed at random."""

import numpy as np
import pytest
from scipy.linalg import expm
from support import assert_same, assert_samples_agree, error

from rdsbr import Graph, Grid, InputError, Model, load, simulate

VOLUMES = np.array([1, 2, 0.5])
CHAIN = Graph(np.eye(3, k=1) + np.eye(3, k=-1), VOLUMES, positions=np.arange(3)[:, None])


@pytest.mark.parametrize("method", ["kirkwood", "pair", "lna", "emre", "br", "one-loop", "cme", "auto"])
def test_the_counts_are_multinomial_by_volume(method):
    species = {"A": {"scatter": {"count": 5, "zone": "left"}, "diffusion": 1}}
    model = Model(species, ["A -> 0 @ 0.4"], grid=CHAIN, zones={"left": "x < 2"}, run={"t_end": 1, "samples": 3})
    result = simulate(model, method=method, tol=1e-6)
    generator = (np.eye(3, k=1) + np.eye(3, k=-1) - np.diag([1, 2, 1])) / VOLUMES - 0.4 * np.eye(3)
    chance = np.array([expm(time * generator) @ [1 / 3, 2 / 3, 0] for time in (0, 0.5, 1)])
    np.testing.assert_allclose(result.mean_count[:, 0], 5 * chance, atol=1e-6)
    np.testing.assert_allclose(result.variance[:, 0], 5 * chance * (1 - chance), atol=1e-6)
    np.testing.assert_allclose(result.total_variance[:, 0], 5 * chance.sum(1) * (1 - chance.sum(1)), atol=1e-6)


def test_no_window_approximates_it_even_beside_other_molecules():
    species = {"A": {"scatter": {"count": 40, "zone": "left"}, "diffusion": 1}, "B": {"initial": "x > 30"}}
    totals = {"made": {"of": "B", "zone": "left"}}
    model = Model(species, ["A -> B @ 1"], grid=Grid([40, 20]), zones={"left": "x < 4"}, totals=totals)
    result = simulate(model, t_end=2, samples=3).sel(total="made")
    np.testing.assert_allclose(result.total_variance, result.total_mean * (1 - result.total_mean / 40), atol=1e-9)


def test_binding_against_the_master_equation_and_sampling():
    species = {
        "E": {"scatter": 1, "diffusion": 1},
        "S": {"scatter": [2, {"count": 1, "zone": "left"}], "diffusion": 1},
        "ES": {},
    }
    model = Model(species, ["E + S <-> ES @ 2, 1"], grid=CHAIN, zones={"left": "x < 2"}, run={"t_end": 1, "samples": 3})
    exact = simulate(model, method="cme")
    sampled = assert_samples_agree(model, exact, runs=100_000)
    assert error(sampled.variance, exact.variance) < 0.01
    assert (sampled.total_variance[0] == 0).all()
    result = simulate(model)
    assert result.method == "kirkwood"
    assert (
        error(result.mean_count, exact.mean_count)
        < 0.02
        < error(simulate(model, method="mak").mean_count, exact.mean_count)
    )


@pytest.mark.parametrize("well_mixed", [False, True])
@pytest.mark.parametrize("method", ["kirkwood", "lna", "cme", "ssa"])
def test_a_fractional_number_on_both_sides_of_a_surface(method, well_mixed):
    """There are 3 molecules with the probability 0.3 and otherwise 2, and a third of the line is the zone."""
    model = Model(
        {"A": {"scatter": 2.3, "fractional": True}},
        ["A[out] -> A[in] @ 1"],
        grid=Grid([3]),
        zones={"right": "x > 2"},
        surfaces={"wall": {"around": "right"}},
        totals={"inside": {"of": "A", "zone": "right"}},
    )
    sampling = {"runs": 40_000, "seed": 1} if method == "ssa" else {}
    result = simulate(model, method=method, t_end=1, samples=2, well_mixed=well_mixed, **sampling).isel(time=-1)
    chance = np.array([1, 1 - 2 / 3 * np.exp(-0.5) if well_mixed else (2 - np.exp(-1)) / 3])
    bound = 0.02 if sampling else 2e-3
    np.testing.assert_allclose(result.total_mean, 2.3 * chance, atol=bound)
    np.testing.assert_allclose(result.total_variance, 2.3 * chance * (1 - chance) + 0.21 * chance**2, atol=bound)


def test_it_keeps_to_where_the_species_may_be():
    species = {"A": {"scatter": 12, "confined_to": "right"}}
    result = simulate(Model(species, grid=Grid([6], mask="x < 5"), zones={"right": "x > 2"}), method="mak", t_end=1)
    np.testing.assert_allclose(result.mean_count[0, 0], [0, 0, 4, 4, 4, np.nan])


@pytest.mark.parametrize("method", ["sbr-m", "sbr-s", "normal", "kirkwood"])
def test_in_one_compartment_it_is_an_exact_count(method):
    def model(key, grid=None):
        return Model({"A": {key: 6}}, ["2 A -> A @ 0.1"], grid=grid, run={"t_end": 1, "method": method})

    assert_same(simulate(model("scatter")), simulate(model("count")), 0)
    assert_same(simulate(model("scatter", Grid([4], 0.25)), well_mixed=True), simulate(model("count")))


def test_what_cannot_represent_it_says_so():
    model = Model({"A": {"scatter": 3}}, grid=Grid([4]), run={"t_end": 1})
    with pytest.raises(InputError, match="'sbr-m' cannot start from the scattered molecules of 'A'.*--method auto"):
        simulate(model, method="sbr-m")
    with pytest.raises(InputError, match="'A' is scattered"):
        model.flatten()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("scatter = 2.5", "scatter: .*whole number"),
        ("scatter = -1", "scatter: .*negative"),
        ("scatter = true", "scatter: write it like"),
        ('scatter = "x"', "scatter: .*one number"),
        ('scatter = { zone = "left" }', "scatter: write it like"),
        ('scatter = { count = 2, zones = "left" }', "Did you mean 'zone'"),
        ('scatter = { count = 2, zone = "lft" }', "Did you mean 'left'"),
        ('scatter = { count = 2, zone = "left" }, confined_to = "right"', "outside those that confine"),
        ("scatter = 2, constant = true", "cannot be scattered"),
    ],
)
def test_bad_input(write, keys, message):
    text = f'species.A = {{ {keys} }}\ngrid.shape = [4]\nzones = {{ left = "x < 2", right = "x > 2" }}'
    with pytest.raises(InputError, match=f"species 'A': .*{message}"):
        simulate(load(write(text)), t_end=1)
