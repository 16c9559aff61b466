"""These tests compare specialised kernels with the same source as Python runs it, and check their cache."""

import math
import subprocess
import sys

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rdsbr.base.jit import kernel
from rdsbr.base.simd import broadcast_short, load_short, store_at
from rdsbr.base.specialisation import native, tracer
from rdsbr.base.specialisation.emit import FunctionWriter
from rdsbr.base.specialisation.kernels import Scratch, Static, specialise


@kernel
def _clipped(value, limit):
    if limit < 0:
        return value
    return min(max(value, -limit), limit)


@kernel
def branching(table: Static[np.ndarray], work: Scratch[np.ndarray], values, result, scale):
    largest = 0.0
    for row in range(len(values) - 1, -1, -1):
        if values[row, 0] > 1 and values[row, 1] != 0:
            continue
        for column in range(3):
            work[column] = 0.0
        for column in range(3):
            if column != 1:
                if values[row, column] < -1:
                    break
                work[2] = 5.0
            work[column] = table[column] * _clipped(values[row, column], table[column]) + (row == column)
        first, second = (work[0], work[1]) if row or scale > 0 else (work[1], 2)
        if not first <= second:
            second -= 1 / (1 + abs(first))
        result[row] = scale * math.sqrt(abs(second)) - work[2]
        largest = max(largest, result[row])
    return largest


NUMBERS = st.sampled_from([-2.0, -1.0, -0.5, 0.0, 0.25, 1.0, 3.0])


@pytest.mark.parametrize("table", [[1.0, 0.0, -2.0], [-1.0, 0.5, 2.0]])
@settings(max_examples=100)
@given(arrays(float, st.tuples(st.integers(0, 6), st.just(3)), elements=NUMBERS), NUMBERS)
def test_it_does_what_python_does(table, values, scale):
    found, expected = np.zeros((2, len(values)))
    largest = specialise(branching)(np.array(table), np.zeros(3), values, found, scale)
    assert largest == pytest.approx(branching.py_func(np.array(table), np.zeros(3), values, expected, scale))
    assert found == pytest.approx(expected)


@kernel
def column_sums(work: Scratch[np.ndarray], values, result):
    for v in range(0, 8, 4):
        store_at(work, v, broadcast_short(work, 0.0))
    for row in range(len(values)):
        for v in range(0, 8, 4):
            store_at(work, v, load_short(work, v) + load_short(values[row], v))
    store_at(result, 0, load_short(work, 3))


def test_scratch_carries_vectors_through_a_loop():
    values, result = np.arange(40.0).reshape(5, 8), np.zeros(4)
    specialise(column_sums)(np.zeros(8), values, result)
    assert result.tolist() == values.sum(axis=0)[3:7].tolist()


def test_code_that_is_too_long_leaves_the_work_to_the_general_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(tracer, "_MAX_STATEMENTS", 0)
    monkeypatch.setattr(native, "_compile", None)
    assert specialise(branching)(np.full(3, 7.0), np.zeros(3), np.array([[0.0, 7.0, 0.0]]), np.zeros(1), 1.0) == 7


@kernel
def first_negative(values):
    for row in range(len(values)):
        if values[row] < 0:
            return row
    return -1


def test_what_cannot_be_traced_is_refused():
    with pytest.raises(SyntaxError, match="on an unknown condition"):
        specialise(first_negative)(np.ones(3))


def test_strided_arrays_are_refused():
    with pytest.raises(TypeError, match="contiguous"):
        specialise(column_sums)(np.zeros(8), np.zeros((5, 16))[:, ::2], np.zeros(4))


def _scaling(factor):
    writer = FunctionWriter([], ["value"])
    writer.set_result(writer.arguments["value"] * factor)
    return writer.code()


def test_the_cache_follows_the_arguments_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def result_of(factor):
        monkeypatch.setattr(native, "_FUNCTIONS", {})
        reals = np.array([3.0])
        native.compile_cached(_scaling, factor)(0, reals.ctypes.data)
        return reals[0]

    assert [result_of(2), result_of(4)] == [6, 12]
    files = list(tmp_path.rglob("*.kernel"))
    assert len(files) == 2
    with monkeypatch.context() as patch:
        patch.setattr(native, "_compile", None)
        assert result_of(2) == 6
    for file in files:
        file.write_bytes(file.read_bytes()[:200])
    assert result_of(4) == 12


def test_an_edit_to_a_file_that_a_kernel_imports_is_seen(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "edited").mkdir()
    (tmp_path / "edited" / "main.py").write_text(
        "from rdsbr.base.jit import kernel\nfrom rdsbr.base.specialisation.kernels import specialise\n"
        "from .constants import FACTOR\n@kernel\ndef scaled(x):\n    return FACTOR * x\n"
        "print(specialise(scaled)(2.0))\n"
    )
    for factor in (3, 5):
        (tmp_path / "edited" / "constants.py").write_text(f"FACTOR = {factor}\n")
        done = subprocess.run([sys.executable, "-Bm", "edited.main"], cwd=tmp_path, capture_output=True, text=True)
        assert done.stdout == f"{2.0 * factor}\n", done.stderr
