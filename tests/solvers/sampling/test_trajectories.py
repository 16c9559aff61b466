"""Single runs can be kept, saved, exported and drawn."""

import numpy as np
import pandas
import pytest
from PIL import Image
from support import BINDING_FILE, assert_same, binding, ring

from rdsbr import Grid, InputError, Model, open_result, plot, simulate, sweep


def test_the_trajectories_are_the_runs_of_the_ensemble():
    result = simulate(ring(), method="ssa", runs=150, trajectories=150, seed=1)
    assert result.trajectory.dims == ("run", *result.mean_count.dims)
    np.testing.assert_allclose(result.trajectory.mean("run"), result.mean_count)
    np.testing.assert_allclose(result.trajectory.var("run", ddof=1), result.variance)
    fewer = simulate(ring(), method="ssa", runs=150, trajectories=4, seed=1)
    np.testing.assert_array_equal(fewer.trajectory, result.trajectory[:4])
    assert_same(fewer, simulate(ring(), method="ssa", runs=150, seed=1), 0)


@pytest.mark.parametrize("ending", ["nc", "zarr"])
@pytest.mark.parametrize("method", ["auto", "guided"])
def test_each_run_conserves_its_molecules_and_is_saved(tmp_path, ending, method):
    species = {"A": {"scatter": 7, "diffusion": 1}, "D": {}}
    grid = Grid([4, 4], mask="x + y > 2")
    model = Model(species, ["2 A <-> D @ 2, 1"], grid=grid, outputs={"units": "A + 2 * D"})
    path = tmp_path / f"r.{ending}"
    simulate(model, method=method, t_end=1, samples=3, runs=20, trajectories=3, output=path)
    result = open_result(path)
    assert (result.trajectory.sel(species="units").sum(["x", "y"]) == 7).all()
    assert (result.trajectory.isnull() == result.mean_count.isnull()).all()


def test_a_single_run_has_no_variance():
    result = simulate(ring(), method="ssa", runs=1, trajectories=1)
    np.testing.assert_array_equal(result.trajectory[0], result.mean_count)
    assert result.variance.isnull().all()


def test_auto_makes_the_trajectories_whatever_the_budget():
    assert simulate(ring(), trajectories=5, budget=1e-9).sizes["run"] == 5


def test_a_sweep_has_trajectories():
    assert sweep(binding(), {"k": [1, 2]}, method="ssa", runs=3, trajectories=2).trajectory.shape == (2, 2, 3, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ssa", "runs": 1}, "variance needs 2"),
        ({"method": "ssa", "runs": 3, "trajectories": 4}, "Raise --runs"),
        ({"method": "kirkwood", "trajectories": 1}, "Use --method ssa"),
        ({"trajectories": 1, "response_from": 0}, "gives no responses"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(InputError, match=message):
        simulate(ring(), **options)


def test_pictures_show_the_counts_of_a_run():
    result = simulate(binding(Grid([4, 3, 2])), method="ssa", runs=3, trajectories=3, seed=1)
    counts = result.trajectory.sel(species="A")
    panels = plot(result, run=[0, 2], species="A").axes
    assert panels[1].get_title() == "A, run 2, t = 1, averaged over z"
    np.testing.assert_allclose(panels[1].collections[0].get_array(), counts[2, -1].mean("z").T)
    line = plot(result, run=1, species="A", kind="totals").axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), counts[1].sum(["x", "y", "z"]))


def test_the_command_line(cli, write, tmp_path):
    result = tmp_path / "r.nc"
    assert cli("run", write(BINDING_FILE), "--method", "ssa", "--runs", 5, "--trajectories", 2, "-o", result)[0] == 0
    assert cli("plot", result, "--run", "0,1", "-o", tmp_path / "r.gif")[0] == 0
    assert Image.open(tmp_path / "r.gif").n_frames == 3
    assert "from 0 to 1" in cli("plot", result, "--run", "2")[2]
    assert "no variance" in cli("plot", result, "--run", "0", "--quantity", "variance")[2]
    assert cli("export", result, "-o", tmp_path / "r.csv")[0] == 0
    table = pandas.read_csv(tmp_path / "r.trajectories.csv")
    np.testing.assert_array_equal(table.trajectory, open_result(result).trajectory.values.ravel())
