"""The kernels index flat arrays without checks. Here they are compiled with them."""

import os
import subprocess
import sys

import pytest
from support import ROOT

SCRIPT = """
import numpy as np
import pytest
from support import binding

from rdsbr import Grid, Model, simulate
from rdsbr.base.jit import kernel
from rdsbr.base.simd import load_narrow, sum_lanes

with pytest.raises(IndexError):
    kernel(lambda values: sum_lanes(load_narrow(values, 1)))(np.zeros(8))

grid = Grid([6, 5], mask="x + y > 2", boundary=["periodic", "absorbing"])
simulate(binding(grid, t_end=0.3), method="sbr-m", radius=2, regions=2, response_from=0.1)
species = {"A": {"scatter": 5, "diffusion": 1}, "B": {"count": 1, "diffusion": 1}, "C": {}}
for shape in ([6, 5], [14, 12]):  # the general kernels, and those for one number of species
    model = Model(species, ["A + B <-> C @ 2, 1"], grid=Grid(shape, mask="x + y > 2"))
    simulate(model, method="kirkwood", radius=1, t_end=0.3, response_from=0.1)
model = Model(species, ["A + B <-> C @ 2 + t, 1"], grid=Grid([6, 5], mask="x + y > 2"))
assert simulate(model, method="guided", t_end=300, samples=3, runs=4).events > 4 * 2e4  # with walkers
print("in bounds")
"""


@pytest.mark.slow
def test_no_kernel_reads_or_writes_outside_its_arrays(tmp_path):
    environment = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=ROOT / "tests", env=os.environ | environment, capture_output=True, text=True
    )
    assert done.stdout == "in bounds\n", done.stderr
