import libsbml
import numpy as np
import pandas
import pytest
from support import SHARED, assert_same, needs_shared

from rdsbr import Grid, InputError, Model, load, simulate


@pytest.fixture
def sbml(tmp_path):
    """Writes a model with the species X, Y and the boundary species F, and the parameter k = 0.1."""

    def save(law, taken="X", made="Y", level=3, size=1, amounts=(6, 2), units="item", reversible=False, edit=None):
        document = libsbml.SBMLDocument(level, 1 if level == 3 else 4)
        model = document.createModel()
        cell = model.createCompartment()
        cell.setId("cell"), cell.setSize(size), cell.setConstant(True)
        for name, amount in zip("XYF", (*amounts, 3), strict=True):
            one = model.createSpecies()
            one.setId(name), one.setCompartment("cell"), one.setInitialAmount(amount), one.setConstant(False)
            (one.setBoundaryCondition(name == "F"), one.setHasOnlySubstanceUnits(False), one.setSubstanceUnits(units))
        parameter = model.createParameter()
        parameter.setId("k"), parameter.setValue(0.1), parameter.setConstant(True)
        function = model.createFunctionDefinition()
        function.setId("pairs"), function.setMath(libsbml.parseL3Formula("lambda(n, n * (n - 1) / 2)"))
        reaction = model.createReaction()
        reaction.setId("step"), reaction.setReversible(reversible), reaction.setFast(False)
        for names, create in ((taken, reaction.createReactant), (made, reaction.createProduct)):
            for name in names:
                reference = create()
                reference.setSpecies(name), reference.setStoichiometry(1), reference.setConstant(True)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
        if edit:
            edit(model)
        libsbml.writeSBMLToFile(document, str(tmp_path / "model.xml"))
        return tmp_path / "model.xml"

    return save


def assignment(name, formula, create="createAssignmentRule"):
    def edit(model):
        if not model.getElementBySId(name):
            parameter = model.createParameter()
            parameter.setId(name), parameter.setConstant(False)
        rule = getattr(model, create)()
        (rule.setSymbol if "Initial" in create else rule.setVariable)(name)
        rule.setMath(libsbml.parseL3Formula(formula))

    return edit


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
    ],
    ids=lambda value: value["law"] if isinstance(value, dict) else "",
)
def test_mass_action_however_it_is_written(sbml, level, arguments, reactions):
    typed = Model({"X": {"count": 6}, "Y": {"count": 2}}, reactions)
    imported, expected = (
        simulate(m, method="cme", t_end=1, samples=2) for m in (load(sbml(level=level, **arguments)), typed)
    )
    assert_same(imported.sel(species=["X", "Y"]), expected, 1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"law": "k * X / (1 + X)"}, "reaction 'step'.*'X' appears in a denominator.*elementary steps"),
        ({"law": "k * X^1.5"}, "reaction 'step'.*power 1.5"),
        ({"law": "k * X^4"}, "order above 3"),
        ({"law": "k"}, "would use up 'X'"),
        ({"law": "k * (10 - Y)", "taken": ""}, "negative term"),
        ({"law": "k * delay(X, 1)"}, "delay"),
        ({"law": "q * X"}, "'q' is not defined"),
        ({"law": "k * X", "edit": assignment("p", "1", "createRateRule")}, "rate rule for 'p'"),
        ({"law": "p * X", "edit": assignment("p", "p + 1")}, "circle"),
        ({"law": "k * X", "edit": assignment("F", "X * Y")}, "rule for 'F'.*not linear"),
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


@needs_shared
@pytest.mark.parametrize("path", sorted((SHARED / "sbml" / "dsmts").glob("*/*.xml")), ids=lambda path: path.stem)
def test_the_stochastic_test_suite(path):
    if "<event" in path.read_text() or 34 <= int(path.parent.name) <= 36:
        with pytest.raises(InputError, match="event 'reset'|reaction 'Dimerisation'"):
            load(path)
        return
    table = pandas.read_csv(path.with_name(f"{path.parent.name}-results.csv"), index_col=0)
    for method in ("auto", "cme") if "P-sd" in table else ("auto",):
        result = simulate(load(path), method=method, t_end=table.index[-1], samples=len(table))
        for column, expected in table.items():
            name, kind = column.split("-")
            values = (result.mean_count if kind == "mean" else np.sqrt(result.variance)).sel(species=name)
            bound = 0.02 if (result.method, kind) == ("kirkwood", "sd") else 2e-4
            np.testing.assert_allclose(values, expected, atol=bound * expected.max(), rtol=0)


PUBLIC = sorted((SHARED / "sbml" / "models").glob("*.xml"))
NOT_MASS_ACTION = {"BIOMD0000000010": "J0", "BIOMD0000000012": "Reaction10"}


@needs_shared
@pytest.mark.parametrize("path", PUBLIC, ids=lambda path: path.stem)
def test_public_models_run_or_explain(path):
    if reaction := NOT_MASS_ACTION.get(path.stem[:15]):
        with pytest.raises(InputError, match=f"reaction '{reaction}'.*not mass action"):
            load(path)
        return
    assert np.isfinite(simulate(load(path), t_end=10, runs=20).variance).all()


@needs_shared
@pytest.mark.parametrize(
    "path", [path for path in PUBLIC if path.stem[:15] not in NOT_MASS_ACTION], ids=lambda path: path.stem
)
def test_mass_action_agrees_with_roadrunner(path):
    runner = pytest.importorskip("roadrunner", reason="libRoadRunner comes with the extra 'benchmarks'").RoadRunner(
        str(path)
    )
    names, amounts = runner.model.getFloatingSpeciesIds(), runner.model.getFloatingSpeciesAmounts()
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = (
        1e-10,
        1e-12 * min(amounts[amounts > 0].min(), 1),
    )
    runner.integrator.maximum_num_steps = 10**6
    theirs = np.array(runner.simulate(0, 20, 51, names))
    ours = simulate(load(path), method="mak", t_end=20).mean_count.sel(species=names).values
    assert (abs(ours * theirs[0].sum() / ours[0].sum() - theirs) <= 1e-4 * abs(theirs).max(axis=0)).all()
