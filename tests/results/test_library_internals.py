"""These tests fail if a library changes the private API, or the undocumented behaviour, that results rely on."""

import numpy as np
import xarray
import zarr

from rdsbr.results import xarray_internals, zarr_internals
from rdsbr.results.packed import PackedField
from rdsbr.results.zarr_checks import MANIFEST
from rdsbr.space.mesh import Mesh

XARRAY = "xarray's private API has changed: see rdsbr/results/xarray_internals.py"
ZARR = "zarr's private API has changed: see rdsbr/results/zarr_internals.py"


def test_xarray_unpacks_only_what_is_indexed():
    keys = []

    class WatchedField(PackedField):
        def __getitem__(self, key):
            keys.append(key)
            return super().__getitem__(key)

    field = WatchedField(np.arange(6.0).reshape(3, 2), Mesh(np.ones(2), ("x",), (3,), np.array([0, 2])))
    dataset = xarray_internals.lazy_dataset(lambda wrap: {"field": (("time", "x"), wrap(field))}, {}, {})
    last = dataset["field"].isel(time=2)
    assert not keys, XARRAY
    np.testing.assert_array_equal(last.values, [4, np.nan, 5], err_msg=XARRAY)
    assert [key[0] for key in keys] == [2], XARRAY


def test_xarray_shows_a_dataset_as_html():
    assert "<div" in xarray_internals.default_html(xarray.Dataset()), XARRAY


def test_xarray_hides_the_manifest(tmp_path):
    zarr.open_group(tmp_path, mode="w").attrs[MANIFEST] = 1
    attributes = xarray.open_zarr(tmp_path, consolidated=False).attrs
    assert MANIFEST not in attributes, "xarray no longer hides the manifest: see rdsbr/results/zarr_checks.py"


def test_zarr_names_its_dimensions_and_chunk_files(tmp_path):
    group = zarr.open_group(tmp_path, mode="w")
    array = group.create_array("field", shape=(2, 4), chunks=(1, 2), dtype=float, dimension_names=("time", "x"))
    array[1, 0] = 1
    assert zarr_internals.dimension_names(array) == ("time", "x"), ZARR
    assert zarr_internals.dimension_names(group.create_array("scalar", shape=(), dtype=float)) == (), ZARR
    assert (tmp_path / zarr_internals.chunk_key(array, (1, 0))).is_file(), ZARR
    assert not (tmp_path / zarr_internals.chunk_key(array, (0, 1))).exists(), ZARR
