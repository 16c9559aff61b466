"""A well-mixed run must be the limit of fast diffusion on the grid."""

import numpy as np
import pytest

from rdsbr import Grid, Model, simulate


def confined(diffusion, reactions):
    places = {"A": "left", "B": ["left", "middle"], "C": None}
    species = {name: {"initial": 1, "diffusion": diffusion, "confined_to": zone} for name, zone in places.items()}
    return Model(
        species,
        reactions,
        grid=Grid([5]),
        zones={"left": "x < 2", "middle": "2 < x < 3"},
        totals={"inside": {"of": "A + B + 2 * C", "zone": "left"}},
        run={"t_end": 1, "samples": 2, "method": "lna", "tol": 1e-6},
    )


@pytest.mark.parametrize(
    "reactions",
    [["A -> B @ 1"], ["A + B <-> C @ 2, 1"], ["2 A + C -> B @ 1 + t * x"], ["C -> A @ x", "0 -> B @ 2"]],
    ids=str,
)
def test_confined_species_stay_in_their_zones(reactions):
    mixed = simulate(confined(0, reactions), well_mixed=True)
    fast = simulate(confined(1e4, reactions))
    for name in ("total_mean", "total_variance"):
        np.testing.assert_allclose(mixed[name], fast[name], rtol=2e-3)
