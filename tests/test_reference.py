"""Against values that were computed independently of this package."""

import numpy as np
import pandas
import pytest
from support import SHARED, error, needs_shared

from rdsbr import load, simulate

pytestmark = [needs_shared, pytest.mark.slow]
STEPS = {"coagulation": 0.002, "branching": 0.004, "binding": 0.001}
LATTICES = ("ring", "front", "fisher", "schnakenberg", "plane", "cell", "cube", "stripes")


def solve(name, **options):
    """The result, and a function that lays a column of the table out like it."""
    folder = SHARED / "reference" / ("paper" if name in STEPS else "lattice")
    result, table = (simulate(load(folder / f"{name}.toml"), **options), pandas.read_csv(folder / f"{name}.csv"))
    places = [table[axis].to_numpy() for axis in "ijk" if axis in table]
    index = (
        np.unique(table.time, return_inverse=True)[1],
        result.indexes["species"].get_indexer(table.species),
        *places,
    )

    def column(label):
        values = np.full(result.mean_count.shape, np.nan)
        values[index] = table[label]
        return values

    return result, column


@pytest.mark.parametrize("method", ["mak", "one-loop", "br", "sbr-s", "sbr-m", "emre", "lna"])
@pytest.mark.parametrize("name", STEPS)
def test_the_papers_scheme(name, method):
    result, column = solve(name, method=method, scheme="euler", dt=STEPS[name])
    values, label = (
        (result.variance, "lna_variance") if method == "lna" else (result.mean_count, method.replace("-", "_"))
    )
    np.testing.assert_allclose(values, column(f"euler_{label}"), rtol=1e-9)


@pytest.mark.parametrize("name", STEPS)
def test_the_papers_responses(name):
    table = pandas.read_csv(SHARED / "reference" / "paper" / f"{name}-response.csv")
    result, _ = solve(name, method="sbr-m", scheme="euler", dt=STEPS[name], response_from=table.source_time.unique())
    for row in table.itertuples():
        line = result.response.sel(species=row.species, source_species=row.source_species)
        assert line.sel(time=row.time, source_time=row.source_time, method="nearest") == pytest.approx(
            row.euler_sbr_m, abs=1e-9
        )


@pytest.mark.parametrize(("method", "bound"), [("sbr-m", 1e-4), ("cme", 1e-7)])
@pytest.mark.parametrize("name", STEPS)
def test_well_mixed_defaults(name, method, bound):
    result, column = solve(name, method=method)
    np.testing.assert_allclose(result.mean_count, column(method.replace("-", "_")), rtol=bound)
    np.testing.assert_allclose(result.variance, column(method.replace("-", "_") + "_variance"), rtol=bound)


def test_normal_closure():
    assert solve("coagulation", method="normal")[0].mean_count[-1, 0] == pytest.approx(0.435, abs=5e-4)


@pytest.mark.parametrize("name", LATTICES)
def test_lattice_defaults(name):
    result, column = solve(name, method="sbr-m")
    assert error(result.mean_count, column("sbr_m")) <= 2e-3
    assert error(result.variance, column("sbr_m_variance")) <= 1e-2


@pytest.mark.parametrize("name", LATTICES)
def test_auto_is_no_further_from_sampling_than_sbr_is(name):
    result, column = solve(name)
    assert error(result.mean_count, column("ssa")) <= error(column("sbr_m"), column("ssa")) + 1e-3


@pytest.mark.parametrize("name", LATTICES[:-1])
def test_lattice_with_the_full_self_energy(name):
    result, column = solve(name, self_energy="full", tol=1e-4)
    assert error(result.mean_count, column("sbr_m")) <= 4e-4


@pytest.mark.parametrize("name", LATTICES)
def test_lattice_pair(name):
    result, column = solve(name, method="pair")
    assert error(result.mean_count, column("pair")) <= 2e-3
    assert error(result.variance, column("pair_variance")) <= 2e-3


@pytest.mark.parametrize("radius", [None, 2])
@pytest.mark.parametrize("name", LATTICES)
def test_lattice_kirkwood(name, radius):
    result, column = solve(name, method="kirkwood", radius=radius)
    assert error(result.mean_count, column("kirkwood")) <= 3e-3
    assert error(result.variance, column("kirkwood_variance")) <= 1.5e-2


def test_the_default_on_random_networks():
    errors = []
    for name, table in pandas.read_csv(SHARED / "reference/random/expected.csv", dtype={"model": str}).groupby("model"):
        result = simulate(load(SHARED / "reference" / "random" / f"{name}.toml"), seed=1).mean_count
        expected = np.zeros(result.shape)
        times = np.unique(table.time, return_inverse=True)[1] + 1
        expected[times, result.indexes["species"].get_indexer(table.species), table.i] = table.ssa
        errors.append(error(result, expected))
    assert len(errors) == 40
    assert np.median(errors) <= 0.016
    assert np.percentile(errors, 90) <= 0.07


@pytest.mark.parametrize(("name", "gain"), {"cell": 4, "ring": 9, "cube": 48, "front": 140}.items())
def test_guided_agrees_with_the_lattices(name, gain):
    """`gain` is the prototype's. Where the reference saw next to no molecules, its own errors mean little."""
    result, column = solve(name, method="guided", runs=2000, seed=1)
    seen = column("ssa") > 1e-3
    errors = np.hypot(result.standard_error.values, column("ssa_stderr"))
    scores = abs(result.mean_count.values - column("ssa"))[seen] / errors[seen]
    assert scores.max() < 4.5
    assert np.mean(scores < 1.96) > 0.88
    assert result.gain > gain / 2
