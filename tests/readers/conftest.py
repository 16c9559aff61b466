import libsbml
import pytest


@pytest.fixture
def sbml(tmp_path):
    """Return a function that writes a model with the species X and Y, the boundary species F, and k = 0.1."""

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
