"""These tests check the sums of species over the grid and over zones."""

import numpy as np
import pandas
import pytest
from support import CLOSURES, error

from rdsbr import Grid, InputError, Model, load, open_result, plot, simulate, sweep

FILE = """
parameters.total = 2
[species]
M = { count = "1 * left", diffusion = 1 }
P = { diffusion = 0.5 }
F = { initial = 3, constant = true }
[reactions]
make = "M -> M + P @ total"
decay = "M -> 0 @ 0.5"
[grid]
shape = [3]
[zones]
left = "x < 1"
[outputs]
both = "M + P"
[totals]
near = { of = "M + 2 * P + F", zone = "left" }
all = { of = "both - M" }
[run]
t_end = 0.6
samples = 3
"""


@pytest.fixture
def model(write):
    return load(write(FILE))


def test_the_master_equation_gives_them(model):
    result = simulate(model, method="cme")
    assert result.total.values.tolist() == ["M", "P", "F", "both", "near", "all"]
    np.testing.assert_allclose(result.total_mean[:, :4], result.mean_count.sum("x"))
    np.testing.assert_allclose(result.total_mean[:, 4], result.mean_count[:, :3, 0].values @ [1, 2, 1])
    alive = np.exp(-0.5 * result.time)
    np.testing.assert_allclose(result.total_variance.sel(total="M"), alive * (1 - alive), atol=1e-7)
    np.testing.assert_allclose(result.total_variance.sel(total="all"), result.total_variance.sel(total="P"))
    assert (result.total_variance.sel(total="F") == 0).all()


@pytest.mark.parametrize(
    ("method", "bound"), [*((name, 2e-3) for name in ("sbr-m", "kirkwood", "pair", "lna", "emre")), ("ssa", 0.03)]
)
def test_every_method_agrees_on_a_linear_network(model, method, bound):
    exact, result = simulate(model, method="cme"), simulate(model, method=method, runs=50_000, seed=1, regions=2)
    assert error(result.total_mean, exact.total_mean) < bound
    assert error(result.total_variance, exact.total_variance) < bound


@pytest.mark.parametrize("method", CLOSURES)
def test_well_mixed_they_are_the_counts(method):
    species = {"A": {"initial": 2}, "B": {"count": 3}, "C": {}}
    model = Model(species, ["A + B <-> C @ 0.2, 1"], outputs={"out": "A - B"}, totals={"gap": "A - B"})
    result = simulate(model, method=method, t_end=1, samples=3)
    np.testing.assert_allclose(result.total_mean, result.mean_count[:, [0, 1, 2, 3, 3]], atol=1e-12)
    np.testing.assert_allclose(result.total_variance, result.variance[:, [0, 1, 2, 3, 3]], atol=1e-6)


def test_sbr_keeps_a_conserved_total_although_its_windows_leak():
    species = {"A": {"count": 2, "diffusion": 1}, "B": {"diffusion": 1}}
    model = Model(species, ["A -> B @ 1"], grid=Grid([14, 14]), totals={"kept": "A + B"})
    result = simulate(model, method="sbr-m", t_end=1, samples=3, radius=2)
    assert result.total_variance_method == "kirkwood"
    np.testing.assert_allclose(result.total_variance.sel(total="kept"), 0, atol=1e-9)
    left = np.exp(-result.time)
    np.testing.assert_allclose(result.total_variance.sel(total="A"), 392 * left * (1 - left), rtol=3e-3, atol=1e-9)


def test_in_a_collapsed_grid_a_zone_is_its_share_of_the_volume():
    totals = {"near": {"of": "A", "zone": "left"}}
    model = Model({"A": {"scatter": 8}}, grid=Grid([4]), zones={"left": "x < 1"}, totals=totals, run={"t_end": 1})
    for result in (simulate(model), simulate(model, well_mixed=True)):
        assert (result.total_mean[-1, 1], result.total_variance[-1, 1]) == pytest.approx((2, 1.5))


@pytest.mark.parametrize("ending", ["nc", "zarr"])
def test_they_are_saved_summarised_exported_and_drawn(cli, write, tmp_path, model, ending):
    expected = simulate(model)
    status, summary, _ = cli("run", write(FILE), "-o", tmp_path / f"out.{ending}")
    mean, variance = (expected[name].sel(total="near").values for name in ("total_mean", "total_variance"))
    assert status == 0
    assert f"Totals at the end: near {mean[-1]:.4g} (sd {variance[-1] ** 0.5:.3g})" in summary
    np.testing.assert_array_equal(open_result(tmp_path / f"out.{ending}").total_variance, expected.total_variance)

    assert cli("export", tmp_path / f"out.{ending}", "-o", tmp_path / "table.csv")[0] == 0
    table = pandas.read_csv(tmp_path / "table.totals.csv").query("total == 'near'")
    np.testing.assert_allclose(table[["total_mean", "total_variance"]].T, [mean, variance])

    axes = plot(tmp_path / f"out.{ending}", kind="totals", output=tmp_path / "totals.png").axes[0]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["near", "all"]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), mean)


def test_a_parameter_named_total_can_still_be_swept(model):
    swept = sweep(model, {"total": [1, 2]})
    np.testing.assert_allclose(swept.total_mean.sel(total=2), simulate(model).total_mean)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('M = { of = "P" }', "name of a species"),
        ('n = { of = "M * P" }', "total 'n': only a sum"),
        ('n = { of = "M + 1" }', "total 'n': .*adds a constant"),
        ('n = { of = "Q" }', "total 'n': unknown name 'Q'"),
        ('n = { zone = "left" }', "total 'n': write it like"),
        ("n = 3", "total 'n': write it like"),
        ('n = { of = "M", zone = "lft" }', "total 'n': .*Did you mean 'left'"),
        ('n = { of = "M", in = "left" }', "total 'n': unknown key 'in'"),
    ],
)
def test_bad_input(write, entry, message):
    with pytest.raises(InputError, match=message):
        simulate(load(write(FILE.replace("[totals]", f"[totals]\n{entry}"))))


@pytest.mark.parametrize("name", ["t", "pi", "and", "not", "x", "exp", "s"])
def test_a_species_may_be_named_like_a_keyword(name):
    sums = {"outputs": {"both": f"exp(0) * {name} + 2 * (B)"}, "totals": {"all": f"{name} + both"}}
    result = simulate(Model({name: {"initial": 3}, "B": {"initial": 1}}, **sums), t_end=1, method="mak")
    assert result.total_mean[-1].values == pytest.approx([3, 1, 5, 8])
