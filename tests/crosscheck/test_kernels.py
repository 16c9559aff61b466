"""The kernels that are specialised to a network give the same result as the general ones."""

import pytest
from crosscheck.comparing import assert_within_tolerance
from crosscheck.generator import boxes, descriptions, graphs
from crosscheck.running import run, run_unless_it_breaks_down
from hypothesis import strategies as st
from specialisation import SBR_PASS, kernels

from rdsbr.solvers.catalogue import METHODS

CLOSURES = {name: entry for name, entry in METHODS.items() if not entry.exact and not entry.instead_on_grids}
WITH_MEMORY = [name for name, entry in CLOSURES.items() if entry.has_memory]
WITHOUT_MEMORY = [name for name, entry in CLOSURES.items() if not entry.has_memory]
# The two forms differ by round-off, and SBR keeps its history in single precision.
ROUND_OFF = 1e-5


def assert_kernels_agree(description, method):
    """Return the names of the specialised kernels that ran."""
    with kernels(specialised=False) as usage:
        general = run_unless_it_breaks_down(description, method)
    assert not usage.ran
    if general is None:
        return set()
    with kernels(specialised=True) as usage:
        special = run(description, method)
    # The rate equations have no correlations to pass over, and SBR may have no history.
    assert usage.ran or method in ("mak", *WITH_MEMORY), f"{method} ran no specialised kernel"
    assert_within_tolerance(special.arrays, general.arrays, general.arrays, ROUND_OFF, description, method)
    return usage.ran


@pytest.mark.parametrize(
    ("methods", "kernel"), [(WITH_MEMORY, SBR_PASS), (WITHOUT_MEMORY, "react_with_scratch")], ids=["SBR", "moments"]
)
def test_specialised_and_general_kernels_agree(explore, methods, kernel):
    ran = set()

    def holds(description, method):
        ran.update(assert_kernels_agree(description, method))

    explore(holds, 4, description=descriptions(spaces=boxes() | graphs()), method=st.sampled_from(methods))
    assert kernel in ran
