"""This module holds every use of what scipy does not document about LSODA: private attributes and warning texts.

If scipy changes one of them, a run still gives the right result, but it may leak memory or print scipy's warnings.
test_scipy_internals.py then fails.
"""

import warnings
from typing import Any

import numpy as np

LSODA_WARNING = "lsoda: "  # The warning about a failed step begins like this.

warnings.filterwarnings("ignore", LSODA_WARNING, UserWarning)  # `Lsoda` deals with such failures itself.


def release_work_arrays(solver: Any) -> int:
    """Empty the work arrays of a `scipy.integrate.LSODA` that is no longer needed, and return how many there were.

    scipy 1.17 keeps a reference to those arrays for good, so only emptying them gives their memory back.
    """
    integrator = getattr(getattr(solver, "_lsoda_solver", None), "_integrator", None)
    found = [getattr(integrator, name, None) for name in ("rwork", "iwork")]
    arrays = [work for work in found if isinstance(work, np.ndarray) and work.flags.owndata]
    for work in arrays:
        work.resize(0, refcheck=False)
    return len(arrays)
