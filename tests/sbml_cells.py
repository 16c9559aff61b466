"""Writes small SBML files with several compartments, and lays them on grids."""

import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import libsbml

from rdsbr import load, simulate

RUN = {"t_end": 1, "samples": 3}


class Cell(NamedTuple):
    """An SBML network and its place on a grid.

    Attributes:
        compartments: The zone or surface and the size of each, in the order of both files.
        species: The compartment and the amount of each. Those whose names begin with F are boundary species.
        reactions: The reactants, the products and the law of each. Every law is in amounts.
    """

    space: str
    compartments: dict
    species: dict
    reactions: list

    @property
    def floating(self):
        return [name for name in self.species if not name.startswith("F")]


def write_sbml(cell, path, rules=()):
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    model.setSubstanceUnits("item")
    for name, (target, size) in cell.compartments.items():
        compartment = model.createCompartment()
        compartment.setId(name), compartment.setSize(size), compartment.setConstant(True)
        compartment.setSpatialDimensions(2 if target == "membrane" else 3)
    for name, (compartment, amount) in cell.species.items():
        one = model.createSpecies()
        one.setId(name), one.setCompartment(compartment), one.setInitialAmount(amount), one.setConstant(False)
        one.setBoundaryCondition(name not in cell.floating), one.setHasOnlySubstanceUnits(True)
    for name, formula in dict(rules).items():
        parameter, rule = model.createParameter(), model.createAssignmentRule()
        parameter.setId(name), parameter.setConstant(False)
        rule.setVariable(name), rule.setMath(libsbml.parseL3Formula(formula))
    for index, (reactants, products, law) in enumerate(cell.reactions):
        reaction = model.createReaction()
        reaction.setId(f"step{index}"), reaction.setReversible(" - " in law)
        for names, create in ((reactants, reaction.createReactant), (products, reaction.createProduct)):
            for name in names:
                reference = create()
                reference.setSpecies(name), reference.setStoichiometry(1), reference.setConstant(True)
        for name in sorted((cell.species.keys() & re.findall(r"\w+", law)) - {*reactants, *products}):
            reaction.createModifier().setSpecies(name)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    libsbml.writeSBMLToFile(document, str(path))


def models(cell, diffusion, rules=()):
    """Return the model on its grid, the file by itself, and the text of the file."""
    places = ", ".join(f'{name} = "{target}"' for name, (target, _) in cell.compartments.items() if target)
    lines = [f'sbml = {{ file = "cell.xml", compartments = {{ {places} }} }}', cell.space]
    lines += [f"species.{name}.diffusion = {diffusion}" for name in cell.floating]
    with tempfile.TemporaryDirectory() as folder:
        sbml, toml = Path(folder, "cell.xml"), Path(folder, "cell.toml")
        write_sbml(cell, sbml, rules)
        toml.write_text("\n".join(lines))
        return load(toml), load(sbml), sbml.read_text()


def totals(model, names, **options):
    result = simulate(model, **RUN | options).sel(total=list(names))
    return result.total_mean.values, result.total_variance.values
