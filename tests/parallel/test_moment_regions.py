"""The closures without memory on a cluster, and their checkpoints."""

import re

import numpy as np
import pytest
from distributed import Client
from scipy.sparse import random_array
from support import assert_same, binding, digestion, planned, ring

from rdsbr import Graph, Grid, InputError, Model, simulate
from rdsbr.parallel import transport
from rdsbr.parallel.manifest import read_manifest
from rdsbr.solvers import checkpoints
from rdsbr.solvers.moments.cost_model import MomentCostModel
from rdsbr.space.block_hierarchy import build_hierarchy
from rdsbr.space.blocks import BlockAggregation
from rdsbr.space.hierarchy_parts import partition_hierarchy

pytestmark = pytest.mark.slow

HALF = random_array((300, 300), density=0.006, rng=3).tolil()
HALF.setdiag(0)
CELL = Model(
    {
        "A": {"initial": 1, "diffusion": 4},
        "B": {"count": "core", "diffusion": 1},
        "C": {"scatter": {"count": 100, "zone": "core"}, "diffusion": 2},
        "R": {"on": "envelope", "initial": 1, "diffusion": 0.5},
    },
    ["A + B -> 0 @ 1 + (t > 0.2)", "B + C -> B @ 0.5", "A[out] + R -> A[in] + R @ 1"],
    grid=Grid([9, 9, 8], mask="ball(4.5, 4.5, 4, 4.4)"),
    zones={"core": "ball(4, 4, 4, 2.5)"},
    surfaces={"envelope": {"around": "core"}},
    totals={"inner": {"of": "A + B", "zone": "core"}},
    run={"t_end": 0.4, "samples": 4, "tol": 5e-3},
)
CASES = {
    "torus": (binding(Grid([24, 20], boundary="periodic"), t_end=0.1, samples=3), {"method": "pair"}),
    "cell": (CELL, {}),
    "graph": (binding(Graph(HALF + HALF.T, positions=np.arange(300)[:, None]), t_end=0.2), {"radius": 1}),
    "laws and events": (digestion(), {}),
    "windows that widen": (
        Model(
            {"A": {"initial": 2, "diffusion": 1}}, ["2 A -> 0 @ 1"], grid=Grid([1200]), run={"t_end": 300, "samples": 4}
        ),
        {"tol": 5e-3},
    ),
}


def assert_equal(result, expected):
    assert_same(result, expected)
    np.testing.assert_allclose(result.total_variance, expected.total_variance, rtol=1e-8, atol=1e-8)
    for name in ("steps", "radius", "error_window", "error_steps"):
        assert result.attrs[name] == pytest.approx(expected.attrs[name], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "workers"), [("torus", 10), ("cell", 3), ("graph", 2), ("laws and events", 2), ("windows that widen", 2)]
)
def test_any_number_of_workers_gives_the_serial_result(crowd, name, workers):
    model, options = CASES[name]
    options = {"method": "kirkwood"} | options
    result = simulate(model, client=crowd, regions=workers, **options)
    assert (result.regions, result.halo_bytes > 0) == (workers, True)
    assert_equal(result, simulate(model, **options))


def test_specialised_kernels_and_large_messages_between_workers_in_one_process(monkeypatch):
    monkeypatch.setattr(transport, "_LARGE", 100)
    expected = simulate(CELL, method="kirkwood")
    monkeypatch.setattr(MomentCostModel, "should_specialise", lambda costs, radius: costs.correlated)
    local = {"processes": False, "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        result = simulate(CELL, method="kirkwood", client=client)
    assert result.regions == 2
    assert_equal(result, expected)


@pytest.mark.parametrize(("size", "regions"), [(1200, 10), (1200, 40), (20, 10), (12, 12)])
def test_every_region_gets_a_site_and_every_site_a_region(size, regions):
    system = planned(binding(Grid([size])), "mak")[0].system
    hierarchy = build_hierarchy(
        BlockAggregation(system.mesh, system.hops.conductance(system.mesh, system.sizes), system.sizes), 8
    )
    parts = partition_hierarchy(hierarchy, system.hops.neighbours, np.array_split(np.arange(size), regions))
    assert min(part.n_own for part in parts) > 0
    assert sorted(site for part in parts for site in part.sites[: part.n_own]) == list(range(size))


class Killed(BaseException):
    pass


@pytest.fixture
def interrupted(monkeypatch, tmp_path):
    """Return a function that runs a model until a checkpoint beyond a given share of the run is saved."""

    def run(model, share, **options):
        offer = checkpoints.Checkpoints.save_if_due

        def offer_and_die(self, solver, boundary):
            if boundary.time > share * self.attempt.problem.t_end:
                offer(self, solver, boundary)
                raise Killed

        with monkeypatch.context() as patch, pytest.raises(Killed):
            patch.setattr(checkpoints.Checkpoints, "save_if_due", offer_and_die)
            simulate(model, checkpoint=tmp_path, checkpoint_every=0, **options)

    return run


@pytest.mark.parametrize(
    ("name", "first_on_cluster"), [("cell", True), ("laws and events", False), ("windows that widen", False)]
)
def test_a_checkpoint_resumes_anywhere(crowd, interrupted, tmp_path, name, first_on_cluster):
    model, options = CASES[name]
    options = {"method": "kirkwood"} | options
    first, second = ({"client": crowd, "regions": 2}, {})[:: 1 if first_on_cluster else -1]
    interrupted(model, 0.55, **first, **options)
    resumed = simulate(model, checkpoint=tmp_path, **second, **options)
    assert resumed.resumed_from > 0
    assert_equal(resumed, simulate(model, **options))


@pytest.mark.parametrize(
    ("model", "options"), [(binding(), {}), (ring(), {"response_from": 0.1})], ids=["small", "responses"]
)
def test_other_runs_resume_too(interrupted, tmp_path, model, options):
    interrupted(model, 0.3, method="pair", **options)
    resumed, expected = (simulate(model, method="pair", **options, **more) for more in ({"checkpoint": tmp_path}, {}))
    assert_same(resumed, expected, 1e-5)
    if options:
        np.testing.assert_allclose(resumed.response.data.todense(), expected.response.data.todense(), atol=1e-8)


def test_a_finished_run_goes_on_and_another_method_is_refused(tmp_path):
    simulate(ring(), method="kirkwood", checkpoint=tmp_path)
    longer = simulate(ring(), method="kirkwood", checkpoint=tmp_path, t_end=2, samples=5)
    assert longer.resumed_from == 1
    assert_same(longer, simulate(ring(), method="kirkwood", t_end=2, samples=5), 2e-3)
    with pytest.raises(InputError, match="differs in: method"):
        simulate(ring(), method="pair", checkpoint=tmp_path, t_end=2, samples=5)


def test_auto_and_a_named_method_write_the_same_layout(tmp_path):
    results = [simulate(CELL, checkpoint=tmp_path / "auto") for _ in range(2)]
    simulate(CELL, method="kirkwood", checkpoint=tmp_path / "named")
    layouts = [
        sorted(re.sub(r"state-\w+", "state", str(path.relative_to(folder))) for path in folder.rglob("*"))
        for folder in (tmp_path / "auto", tmp_path / "named")
    ]
    assert layouts[0] == layouts[1]
    assert [saved.method for saved in read_manifest(tmp_path / "auto")] == ["kirkwood"]
    assert results[1].resumed_from == 0.4
    assert_same(*results, 0)
