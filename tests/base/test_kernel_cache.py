"""Whatever happens to the kernel cache costs a compilation, and no more."""

import importlib.util
import resource
import shutil
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from rdsbr.base import numba_internals
from rdsbr.base.simd import load_at
from rdsbr.base.specialisation import native

SOURCE = "from rdsbr.base.jit import kernel\n@kernel\ndef triple(x): return 3 * x\n"
CHANGED = "numba's private API has changed. Adapt rdsbr/base/numba_internals.py."


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Return a function that loads the kernel as a new process would, with nothing but its files to go by."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "tiny.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "tiny", module)
        spec.loader.exec_module(module)
        return module.triple

    return load


def value_and_hits(kernel, argument=7):
    return kernel(argument), len(kernel.stats.cache_hits)


def zero_a_block(path):
    content = path.read_bytes()
    third = len(content) // 3
    path.write_bytes(content[:third] + bytes(third) + content[2 * third :])


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def make_unreadable(path):
    """Replace a file by a link to itself, which cannot be read even by the superuser."""
    path.unlink()
    path.symlink_to(path.name)


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-20]),
    "zeroed": zero_a_block,
    "flipped": flip_a_bit,
    "missing": Path.unlink,
    "unreadable": make_unreadable,
}


def test_numba_still_has_the_private_api_that_we_use(fresh_kernel, tmp_path):
    assert len(numba_internals.INLINE_OPTIONS) == 4, CHANGED  # An option that numba does not know is left out.
    assert numba_internals.settings()[0] == str(tmp_path / "cache"), CHANGED
    kernel = fresh_kernel()
    assert numba_internals.python_function(kernel)(7) == 21, CHANGED
    assert isinstance(getattr(kernel._cache, "_cache_file", None), numba_internals._CheckedFiles), CHANGED
    assert numba_internals.entry_point(kernel, (7,))(8) == 24, CHANGED
    assert len(kernel._cache._cache_file._index()) == 1, CHANGED
    assert value_and_hits(fresh_kernel()) == (21, 1), CHANGED


def test_numba_still_lets_us_address_and_check_elements(monkeypatch):
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    element = numba.njit(lambda array, offset: load_at(array, offset))
    assert element(np.arange(3.0), 2) == 2, CHANGED
    with pytest.raises(IndexError):
        element(np.arange(3.0), 3)


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_file_is_compiled_again_and_replaced(fresh_kernel, tmp_path, ending, damage):
    fresh_kernel()(7)
    (path,) = tmp_path.rglob(f"*.{ending}")
    DAMAGE[damage](path)
    assert value_and_hits(fresh_kernel()) == (21, 0)
    assert value_and_hits(fresh_kernel()) == (21, 1)


def test_the_code_of_one_signature_is_never_taken_for_another(fresh_kernel, tmp_path):
    kernel = fresh_kernel()
    kernel(7)
    kernel(0.5)
    for_integers, for_reals = sorted(tmp_path.rglob("*.nbc"))
    shutil.copy(for_integers, for_reals)
    assert value_and_hits(fresh_kernel(), 0.5) == (1.5, 0)


def test_a_full_disk_leaves_nothing_behind(fresh_kernel, tmp_path):
    kernel = fresh_kernel()
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, usual[1]))
    try:
        value = kernel(7)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert value == 21
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_a_cache_folder_that_is_lost_during_a_run_is_done_without(fresh_kernel, tmp_path):
    kernel = fresh_kernel()
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()
    assert kernel(7) == 21


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_specialised_code_is_compiled_again_and_replaced(tmp_path, monkeypatch, damage):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compilations = []

    def code():
        compilations.append(1)
        return "define void @entry(i64* %integers, double* %reals) {\n ret void\n}"

    native._machine_code("nothing", code)
    (path,) = tmp_path.rglob("*.kernel")
    DAMAGE[damage](path)
    for _ in range(2):
        native._link(native._machine_code("nothing", code))(0, 0)
        assert len(compilations) == 2
