"""Checkpoints that an earlier release wrote in the middle of a run must resume to the right result.

Those of the closures were saved a little after t = 0.55, which is between the events of `events.toml`.
Those of sampling hold the first batches of 2,000 runs with the seed 1.
"""

import shutil

import pytest
from support import ROOT, assert_same

from rdsbr import load, simulate
from rdsbr.parallel.manifest import read_manifest

STORED = ROOT / "tests" / "stored" / "8de8bf5"


def stored_run(name, method, tmp_path):
    """Return the model, and a copy of its checkpoint."""
    folder = shutil.copytree(STORED / f"{name}-{method}", tmp_path / "saved")
    return load(STORED / f"{name}.toml"), folder


@pytest.mark.parametrize(
    ("name", "method", "tol"),
    [("binding", "kirkwood", None), ("binding", "pair", None), ("events", "kirkwood", None), ("events", "sbr-m", 0.02)],
)
def test_a_stored_closure_resumes_to_the_uninterrupted_result(name, method, tol, tmp_path):
    model, folder = stored_run(name, method, tmp_path)
    resumed = simulate(model, method=method, tol=tol, checkpoint=folder)
    assert 0.55 <= resumed.resumed_from < 0.8
    # SBR-M saves its whole history. The others restart a multistep method, whose steps then differ.
    assert_same(resumed, simulate(model, method=method, tol=tol), 1e-8 if method == "sbr-m" else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["binding", "events"])
@pytest.mark.parametrize("method", ["ssa", "guided"])
def test_stored_sampling_resumes_to_the_uninterrupted_result(name, method, tmp_path):
    model, folder = stored_run(name, method, tmp_path)
    resumed = simulate(model, method=method, runs=2000, checkpoint=folder)
    assert 100 <= resumed.resumed_runs < resumed.runs == 2000
    assert_same(resumed, simulate(model, method=method, runs=2000, seed=1))


def test_a_folder_with_the_subfolders_of_format_1_is_migrated_whole(tmp_path):
    """Under `auto`, that release kept kirkwood and sampling in subfolders, each with a manifest of its own."""
    model = load(STORED / "binding.toml")
    shutil.copytree(STORED / "binding-kirkwood", tmp_path / "kirkwood")
    shutil.copytree(STORED / "binding-ssa", tmp_path / "sampling")
    sampled = simulate(model, runs=200, checkpoint=tmp_path)
    assert (sampled.method, sampled.seed, sampled.resumed_runs) == ("ssa", 1, 128)
    resumed = simulate(model, method="kirkwood", checkpoint=tmp_path)
    assert 0.55 <= resumed.resumed_from < 0.8
    assert_same(resumed, simulate(model, method="kirkwood"), 1e-4)
    assert [saved.method for saved in read_manifest(tmp_path)] == ["ssa", "kirkwood"]
    assert not list(tmp_path.glob("*/state-*"))
    assert simulate(model, method="ssa", runs=200, checkpoint=tmp_path).resumed_runs == 200


def test_a_folder_of_format_2_resumes_both_of_its_solves(tmp_path):
    """It holds a finished solve of kirkwood to t = 0.5, and the runs that tested it."""
    model = load(STORED / "binding.toml")
    folder = shutil.copytree(STORED.parent / "format-2" / "checkpoint", tmp_path / "saved")
    longer = simulate(model, method="kirkwood", checkpoint=folder)
    assert longer.resumed_from == 0.5
    assert_same(longer, simulate(model, method="kirkwood"), 1e-4)
    sampled = simulate(model, method="guided", accuracy=0.2, runs=128, t_end=0.5, samples=2, checkpoint=folder)
    assert (sampled.resumed_runs, sampled.seed) == (128, 1)
