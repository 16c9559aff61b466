import pickle

import numpy as np
import pytest
import xarray

from rdsbr import Grid, InputError, Model, open_result, simulate
from rdsbr.results import packed

THREAD = Model(
    {"A": {"initial": "1 + x", "diffusion": 1}},
    grid=Grid([30, 30, 30], mask="capsule(0, 0, 0, 30, 30, 30, 1.2)"),
    run={"t_end": 1, "samples": 21, "method": "mak"},
)


def test_a_packed_result_reads_like_any_other(monkeypatch, tmp_path):
    whole = simulate(THREAD)
    monkeypatch.setattr(packed, "_MAX_UNPACKED_BYTES", 0)
    lazy = simulate(THREAD, output=tmp_path / "out.nc", max_memory="4MB")  # spread out, it has 9 MB
    for pick in ({"time": -1}, {"x": 3, "y": slice(2, 9, 3)}, {"time": [4, 2], "z": slice(None, None, -1)}):
        xarray.testing.assert_equal(lazy.isel(pick), whole.isel(pick))
    xarray.testing.assert_equal(pickle.loads(pickle.dumps(lazy)), whole)
    xarray.testing.assert_equal(open_result(tmp_path / "out.nc"), whole)
    lazy.mean_count[0] = 0
    assert np.nansum(lazy.mean_count[0]) == 0 < np.nansum(lazy.mean_count[1])


@pytest.mark.parametrize("method", ["auto", "mak", "ssa"])
def test_a_result_too_large_for_memory_names_zarr(method):
    with pytest.raises(InputError, match=r"\.zarr"):
        simulate(THREAD, method=method, samples=100_000, max_memory="100MB")
