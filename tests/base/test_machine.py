"""These tests check that the limits of containers, of SLURM and of the process are respected."""

import resource
import subprocess
import sys
from functools import partial

import pytest

from rdsbr import Grid, InputError, Model, simulate
from rdsbr.base import machine
from rdsbr.base.machine import cores, free_memory


def test_the_limits_of_a_container_are_respected(monkeypatch):
    monkeypatch.setattr(machine, "container_cores", lambda: 37)
    monkeypatch.setattr(machine, "container_memory", lambda: 10**8)
    assert cores() == 37
    with pytest.raises(InputError, match="but the limit is"):
        simulate(Model({"A": {}}, grid=Grid([1000, 1000])), t_end=1)


@pytest.mark.parametrize("granted", [{"MEM_PER_NODE": 90}, {"MEM_PER_CPU": 30}], ids=str)
def test_slurm_states_its_own_limits(monkeypatch, granted):
    monkeypatch.setattr(machine, "container_cores", lambda: 64)
    for name, value in (granted | {"CPUS_ON_NODE": 3}).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert cores() == 3
    assert 0 < free_memory() < 90 * 2**20


def test_a_limit_on_resident_memory_counts_without_loading_the_cluster_code():
    code = "import sys; from rdsbr.base.machine import free_memory; print(free_memory(), 'distributed' in sys.modules)"
    limit = partial(resource.setrlimit, resource.RLIMIT_RSS, (10**8, 10**8))
    free, loaded = subprocess.check_output([sys.executable, "-c", code], text=True, preexec_fn=limit).split()
    assert 5e7 < float(free) < 1e8
    assert loaded == "False"
