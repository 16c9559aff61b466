"""Whatever stops a run, what was finished is kept, and is marked for what it is."""

import os
import signal
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray
from support import BINDING_FILE, assert_same, ring

from rdsbr import InputError, Model, RdsbrWarning, RunError, open_result, plot, save_result, simulate, sweep
from rdsbr.results import disk_space, netcdf, recording, zarr_store


class Killed(BaseException):
    pass


@pytest.fixture
def after_two_samples(monkeypatch):
    def arrange(action):
        add = recording.Recorder.add

        def wrapped(recorder, attempt, sample):
            add(recorder, attempt, sample)
            if len(recorder.samples) == 2:
                action()

        monkeypatch.setattr(recording.Recorder, "add", wrapped)

    return arrange


def die():
    raise Killed


def test_a_killed_store_shows_no_false_zeros(tmp_path, after_two_samples):
    after_two_samples(die)
    with pytest.raises(Killed):
        simulate(ring(samples=5), method="pair", output=tmp_path / "out.zarr")
    plain = xarray.open_zarr(tmp_path / "out.zarr", consolidated=False)
    np.testing.assert_array_equal(plain.time, [0, 0.25, 0.5, 0.75, 1])
    for name in plain:
        assert plain[name][:2].notnull().all()
        assert plain[name][2:].isnull().all()
    assert open_result(tmp_path / "out.zarr").sizes["time"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize("method", ["sbr-m", "kirkwood"])
def test_a_signal_saves_the_finished_times(cli, write, tmp_path, after_two_samples, number, method):
    before = signal.signal(number, signal.SIG_DFL)
    after_two_samples(lambda: signal.raise_signal(number))
    status, _, said = cli("run", write(BINDING_FILE), "--method", method, "-o", tmp_path / "out.nc")
    assert signal.signal(number, before) == signal.SIG_DFL
    assert (status, "up to t = 0.5 are saved" in said) == (130, True)
    for command, output in (("plot", "out.png"), ("export", "out.csv")):
        status, _, said = cli(command, tmp_path / "out.nc", "-o", tmp_path / output)
        assert (status, "is unfinished: the run stopped after t = 0.5" in said) == (0, True)
    with pytest.warns(RdsbrWarning, match="unfinished"):
        assert plot(tmp_path / "out.nc", output=tmp_path / "out.png").get_suptitle().startswith("Unfinished")


def test_a_signal_waits_for_the_finished_result_to_be_written(tmp_path, monkeypatch):
    write = netcdf.write
    monkeypatch.setattr(netcdf, "write", lambda *arguments: (signal.raise_signal(signal.SIGINT), write(*arguments)))
    with pytest.raises(KeyboardInterrupt):
        simulate(ring(), method="mak", output=tmp_path / "out.nc")
    assert open_result(tmp_path / "out.nc").complete


@pytest.mark.parametrize("ending", ["nc", "zarr", "csv", "pvd"])
def test_a_full_disk_is_noticed_before_the_run(tmp_path, monkeypatch, ending):
    monkeypatch.setattr(disk_space.shutil, "disk_usage", lambda path: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match="its disk has 1 kB free"):
        simulate(ring(), output=tmp_path / f"out.{ending}")
    assert not list(tmp_path.iterdir())


@pytest.fixture
def disks(tmp_path, monkeypatch):
    """The working folder is full, and so is the home. The temporary folder may be."""
    full, spare = tmp_path / "full", tmp_path / "spare"
    full.mkdir()
    spare.mkdir()
    monkeypatch.chdir(full)
    monkeypatch.setattr(Path, "home", lambda: full)
    monkeypatch.setattr(tempfile, "gettempdir", lambda: str(spare))

    def fill(module, name, folder):
        write = getattr(module, name)

        def failing(contents, path, *rest, **keywords):
            if path.resolve().is_relative_to(folder) and (not rest or rest[0] > 0):
                raise OSError(28, "No space left on device")
            write(contents, path, *rest, **keywords)

        monkeypatch.setattr(module, name, failing)

    return SimpleNamespace(full=full, spare=spare, fill=fill)


@pytest.mark.parametrize(("ending", "module", "name"), [("nc", netcdf, "write"), ("zarr", zarr_store, "append")])
def test_a_result_goes_elsewhere_when_the_disk_fills_up(disks, ending, module, name):
    disks.fill(module, name, disks.full)
    with pytest.raises(RunError, match="(?s)No space left.*had finished, and is saved in") as caught:
        simulate(ring(), method="pair", output=f"out.{ending}")
    (rescued,) = disks.spare.iterdir()
    assert str(rescued) in caught.value.__notes__[0]
    assert open_result(rescued).complete
    assert_same(open_result(rescued), simulate(ring(), method="pair"), 0)


def test_with_no_room_anywhere_the_error_holds_the_result(disks, tmp_path):
    disks.fill(netcdf, "write", tmp_path)
    with pytest.raises(RunError, match="No space left") as caught:
        simulate(ring(), method="pair", output="out.nc")
    assert_same(caught.value.partial, simulate(ring(), method="pair"), 0)


def test_a_file_is_synced_before_its_name_and_its_folder_after(tmp_path, monkeypatch):
    result = simulate(ring(), method="mak")
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, (tmp_path / "a.nc").exists())))
    save_result(result, tmp_path / "a.nc")
    assert synced == [((tmp_path / "a.nc").stat().st_ino, False), (tmp_path.stat().st_ino, True)]


DECAY = Model({"A": {"initial": "n"}}, ["A -> 0 @ k"], parameters={"n": 1, "k": 1}, run={"t_end": 1, "samples": 3})


def test_a_sweep_goes_on_past_a_run_that_cannot_start():
    with pytest.warns(RdsbrWarning, match="With n = 1e\\+16: The run failed: the master equation needs"):
        swept = sweep(DECAY, {"n": [1e16, 1, 30]}, method="cme")
    assert swept.complete.values.tolist() == [0, 1, 1]
    np.testing.assert_allclose(swept.mean_count[:, -1, 0], [np.nan, 1 / np.e, 30 / np.e], rtol=1e-6)
    np.testing.assert_allclose(swept.probability.sum("count", skipna=False)[:, -1, 0], [np.nan, 1, 1])


@pytest.mark.slow
def test_a_sweep_with_responses_goes_on_too():
    swept = sweep(ring(), {"k": [1, 1e9]}, method="sbr-m", response_from=0, max_steps=300)
    assert swept.complete.values.tolist() == [1, 0]
    assert swept.mean_count[1, 1:].isnull().all()
    moving = Model({"A": {"diffusion": "d"}}, parameters={"d": 1}, grid=ring().grid, run=ring().run)
    swept = sweep(moving, {"d": [1e9, 1]}, method="sbr-m", response_from=0)
    assert swept.mean_count[0].isnull().all()
    assert swept.response[1, -1].data.todense().sum() == pytest.approx(6, rel=1e-3)


def test_a_sweep_whose_runs_all_fail_is_an_error():
    with pytest.raises(InputError, match="master equation needs"):
        sweep(DECAY, {"n": [1e16, 1e17]}, method="cme")
