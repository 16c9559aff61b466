import csv
import json
from xml.etree import ElementTree

import dask.array
import numpy as np
import pytest
import xarray
from support import ROOT, assert_same, binding, ring
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLUnstructuredGridReader

from rdsbr import Graph, Grid, InputError, Model, RunError, load, open_result, save_result, simulate
from rdsbr.results import netcdf
from rdsbr.results.notebook import overview_html

NAMES = ["=1+1", "007", "née"]
MODELS = {
    "well mixed": binding(method="cme", response_from=0.5),
    "masked": binding(Grid([3, 2], [0.5, 2], mask="x + y > 1.5"), method="ssa", runs=10, seed=1),
    "graph": binding(Graph(np.ones((3, 3)) - np.eye(3), positions=np.eye(3), names=NAMES)),
}
BLOW_UP = Model({"A": {"initial": 1}}, ["2 A -> 3 A @ 1"], run={"t_end": 2, "samples": 11, "method": "mak"})


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["nc", "zarr"])
@pytest.mark.parametrize("name", MODELS)
def test_round_trip(tmp_path, name, ending):
    result = simulate(MODELS[name])
    save_result(result, tmp_path / f"saved.{ending}")
    xarray.testing.assert_identical(open_result(tmp_path / f"saved.{ending}").compute(), result)
    for _ in range(2):  # the second run replaces the first
        simulate(MODELS[name], output=tmp_path / f"direct.{ending}")
    xarray.testing.assert_equal(open_result(tmp_path / f"direct.{ending}").compute(), result)
    assert len(list(tmp_path.iterdir())) == 2


def test_a_result_describes_its_run():
    result = simulate(ring(), set={"k": 2})
    assert result.mean_count.dims == ("time", "species", "x")
    assert (result.format_version, result.complete, result.method) == (1, 1, "sbr-m")
    assert json.loads(result.model)["parameters"] == {"k": 2}
    assert json.loads(result.options)["tol"] == 1e-3


def test_zarr_opens_lazily(tmp_path):
    result = simulate(ring(), output=tmp_path / "out.zarr")
    assert isinstance(result.mean_count.data, dask.array.Array)
    assert result.mean_count.chunks[0] == (1, 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["nc", "zarr"])
def test_a_failed_run_saves_its_times_but_never_over_a_result(tmp_path, ending):
    path = tmp_path / f"out.{ending}"
    with pytest.raises(RunError):
        simulate(BLOW_UP, output=path)
    np.testing.assert_allclose(open_result(path).mean_count[:5, 0], 1 / (1 - 0.2 * np.arange(5)), rtol=1e-5)
    simulate(BLOW_UP, output=path, t_end=0.5)
    with pytest.raises(RunError):
        simulate(BLOW_UP, output=path)
    assert open_result(path).complete
    assert not open_result(tmp_path / f"out.partial.{ending}").complete


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "out.nc"
    result = simulate(ring(), output=path)

    def cut_short(contents, temporary):
        temporary.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(netcdf, "write", cut_short)
    with pytest.raises(RunError, match="No space"):
        save_result(result, path)
    assert list(tmp_path.iterdir()) == [path]
    assert_same(open_result(path), result, 0)


def test_what_is_no_result_is_refused(tmp_path):
    (tmp_path / "junk.nc").write_text("junk")
    xarray.Dataset().to_netcdf(tmp_path / "other.nc")
    xarray.Dataset(attrs={"format_version": 2}).to_netcdf(tmp_path / "later.nc")
    for name, message in {
        "junk": "damaged",
        "other": "not an rdsbr result",
        "later": "Upgrade",
        "gone": "no such file",
    }.items():
        with pytest.raises(InputError, match=message):
            open_result(tmp_path / f"{name}.nc")


@pytest.mark.parametrize("ending", ["nc", "zarr"])
def test_results_of_format_1_still_open(ending):
    stored = ROOT / "tests" / "stored" / "format-1"
    old, new = open_result(stored / f"result.{ending}"), simulate(load(stored / "model.toml"), method="sbr-m")
    assert_same(old, new, 2e-3)
    np.testing.assert_allclose(old.response.data.todense(), new.response.data.todense(), atol=2e-3)


def rows(result, path):
    save_result(result, path)
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def test_csv_is_tidy(tmp_path):
    result = simulate(MODELS["masked"])
    table = rows(result, tmp_path / "out.csv")
    assert list(table[0]) == ["time", "species", "x", "y", "mean_count", "variance", "standard_error"]
    assert len(table) == 3 * 3 * 5
    for row in table:
        place = {name: float(row[name]) for name in ("time", "x", "y")}
        assert float(row["variance"]) == result.variance.sel(species=row["species"], **place)


def test_csv_names_stay_text(tmp_path):
    model = Model({"SEPT2": {}, "TRUE": {}, "p53": {}}, grid=MODELS["graph"].grid)
    table = rows(simulate(model, t_end=1, samples=2), tmp_path / "out.csv")
    assert {row["species"] for row in table} == {"'SEPT2", "'TRUE", "p53"}
    assert {row["site"] for row in table} == {"'=1+1", "'007", "née"}


def read_last(path, reader):
    entries = list(ElementTree.parse(path).iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == [0, 0.5, 1]
    reader.SetFileName(str(path.parent / entries[-1].get("file")))
    reader.Update()
    return reader.GetOutput()


def test_vtk_reads_a_grid_back(tmp_path):
    result = simulate(MODELS["masked"], output=tmp_path / "out.pvd")
    image = read_last(tmp_path / "out.pvd", vtkXMLImageDataReader())
    assert image.GetBounds()[:4] == (0, 1.5, 0, 4)
    values = vtk_to_numpy(image.GetCellData().GetArray("B_mean_count"))
    np.testing.assert_array_equal(values.reshape(2, 3).T, result.mean_count[-1, 1])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.pvd", "out_vtk"]


def test_vtk_reads_a_graph_back(tmp_path):
    result = simulate(MODELS["graph"], output=tmp_path / "out.pvd")
    graph = read_last(tmp_path / "out.pvd", vtkXMLUnstructuredGridReader())
    np.testing.assert_array_equal(vtk_to_numpy(graph.GetPoints().GetData()), np.eye(3))
    np.testing.assert_array_equal(vtk_to_numpy(graph.GetPointData().GetArray("A_variance")), result.variance[-1, 0])
    assert graph.GetNumberOfCells() == 6


PLANE = binding(Grid([8, 4], [0.5, 2]), method="mak")


@pytest.mark.parametrize(
    ("cut", "bounds"),
    [
        ({"x": slice(2, 5), "y": slice(1, 3)}, (1, 2.5, 2, 6)),
        ({"x": slice(6, 1, -2)}, (0.75, 3.75, 0, 8)),
        ({"x": [5], "y": 3}, (2.5, 3, 6, 8)),
    ],
    ids=str,
)
def test_vtk_keeps_a_cropped_grid_in_its_place(tmp_path, cut, bounds):
    part = simulate(PLANE).isel(cut)
    save_result(part.transpose(..., "x"), tmp_path / "out.pvd")
    image = read_last(tmp_path / "out.pvd", vtkXMLImageDataReader())
    assert image.GetBounds()[:4] == pytest.approx(bounds)
    values = vtk_to_numpy(image.GetCellData().GetArray("A_mean_count"))
    np.testing.assert_array_equal(values, part.sortby("x").mean_count[-1, 0].values.ravel("F"))


def test_vtk_keeps_the_links_of_a_cropped_graph(tmp_path):
    chain = binding(Graph(np.eye(4, k=1) + np.eye(4, k=-1), positions=np.arange(4.0), names=list("abcd")))
    save_result(simulate(chain, method="mak").sel(site=["d", "a", "c"]), tmp_path / "out.pvd")
    graph = read_last(tmp_path / "out.pvd", vtkXMLUnstructuredGridReader())
    assert (graph.GetNumberOfCells(), graph.GetCell(3).GetBounds()[:2]) == (4, (2, 3))


@pytest.mark.slow
@pytest.mark.parametrize("stem", ["R&D", "a$b^$", 'say "<it>" 100%', "_é [1]::#?", "file:x", "a\\b", "~x", "字" * 70])
def test_file_names_stay_text(cli, tmp_path, monkeypatch, stem):
    monkeypatch.chdir(tmp_path)
    result = simulate(PLANE, output=f"{stem}.nc")
    save_result(result, "other.nc")
    for ending in ("zarr", "pvd", "csv"):
        assert cli("export", f"{stem}.nc", "-o", f"{stem}.{ending}")[0] == 0
    assert_same(open_result(f"{stem}.zarr"), result, 0)
    assert read_last(tmp_path / f"{stem}.pvd", vtkXMLImageDataReader()).GetNumberOfCells() == 32
    assert cli("plot", f"{stem}.nc", "other.nc", "--kind", "course")[0] == 0
    assert (tmp_path / f"{stem}.png").exists()


def test_a_notebook_shows_the_totals_and_warnings_first():
    result = simulate(PLANE).assign_attrs(warnings="a < b")
    shown = "".join(overview_html(result))
    assert f"<th>B</th><td>{float(result.total_mean[-1, 1]):.4g}</td>" in shown
    assert "a &lt; b" in shown
    assert "<table>" not in "".join(overview_html(result.isel(time=0)))
    assert not list(overview_html(xarray.Dataset()))
