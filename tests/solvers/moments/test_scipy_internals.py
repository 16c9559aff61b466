"""Fails when scipy changes something undocumented that rdsbr/solvers/moments/scipy_internals.py relies on."""

import warnings

import numpy as np
from scipy.integrate import LSODA

from rdsbr.solvers.moments.scipy_internals import LSODA_WARNING, release_work_arrays

REMEDY = "Update rdsbr/solvers/moments/scipy_internals.py."


def test_both_work_arrays_of_lsoda_are_released():
    solver = LSODA(lambda time, y: -y, 0, np.ones(3), 1)
    solver.step()
    assert release_work_arrays(solver) == 2, f"scipy has moved LSODA's work arrays. {REMEDY}"


def test_a_solver_without_those_arrays_is_left_alone():
    assert release_work_arrays(object()) == 0


def test_the_warning_about_a_failed_step_begins_as_expected():
    solver = LSODA(lambda time, y: -y, 0, np.zeros(1), 1, atol=0)  # No error is small enough for this tolerance.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver.step()
    assert solver.status == "failed"
    for warning in caught:
        is_known = warning.category is UserWarning and str(warning.message).startswith(LSODA_WARNING)
        assert is_known, f"scipy now warns '{warning.message}'. {REMEDY}"
