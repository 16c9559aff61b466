"""A damaged result is reported as damaged, and a whole one is not."""

import os
import shutil

import netCDF4
import numpy as np
import pytest
import xarray
import zarr
from support import ROOT

from rdsbr import InputError, RdsbrWarning, open_result, save_result
from rdsbr.results import netcdf, zarr_store
from rdsbr.results.files import contents_of
from rdsbr.results.notebook import overview_html

STORED = ROOT / "tests" / "stored" / "format-1"
CHUNK = "mean_count/c/1/0/0"


@pytest.fixture
def result():
    means = np.arange(1.0, 25).reshape(3, 2, 4)
    field = ("time", "species", "x")
    return xarray.Dataset(
        {"mean_count": (field, means, {"units": "molecule"}), "variance": (field, np.full_like(means, np.nan))},
        {
            "time": [0, 0.5, 1],
            "species": np.array(["A", "B"], object),
            "x": np.arange(4) + 0.5,
            "volume": ("x", np.ones(4)),
        },
        {"format_version": 1, "rdsbr_version": "0.2.0", "method": "mak", "complete": 1},
    )


def saved(result, path):
    save_result(result, path)
    return path


def flip(path, position):
    content = bytearray(path.read_bytes())
    content[position] ^= 1
    path.write_bytes(content)


def rewrite(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


ZARR_DAMAGE = {
    "missing chunk": lambda store: (store / CHUNK).unlink(),
    "missing chunk of NaN": lambda store: (store / "variance/c/1/0/0").unlink(),
    "missing labels": lambda store: (store / "species/c/0").unlink(),
    "empty chunk": lambda store: os.truncate(store / CHUNK, 0),
    "cut chunk": lambda store: os.truncate(store / CHUNK, 20),
    "flipped bit": lambda store: flip(store / CHUNK, -6),
    "missing variable": lambda store: shutil.rmtree(store / "variance"),
    "missing metadata": lambda store: (store / "variance/zarr.json").unlink(),
    "cut metadata": lambda store: os.truncate(store / "variance/zarr.json", 50),
    "changed unit": lambda store: rewrite(store / "mean_count/zarr.json", "molecule", "nolecule"),
    "missing group": lambda store: (store / "zarr.json").unlink(),
    "empty group": lambda store: os.truncate(store / "zarr.json", 0),
    "changed attribute": lambda store: rewrite(store / "zarr.json", '"mak"', '"mac"'),
}


@pytest.mark.parametrize("damage", ZARR_DAMAGE)
def test_a_damaged_store_is_refused(result, tmp_path, damage):
    store = saved(result, tmp_path / "out.zarr")
    ZARR_DAMAGE[damage](store)
    with pytest.raises(InputError, match=r"out\.zarr: the result is damaged"):
        open_result(store)


@pytest.mark.parametrize(
    ("command", "ending"), [("export", "csv"), ("export", "nc"), ("export", "zarr"), ("plot", "png")]
)
def test_a_large_store_reports_a_bad_chunk_when_it_is_read(result, tmp_path, cli, monkeypatch, command, ending):
    monkeypatch.setattr(zarr_store, "_MAX_BYTES_VERIFIED", 0)
    store = saved(result, tmp_path / "out.zarr")
    ZARR_DAMAGE["cut chunk"](store)
    np.testing.assert_array_equal(open_result(store).mean_count[0], result.mean_count[0])
    status, _, message = cli(command, store, "-o", tmp_path / f"new.{ending}")
    assert status == 2
    assert "out.zarr: the result is damaged: a chunk of 'mean_count'" in message
    assert list(tmp_path.iterdir()) == [store]


def test_a_growing_store_needs_only_its_finished_times(result, tmp_path):
    store = tmp_path / "out.zarr"
    for index in range(2):
        zarr_store.append(contents_of(result.isel(time=[index])), store, index, result.time.values)
    xarray.testing.assert_identical(open_result(store).compute(), result.isel(time=slice(2)))
    ZARR_DAMAGE["missing chunk"](store)
    with pytest.raises(InputError, match="damaged"):
        open_result(store)


def test_every_damaged_part_of_a_netcdf_file_is_found(result, tmp_path):
    path = saved(result, tmp_path / "out.nc")
    whole = path.read_bytes()
    for position in [*range(48), *range(48, len(whole), 199), *range(len(whole) - 19, len(whole))]:
        flipped = whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :]
        zeroed_to_the_end = whole[:position].ljust(len(whole), b"\0")
        for content in {flipped, zeroed_to_the_end, whole[:position]} - {whole, whole[:-20]}:
            path.write_bytes(content)
            with pytest.raises(InputError, match="damaged"):
                open_result(path)


def test_other_readers_also_find_a_flipped_bit(result, tmp_path):
    path = saved(result, tmp_path / "out.nc")
    flip(path, path.read_bytes().index(result.mean_count.values.tobytes()) + 6)
    with pytest.raises(RuntimeError, match="HDF error"):
        xarray.load_dataset(path)


def test_netcdf_chunks_are_small_and_waste_little():
    for shape in [(51, 3, 60_000), (10**6, 3), (5, 2, 300, 301, 40), (10**7 + 19,), (3, 2)]:
        chunks = np.array(netcdf._chunk_shape(shape))
        assert min(np.prod(shape), 2**13) <= chunks.prod() <= 2**17
        assert (np.ceil(shape / chunks) * chunks).prod() < 1.07 * np.prod(shape)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_what_plain_xarray_reads_and_edits_is_no_damage(result, tmp_path):
    plain = xarray.load_dataset(saved(result, tmp_path / "out.nc"))
    xarray.testing.assert_identical(plain, result)
    plain.isel(time=[0, 2]).to_netcdf(tmp_path / "edited.nc")
    plain = xarray.open_zarr(saved(result, tmp_path / "out.zarr"), consolidated=False)
    xarray.testing.assert_identical(plain.compute(), result)
    plain.isel(time=[0, 2]).compute().to_zarr(tmp_path / "edited.zarr")
    for ending in ("nc", "zarr"):
        xarray.testing.assert_equal(open_result(tmp_path / f"edited.{ending}").compute(), result.isel(time=[0, 2]))


def test_an_attribute_may_be_added_in_place(result, tmp_path):
    with netCDF4.Dataset(saved(result, tmp_path / "out.nc"), "a") as file:
        file.sample = "7"
    zarr.open_group(saved(result, tmp_path / "out.zarr")).attrs["sample"] = "7"
    for ending in ("nc", "zarr"):
        assert open_result(tmp_path / f"out.{ending}").attrs == result.attrs | {"sample": "7"}


@pytest.mark.filterwarnings("error::rdsbr.RdsbrWarning")
def test_a_store_without_a_manifest_is_checked_as_far_as_it_can_be(result, tmp_path):
    """It is written as release 0.2.0 did, without the chunks that lie outside the mask."""
    masked = result.where(result.x > 2).assign_coords(volume=result.volume.where(result.x > 2))
    store = tmp_path / "out.zarr"
    masked.to_zarr(store, consolidated=False, encoding={"mean_count": {"chunks": (1, 1, 2), "fill_value": np.nan}})
    assert not (store / CHUNK).exists()
    xarray.testing.assert_equal(open_result(store).compute(), masked)
    (store / "mean_count/c/1/0/1").unlink()
    with pytest.warns(RdsbrWarning, match="probably damaged: the chunk 'mean_count/c/1/0/1'"):
        open_result(store)


@pytest.mark.parametrize("damage", ["cut chunk", "missing labels", "missing metadata"])
def test_damage_to_a_store_of_the_first_release_is_found(tmp_path, damage):
    store = shutil.copytree(STORED / "result.zarr", tmp_path / "out.zarr")
    ZARR_DAMAGE[damage](store)
    with pytest.raises(InputError, match="damaged"):
        open_result(store)


@pytest.mark.parametrize(
    "folder", ["a\\b", "a\\", "x#mode=nczarr,file", "[log] ?*%20 ", "a\nb", "c:", "a::b", "caf\udce9"], ids=ascii
)
def test_a_folder_may_have_any_name(result, tmp_path, cli, folder):
    folder = tmp_path / folder
    folder.mkdir()
    first = saved(result, folder / "out.nc")
    for ending in ("zarr", "csv", "pvd"):
        assert cli("export", first, "-o", folder / f"out.{ending}")[0] == 0
    for ending in ("nc", "zarr"):
        xarray.testing.assert_identical(open_result(folder / f"out.{ending}").compute(), result)
    assert list(tmp_path.iterdir()) == [folder]


def test_a_notebook_shows_no_text_of_a_file_as_markup():
    markup = "<script>"
    totals = (("time", "total"), [[1.0]])
    result = xarray.Dataset(
        {"total_mean": totals, "total_variance": totals},
        {"time": ("time", [0.0], {"units": markup}), "total": [markup]},
        {"rdsbr_version": markup, "method": markup, "warnings": markup, "complete": 0, "runs": markup},
    )
    shown = "".join(overview_html(result))
    assert markup not in shown
    assert shown.count("&lt;script&gt;") == 5
