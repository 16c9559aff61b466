import numpy as np
import pytest

from rdsbr.solvers.sampling import cost_model
from rdsbr.solvers.sampling.channels import row_width
from rdsbr.solvers.sampling.walkers import WalkerChoice


@pytest.fixture
def walking(monkeypatch):
    """Return a function that makes the named species walk, however little that saves."""

    def arrange(*names):
        def choose(system, *_):
            species = np.zeros(row_width(system), bool)
            species[: system.n_species] = [name in names for name in system.network.species]
            return WalkerChoice(species, 1e-5)

        monkeypatch.setattr(cost_model, "choose_walkers", choose)

    return arrange
