"""These tests interrupt, damage and resume checkpoints."""

import json
import shutil
import signal
import subprocess
import sys
from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest
from support import BINDING_FILE, ROOT, assert_same, binding, digestion, error, ring

from rdsbr import Grid, InputError, Model, RunError, load, open_result, simulate
from rdsbr.parallel import checkpoint
from rdsbr.solvers.sbr import archive

simulate = partial(simulate, method="sbr-m")  # unless a test names another


class Killed(BaseException):
    pass


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != "lock"}


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "saved"


@pytest.fixture
def interrupted(folder, at_step):
    def run(model, step=30, **options):
        at_step(step, Mock(side_effect=Killed))
        with pytest.raises(Killed):
            simulate(model, checkpoint=folder, checkpoint_every=0, **options)

    return run


LONG_MEMORY = Model(
    {"A": {"initial": "2 + sin(x)", "diffusion": 1}}, ["2 A -> 0 @ 1"], grid=Grid([30]), run={"t_end": 6, "samples": 25}
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options", "step"),
    [
        (binding(Grid([20, 16], boundary="periodic"), t_end=0.4), {}, 15),
        (ring(), {"self_energy": "full", "response_from": [0, 0.1]}, 40),
        (ring(), {"scheme": "euler", "dt": 0.02}, 30),
        (LONG_MEMORY, {}, 30),
        (LONG_MEMORY, {}, 65),
        (digestion(), {}, 20),
    ],
    ids=["several blocks", "responses", "euler", "before the window widens", "after it", "laws and events"],
)
def test_resuming_with_other_regions_gives_the_uninterrupted_result(interrupted, folder, model, options, step):
    expected = simulate(model, regions=1, **options)
    interrupted(model, step, regions=1, **options)
    resumed = simulate(model, checkpoint=folder, regions=3, **options)
    assert resumed.resumed_from > 0
    assert_same(resumed, expected)
    if "response" in expected:
        covariances = [result.two_time_covariance.data.todense() for result in (resumed, expected)]
        np.testing.assert_allclose(*covariances, atol=1e-8)


def test_a_finished_run_can_be_repeated_and_continued(folder):
    first = simulate(ring(), checkpoint=folder)
    assert_same(simulate(ring(), checkpoint=folder), first, 0)
    longer = simulate(ring(), checkpoint=folder, t_end=2, samples=5)
    assert longer.resumed_from == 1
    assert error(longer.mean_count, simulate(ring(), t_end=2, samples=5).mean_count) < 1e-3
    other_times = simulate(ring(), checkpoint=folder, t_end=2.4, samples=3)
    np.testing.assert_allclose(other_times.time, [0, 0.5, 1, 1.5, 2, 2.4])
    assert "sample times of the earlier run" in other_times.warnings


def test_continuing_across_a_switch_at_the_old_end(folder):
    model = Model({"A": {}}, ["0 -> A @ 1 + 2 * (t >= 1)"])
    simulate(model, t_end=1, samples=2, checkpoint=folder)
    np.testing.assert_allclose(simulate(model, t_end=2, samples=3, checkpoint=folder).mean_count[:, 0], [0, 1, 4])


@pytest.mark.parametrize("change", [{"set": {"k": 2}}, {"tol": 1e-4}, {"t_end": 0.5}, {"samples": 4}], ids=str)
def test_another_runs_checkpoint_is_left_alone(interrupted, folder, change):
    interrupted(ring())
    before = contents(folder)
    with pytest.raises(InputError, match="different run"):
        simulate(ring(), checkpoint=folder, **change)
    assert contents(folder) == before


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["checkpoint.json", "state-*/*.npz", "samples/*.npz"])
@pytest.mark.parametrize("harm", ["cut", "flipped", "missing"])
def test_a_damaged_checkpoint_is_left_alone(interrupted, folder, pattern, harm):
    interrupted(ring())
    path = min(folder.glob(pattern))
    data = bytearray(path.read_bytes())
    data[len(data) // 5] ^= 1
    if harm == "missing":
        path.unlink()
    else:
        path.write_bytes(data if harm == "flipped" else data[: len(data) // 2])
    before = contents(folder)
    with pytest.raises(InputError, match="damaged"):
        simulate(ring(), checkpoint=folder)
    assert contents(folder) == before


def test_a_later_format_is_refused(interrupted, folder):
    interrupted(ring())
    (folder / "checkpoint.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="format version 99"):
        simulate(ring(), checkpoint=folder)


def test_a_folder_of_other_files_is_refused(folder):
    folder.mkdir()
    (folder / "thesis.tex").write_text("x")
    with pytest.raises(InputError, match="holds other files"):
        simulate(ring(), checkpoint=folder)


def test_a_write_cut_short_leaves_the_last_checkpoint(folder, at_step, monkeypatch):
    def full_disk(region, state):
        (state / "region-0.npz").write_bytes(b"PK")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        at_step(30, lambda: patch.setattr(archive, "write_region", full_disk))
        with pytest.raises(RunError, match="No space left.*last checkpoint is whole"):
            simulate(ring(), checkpoint=folder, checkpoint_every=0)
    resumed = simulate(ring(), checkpoint=folder)
    assert resumed.resumed_from > 0
    assert_same(resumed, simulate(ring()))


def test_ctrl_c_saves_first(folder, at_step):
    at_step(30, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        simulate(ring(), checkpoint=folder)
    resumed = simulate(ring(), checkpoint=folder)
    assert resumed.resumed_from > 0
    assert_same(resumed, simulate(ring()))


KILLED_AT_THE_FOURTH_SAMPLE = """
import os, signal
from rdsbr.cli import main
from rdsbr.solvers.checkpoints import Checkpoints

keep = Checkpoints.keep

def keep_or_die(checkpoints, sample):
    if len(checkpoints.store.sample_times) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    keep(checkpoints, sample)

Checkpoints.keep = keep_or_die
main()
"""


@pytest.mark.slow
def test_a_killed_client_resumes_with_the_same_command(cluster, write, folder, tmp_path):
    model, output = write(BINDING_FILE), tmp_path / "out.zarr"
    arguments = ["run", model, "-o", output, "--t-end", "4", "--samples", "9", "--radius", "3"]
    arguments += ["--scheduler", cluster.address, "--regions", "3", "--checkpoint", folder]
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_THE_FOURTH_SAMPLE, *arguments, "--checkpoint-every", "0"])
    assert killed.returncode == -signal.SIGKILL
    expected = simulate(load(model), t_end=4, samples=9, radius=3)
    partial = open_result(output)
    assert not partial.complete
    assert_same(partial, expected.sel(time=partial.time))
    subprocess.run([sys.executable, "-m", "rdsbr", *arguments], check=True, capture_output=True)
    assert open_result(output).resumed_from > 0
    assert_same(open_result(output), expected)


def test_a_checkpoint_of_format_1_still_resumes(folder):
    stored = ROOT / "tests" / "stored" / "format-1"
    shutil.copytree(stored / "checkpoint", folder)
    model = load(stored / "model.toml")
    resumed = simulate(model, method="auto", t_end=1, samples=5, checkpoint=folder)
    assert resumed.resumed_from == 0.5
    # The stored samples have no totals, so Kirkwood's closure fills in their variance.
    for method, times in (("kirkwood", slice(0, 3)), ("sbr-m", slice(3, 5))):
        expected = simulate(model, method=method, t_end=1, samples=5).total_variance
        np.testing.assert_allclose(resumed.total_variance[times], expected[times], rtol=2e-3)
    assert error(resumed.mean_count, simulate(model, t_end=1, samples=5).mean_count) < 1e-3


@pytest.mark.parametrize("options", [{"method": "sbr-m"}, {"method": "ssa", "runs": 20, "seed": 1}], ids=str)
def test_a_failed_last_checkpoint_does_not_cost_the_result(folder, monkeypatch, options):
    def full_disk(folder, solves):
        if solves:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(checkpoint, "write_manifest", full_disk)
    monkeypatch.setattr(checkpoint, "read_manifest", lambda folder: [])
    result = simulate(ring(), checkpoint=folder, **options)
    assert result.complete
    assert "No final checkpoint" in result.warnings
    assert "No checkpoint was saved yet" in result.warnings


def test_a_resumed_run_says_so(cli, write, folder):
    command = ["run", write(BINDING_FILE), "--checkpoint", folder]
    assert "esum" not in "".join(cli(*command)[1:])
    _, summary, said = cli(*command, "--t-end", 2, "--samples", 5)
    assert "Resuming from the checkpoint" in said
    assert "It resumed from the checkpoint at t = 1." in summary
