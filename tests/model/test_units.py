import numpy as np
import pint
import pytest
from support import assert_same

from rdsbr import Grid, InputError, Model, simulate

NM = 0.602214076  # molecules in a cubic micrometre


def model(
    on="1e9 / M / s", spacing="0.5 um", make="2 nM / s * (x < 1 um) * (t < 0.5 s)", thickness="2 um", initial="5 nM"
):
    species = {"A": {"initial": initial, "diffusion": "0.25 um**2 / s"}, "B": {"count": 1}}
    reactions = {"make": f"0 -> A @ {make}", "bind": f"A + B -> 0 @ {on}", "decay": "A -> 0 @ 30 / min"}
    grid = Grid([4, 2], spacing, thickness=thickness)
    return Model(species, reactions, grid=grid, run={"t_end": "1 s", "samples": 3})


@pytest.mark.parametrize("method", ["pair", "sbr-m"])
def test_units_and_plain_numbers_give_one_result(method):
    species = {"A": {"initial": 5 * NM, "diffusion": 0.25}, "B": {"count": 1}}
    reactions = [f"0 -> A @ {2 * NM} * (x < 1) * (t < 0.5)", f"A + B -> 0 @ {1 / NM}", "A -> 0 @ 0.5"]
    plain = Model(species, reactions, grid=Grid([4, 2], 0.5, thickness=2), run={"t_end": 1, "samples": 3})
    result = simulate(model(), method=method)
    assert_same(result, simulate(plain, method=method), 1e-9)
    np.testing.assert_allclose(result.concentration[0, 0], 5)
    assert (result.time.units, result.x.units, result.concentration.units) == ("s", "um", "nM")


ON_RATES = ("1e9 /M/s", "1e9 M^-1 s^-1", "1000 µM⁻¹ s⁻¹", "1000 / (μM * s)", "6e10 L / mol / min", "1/nM/s")


@pytest.mark.parametrize(
    "change",
    [
        *({"on": text} for text in ON_RATES),
        *({"spacing": text} for text in ("0.5 µm", "0.5 μm", "500 nm", "0.5um", "5e-7 m", "0.5 micrometer")),
        {"initial": pint.Quantity(5, "nmol / L")},
        {"make": "2 nM / s * (x < 1) * (t < 0.5 s)"},
    ],
    ids=str,
)
def test_spellings(change):
    assert_same(simulate(model(**change), method="mak"), simulate(model(), method="mak"), 1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"on": "1 / s"}, "reaction 'bind'.*order 2"),
        ({"on": "3"}, "reaction 'bind'.*has no units"),
        ({"initial": 5}, "species 'A': initial.*has no units"),
        ({"spacing": 0.5}, "spacing.*has no units"),
        ({"thickness": None}, "Add thickness"),
        ({"make": "2 nM / s * (t < 5)"}, "mixes the units"),
        ({"make": "2 nM / s * (x < 1)", "spacing": "500 nm"}, "mixes the units"),
        ({"make": "2 nM / s * sin(x)"}, "needs plain numbers"),
        ({"on": "1e9 / M / sek"}, "unknown name 'sek'"),
    ],
    ids=str,
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        simulate(model(**change))


def test_a_bare_end_time_is_refused_where_minutes_are_used_too():
    with pytest.raises(InputError, match="t_end.*has no units"):
        simulate(model(), t_end=2)
    assert simulate(model(), t_end="0.05 min", method="mak").time[-1] == 3


@pytest.mark.parametrize("t_end", [0.001, "0.001"])
def test_a_bare_time_is_in_seconds_beside_milliseconds(t_end):
    decay = Model({"A": {"count": 10}}, ["A -> 0 @ 1 / ms"], volume="1 fL")
    result = simulate(decay, t_end=t_end, response_from="0.0005, 0.8 ms", method="lna")
    assert result.mean_count[-1, 0] == pytest.approx(10 / 2.7182818, rel=1e-5)
    assert result.source_time.values == pytest.approx([5e-4, 8e-4])
    assert "t_end has no unit, and was read as 0.001 s" in result.notes
