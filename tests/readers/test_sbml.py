"""These tests cover how SBML laws, units, rules, events and compartments are read."""

import libsbml
import numpy as np
import pytest
from sbml_edits import assignment, event, renamed, together
from scipy.integrate import solve_ivp
from support import assert_same

from rdsbr import Grid, InputError, Model, RunError, load, simulate


@pytest.mark.slow
@pytest.mark.parametrize("level", [2, 3])
@pytest.mark.parametrize(
    ("arguments", "reactions"),
    [
        ({"law": "cell * k * X", "size": 4}, ["X -> Y @ 0.1"]),
        ({"law": "cell * k * X^2", "taken": "XX", "size": 4}, ["2 X -> Y @ 0.025"]),
        ({"law": "k * pairs(X)", "taken": "XX"}, ["2 X -> Y @ 0.05"]),
        ({"law": "k * (X * X - X)", "taken": "XX", "made": "", "reversible": True}, ["2 X -> 0 @ 0.1"]),
        ({"law": "k * X * (X - 1) * (X - 2) / 6", "taken": "XXX"}, ["3 X -> Y @ 0.1 / 6"]),
        ({"law": "k * (X - Y / 4)", "reversible": True}, ["X <-> Y @ 0.1, 0.025"]),
        ({"law": "k * X * (X - 1) - 2 * Y", "taken": "XX", "reversible": True}, ["2 X <-> Y @ 0.1, 2"]),
        ({"law": "(k + Y / 10) * X", "made": ""}, ["X -> 0 @ 0.1", "X + Y -> Y @ 0.1"]),
        ({"law": "k * F^2 * X / (1 + F)", "taken": "XF"}, ["X -> Y @ 0.225"]),
        ({"law": "piecewise(k, time < 0.4, 2) * X"}, ["X -> Y @ 0.1 + 1.9 * (t >= 0.4)"]),
        ({"law": "exp(-time) * X * (X - 1)", "taken": "XX"}, ["2 X -> Y @ exp(-t)"]),
        ({"law": "exp(-time) * (X - 2 * Y)", "reversible": True}, ["X <-> Y @ exp(-t), 2 * exp(-t)"]),
        ({"law": "k * X", "edit": assignment("k", "X / 3", "createInitialAssignment")}, ["X -> Y @ 2"]),
        ({"law": "v", "edit": assignment("v", "k * X * Y")}, ["X + Y -> 2 Y @ 0.1"]),
        ({"law": "F * X - exp(-time) * F * Y", "made": "YF", "reversible": True}, ["X <-> Y @ 3, 3 * exp(-t)"]),
        ({"law": "2 * Y - Y * (Y - 1)", "taken": "Y", "made": "YY", "reversible": True}, ["Y <-> 2 Y @ 2, 1"]),
        ({"law": "cell * X / (1 + X)", "size": 4}, ["X -> Y @ 1 / (1 + X / 4)"]),
        ({"law": "(X - 2 * Y) / (1 + X + Y)", "reversible": True}, ["X <-> Y @ 1 / (1 + X + Y), 2 / (1 + X + Y)"]),
        ({"law": "k * X^1.5"}, ["X -> Y @ 0.1 * sqrt(X)"]),
        ({"law": "k * (10 - Y)", "taken": ""}, ["0 -> Y @ 0.1 * (10 - Y)"]),
        ({"law": "4"}, ["X -> Y @ 4 / X"]),
    ],
    ids=lambda value: value["law"] if isinstance(value, dict) else "",
)
def test_laws_however_they_are_written(sbml, level, arguments, reactions):
    typed = Model({"X": {"count": 6}, "Y": {"count": 2}}, reactions)
    imported, expected = (
        simulate(m, method="cme", t_end=1, samples=2) for m in (load(sbml(level=level, **arguments)), typed)
    )
    assert_same(imported.sel(species=["X", "Y"]), expected, 1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"law": "k * X", "edit": event("X < 3", delay="1", X="6")}, "event 'e1': its delay"),
        ({"law": "k * X", "edit": event("time == 2", X="6")}, "event 'e1'.*only for an instant"),
        ({"law": "k", "taken": "F", "made": "", "edit": together(*(assignment(a, "1") for a in "XY"))}, "no reaction"),
        ({"law": "k * delay(X, 1)"}, "delay"),
        ({"law": "q * X"}, "'q' is not defined"),
        ({"law": "k * X", "edit": assignment("p", "1", "createRateRule")}, "rate rule for 'p'"),
        ({"law": "p * X", "edit": assignment("p", "p + 1")}, "circle"),
        ({"law": "k * X", "units": "", "amounts": (0.5, 0)}, "--substance"),
        ({"law": "k * X", "units": "gram"}, "'gram' cannot be converted"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_unsupported_is_refused_by_name(sbml, arguments, message):
    with pytest.raises(InputError, match=message):
        load(sbml(**arguments))


def test_hostile_xml_is_refused(write):
    for text, message in {
        '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>': "entity",
        "<a>" * 10**5: "nests deeper",
        "<a": "not valid XML",
    }.items():
        with pytest.raises(InputError, match=message):
            load(write(text, "model.xml"))


def start(model):
    return simulate(model, t_end=1, samples=2).isel(time=0).sel(species="X")


def test_amounts_and_their_units(sbml):
    moles = start(load(sbml("k * X", units="mole", amounts=(1e-22, 0))))
    assert moles.mean_count == pytest.approx(60.2214076)
    assert moles.variance == pytest.approx(0.2214076 * (1 - 0.2214076))
    undeclared = start(load(sbml("k * X", units="", level=2)))
    assert (undeclared.mean_count, undeclared.variance) == (6, 0)
    assert "read as molecule counts" in undeclared.notes
    assert start(load(sbml("k * X"), substance="amol")).mean_count == pytest.approx(6 * 602214.076)
    assert start(load(sbml("k * X", units="mole"), substance="molecule", poisson=True)).variance == 6


def test_rules_become_outputs_and_parameters_can_be_set(sbml):
    result = simulate(load(sbml("k * X", edit=assignment("total", "X + Y"))), t_end=1, set={"k": 2})
    assert result.mean_count.sel(species="X")[-1] == pytest.approx(6 * np.exp(-2), rel=1e-4)
    np.testing.assert_allclose(result.mean_count.sel(species="total"), 8)


@pytest.mark.parametrize("with_units", [False, True])
def test_a_model_file_adds_space(sbml, write, with_units):
    size = 2e-15 if with_units else 2  # litres, or plain
    sbml(f"cell * k * {size / 2} * X^2", taken="XX", size=size)
    length, diffusion, time = (" um", " um^2/s", " s") if with_units else ("", "", "")
    text = f"""
    sbml = {{ file = "model.xml", poisson = true }}
    species.X.diffusion = "1{diffusion}"
    species.Y.initial = 0
    grid = {{ shape = [3], spacing = "0.5{length}", thickness = "1{length}" }}
    run = {{ t_end = "1{time}", samples = 2 }}
    """
    typed = Model({"X": {"initial": 3, "diffusion": 1}, "Y": {}}, ["2 X -> Y @ 0.1"], grid=Grid([3], 0.5))
    assert_same(simulate(load(write(text))).sel(species=["X", "Y"]), simulate(typed, t_end=1, samples=2))


@pytest.mark.parametrize(
    ("arguments", "rhs"),
    [
        ({"law": "k * X * (X - 1)", "taken": "XX"}, lambda x: -0.2 * x * (x - 1)),
        ({"law": "X * (1 - X)", "taken": "X", "made": "XX"}, lambda x: x * (1 - x)),
        ({"law": "4"}, lambda x: -4),
        ({"law": "piecewise(X, X > 4, 4 + 0 * sqrt(4 - X))"}, lambda x: -max(x, 4)),
        ({"law": "cell * X^4 / (1 + X^4)", "size": 3}, lambda x: -3 * x**4 / (81 + x**4)),
    ],
    ids=lambda value: value["law"] if isinstance(value, dict) else "",
)
def test_the_rate_equations_are_the_law_as_it_is_written(sbml, arguments, rhs):
    result = simulate(load(sbml(**arguments)), method="mak", t_end=2, samples=5)
    expected = solve_ivp(lambda _, x: [rhs(x[0])], (0, 2), [6], t_eval=result.time.values, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(result.mean_count.sel(species="X"), expected.y[0], atol=1e-5)


def test_a_law_that_is_no_propensity_is_left_to_the_rate_equations(sbml):
    model = load(sbml("X * (3 - X) / (1 + X)", made="XX"))
    with pytest.raises(RunError, match="reaction 'step' is negative.*--method mak"):
        simulate(model, method="ssa", t_end=1, runs=4)
    result = simulate(model, t_end=40, samples=2)
    assert result.mean_count.sel(species="X")[-1] == pytest.approx(3)
    assert "Rate equations" in result.warnings


def test_events_change_species_and_parameters(sbml):
    edit = together(event("time >= 1", X="X + 2", k="1"), assignment("F", "k * X^2"))
    result = simulate(load(sbml("cell * k * X", size=2, edit=edit)), method="mak", t_end=2, samples=2).isel(time=-1)
    left = (6 * np.exp(-0.1) + 4) / np.e
    assert result.mean_count.sel(species=["X", "F"]).values == pytest.approx([left, left**2 / 2])


def test_a_nonlinear_rule_is_reported_only_where_its_mean_is_known(sbml):
    model = load(sbml("k * X", edit=assignment("F", "X * Y")))
    smooth, noisy = (simulate(model, method=method, t_end=1) for method in ("mak", "pair"))
    np.testing.assert_allclose(
        smooth.mean_count.sel(species="F"), smooth.mean_count.sel(species=["X", "Y"]).prod("species")
    )
    assert smooth.variance.sel(species="F").isnull().all()
    assert "F" not in noisy.species
    assert "Reported only by --method mak" in noisy.notes


@pytest.mark.parametrize("name", ["t", "x", "lambda", "if", "exp", "s", "pi"])
def test_a_species_may_have_any_name(sbml, name):
    edit = together(assignment("total", "X + 2 * Y"), event("time >= 1", Y="Y + 1"), renamed("X", name))
    model = load(sbml("X / (1 + Y) * exp(-time)", edit=edit))
    typed = Model(
        {"X": {"count": 6}, "Y": {"count": 2}},
        ["X -> Y @ exp(-t) / (1 + Y)"],
        outputs={"total": "X + 2 * Y"},
        events={"dose": {"at": 1, "add": {"Y": 1}}},
    )
    imported, expected = (simulate(one, method="cme", t_end=2, samples=2) for one in (model, typed))
    assert_same(imported.sel(species=[name, "Y", "total"]), expected)


def test_local_parameters_can_be_set_and_display_names_are_kept(sbml):
    def edit(model):
        local = model.getReaction(0).getKineticLaw().createLocalParameter()
        local.setId("q"), local.setValue(1), model.getSpecies("X").setName("cyclin B")

    model = load(sbml("q * X", edit=edit))
    for name in ("q", "step.q"):
        result = simulate(model, t_end=1, samples=2, set={name: 2}).sel(species="X")
        assert result.mean_count[-1] == pytest.approx(6 * np.exp(-2), rel=1e-4)
    assert result.display_name == "cyclin B"


def test_a_boundary_species_keeps_its_concentration_on_a_grid(sbml, write):
    def edit(model):
        outside = model.createCompartment()
        outside.setId("outside"), outside.setSize(6), outside.setConstant(True)
        model.getSpecies("F").setCompartment("outside")

    sbml("cell * F", taken="F", size=2, amounts=(0, 0), edit=edit)
    result = simulate(load(write('sbml.file = "model.xml"\ngrid = { shape = [3], spacing = 4 }')), t_end=1, samples=2)
    np.testing.assert_allclose(result.mean_count.sel(species=["F", "Y"])[-1], 3 / 6 * 4)


@pytest.mark.parametrize("with_units", [False, True])
@pytest.mark.parametrize("law", ["k * (X - Y / 2)", "k * X / (1 + X + Y)"])
@pytest.mark.parametrize(("target", "size"), [("core", 2), ("envelope", 6)])
def test_compartments_go_onto_zones_and_surfaces(sbml, write, law, target, size, with_units):
    """With the file's sizes and fast diffusion, the grid does what the file does."""
    litre = 1e-15 if with_units else 1

    def edit(model):
        unit = model.createUnitDefinition()
        unit.setId("square")
        part = unit.createUnit()
        part.setKind(libsbml.UNIT_KIND_METRE), part.setScale(-6), part.setExponent(2), part.setMultiplier(1)
        inner = model.createCompartment()
        inner.setId("inner"), inner.setConstant(True), inner.setSize(size * litre if target == "core" else size)
        if target == "envelope":
            inner.setSpatialDimensions(2), inner.setUnits("square")
        for one in model.getListOfSpecies():
            one.setHasOnlySubstanceUnits(True)
        model.getSpecies("Y").setCompartment("inner")

    path = sbml(law, size=(18 if target == "core" else 20) * litre, reversible="-" in law, edit=edit)
    length, diffusion = (" um", " um^2/s") if with_units else ("", "")
    text = f"""
    sbml = {{ file = "model.xml", compartments = {{ cell = "grid", inner = "{target}" }} }}
    species = {{ X.diffusion = "300{diffusion}", Y.diffusion = "300{diffusion}" }}
    grid = {{ shape = [10, 8], spacing = "0.5{length}", thickness = "1{length}" }}
    zones.core = "box(1, 1, 3, 2)"
    {'surfaces.envelope.around = "core"' * (target == "envelope")}
    """
    on_grid, alone = (simulate(load(one), method="mak", t_end=5, samples=3) for one in (write(text), path))
    np.testing.assert_allclose(
        on_grid.total_mean.sel(total=["X", "Y"]), alone.total_mean.sel(total=["X", "Y"]), rtol=0.01
    )
    with pytest.raises(InputError, match="'inner', which holds 'Y', has no place"):
        load(write(text.replace(f', inner = "{target}"', "")))
    with pytest.raises(InputError, match="compartments cell, inner. Say where"):
        load(write('sbml.file = "model.xml"\ngrid.shape = [2]'))


@pytest.mark.parametrize("method", ["mak", "kirkwood"])
def test_rules_and_boundary_species_follow_the_events(sbml, method):
    edit = together(event("time >= 1", k="0.3", F="5"), assignment("making", "k * F * X"))
    model = load(sbml("cell * k * F * X", size=2, edit=edit))
    means = simulate(model, method=method, t_end=2, samples=3).mean_count.to_pandas()
    assert means["F"].values == pytest.approx([3, 10, 10])
    assert means["making"].values == pytest.approx(np.array([0.15, 1.5, 1.5]) * means["X"].values / 2)


@pytest.mark.parametrize("method", ["kirkwood", "cme"])
@pytest.mark.parametrize("value", ["2", "X + 1.5"])
def test_an_event_on_a_grid_gives_the_totals_of_the_file(sbml, write, method, value):
    plain = sbml("k * X", amounts=(1, 0), edit=event("time >= 1", X=value))
    grid = write('sbml.file = "model.xml"\ngrid = { shape = [4], spacing = 0.25 }\nspecies.X.diffusion = 1')
    on_grid, expected = (simulate(load(path), method=method, t_end=2, samples=3) for path in (grid, plain))
    for name in ("total_mean", "total_variance"):
        np.testing.assert_allclose(on_grid[name], expected[name], atol=2e-3)
    assert "Rounded event" in simulate(load(grid), method="sbr-m", t_end=2, samples=3).warnings


def test_a_model_file_may_use_a_boundary_species_that_events_change(sbml, write):
    sbml("k * F * X", edit=event("time >= 1", F="5"))
    text = """
    sbml.file = "model.xml"
    species.Z = {}
    reactions.make = "0 -> Z @ F"
    events.stop = { at = 2, set = { F = 0 } }
    """
    result = simulate(load(write(text)), method="mak", t_end=3, samples=2)
    assert result.mean_count.sel(species="Z")[-1] == pytest.approx(3 + 5)
